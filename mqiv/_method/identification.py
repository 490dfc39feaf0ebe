"""Which estimands the data can support."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.data import Data
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fixed_effects import cells_by_level, level_codes
from mqiv._method.scores import NUISANCES


def choose_estimands(estimands: str | Sequence[str] | None) -> tuple[str, ...]:
    if estimands is None:
        return tuple(ESTIMANDS)
    names = tuple(dict.fromkeys([estimands] if isinstance(estimands, str) else estimands))
    if not names:
        raise ValueError(f"estimands is empty. Choose from {', '.join(ESTIMANDS)}.")
    for name in names:
        if name not in ESTIMANDS:
            raise ValueError(f"There is no estimand {name!r}. {suggestion(name, ESTIMANDS)}")
    return names


def _cell_name(data: Data, cell: int) -> str:
    a, z = divmod(cell, 2)
    return f"(A={a}, Z={z}), that is {data.roles['treatment']}={a} with {data.roles['instrument']}={z},"


def needed_nuisances(data: Data, estimands: Sequence[str]) -> tuple[str, ...]:
    """The nuisances that the estimands need, after refusing one that an empty (A, Z) cell leaves unidentified."""
    counts = data.cell_counts
    for role, totals in (("treatment", counts.sum(axis=1)), ("instrument", counts.sum(axis=0))):
        if not totals.all():
            raise DataError(f"The {role} does not vary among the rows with a positive weight. Check the weights.")
    needed = {nuisance for name in estimands for nuisance in ESTIMANDS[name].needs}
    unidentified = [name for name in estimands if ESTIMANDS[name].needs_treated_in_both_arms]
    for z in np.flatnonzero(counts[1] == 0):
        if unidentified:
            raise DataError(
                f"The cell {_cell_name(data, 2 + int(z))} is empty: no row in that arm is treated, so the data do not "
                f"identify {' or '.join(unidentified)}. If the instrument has no direct effect, ask for "
                'estimands=["wald", "single_arm"] (--estimands wald,single_arm on the command line).'
            )
        needed.discard(f"e1{z}")
    return tuple(name for name in NUISANCES if name in needed)


def shortage(data: Data, nuisances: Sequence[str], n_folds: int, clusters: NDArray[np.intp] | None) -> str | None:
    """Why these nuisances cannot be cross-fitted, with the remedy, or None. `clusters` stay whole in the folds.

    Every fold needs rows of each arm, and of each cell once a nuisance describes the treated.
    """
    cells, wald_alone = data.cells, 'ask for estimands=["wald"] alone (--estimands wald)'
    parts: list[tuple[str, NDArray[np.bool_], list[str]]] = [
        (f"arm {data.roles['instrument']}={z}", (cells == z) | (cells == 2 + z), []) for z in (0, 1)
    ]
    if {"e10", "e11"} & set(nuisances):
        parts += [(f"cell {_cell_name(data, cell)}", cells == cell, [wald_alone]) for cell in range(4)]
    for name, rows, other_remedies in parts:
        count = int(rows.sum()) if clusters is None else int(np.count_nonzero(np.bincount(clusters[rows])))
        if 0 < count < n_folds:
            size = f"has only {count} row(s)" if clusters is None else f"occurs in only {count} cluster(s)"
            # Two folds are no remedy: each is cut again to choose the weights.
            fewer_folds = [f"lower n_folds (--n-folds) to {count}"] if count > 2 else []
            remedies = ", or ".join(["Add data", *fewer_folds, *other_remedies])
            return f"The {name} {size}, too few for {n_folds} folds. {remedies}."
    for name in data.fixed_effects if {"e10", "e11"} <= set(nuisances) else ():
        if not cells_by_level(data, level_codes(data, name)[0])[:, 1].all(axis=1).any():
            return (
                f"The instrument {data.roles['instrument']!r} never varies among the treated within the levels of "
                f"{name!r}, so its direct effect is not identified. Use coarser levels, or {wald_alone}."
            )
    return None
