"""Checks of an outcome that is seen in part."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import as_numbers, is_number, refuse_rows, unusable
from mqiv._inputs.dates import as_times
from mqiv._wording import p_value_text, percentage

# The level of the test that the loss is the same in every cell. A warning should be rare where nothing is wrong.
_UNEVEN_LOSS = 0.01
# With more values of the instrument, its cells are too small to compare one by one.
_MOST_ARMS = 12


def check_missing_outcome(missing_outcome: Any, event: Any) -> None:
    if missing_outcome not in (None, "weight"):
        raise ValueError(
            f'missing_outcome must be "weight" or None, not {missing_outcome!r}. To drop the rows that lack the '
            'outcome, use missing="drop".'
        )
    if missing_outcome and event is not None:
        raise ValueError(
            "missing_outcome cannot be used with an event. Someone who was never followed is censored at once: give "
            "them a time of 0 and an event of 0."
        )


def filled(outcome: pd.Series) -> pd.Series:
    """A stand-in for the outcome that is unusable only where it is infinite."""
    is_infinite = unusable(outcome) & outcome.notna().to_numpy()
    return pd.Series(np.where(is_infinite, np.inf, 0.0), outcome.index, name=outcome.name)


def as_seen(column: pd.Series) -> NDArray[np.float64]:
    """The outcome as numbers, with NaN where it is missing."""
    if is_number(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    values, seen = np.full(len(column), np.nan), column.notna().to_numpy()
    values[seen] = as_numbers(column[seen], "outcome")
    return values


def as_follow_up(column: pd.Series) -> NDArray[np.float64]:
    """The time to the event or to censoring."""
    if as_times(column) is not None:
        raise DataError(
            f"The time {column.name!r} holds dates or durations, but must be a number in the horizon's units. Give "
            "the days from the start of follow-up, as in the expression 'left - entered'."
        )
    time = as_numbers(column, "time")
    remedy = "Count it from the start of follow-up; if such a value is a code for missing, make it missing."
    refuse_rows(time < 0, column, f"The time {column.name!r} must not be negative", remedy)
    return time


def as_event(column: pd.Series) -> NDArray[np.bool_]:
    """Whether follow-up ended with the event."""
    codes = column if is_number(column) else pd.to_numeric(column.astype(object), errors="coerce")
    values = codes.to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(
        (values != 0) & (values != 1),
        column,
        f"The event {column.name!r} must be 1 where it happened and 0 where follow-up was censored",
        f"Give a condition, such as '{column.name} == 2'. A competing event then counts as censoring; to count it as "
        "an event too, name both codes.",
    )
    return np.asarray(values == 1)


@dataclass(frozen=True, eq=False)
class Loss:
    """The `rows` of each cell and how many of them are `lost`, in a table or in some of its partitions."""

    by_treatment: pd.DataFrame | None = None
    by_cell: pd.DataFrame | None = None  # None if the instrument has too many values

    @classmethod
    def of(cls, outcome: pd.Series, treatment: pd.Series, instrument: pd.Series) -> Self:
        def by(*columns: pd.Series) -> pd.DataFrame | None:
            cell, labels = np.zeros(len(outcome), dtype=np.intp), []
            for column in columns:
                codes, values = pd.factorize(column)
                if len(values) > _MOST_ARMS:
                    return None
                cell = cell * len(values) + codes
                labels.append([f"{column.name}={level_text(value)}" for value in values.tolist()])
            cells = [", ".join(each) for each in product(*labels)]
            rows, lost = (np.bincount(each, minlength=len(cells)) for each in (cell, cell[outcome.isna().to_numpy()]))
            return pd.DataFrame({"rows": rows, "lost": lost}, cells)[rows > 0]

        return cls(by(treatment), by(treatment, instrument))

    @classmethod
    def added(cls, parts: Sequence[Self]) -> Self:
        def total(tables: list[Any]) -> pd.DataFrame | None:
            return None if any(each is None for each in tables) else pd.concat(tables).groupby(level=0).sum()

        return cls(total([part.by_treatment for part in parts]), total([part.by_cell for part in parts]))

    def warnings(self, name: Any) -> list[str]:
        """One, if the outcome is clearly lacking more often in some cells than in others."""
        table = self.by_treatment if self.by_cell is None else self.by_cell
        if table is None or len(table) < 2 or not 0 < table["lost"].sum() < table["rows"].sum():
            return []
        from scipy.special import chdtrc

        shares, overall = table["lost"] / table["rows"], table["lost"].sum() / table["rows"].sum()
        pearson = table["rows"] @ np.square(shares - overall) / (overall * (1 - overall))
        p_value = float(chdtrc(len(table) - 1, pearson))
        if p_value >= _UNEVEN_LOSS:
            return []
        least, most = (f"{percentage(shares[cell], 1)} where {cell}" for cell in (shares.idxmin(), shares.idxmax()))
        return [
            f"Rows that lack the outcome {name!r} were dropped, and the loss differs between the cells of treatment "
            f"and instrument: from {least} to {most} ({p_value_text(p_value)}). That distorts uptake, and so may bias "
            'the estimates. Keep those rows with missing_outcome="weight" (--missing-outcome weight).'
        ]
