"""Dates and durations: as programs store them, as people write them, and as quantities."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api import types

DAY = 86_400e6  # in microseconds
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<m>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = r"(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_TIME = rf"(?:[t ,:]+{_CLOCK} ?(?:z|utc|(?P<sign>[+-])(?P<zH>\d\d):?(?P<zM>\d\d)?)?)?"
_PLAIN_DATES = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    rf"(?P<d>\d\d?)\.?[-/ ]?{_MONTH}[-/, ]*(?P<y>\d{{4}}|\d\d)",
    rf"{_MONTH} (?P<d>\d\d?),? (?P<y>\d{{4}})",
)
_ORDERS = {
    "dmy": r"(?P<d>\d\d?)[-/.](?P<m>\d\d?)[-/.](?P<y>\d{4}|\d\d)",
    "mdy": r"(?P<m>\d\d?)[-/.](?P<d>\d\d?)[-/.](?P<y>\d{4}|\d\d)",
    "ymd": r"(?P<y>\d\d)[-/.](?P<m>\d\d)[-/.](?P<d>\d\d)",
}
_YEAR_AND_MONTH = r"(?P<y>(?:19|20)\d\d)[-m](?P<m>\d\d?)"
_DURATION = rf"(?:(?P<days>-?\d+) days?,? ?\+?)?(?:{_CLOCK})?"


@dataclass(frozen=True)
class Clock:
    """How a file counts time: from `origin`, or as a duration if that is None."""

    origin: str | None
    microseconds: float
    zone: str | None = None
    is_shown: bool = True  # whether the program's users see these numbers, and so may type them

    def times(self, numbers: Any) -> pd.Series:
        with np.errstate(invalid="ignore", over="ignore"):
            counts = np.round(np.asarray(numbers, dtype=float) * self.microseconds)
            spans = np.where(np.abs(counts) < 2**62, counts, np.nan).astype("m8[us]")
        if self.origin is None:
            return pd.Series(spans)
        times = pd.Series(np.datetime64(self.origin, "us") + spans)
        return times.dt.tz_localize("UTC").dt.tz_convert(self.zone) if self.zone else times


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"


def as_times(column: pd.Series) -> pd.Series | None:
    """The column in pandas' own types, if it holds dates, periods, times of day or durations in any."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_temporal(column.dtype.pyarrow_dtype):
        column = pa.array(column).to_pandas(date_as_object=False).set_axis(column.index).rename(column.name)
    if is_time(column):
        return column
    kind = types.infer_dtype(column) if types.is_object_dtype(column) else None
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column, utc=any(getattr(each, "tzinfo", None) for each in column))
    if kind in ("time", "timedelta", "timedelta64"):
        return pd.to_timedelta(column.map(str, na_action="ignore") if kind == "time" else column)
    return None


def in_days(times: pd.Series) -> NDArray[np.float64]:
    """Durations, or the time since 1970 began in UTC."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    counts = times.dt.as_unit("us").to_numpy()
    return np.where(np.isnat(counts), np.nan, counts.view(np.int64) / DAY)


@dataclass(frozen=True)
class Written:
    """Texts read as times. `times` has NaT for each that is none."""

    times: pd.Series
    rival: pd.Series | None = None  # the times under another order of day and month, if nothing rules that out
    century_is_assumed: bool = False


def read_times(texts: pa.Array, order: str | None = None) -> Written | None:
    """The texts as dates if most are written like one, or as months or durations if all are."""
    # Free text and identifiers are turned away before the slower patterns see them.
    if not pc.any(pc.match_substring_regex(texts[:1000], r"(?i)^(\d+[-/.: a-z]|-\d+ d|[a-z.]{3,9} \d)")).as_py():
        return None
    texts = pc.utf8_lower(texts)
    if not (found := pc.extract_regex(texts, f"^{_DURATION}$")).null_count:
        return Written(Clock(None, 1).times(_field(found, "days") * DAY + _time_of_day(found)))
    if not (found := pc.extract_regex(texts, f"^{_YEAR_AND_MONTH}$")).null_count:
        is_season = (_field(found, "y") + 1) % 100 == _field(found, "m")  # such as 2009-10
        is_season |= pc.match_substring_regex(texts, r"-\d$").to_numpy(zero_copy_only=False).any()  # or a term: 2009-2
        times = _dates(texts, [_YEAR_AND_MONTH]).times
        return None if times.isna().any() or (is_season.all() and len(texts) > 1) else Written(times)
    orders = [_ORDERS[order]] if order else list(_ORDERS.values())
    if 2 * _count_like(texts, [*_PLAIN_DATES, *_ORDERS.values()]) < len(texts):
        return None
    if not _count_like(texts, orders):
        return _dates(texts, list(_PLAIN_DATES))
    best, *others = sorted((_dates(texts, [*_PLAIN_DATES, each]) for each in orders), key=_n_unread)
    rivals = (each.times for each in others if _n_unread(each) == _n_unread(best) and not each.times.equals(best.times))
    return Written(best.times, next(rivals, None), best.century_is_assumed)


def typed_time(text: str, like: pd.Series) -> Any:
    """The time that a user typed, to be compared with the column `like`; None if it is none, or could be two."""
    text = re.sub(r"^t[dcm]\((.*)\)$", r"\1", text.strip())  # as Stata's users write one
    found = read_times(pa.array([text], pa.large_string()))
    if found is None or found.rival is not None or found.century_is_assumed or found.times.isna().any():
        return None
    if found.times.dtype.kind != like.dtype.kind:
        return None
    time, zone = found.times.iloc[0], getattr(like.dtype, "tz", None)
    if like.dtype.kind == "m" or (time.tz is None) == (zone is None):
        return time
    return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") if zone else time.tz_convert(None)


def time_text(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def _n_unread(found: Written) -> int:
    return int(found.times.isna().sum())


def _count_like(texts: pa.Array, patterns: list[str]) -> int:
    unnamed = re.sub(r"\?P<\w+>", "?:", f"^(?:{'|'.join(patterns)}){_TIME}$")
    return pc.match_substring_regex(texts, unnamed).true_count


def _group(found: pa.StructArray, name: str) -> pa.Array:
    """What a group of the pattern caught in each text; "" if nothing."""
    if found.type.get_field_index(name) < 0:
        return pa.repeat("", len(found))
    return pc.struct_field(found, name).fill_null("")


def _is(found: pa.StructArray, name: str, text: str) -> NDArray[np.bool_]:
    return pc.equal(_group(found, name), text).to_numpy(zero_copy_only=False)


def _field(found: pa.StructArray, name: str, default: str = "0") -> NDArray[np.float64]:
    texts = _group(found, name)
    if name == "m" and (named := pc.index_in(texts, pa.array(_MONTHS, texts.type))).null_count < len(texts):
        return named.fill_null(-1).to_numpy() + 1.0
    return pc.if_else(pc.equal(texts, ""), default, texts).cast(pa.float64()).to_numpy()


def _time_of_day(found: pa.StructArray) -> NDArray[np.float64]:
    hours, minutes, seconds = (_field(found, name) for name in "HMS")
    hours = np.where(_is(found, "half", ""), hours, hours % 12 + 12 * _is(found, "half", "pm"))
    return (hours * 3600 + minutes * 60 + seconds) * 1e6


def _dates(texts: pa.Array, patterns: list[str]) -> Written:
    counts, offsets = np.full((2, len(texts)), np.nan)
    short = False
    for pattern in patterns:
        found = pc.extract_regex(texts, f"^{pattern}{_TIME}$")
        if found.null_count == len(texts):
            continue
        year, month, day = _field(found, "y"), _field(found, "m"), _field(found, "d", "1")
        two_digits = pc.utf8_length(_group(found, "y")).to_numpy() == 2
        year = np.where(two_digits, year + np.where(year < 69, 2000, 1900), year)
        months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype(np.int64)
        clock = _time_of_day(found)
        valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (clock <= DAY) & (year > 0)
        offset = (_field(found, "zH") * 60 + _field(found, "zM")) * np.where(_is(found, "sign", "-"), -1, 1)
        counts[valid] = (days.astype(np.int64) * DAY + clock - offset * 60e6)[valid]
        offsets[valid] = np.where(_is(found, "sign", ""), np.nan, offset)[valid]
        short |= bool(two_digits[valid].any())
    stated = np.unique(offsets[~np.isnan(offsets)]).astype(int).tolist()
    zone = None if not stated else "UTC"
    if len(stated) == 1 and 0 < abs(stated[0]) < 24 * 60:
        zone = "{}{:02}:{:02}".format("-" if stated[0] < 0 else "+", *divmod(abs(stated[0]), 60))
    return Written(Clock("1970-01-01", 1, zone).times(counts), century_is_assumed=short)
