"""Checks and conversions of one column for one role."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from mqiv._errors import DataError

MAX_LEVELS = 100_000
# Below this many rows, a column of distinct values may well be a real covariate.
_FEWEST_ROWS_OF_AN_ID = 100


def _cell(column: pd.Series, position: int) -> str:
    label, value = column.index[position : position + 1].tolist()[0], column.iloc[position : position + 1].tolist()[0]
    return f"row {label!r} holds {value!r}"


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def unusable(column: pd.Series) -> NDArray[np.bool_]:
    """Which values are missing or infinite."""
    if types.is_float_dtype(column):
        return ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    if types.is_object_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()
    return column.isna().to_numpy()


def as_numbers(column: pd.Series, role: str) -> NDArray[np.float64]:
    if not is_number(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        if not is_number(parsed) or unusable(parsed).any():
            where = _cell(column, int(unusable(parsed).argmax()))
            raise DataError(f"The {role} {column.name!r} must be numeric, but {where}. Correct or remove that value.")
        column = parsed
    return column.to_numpy(dtype=float, copy=True)


def as_weights(column: pd.Series) -> NDArray[np.float64]:
    """Sampling weights, scaled so that the positive ones average 1: only their ratios matter."""
    weights = as_numbers(column, "weights column")
    if weights.min() < 0:
        raise DataError(f"Weights must not be negative, but {_cell(column, int(weights.argmin()))}. Correct it.")
    if not weights.any():
        raise DataError("Every weight is 0. Give positive weights, or none.")
    weights /= weights.max()
    return weights / weights[weights > 0].mean()


def as_binary(column: pd.Series, role: str, level: Any) -> NDArray[np.bool_]:
    """True where the column holds `level`; 0/1 and boolean columns need no `level`."""
    values = pd.Series(column.unique()).tolist()
    shown = ", ".join(map(repr, values[:6])) + (", ..." if len(values) > 6 else "")
    if len(values) == 1:
        raise DataError(f"The {role} {column.name!r} must be binary, but it is {shown} in every row. It has to vary.")
    if len(values) > 2:
        raise DataError(
            f"The {role} {column.name!r} must be binary, but it has {len(values):,} values ({shown}). "
            "Recode it to 0 and 1, or keep only the rows of two levels."
        )
    option = f"{role}_level= (--{role}-level on the command line)"
    if level is None:
        if set(values) != {0, 1}:
            raise DataError(
                f"The {role} {column.name!r} is coded {shown}, not as binary 0 and 1. "
                f"Say which level is 1 with {option}."
            )
        level = 1
    matches = [value for value in values if value == level] or [value for value in values if spells(level, value)]
    if len(matches) != 1:
        raise DataError(f"The {role} {column.name!r} has no level {level!r}. Set {option} to one of {shown}.")
    return (column == matches[0]).to_numpy(dtype=bool)


def level_text(level: Any) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() and abs(level) < 1e15 else str(level)


def spells(text: Any, value: Any) -> bool:
    """Whether `text`, as typed on a command line, names `value`."""
    try:
        return str(text) == str(value) or (not isinstance(value, str) and float(text) == float(value))
    except (TypeError, ValueError):
        return False


def as_covariate(column: pd.Series) -> pd.Series:
    """The column as numbers or as a category, refusing what only looks like a covariate."""
    if types.is_object_dtype(column):
        column = column.infer_objects()
        if types.infer_dtype(column) == "decimal":
            column = column.astype(float)
    if column.dtype.kind == "b":
        return column.astype(bool)  # pandas does not count Arrow's booleans as numbers
    if is_number(column):
        if _counts_the_rows(column):
            raise DataError(
                f"The covariate {column.name!r} looks like an ID: it numbers the {len(column):,} rows one by one. "
                "Leave it out, or store it as floating-point numbers (--continuous on the command line) if it is a "
                "real quantity."
            )
        return column
    if column.dtype.kind in "mMc" or types.infer_dtype(column) in {"date", "datetime", "time", "timedelta", "period"}:
        raise DataError(
            f"The covariate {column.name!r} has type {column.dtype}. Convert it to numbers, such as days since a date."
        )
    try:
        category = column.astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"The covariate {column.name!r} must hold one number or label in each row, but {_cell(column, 0)}. "
            "Split it into columns."
        ) from error
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_stray_word(category)
    levels = len(category.cat.categories)
    if levels > MAX_LEVELS or (len(column) >= _FEWEST_ROWS_OF_AN_ID and levels > 0.75 * len(column)):
        raise DataError(
            f"The covariate {column.name!r} looks like an ID: it has {levels:,} levels in {len(column):,} rows (the "
            f"limit is {MAX_LEVELS:,} levels, and three for every four rows). Leave it out, group its levels, convert "
            "it to numbers if it is a quantity, or give it as the cluster or among fixed_effects (--fixed-effects)."
        )
    return category


def as_fixed_effect(column: pd.Series) -> pd.Series:
    """The column as a category, whatever it holds."""
    try:
        category = column.astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"The fixed effect {column.name!r} must hold one label in each row, but {_cell(column, 0)}. "
            "Split it into columns."
        ) from error
    return category


def as_placebo(column: pd.Series) -> NDArray[np.float64]:
    """The column as numbers. One with two labels is 1 at the second, in their order."""
    if not is_number(column) and column.nunique() == 2:
        return as_fixed_effect(column).cat.codes.to_numpy(dtype=float)
    values = as_numbers(column, "placebo")
    if not np.ptp(values):
        raise DataError(f"The placebo {column.name!r} is the same in every row, so it can test nothing. Leave it out.")
    return values


def _counts_the_rows(column: pd.Series) -> bool:
    return (
        types.is_integer_dtype(column)
        and len(column) >= _FEWEST_ROWS_OF_AN_ID
        and len(column) - 1 <= int(column.max()) - int(column.min()) < 2 * len(column)
        and column.is_unique
    )


def _refuse_stray_word(category: pd.Series) -> None:
    is_word = pd.to_numeric(pd.Series(category.cat.categories, dtype=object), errors="coerce").isna().to_numpy()
    words = is_word[category.cat.codes.to_numpy()]
    if 0 < words.mean() <= 0.1:
        raise DataError(
            f"The covariate {category.name!r} is numeric, except that {_cell(category, int(words.argmax()))}. "
            'Correct the value, or convert the column with .astype("category") if it is a category.'
        )
