"""From a user's features to numbers and category codes."""

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from superlearner._devices.base import to_host
from superlearner._types import Mask

_FROM_ARRAY = "superlearner.from_array"
_NUMBERS_AS_OBJECTS = ("decimal", "floating", "integer", "mixed-integer-float", "boolean")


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
    """Remembers each column's kind: numeric (booleans too), or categorical with its levels."""

    levels: tuple[pd.Index | None, ...]

    @classmethod
    def fit(cls, frame: pd.DataFrame, used: Mask | None) -> "Encoder":
        """Levels are taken from the `used` rows, so that rows without weight leave no trace."""
        return cls(tuple(_levels(column, used) for _, column in frame.items()))

    @property
    def n_levels(self) -> list[int]:
        return [len(levels) for levels in self.levels if levels is not None]

    def encode(self, frame: pd.DataFrame) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """The numeric columns, and the codes of the others. An unseen level has the code after the last level."""
        numbers, codes = [], []
        for (name, column), levels in zip(frame.items(), self.levels, strict=True):
            if levels is None:
                numbers.append(_numbers(name, column))
                continue
            found, seen = pd.factorize(column)
            _refuse_missing(name, found < 0)
            known = levels.get_indexer(np.asarray(seen, dtype=object))
            codes.append(np.where(known < 0, len(levels), known).astype(np.int32)[found])
        return numbers, codes


def _levels(column: pd.Series, used: Mask | None) -> pd.Index | None:
    held = types.infer_dtype(column) if types.is_object_dtype(column) else None
    if column.dtype.kind in "mMc" or held in ("date", "datetime", "timedelta", "complex"):
        raise ValueError(f"The column {column.name!r} has type {held or column.dtype}. Convert it to real numbers.")
    if types.is_numeric_dtype(column) or held in _NUMBERS_AS_OBJECTS:
        return None
    present = (column if used is None else column[used]).dropna().unique()
    if held is not None and any(isinstance(value, Number) for value in present):
        word = next((value for value in present if not isinstance(value, Number)), None)
        if word is None:
            return None
        raise ValueError(
            f"The column {column.name!r} mixes numbers with other values, such as {word!r}. "
            'Convert it to numbers, or with astype("category").'
        )
    return pd.Index(sorted(present, key=str), dtype=object)


def _numbers(name: Any, column: pd.Series) -> NDArray[Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.asarray(column)
    try:
        values: NDArray[Any] = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The column {name!r} was numeric in training, but is not now ({error}).") from error
    _refuse_missing(name, ~np.isfinite(values))
    return values


def _refuse_missing(name: Any, bad: Mask) -> None:
    if bad.any():
        raise ValueError(
            f"The column {name!r} has {bad.sum():,} missing (NaN) or infinite values, the first at position "
            f"{bad.argmax()}. Impute them or drop those rows."
        )
