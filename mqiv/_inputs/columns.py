"""Checks and conversions of one column for one role."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pandas.api import types

from mqiv._errors import DataError
from mqiv._inputs.codes import Labels, count_rows, level_text, listed, named_values
from mqiv._inputs.dates import as_times, in_days, read_times
from mqiv._inputs.doubts import warn
from mqiv._inputs.values import EXACT_LIMIT

MAX_LEVELS = 100_000
MISSING_LEVEL = "(missing)"
# Below this many rows, a column of distinct values may well be a real covariate.
_FEWEST_ROWS_OF_AN_ID = 100
# The like of EXACT_LIMIT for the floats of 32 bits that Stata makes by default.
_SINGLE_EXACT_LIMIT = 2**24
# Whole numbers with no more values than this may be the codes of kinds, and not amounts.
_MOST_CODES = 10
_ROWS_NAMED = 3


def _cell(column: pd.Series, position: int) -> str:
    label, value = column.index[position : position + 1].tolist()[0], column.iloc[position : position + 1].tolist()[0]
    return f"row {label!r} holds {value!r}"


def refuse_rows(flags: NDArray[np.bool_], column: pd.Series, rule: str, remedy: str) -> None:
    """Raise if any row is flagged, and name the first of them."""
    if flags.any():
        named = [_cell(column, int(place)) for place in np.flatnonzero(flags)[:_ROWS_NAMED]]
        more = f", and so on in {flags.sum():,} rows in all" if flags.sum() > _ROWS_NAMED else ""
        raise DataError(f"{rule}, but {', '.join(named)}{more}. {remedy}")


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


def as_binary(column: pd.Series, role: str, level: Any, labels: Labels) -> NDArray[np.bool_]:
    """True where the column holds `level`, a value or its label; 0/1 and boolean columns need no `level`."""
    distinct = pd.Series(np.asarray(column.unique()), name=column.name)
    values = distinct.tolist()
    shown = listed(values, labels)
    if len(values) == 1:
        raise DataError(f"The {role} {column.name!r} must be binary, but it is {shown} in every row. It has to vary.")
    if len(values) > 2:
        raise DataError(
            f"The {role} {column.name!r} must be binary, but it has {len(values):,} values ({shown}). "
            + _how_to_split(distinct, role, labels)
        )
    option = f"{role}_level= (--{role}-level on the command line)"
    if level is None:
        if set(values) != {0, 1}:
            raise DataError(
                f"The {role} {column.name!r} is coded {shown}, not as binary 0 and 1. "
                f"Say which level is 1 with {option}."
            )
        level = 1
    matches = [] if isinstance(level, str) else [value for value in values if value == level]
    matches = matches or [value for value in named_values(str(level), distinct, labels) if value in values]
    if len(matches) != 1:
        raise DataError(f"The {role} {column.name!r} has no level {level!r}. Set {option} to one of {shown}.")
    return (column == matches[0]).to_numpy(dtype=bool)


def _how_to_split(distinct: pd.Series, role: str, labels: Labels) -> str:
    name = distinct.name
    if labels or not is_number(distinct) or (len(distinct) <= _MOST_CODES and not (distinct % 1).any()):
        return (
            f"Give a condition, such as '{name} == {level_text(distinct.tolist()[0])}', or keep only the rows of two "
            "levels (--subset, --na-values)."
        )
    middle = distinct.sort_values().tolist()[(len(distinct) - 1) // 2]
    advice = f"Give a threshold, such as '{name} > {middle if isinstance(middle, int) else format(middle, '.6g')}'."
    if role == "treatment":
        advice += (
            " The effect is then that of being above it rather than below. That assumes that the outcome depends on "
            "the amount only through its side of the threshold: an instrument that also moves the amount within a "
            "side can bias the estimate."
        )
    return advice


def label_doubts(columns: list[pd.Series]) -> list[str]:
    """Of clusters and fixed effects: refuse codes that are too long for floats, and tell of those that may be."""
    doubts = []
    for column in columns:
        codes = column.cat.categories.to_series() if isinstance(column.dtype, pd.CategoricalDtype) else column
        if codes.dtype.kind != "f":
            continue
        largest = codes.abs().max()
        if largest >= EXACT_LIMIT:
            raise DataError(
                f"The column {column.name!r} holds labels of 16 or more digits as floating-point numbers, which may "
                "have merged some of them. One missing value does that to integers in pandas and Dask: read them with "
                'dtype_backend="numpy_nullable", or as text.'
            )
        if codes.dtype == np.float32 and largest >= _SINGLE_EXACT_LIMIT:
            doubts.append(
                f"The column {column.name!r} holds labels of 8 or more digits as floating-point numbers of 32 bits, "
                "which may have merged some of them. Make them again as integers or text."
            )
    return list(dict.fromkeys(doubts))


def times_of(column: pd.Series) -> pd.Series | None:
    """The column as dates or durations, if it holds them: also as text, unless that is declared a category."""
    if (times := as_times(column)) is not None:
        return times
    if isinstance(column.dtype, pd.CategoricalDtype) or types.infer_dtype(column) != "string":
        return None
    codes, texts = pd.factorize(column)
    found = read_times(pa.array(texts.tolist(), pa.large_string()))
    if found is None:
        return None
    if found.rival is not None or found.century_is_assumed or found.times.isna().any():
        warn(
            f"The column {column.name!r} looks like dates, but not every one is beyond doubt, so it is taken as text. "
            'Convert it with pandas.to_datetime and a format, or with .astype("category").'
        )
        return None
    return pd.Series(found.times.array.take(codes, allow_fill=True), column.index, name=column.name)


def as_covariate(column: pd.Series, counts: NDArray[np.intp] | None = None) -> tuple[pd.Series, bool]:
    """The column as numbers or as a category, and whether the numbers are dates, as days since 1970.

    With `counts`, each value stands for that many rows.
    """
    if not column.notna().any():
        raise DataError(f"The covariate {column.name!r} is missing in every row. Leave it out.")
    if (times := times_of(column)) is not None:
        return pd.Series(in_days(times), column.index, name=column.name), times.dtype.kind == "M"
    return _number_or_category(column, counts), False


def _number_or_category(column: pd.Series, counts: NDArray[np.intp] | None) -> pd.Series:
    """Refuses what only looks like a covariate."""
    n_rows = len(column) if counts is None else int(counts.sum())
    if has_long_integers(column):
        # They are codes, which floats would merge, unless they hardly repeat, as with counts of nanoseconds.
        if _is_one_level_a_row(column.nunique(), n_rows):
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)
        return as_fixed_effect(column)
    if (column.dtype.kind == "b" or is_number(column)) and column.hasnans:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)
    if column.dtype.kind == "b":
        return column.astype(bool)
    if is_number(column):
        if spans_the_rows(column, len(column)):
            refuse_row_numbers(column, len(column))
        return column
    if column.dtype.kind == "c":
        raise DataError(f"The covariate {column.name!r} has type {column.dtype}. Convert it to real numbers.")
    try:
        category = column.astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"The covariate {column.name!r} must hold one number or label in each row, but {_cell(column, 0)}. "
            "Split it into columns."
        ) from error
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_stray_word(category, counts)
    levels = len(category.cat.categories)
    if _is_one_level_a_row(levels, n_rows):
        raise DataError(
            f"The covariate {column.name!r} looks like an ID: it has {levels:,} levels in {n_rows:,} rows (the "
            f"limit is {MAX_LEVELS:,} levels, and three for every four rows). Leave it out, group its levels, convert "
            "it to numbers (--continuous) if it is a quantity, or give it as the cluster or among fixed_effects "
            "(--fixed-effects)."
        )
    # A missing value has no place in an order, so there it stays missing.
    return category if category.cat.ordered else with_missing_level(category)


def _is_one_level_a_row(n_levels: int, n_rows: int) -> bool:
    """Or so nearly that no learner could use them."""
    return n_levels > MAX_LEVELS or (n_rows >= _FEWEST_ROWS_OF_AN_ID and n_levels > 0.75 * n_rows)


def has_long_integers(column: pd.Series) -> bool:
    if column.dtype.kind not in "iu" or not column.count():
        return False
    return max(int(column.max()), -int(column.min())) >= EXACT_LIMIT


def with_missing_level(category: pd.Series) -> pd.Series:
    if not category.hasnans:
        return category
    level = MISSING_LEVEL
    while level in category.cat.categories:
        level = f"({level})"
    # Levels of one type, so that they can be sorted and stored.
    names = [level_text(each) for each in category.cat.categories]
    if len(set(names)) == len(names):
        category = category.cat.rename_categories(names)
    return category.cat.add_categories([level]).fillna(level)


def as_fixed_effect(column: pd.Series) -> pd.Series:
    """The column as a category, whatever it holds."""
    try:
        category = column.astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"The fixed effect {column.name!r} must hold one label in each row, but {_cell(column, 0)}. "
            "Split it into columns."
        ) from error
    levels = category.cat.categories
    # Whole numbers are plain integers, whatever type a gap had given them.
    if levels.dtype.kind in "iu":
        category = category.cat.rename_categories(levels.to_numpy())
    elif levels.dtype.kind == "f" and (levels % 1 == 0).all() and (abs(levels) < EXACT_LIMIT).all():
        category = category.cat.rename_categories(levels.astype(np.int64))
    return with_missing_level(category.cat.as_unordered())


def as_codes(clusters: pd.Series) -> NDArray[np.intp]:
    """From 0, in the order in which the clusters first occur."""
    try:
        return pd.factorize(clusters)[0]
    except TypeError as error:
        raise DataError(
            f"The cluster {clusters.name!r} must hold one label in each row, but {_cell(clusters, 0)}. "
            "Split it into columns."
        ) from error


def as_placebo(column: pd.Series) -> NDArray[np.float64]:
    """The column as numbers. One with two labels is 1 at the second, in their order."""
    if (times := times_of(column)) is not None:
        column = pd.Series(in_days(times), column.index, name=column.name)
    if not is_number(column) and column.nunique() == 2:
        return as_fixed_effect(column).cat.codes.to_numpy(dtype=float)
    values = as_numbers(column, "placebo")
    if not np.ptp(values):
        raise DataError(f"The placebo {column.name!r} is the same in every row, so it can test nothing. Leave it out.")
    return values


def spans_the_rows(column: pd.Series, n_rows: int) -> bool:
    """Whether these are integers whose range is that of a numbering of so many rows, of which some may be gone."""
    return (
        types.is_integer_dtype(column)
        and n_rows >= _FEWEST_ROWS_OF_AN_ID
        and n_rows - 1 <= int(column.max()) - int(column.min()) < 2 * n_rows
    )


def refuse_row_numbers(column: pd.Series, n_rows: int) -> None:
    """A covariate that spans the rows is their number, unless a value repeats."""
    if column.is_unique:
        raise DataError(
            f"The covariate {column.name!r} looks like an ID: it numbers the {n_rows:,} rows one by one. Leave it out, "
            "or store it as floating-point numbers (--continuous on the command line) if it is a real quantity."
        )


def _refuse_stray_word(category: pd.Series, counts: NDArray[np.intp] | None) -> None:
    is_word = pd.to_numeric(pd.Series(category.cat.categories, dtype=object), errors="coerce").isna().to_numpy()
    codes = category.cat.codes.to_numpy()
    words = is_word[codes] & (codes >= 0)
    if 0 < count_rows(words, counts) <= 0.1 * count_rows(codes >= 0, counts):
        raise DataError(
            f"The covariate {category.name!r} is numeric, except that {_cell(category, int(words.argmax()))}. "
            'Correct the value, or convert the column with .astype("category") if it is a category.'
        )
