"""Rows that were copied, as by a join or by oversampling. A fit then meets its held-out rows in training."""

import warnings

import numpy as np
import pandas as pd

from superlearner._data.design import Design, distinct_rows
from superlearner._types import Floats, Ints

_LEAST_COPIED_SHARE = 0.05  # fewer copies can flatter a risk by no more than about that share
_FAR = 10  # how many times chance a count must be


def _chance_of_a_tie(values: Floats) -> float:
    shares = np.bincount(pd.factorize(values)[0]) / len(values)
    return float(shares @ shares)


def warn_of_copies(design: Design, unit_of_row: Ints | None, y: Floats, folds: Ints) -> None:
    """Warn if many rows copy one in another fold. Rows whose `y` is NaN are left out.

    Discrete data repeat by nature, so two things must hold. Rows that share their features almost never differ in the
    target, though by chance many would. And features with these values, put together at random, would seldom repeat.
    """
    columns, n_rows = [*design.numbers.T, *design.codes.T], len(y)
    units = unit_of_row
    if units is None and columns:
        units = distinct_rows(columns, n_rows, (1 - _LEAST_COPIED_SHARE) * n_rows)
    if units is None:
        return
    rows = np.flatnonzero(~np.isnan(y))
    earliest = np.empty(units.max() + 1, dtype=np.intp)
    earliest[units[rows[::-1]]] = rows[::-1]
    repeats = rows[folds[rows] != folds[earliest[units[rows]]]]
    n_copies = np.count_nonzero(y[repeats] == y[earliest[units[repeats]]])
    if n_copies < _LEAST_COPIED_SHARE * len(rows) or not n_copies:
        return
    if _FAR * (1 + len(repeats) - n_copies) > len(repeats) * (1 - _chance_of_a_tie(y[rows])):
        return
    ties = np.prod([_chance_of_a_tie(each[rows if unit_of_row is None else unit_of_row[rows]]) for each in columns])
    if _FAR * ties * len(rows) ** 2 < n_copies:
        warnings.warn(
            f"{n_copies:,} of {len(rows):,} rows are copies, in X and y, of a row in another fold, as after a join or "
            "oversampling. Cross-validated risks are then too low, and favour learners that memorise. Drop the copies, "
            "or pass groups that keep them together.",
            stacklevel=4,
        )
