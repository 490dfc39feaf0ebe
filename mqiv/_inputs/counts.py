"""A table of counts, as the rows that it stands for."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import as_numbers, refuse_rows

WEIGHT_KINDS = ("sampling", "counts")
# The rows are written out, so that folds can split them. More would not fit in an ordinary machine's memory.
MOST_COUNTED_ROWS = 50_000_000
_NAMES_OF_COUNTS = re.compile(r"_?(n|counts?|freq(uency)?)", re.IGNORECASE)
# Where a sample would have so many pairs of equal rows, the chance of none is 5%.
_EXPECTED_PAIRS = 3


def check_weight_kind(kind: Any, weights: Any) -> None:
    if kind not in (None, *WEIGHT_KINDS):
        raise ValueError(f'weight_kind must be "sampling" or "counts", not {kind!r}.')
    if kind == "counts" and weights is None:
        raise ValueError('weight_kind="counts" needs the column of counts. Give it as weights (--weights).')


def as_counts(column: pd.Series) -> NDArray[np.intp]:
    counts = as_numbers(column, "counts column")
    refuse_rows(
        ~np.isfinite(counts) | (counts < 0) | (counts != np.floor(counts)),
        column,
        f"The counts {column.name!r} must be whole numbers from 0",
        'Correct them, or for sampling weights leave out weight_kind="counts" (--weight-kind).',
    )
    if counts.sum() > MOST_COUNTED_ROWS:
        raise DataError(
            f"The counts {column.name!r} stand for {counts.sum():,.0f} rows, and at most {MOST_COUNTED_ROWS:,} are "
            "held in memory at once. Pass the table as a Dask frame whose partitions each stand for fewer. "
            "If they are a survey's weights, which count people who were not asked, leave out weight_kind."
        )
    return counts.astype(np.intp)


def hint_of_counts(weights: pd.Series, columns: Sequence[pd.Series], n_rows: int, total: float) -> list[str]:
    """A warning, if weights of no stated kind look like counts.

    `columns` are those of every role. On partitions there are none, and the weights' name must tell.
    """
    values = as_numbers(weights, "weights column")
    if values.max() <= 1 or (values != np.floor(values)).any():
        return []
    others = {column.name: column for column in columns if column.name != weights.name}
    if not (_NAMES_OF_COUNTS.fullmatch(str(weights.name)) or (others and _is_tabulated(list(others.values())))):
        return []
    return [
        f"The weights {weights.name!r} look like counts of rows, but are taken as sampling weights, so the standard "
        f"errors are those of {n_rows:,} rows and not of {total:,.0f}. If each row stands for so many that "
        'were observed, pass weight_kind="counts" (--weight-kind counts); if not, weight_kind="sampling".'
    ]


def _is_tabulated(columns: Sequence[pd.Series]) -> bool:
    """Whether no two rows are equal, though in a sample with so few distinct values some would be."""
    n_rows = len(columns[0])
    expected_pairs = n_rows * (n_rows - 1) / 2
    codes = []
    for column in columns:
        codes.append(pd.factorize(column, use_na_sentinel=False)[0])
        sizes = np.bincount(codes[-1]).astype(float)
        expected_pairs *= sizes @ (sizes - 1) / max(n_rows * (n_rows - 1), 1)
        if not expected_pairs:
            return False
    # The eight cells of a 0/1 outcome, treatment and instrument are the smallest table, and too small for the test.
    fills_the_grid = n_rows == np.prod([each.max() + 1.0 for each in codes])
    if expected_pairs < _EXPECTED_PAIRS and not fills_the_grid:
        return False
    return not pd.DataFrame(np.column_stack(codes)).duplicated().any()
