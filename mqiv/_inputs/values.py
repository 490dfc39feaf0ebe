"""What a column holds, whichever library stored it: its type, its missing values and the identity of its labels."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from mqiv._inputs.codes import level_text
from mqiv._inputs.dates import as_times
from mqiv._inputs.labels import holds_text, with_clean_labels

# From here on, a 64-bit float stands for several whole numbers.
EXACT_LIMIT = 2**53
_NUMBERS_AS_OBJECTS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal")


def standard(values: Any) -> pd.Series:
    """One column of pandas, Polars, Arrow or NumPy, or a list, in the few types that the rules for roles know.

    Those are floats, integers, booleans, times, text and categories. Integers and booleans with a missing value take
    pandas' nullable types: as floats, long identifiers would merge. What fits no type is left for its role to refuse.
    """
    if hasattr(values, "to_arrow") and not isinstance(values, pd.Series):
        try:
            values = values.to_arrow()
        except pa.ArrowInvalid:  # Arrow lacks some of Polars' types, such as integers of 128 bits
            values = pd.Series(values.to_list(), dtype=object)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(values)
    column = _as_series(values)
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(pa.array(column.array)).set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.array, pd.arrays.FloatingArray):
        return _like(column, column.to_numpy(dtype=column.dtype.numpy_dtype, na_value=np.nan))
    if isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray) and not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    # A period keeps its own name, such as 2020Q1.
    if not isinstance(column.dtype, pd.PeriodDtype) and (times := as_times(column)) is not None:
        return times
    if types.is_object_dtype(column):
        column = _from_objects(column)
    return with_clean_labels(column) if holds_text(column) else column


def _like(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, column.index, name=column.name)


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "to_pandas"):
        return values.to_pandas()
    if np.ma.isMaskedArray(values) and values.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values)))
    column = pd.Series(values)
    if isinstance(values, list | tuple) and column.dtype.kind == "f" and (column.abs() >= EXACT_LIMIT).any():
        return pd.Series(values, dtype=object)  # pandas made floats of them, perhaps for one None
    return column


def _from_arrow(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    kind = values.type
    if pa.types.is_dictionary(kind):
        # Polars gives views of text, and unsigned codes, which not every Arrow can hand to pandas.
        labels = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        values = values.cast(pa.dictionary(pa.int32(), labels, kind.ordered))
    if pa.types.is_integer(kind) and values.null_count:
        numbers, gaps = np.asarray(values.fill_null(0)), np.asarray(pc.is_null(values))
        return pd.Series(pd.arrays.IntegerArray(numbers, gaps))
    return standard(values.to_pandas(date_as_object=False))


def _from_objects(column: pd.Series) -> pd.Series:
    is_known = column.notna().to_numpy()
    known = column[is_known]
    if known.empty:
        return _like(column, np.full(len(column), np.nan))
    held = types.infer_dtype(known)
    if held == "boolean":
        return standard(_like(column, pd.array(np.where(is_known, column, None), dtype="boolean")))
    if held in _NUMBERS_AS_OBJECTS:
        numbers = np.full(len(column), np.nan)
        numbers[is_known] = known.to_numpy(dtype=float)
        is_whole = np.isfinite(numbers[is_known]).all() and (numbers[is_known] % 1 == 0).all()
        if held == "floating" or not is_whole:
            return _like(column, numbers)
        return _whole_numbers(column, is_known)
    if held in ("mixed", "mixed-integer") and all(isinstance(each, str | int | float | np.number) for each in known):
        # As after stacking tables from several sources: 7 and "7" are one label.
        return column.mask(column.isin([np.inf, -np.inf])).map(level_text, na_action="ignore")
    return column


def _whole_numbers(column: pd.Series, is_known: np.ndarray) -> pd.Series:
    """As integers, or as text if they are too long even for those."""
    whole = [int(each) for each in column[is_known]]
    for kind in (np.int64, np.uint64):
        if np.iinfo(kind).min <= min(whole) and max(whole) <= np.iinfo(kind).max:
            numbers = np.zeros(len(column), dtype=kind)
            numbers[is_known] = whole
            return standard(_like(column, pd.arrays.IntegerArray(numbers, ~is_known)))
    return column.map(lambda each: str(int(each)), na_action="ignore")
