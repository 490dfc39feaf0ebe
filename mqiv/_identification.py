"""Which estimands the data can support, and warnings where they support them poorly."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mqiv._data import Data
from mqiv._errors import DataError, OverlapWarning, WeakFirstStageWarning, suggestion
from mqiv._records import Fit
from mqiv._scores import ESTIMANDS, NUISANCES

_WEAK_F = 10
_EXTREME_PI = 0.02
_MOST_FLOORED_SHARE = 0.05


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


def _cell_counts(data: Data) -> NDArray[np.intp]:
    """The rows with a positive weight, by A and Z."""
    return np.bincount(data.cells, minlength=5)[:4].reshape(2, 2)


def needed_nuisances(data: Data, estimands: Sequence[str]) -> tuple[str, ...]:
    """The nuisances to fit, after refusing an estimand that an empty (A, Z) cell leaves unidentified."""
    counts = _cell_counts(data)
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


def refuse_small_cells(data: Data, nuisances: Sequence[str], n_folds: int) -> None:
    """Every fold needs rows of each arm, and of each cell once a nuisance is fitted within cells."""
    cells = data.cells
    parts: list[tuple[str, NDArray[np.bool_], list[str]]] = [
        (f"arm {data.roles['instrument']}={z}", (cells == z) | (cells == 2 + z), []) for z in (0, 1)
    ]
    if {"e10", "e11"} & set(nuisances):
        wald_alone = ['ask for estimands=["wald"] alone']
        parts += [(f"cell {_cell_name(data, cell)}", cells == cell, wald_alone) for cell in range(4)]
    for name, rows, other_remedies in parts:
        count = int(rows.sum()) if data.clusters is None else int(np.count_nonzero(np.bincount(data.clusters[rows])))
        if 0 < count < n_folds:
            size = f"has only {count} row(s)" if data.clusters is None else f"occurs in only {count} cluster(s)"
            # Two folds are no remedy: each is cut again to choose the weights.
            fewer_folds = [f"lower n_folds (--n-folds) to {count}"] if count > 2 else []
            remedies = ", or ".join(["Add data", *fewer_folds, *other_remedies])
            raise DataError(f"The {name} {size}, too few for {n_folds} folds. {remedies}.")


def warn_if_fragile(fit: Fit) -> None:
    strength = fit.first_stage_strength
    if strength.statistic < np.sqrt(_WEAK_F):
        warnings.warn(
            f"Weak first stage: the instrument moves uptake by {strength.estimate:.4f} (standard error "
            f"{strength.std_error:.4f}, F = {max(strength.statistic, 0) ** 2:.1f}, below {_WEAK_F}). The usual "
            "intervals may mislead; report the weak-instrument-robust set, result.robust_set().",
            WeakFirstStageWarning,
            stacklevel=4,
        )
    elif (floored := max(split.adjustments.floored for split in fit.splits)) > _MOST_FLOORED_SHARE * len(fit.data):
        warnings.warn(
            f"Weak first stage in part of the sample: it is near 0, and was floored, in {floored:,} of "
            f"{len(fit.data):,} rows. Their effect is largely taken from the other rows, and the intervals do not "
            "allow for that. Estimate without them, or report result.robust_set(), which gives them little weight.",
            WeakFirstStageWarning,
            stacklevel=4,
        )
    worst = max(fit.splits, key=lambda split: sum(split.adjustments.clipped.values()))
    pi = worst.nuisances["pi"].to_numpy()
    extreme = int(np.count_nonzero((pi < _EXTREME_PI) | (pi > 1 - _EXTREME_PI)))
    clipped = worst.adjustments.clipped
    # An arm that treats no one, or everyone, is part of the design and no lack of overlap.
    counts = _cell_counts(fit.data)
    varying = ["pi", *(f"p{z}" for z in (0, 1) if counts[:, z].all())]
    if any(clipped[name] for name in varying) or extreme > 0.01 * len(pi):
        warnings.warn(
            f"Poor overlap: P(Z=1|X) runs from {pi.min():.3f} to {pi.max():.3f}, and is within {_EXTREME_PI} of 0 or 1 "
            f"in {extreme:,} of {len(pi):,} rows. Rows clipped: "
            f"{', '.join(f'{name} {count:,}' for name, count in clipped.items())}. Look at result.diagnostics(), "
            "and consider keeping only covariate values at which both arms and both treatments occur.",
            OverlapWarning,
            stacklevel=4,
        )
