"""The record of who was not seen: their counts, the warnings about them, and how far they could move an estimate.

If the outcome of the unseen in one cell were higher by b than that of the seen who are like them, Y* would gain b·D,
where D marks them. The scores are linear in Y, so an estimate would gain b times the estimate with D as the outcome.
Each cell's D therefore goes through the estimator beside the outcome, as a placebo does.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._inputs.source import Unseen
from mqiv._method.blocks import Block
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit
from mqiv._method.fixed_effects import Codes
from mqiv._method.inference import pool_splits
from mqiv._method.moments import Moment, totals, treated
from mqiv._method.scores import Vector
from mqiv._method.variance import N_CELLS, cell_codes, share
from mqiv._outcomes.regressions import Mask
from mqiv._output.names import Names
from mqiv._wording import counted, listed, percentage, rounded

# No user can type these as the name of a placebo.
MARKERS = tuple(f"\0unseen in cell {cell}" for cell in range(N_CELLS))
# Below this probability, one who is seen stands for 20 others.
_RARELY = 0.05
# Such probabilities in a smaller share of a cell are the tail of any fitted model.
_FEW_RARE_SHARE = 0.02
# Where so many would be seen by chance, to see almost none is no accident.
_ENOUGH_EXPECTED = 5
_MOST_KINDS = 12  # a number with more distinct values is a quantity, and does not divide the rows into kinds
# With fewer seen rows, a cell's mean and variance are too rough for the normal law.
_FEWEST_SEEN_IN_CELL = 20


def cell_name(data: Data, cell: int) -> str:
    """Such as "insured=1, offer=0", for the cell 2A + Z. With an instrument that is not binary, Z is 0."""
    names = Names(data)
    values = {"treatment": cell // 2} if data.instruments else {"treatment": cell // 2, "instrument": cell % 2}
    return ", ".join(f"{data.roles[role]}={names.level(role, value)}" for role, value in values.items())


def _with_arms(data: Data, number: int) -> tuple[Codes, list[str]]:
    """Each row's combination of treatment and arm of one of `data.instruments`, and their names."""
    instrument = data.instruments[number]
    arms = [f"{instrument.name}{'=' if instrument.kind == 'arms' else ' '}{arm}" for arm in instrument.arms]
    names = [f"{cell_name(data, 2 * treated)}, {arm}" for treated in (0, 1) for arm in arms]
    return len(arms) * data.a + data.arms[:, number], names


def _table_rows(data: Data) -> tuple[Codes, list[str]]:
    """The row of the table of attrition in which each row counts, the untreated's first; and their names."""
    if len(data.instruments) == 1 and len(data.instruments[0].arms) <= _MOST_KINDS:
        return _with_arms(data, 0)
    return cell_codes(data).astype(np.intp), [cell_name(data, cell) for cell in range(N_CELLS)]


def count_unseen(data: Data) -> Codes:
    """By cell. `data.y` is NaN where the outcome is not seen, here and below."""
    return np.bincount(data.cells[np.isnan(data.y)], minlength=N_CELLS)[:N_CELLS]


def refuse_unseen_cells(data: Data, n_folds: int) -> None:
    n_rows = data.cell_counts.ravel()
    n_seen = n_rows - count_unseen(data)
    for cell in np.flatnonzero((n_seen < n_rows) & (n_seen < n_folds)).tolist():
        raise DataError(
            f"The outcome {data.roles['outcome']!r} is seen in {n_seen[cell]} of the {counted(n_rows[cell], 'row')} "
            f"with {cell_name(data, cell)}, and at least {n_folds}, one for each fold, must stand for the others. "
            "No weighting can recover what nobody of a kind showed. Choose an outcome that is recorded for them too."
        )


def with_stand_in(data: Data, y_star: Vector, cells: Codes) -> Data:
    """The rows with Y* as their outcome, and among their placebos the marker of the unseen in each of `cells`."""
    unseen, own = np.isnan(data.y), cell_codes(data)
    columns = {} if data.placebos is None else {name: column.to_numpy() for name, column in data.placebos.items()}
    columns |= {MARKERS[cell]: 1.0 * (unseen & (own == cell)) for cell in cells}
    placebos = pd.DataFrame(columns, data.covariates.index) if columns else None
    return replace(data, y=y_star, observed=data.y, placebos=placebos)


def without_markers(by_placebo: dict[str, Any] | None) -> dict[str, Any]:
    return {name: each for name, each in (by_placebo or {}).items() if name not in MARKERS}


def record(fit: Fit, like: Data, cause: str, warnings: list[str]) -> Unseen:
    """From an estimate that still has the markers among its placebos. It takes one pass over the rows."""
    markers = [name for name in MARKERS if name in fit.facts.placebos]
    moments = {
        f"{name} {marker}": Moment.of(ESTIMANDS[name].score, treated, marker)
        for name in fit.estimands
        for marker in (None, *markers)
    }
    origin = _origin(fit)
    splits = [totals(blocks, moments, other=partial(_sums, origin=origin)) for blocks in fit._blocks("Attrition")]
    shifts = {}
    for name in fit.estimands:
        joint = pool_splits([each.joint(*(f"{name} {marker}" for marker in (None, *markers))) for each in splits])
        shifts[name] = joint.to_dict()

    n_rows, n_seen, weight, seen_weight, seen_total, _, total = splits[0].other
    columns = {
        "n_rows": n_rows.astype(int),
        "n_seen": n_seen.astype(int),
        "share_seen": share(seen_weight, weight),
        "mean_seen": origin + share(seen_total, seen_weight),
        "mean_corrected": origin + share(total, weight),
    }
    cells = pd.DataFrame(columns, _table_rows(like)[1])[n_rows > 0]
    n_unseen = (n_rows - n_seen).astype(int).reshape(2, -1)
    if like.instruments:
        n_unseen = np.column_stack([n_unseen.sum(axis=1), [0, 0]])
    return Unseen(
        cause=cause,
        cells=cells.to_dict(orient="index"),
        spread=_spread(splits[0].other),
        n_unseen=n_unseen.ravel().tolist(),
        shifts=shifts,
        warnings=[*warnings, *_thinly_seen(cells)],
    )


def seen_spread(fit: Fit) -> float:
    """The standard deviation of the outcome where it is seen."""
    if unseen := fit.facts.source.unseen:
        return unseen.spread
    return _spread(fit._blocks("The outcome's spread")[0].reduce(partial(_sums, origin=_origin(fit))))


def _origin(fit: Fit) -> float:
    """A value of the outcome, about which its squares lose no precision."""
    return fit.facts.outcome.extent.low if fit.facts.outcome else 0.0


def _spread(sums: Vector) -> float:
    *_, weight, total, squares, _ = sums.sum(axis=1)
    return float(np.sqrt(max(squares / weight - (total / weight) ** 2, 0)))


def _sums(block: Block, origin: float) -> Vector:
    """By cell: the rows and those seen, the weights of both, Σwy and Σwy² of the seen, and ΣwY*."""
    data, weight = block.data, block.weights
    seen = ~np.isnan(data.seen)
    y, (cell, names) = np.where(seen, data.seen - origin, 0), _table_rows(data)
    columns = weight > 0, seen & (weight > 0), weight, weight * seen, weight * y, weight * y**2
    return np.array(
        [np.bincount(cell, each, len(names)) for each in (*columns, weight * (data.y - origin))], dtype=float
    )


def _thinly_seen(cells: pd.DataFrame) -> list[str]:
    thin = cells[(cells["n_seen"] < _FEWEST_SEEN_IN_CELL) & (cells["n_seen"] < cells["n_rows"] / 2)]
    return [
        f"The outcome is seen in only {row.n_seen} of the {row.n_rows:,} rows with {row.Index}. Those few stand for "
        "the whole cell, so the intervals may be too narrow."
        for row in thin.itertuples()
    ]


def rarely_seen(data: Data, probability: Vector, remedy: str) -> list[str]:
    """Warnings about kinds of rows of which almost none was seen.

    The fitted `probability` finds any kind, but a learner may shrink it. So the categories are also counted plainly.
    """
    counts, seen = data.cells < N_CELLS, ~np.isnan(data.y)
    kinds, in_those = [], np.zeros(len(data), dtype=bool)
    for codes, names, is_fixed in _kinds(data):
        n_rows, n_seen = np.bincount(codes, counts), np.bincount(codes, counts & seen)
        rare = n_seen < _RARELY * n_rows
        # A level of a fixed effect can borrow from no other, however small it is; but a few of those do no harm.
        if not is_fixed or n_rows[rare].sum() <= _FEW_RARE_SHARE * counts.sum():
            rare &= n_rows * seen[counts].mean() >= _ENOUGH_EXPECTED
        kinds += [names[code] for code in np.flatnonzero(rare)]
        in_those |= rare[codes] & counts

    found = []
    consequence = f"Their outcome is predicted from other rows, and the intervals do not allow for that. {remedy}"
    if kinds:
        found.append(
            f"Almost nobody of some kinds was seen: the outcome is known in {(in_those & seen).sum():,} of the "
            f"{counted(int(in_those.sum()), 'row')} with {listed(kinds)}. {consequence}"
        )
    rare = (probability < _RARELY) & counts & ~in_those
    shares = share(np.bincount(data.cells[rare], minlength=N_CELLS), data.cell_counts.ravel())
    if shares.max() > _FEW_RARE_SHARE:
        cell = int(shares.argmax())
        found.append(
            f"Almost nobody of some kind was seen: the probability of that is below {_RARELY} in "
            f"{counted(int(rare.sum()), 'row')}, among them {percentage(shares[cell])} of those with "
            f"{cell_name(data, cell)}{_distinguishing(data, rare, data.cells == cell)}. {consequence}"
        )
    return found


def _kinds(data: Data) -> Iterator[tuple[Codes, list[str], bool]]:
    """Each way to divide the rows into kinds: a row's kind, their names, and whether each has an effect of its own."""
    for name, column in data.covariates.items():
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        if name in data.fixed_effects or not is_number(column) or len(labels) <= _MOST_KINDS:
            yield codes, [f"{name}={level_text(label)}" for label in labels.tolist()], name in data.fixed_effects
    for number in range(len(data.instruments)):
        codes, names = _with_arms(data, number)
        yield codes, [f"({name})" for name in names], False


def _distinguishing(data: Data, rare: Mask, cell: Mask) -> str:
    """A phrase on the number by which the `rare` rows of a cell differ most from the others, if there is any."""
    numbers = data.covariates[[name for name, column in data.covariates.items() if is_number(column)]].astype(float)
    theirs, usual = numbers[rare & cell].median(), numbers[cell].median()
    distance = ((numbers[rare & cell].mean() - numbers[cell].mean()).abs() / numbers[cell].std()).dropna()
    if not len(distance) or distance.max() < 1:
        return ""
    name = distance.idxmax()
    precision = abs(theirs[name] - usual[name])
    return f" (their median {name} is {rounded(theirs[name], precision)}, against {rounded(usual[name], precision)})"
