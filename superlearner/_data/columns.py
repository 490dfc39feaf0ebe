"""One column of X: what kind it is at `fit`, and how any later spelling of it is read."""

import datetime
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from superlearner._data.checks import in_days
from superlearner._types import Floats, Ints

NUMBER, DATE, ZONED, DURATION = "numbers", "dates", "dates with a time zone", "durations"
CATEGORY, ORDERED = "categories", "ordered categories"
_NUMBERS_AS_OBJECTS = ("decimal", "floating", "integer", "mixed-integer-float", "boolean")
_TRUTH = {"true": 1, "false": 0}
# Readers mark as ordered much that is not. So an order also gets an effect for each level, unless rows are too few to
# afford that and levels few enough for a spline to follow.
_ROWS_FOR_A_LEVEL, _MOST_LEVELS_AS_RANKS = 40, 20
_MOST_UNSEEN_SHARE, _MOST_NEWLY_MISSING_SHARE, _FEWEST_NEWLY_MISSING = 0.2, 0.5, 10


@dataclass(frozen=True, eq=False)
class Column:
    """A column as it was in the rows that have weight."""

    kind: str
    levels: pd.Index | None = None
    has_missing: bool = False
    fill: float = 0.0  # stands in for a missing quantity
    dtype: Any = None
    is_only_ranked: bool = False

    @classmethod
    def fit(cls, column: pd.Series, weight: Floats | None) -> "Column":
        kind, levels = _kind(column), None
        used = column if weight is None or weight.all() else column[weight > 0]
        if kind == ORDERED:
            levels = pd.Index(column.astype("category").cat.categories, dtype=object, tupleize_cols=False)
        elif kind == CATEGORY:
            # In order of appearance, so that what the levels are called changes no fit.
            levels = pd.Index(list(used.dropna().unique()), dtype=object, tupleize_cols=False)
        found = cls(kind, levels, bool(used.isna().any()), dtype=column.dtype)
        if kind == ORDERED and levels is not None and len(levels) <= _MOST_LEVELS_AS_RANKS:
            rows = len(used) if weight is None else weight.sum()
            found = replace(found, is_only_ranked=bool(rows < _ROWS_FOR_A_LEVEL * used.nunique()))
        if not found.is_quantity:
            return found
        values = found.quantities(used)
        seen: Any = ~np.isnan(values) if values.dtype.kind == "f" else slice(None)
        present = values[seen]
        found = replace(found, has_missing=len(present) < len(values))
        if not len(present):
            return found
        fill = np.average(present, weights=None if weight is None else weight[weight > 0][seen])
        if found.has_missing:  # a value that occurs adds no bin or knot
            fill = present[np.abs(present - fill).argmin()]
        return replace(found, fill=float(fill))

    @property
    def is_quantity(self) -> bool:
        return self.kind != CATEGORY

    @property
    def could_pass_for_numbers(self) -> bool:
        return self.levels is not None and all(isinstance(_spelling(level), Decimal | int) for level in self.levels)

    @property
    def n_levels(self) -> int:
        """The number of codes that training gave it, a missing value's among them; 0 if it is only a quantity."""
        if self.levels is None or self.is_only_ranked:
            return 0
        return len(self.levels) + self.has_missing

    def quantities(self, column: pd.Series) -> NDArray[Any]:
        """Numbers as they are, dates as days since 1970 in UTC, durations as days, an order as ranks. NaN stays."""
        if self.kind == ORDERED:
            positions = self._positions(column)
            return np.where(positions < 0, np.nan, positions)
        if self.kind == NUMBER:
            return _numbers(column)
        return in_days(self._times(column))

    def codes(self, column: pd.Series) -> Ints:
        """From 0. A missing value is the last level if training had one, and an unseen level comes after that."""
        positions = self._positions(column)
        if positions.min(initial=0) < 0:
            positions = np.where(positions < 0, self.n_levels - (self.has_missing & (positions == -1)), positions)
        return positions.astype(np.int32, copy=False)

    def _positions(self, column: pd.Series) -> Ints:
        """Each value's place in `levels`; -1 if it is missing, and -2 if it is unseen."""
        found, distinct = pd.factorize(column)
        return np.append(self._match(column.name, list(distinct)), -1).astype(np.int32)[found]

    def _match(self, name: Any, values: list[Any]) -> Ints:
        """A value that has changed its type, as codes do in a CSV file, is known by what it spells."""
        levels = [] if self.levels is None else list(self.levels)
        exact = {level: place for place, level in enumerate(levels)}
        places = np.array([exact.get(value, -2) for value in values], dtype=np.intp)
        unmatched = np.flatnonzero(places < 0)
        kinds = {type(values[number]) for number in unmatched}
        others = [(place, level) for place, level in enumerate(levels) if kinds - {type(level)}]
        spelt: dict[Any, list[int]] = {}
        for place, level in others:
            spelt.setdefault(_spelling(level), []).append(place)
        for number in unmatched if spelt else ():
            value = values[number]
            alike = [p for p in spelt.get(_spelling(value), []) if not _are_both_text(levels[p], value)]
            if len(alike) > 1:
                raise ValueError(
                    f"The value {value!r} in the column {name!r} could be the level {levels[alike[0]]!r} or "
                    f"{levels[alike[1]]!r}. Give the column the type that it had in training."
                )
            places[number] = alike[0] if alike else -2
        return places

    def _times(self, column: pd.Series) -> pd.Series:
        """The column as pandas' own dates or durations."""
        if column.isna().all():
            blank = pd.Series(pd.NaT, column.index, "m8[s]" if self.kind == DURATION else "M8[s]")
            return blank.dt.tz_localize("UTC") if self.kind == ZONED else blank
        column = _plain(column)
        kind = _kind(column)
        if kind == CATEGORY:
            column = _parsed(column, self.kind)
            kind = _kind(column)
        if kind != self.kind:
            raise _changed(column.name, self.kind, f"it holds {kind}")
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.to_timestamp()
        if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
            return column
        column = column.astype(object).where(column.notna(), None)
        if kind == DURATION:
            return pd.to_timedelta(column.map(lambda v: v.isoformat() if isinstance(v, datetime.time) else v))
        return pd.to_datetime(column, utc=kind == ZONED)

    def as_in_training(self, column: pd.Series) -> pd.Series:
        """The column in the type and spelling that it had in training, for an estimator that reads the frame."""
        if self.dtype is None:
            return column
        if self.levels is not None:
            return self._as_levels(column)
        if column.dtype == self.dtype and (self.dtype.kind != "O" or _kind(column) == self.kind):
            return column
        if self.kind == NUMBER:
            column = pd.Series(_numbers(column), column.index, name=column.name)
            with suppress(TypeError, ValueError):  # whole numbers may since have gained a fraction or a NaN
                if self.dtype.kind == "f" or (column.astype(self.dtype) == column).all():
                    return column.astype(self.dtype)
            return column
        times = self._times(column)
        return times.dt.tz_convert(self.dtype.tz) if isinstance(self.dtype, pd.DatetimeTZDtype) else times

    def _as_levels(self, column: pd.Series) -> pd.Series:
        positions, values = self._positions(column), column.to_numpy(dtype=object, copy=True)
        values[positions >= 0] = np.asarray(self.levels)[positions[positions >= 0]]
        dtype = self.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            new = [value for value in pd.unique(values[positions == -2]) if value not in dtype.categories]
            dtype = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered) if new else dtype
        elif not isinstance(dtype, pd.StringDtype):
            dtype = object
        return pd.Series(values, column.index, dtype, column.name)

    def check_new(self, column: pd.Series) -> None:
        """Refuse or warn of new rows whose values say little to a model of the training rows."""
        name, n_rows = column.name, len(column)
        n_missing = 0 if self.has_missing else int(column.isna().sum())
        if n_missing >= _FEWEST_NEWLY_MISSING and n_missing > _MOST_NEWLY_MISSING_SHARE * n_rows:
            warnings.warn(
                f"The column {name!r} is missing in {n_missing:,} of {n_rows:,} rows, but never was in training. "
                "Those rows are predicted as if it were typical. Check how it was read.",
                stacklevel=5,
            )
        if self.levels is None or not (unseen := (positions := self._positions(column)) == -2).any():
            return
        (example,), level = column.iloc[[unseen.argmax()]].tolist(), self.levels[0]
        is_code = isinstance(_spelling(example), Decimal)
        if positions.max() < 0 and all(isinstance(_spelling(each), Decimal) != is_code for each in self.levels):
            raise _changed(name, f"levels such as {level!r}", f"it holds none of them, and values such as {example!r}")
        if unseen.mean() > _MOST_UNSEEN_SHARE:
            warnings.warn(
                f"The column {name!r} has a level not seen in training, such as {example!r}, in {unseen.sum():,} of "
                f"{n_rows:,} rows. Such a level has no effect of its own. Training had levels such as {level!r}.",
                stacklevel=5,
            )


def _changed(name: Any, was: str, now: str) -> ValueError:
    return ValueError(f"The column {name!r} held {was} in training, but now {now}. Convert it to what it was.")


def _are_both_text(one: Any, other: Any) -> bool:
    return isinstance(one, str) and isinstance(other, str)


def _spelling(value: Any) -> Any:
    """The same for 7, 7.0 and "007", for True and "TRUE", and for a date and its ISO text."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    with suppress(ArithmeticError):
        if (number := Decimal(text)).is_finite():
            return number
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return _TRUTH.get(text.lower(), text)


def _plain(column: pd.Series) -> pd.Series:
    return column.astype(object).infer_objects() if isinstance(column.dtype, pd.CategoricalDtype) else column


def _kind(column: pd.Series) -> str:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return (ORDERED if dtype.ordered else CATEGORY) if len(dtype.categories) else NUMBER
    if dtype.kind in "biuf":
        return NUMBER
    if dtype.kind == "m":
        return DURATION
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return DATE if getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None) is None else ZONED
    present = column.dropna()
    held = types.infer_dtype(present)
    if held == "complex":
        raise ValueError(f"Complex data not supported: the column {column.name!r}. Convert it to real numbers.")
    if held in _NUMBERS_AS_OBJECTS or types.is_numeric_dtype(dtype) or not len(present):
        return NUMBER
    return CATEGORY if held == "string" else _kind_of_objects(column.name, present)


def _kind_of_objects(name: Any, present: pd.Series) -> str:
    try:
        examples = {_kind_of_value(value): value for value in present.unique()}
    except TypeError as error:
        raise ValueError(f"The column {name!r} holds lists or the like ({error}). Give one value a cell.") from error
    if len(examples) > 1:
        first, second = sorted(examples, key=[NUMBER, DATE, ZONED, DURATION, CATEGORY].index)[:2]
        raise ValueError(
            f"The column {name!r} mixes {first} with other values, such as {examples[second]!r}. "
            f'Convert it to {first}, or with astype("category").'
        )
    return next(iter(examples))


def _kind_of_value(value: Any) -> str:
    if isinstance(value, datetime.date | np.datetime64):
        return DATE if getattr(value, "tzinfo", None) is None else ZONED
    if isinstance(value, datetime.timedelta | datetime.time | np.timedelta64):
        return DURATION
    return NUMBER if isinstance(value, Number | np.bool_) else CATEGORY


def _parsed(text: pd.Series, kind: str) -> pd.Series:
    """Times from text. Only ISO 8601 leaves no doubt about the day and the month."""
    distinct = text.dropna().unique()
    try:
        if kind == DURATION:
            if any(isinstance(_spelling(value), Decimal) for value in distinct):
                raise ValueError("a bare number has no unit")
            return pd.to_timedelta(text)
        # Offsets may differ from row to row, as they do across a change to summer time.
        zoned = {pd.Timestamp(value).tzinfo is not None for value in distinct}
        return pd.to_datetime(text, format="ISO8601", utc=zoned == {True})
    except (TypeError, ValueError) as error:
        raise _changed(text.name, kind, f"it holds text, such as {distinct[0]!r}, that is not all ISO 8601") from error


def _numbers(column: pd.Series) -> NDArray[Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.asarray(column)
    column = _plain(column)
    if column.dtype.kind not in "biuf":
        if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
            raise _changed(column.name, NUMBER, f"it holds {_kind(column)}")
        column = column.astype(object).map(lambda v: _TRUTH.get(v.lower(), v) if isinstance(v, str) else v)
    try:
        values: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The column {column.name!r} was numeric in training, but is not now ({error}).") from error
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The column {column.name!r} has {infinite.sum():,} infinite values, the first at position "
            f"{infinite.argmax()}. Replace them with numbers, or with NaN if they are unknown."
        )
    return values
