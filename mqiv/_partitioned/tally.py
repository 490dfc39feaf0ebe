"""A column in brief: enough of its values, with their counts, for the rules in memory to decide as on all rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import MAX_LEVELS, has_long_integers, is_number
from mqiv._inputs.dates import is_time
from mqiv._inputs.values import EXACT_LIMIT

# Codes for "no answer" are sought in a run at each end of the values, such as -9 to -1. No such run is this long.
_VALUES_AT_AN_END = 50


@dataclass(frozen=True, eq=False)
class Tally:
    """Distinct values, among which a missing one counts, each under the label of the first row that holds it."""

    values: pd.Series
    counts: NDArray[np.intp]

    @classmethod
    def of(cls, column: pd.Series, counts: NDArray[np.intp] | None = None) -> Self:
        """Every value."""
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except TypeError as error:
            raise DataError(
                f"The column {column.name!r} must hold one number or label in each row. Split it into columns."
            ) from error
        first = np.empty(len(distinct), dtype=np.intp)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        return cls(column.iloc[first], np.bincount(codes, counts).astype(np.intp))

    @classmethod
    def of_ends(cls, column: pd.Series, codes: Iterable[Any] = (), counts: NDArray[np.intp] | None = None) -> Self:
        """The lowest and the highest of some numbers, and the labelled `codes`."""
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        distinct = np.unique(numbers[np.isfinite(numbers)])
        middle = distinct[_VALUES_AT_AN_END:-_VALUES_AT_AN_END]
        if not len(middle):
            return cls.of(column, counts)
        kept = (numbers < middle[0]) | (numbers > middle[-1])
        kept |= np.isin(numbers, [code for code in codes if not isinstance(code, str)])
        return cls.of(column[kept], None if counts is None else counts[kept])

    def thinned(self, most: int) -> Self:
        """At most so many numbers or times. Each stands for those down to the one before, so quantiles are kept."""
        if len(self.values) <= most:
            return self
        order = self.values.argsort().to_numpy()
        kept = np.linspace(0, len(order) - 1, most).round().astype(np.intp)
        return type(self)(self.values.iloc[order[kept]], np.diff(self.counts[order].cumsum()[kept], prepend=0))

    @classmethod
    def of_type(cls, column: pd.Series, with_range: bool) -> Self:
        """What settles the type of a column: one value, one gap, and perhaps the range of numbers. Not counted."""
        places = set()
        if len(column):
            gaps = column.isna().to_numpy()
            places = {gaps.argmin(), gaps.argmax()}
            if with_range and column.dtype.kind in "iuf" and not gaps.all():
                places |= {column.argmin(), column.argmax()}
        return cls(column.iloc[sorted(places)], np.ones(len(places), dtype=np.intp))

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        """One after another, so that values may repeat."""
        return cls(joined([part.values for part in parts]), np.concatenate([part.counts for part in parts]))


def is_quantity(column: pd.Series) -> bool:
    return is_number(column) or is_time(column)


def joined(pieces: list[pd.Series]) -> pd.Series:
    """A column from its pieces in several partitions, each of which has a type of its own."""
    filled = [piece for piece in pieces if piece.notna().any()] or pieces[:1]
    kinds = list(dict.fromkeys(map(_kind, filled)))
    if len(kinds) > 1:
        raise DataError(
            f"The column {pieces[0].name!r} holds {kinds[0]} in one partition and {kinds[1]} in another. Give it one "
            "type in all, as with .astype() on a Dask frame."
        )
    dtype = _common_type(filled)
    recast = []
    for piece in pieces:
        if piece.notna().any():
            recast.append(piece.astype(dtype))
        elif len(piece):
            dtype_with_gaps = pd.Series([], dtype=dtype).convert_dtypes().dtype if dtype.kind in "biu" else dtype
            recast.append(pd.Series(index=piece.index, dtype=dtype_with_gaps, name=piece.name))
    return pd.concat(recast) if recast else pieces[0]


def _kind(piece: pd.Series) -> str:
    if isinstance(piece.dtype, pd.CategoricalDtype):
        return f"{'ordered ' if piece.cat.ordered else ''}categories of {_kind(piece.cat.categories.to_series())}"
    if piece.dtype.kind == "M":
        return "dates" if piece.dt.tz is None else "dates with a time zone"
    if piece.dtype.kind == "m":
        return "durations"
    return "numbers" if is_number(piece) else "text"


def _common_type(pieces: list[pd.Series]) -> Any:
    """For pieces of one kind."""
    first = pieces[0]
    if all(piece.dtype == first.dtype for piece in pieces):
        return first.dtype
    if isinstance(first.dtype, pd.CategoricalDtype):
        return _common_categories(pieces)
    if first.dtype.kind in "mM":
        return first.dt.as_unit("us").dtype
    if not is_number(first):
        return np.dtype(object)
    if all(piece.dtype.kind == "b" for piece in pieces):
        return pd.BooleanDtype()
    integers = [piece for piece in pieces if piece.dtype.kind in "iu"]
    if len(integers) == len(pieces) or any(map(has_long_integers, integers)):
        if all(_is_exactly_whole(piece) for piece in pieces if piece.dtype.kind == "f"):
            return pd.UInt64Dtype() if any(int(piece.max()) >= 2**63 for piece in integers) else pd.Int64Dtype()
        raise DataError(
            f"The column {first.name!r} holds integers of 16 or more digits, but floating-point numbers in some "
            'partitions, which may have merged some of them. Read it with dtype_backend="numpy_nullable", or as text.'
        )
    return np.dtype(float)


def _is_exactly_whole(floats: pd.Series) -> bool:
    """As are short integers that a missing value has turned into floats."""
    known = floats.dropna()
    return bool(((known % 1 == 0) & (known.abs() < EXACT_LIMIT)).all())


def _common_categories(pieces: list[pd.Series]) -> pd.CategoricalDtype:
    """Each partition may know only some of the levels."""
    lists = [piece.cat.categories for piece in pieces]
    longest = max(lists, key=len)
    if all(longest[longest.isin(levels)].equals(levels) for levels in lists):
        return pd.CategoricalDtype(longest, pieces[0].cat.ordered)
    if pieces[0].cat.ordered:
        raise DataError(
            f"The partitions disagree about the order of the levels of {pieces[0].name!r}. Give it one "
            "pandas.CategoricalDtype in all."
        )
    return lists[0].append(lists[1:]).unique().astype("category").dtype


def too_many_labels(name: Any) -> DataError:
    return DataError(
        f"The column {name!r} looks like an ID: it has more than {MAX_LEVELS:,} levels, which is the limit on "
        "partitioned data. Leave it out, group its levels, or convert it if it holds numbers or dates as text."
    )
