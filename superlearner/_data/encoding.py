"""From a user's features to numbers and category codes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from superlearner._data.columns import CATEGORY, NUMBER, Column
from superlearner._devices.base import to_host
from superlearner._types import Floats

_FROM_ARRAY = "superlearner.from_array"


def as_frame(X: Any) -> pd.DataFrame:
    """Any two-dimensional input as a pandas frame, without copying where it can."""
    X = to_host(X)
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame) and hasattr(X, "toarray"):
        raise ValueError("Sparse input is not supported. Pass categories as a column of a frame, not one-hot.")
    if isinstance(X, dict):
        X = pd.DataFrame(X)
    if not isinstance(X, pd.DataFrame):
        matrix = np.asarray(X)
        if matrix.dtype.kind == "U":  # NumPy would turn the numbers in a list of mixed rows into text
            matrix = np.asarray(X, dtype=object)
        if matrix.ndim != 2:
            raise ValueError(f"X must have rows and columns, but its shape is {matrix.shape}. Reshape your data.")
        X = pd.DataFrame(matrix, copy=False)
        X.attrs[_FROM_ARRAY] = True
    return X.infer_objects() if any(types.is_object_dtype(dtype) for dtype in X.dtypes) else X


def as_given(frame: pd.DataFrame) -> Any:
    """Rows of a frame from `as_frame`, as an array again if they came as one."""
    return frame.to_numpy() if frame.attrs.get(_FROM_ARRAY) else frame.reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns each column into what the learners read: finite numbers, and codes of categories.

    A missing quantity is filled with a typical value, and flagged in a further column if training had any. So every
    learner uses every row, and can learn from the fact that a value is missing.
    """

    columns: tuple[Column, ...]

    @classmethod
    def fit(cls, frame: pd.DataFrame, weight: Floats | None) -> "Encoder":
        """Rows without weight leave no trace."""
        return cls(tuple(Column.fit(column, weight) for _, column in frame.items()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "levels" in state:  # as version 0.1 stored it, without the values that stand in for missing ones
            kinds = (
                Column(NUMBER, fill=np.nan) if each is None else Column(CATEGORY, each) for each in state["levels"]
            )
            state = {"columns": tuple(kinds)}
        vars(self).update(state)

    @property
    def n_levels(self) -> list[int]:
        return [column.n_levels for column in self.columns if column.n_levels]

    def encode(self, frame: pd.DataFrame) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """The quantities followed by their flags, and the codes. An unseen level has the code after the last level."""
        numbers, flags, codes = [], [], []
        for (name, given), column in zip(frame.items(), self.columns, strict=True):
            if column.n_levels:
                codes.append(column.codes(given))
            if not column.is_quantity:
                continue
            values = column.quantities(given)
            missing = np.isnan(values)
            if missing.any():
                if np.isnan(column.fill):
                    raise ValueError(f"The column {name!r} has missing values. Fit this stored model again for those.")
                values = np.where(missing, column.fill, values)
            numbers.append(values)
            if column.has_missing:
                flags.append(missing)
        return numbers + flags, codes
