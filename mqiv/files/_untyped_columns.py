"""What every format's reader hands over: columns as the file stores them, not yet given a type."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._inputs.dates import DAY, Clock
from mqiv._inputs.values import EXACT_LIMIT
from mqiv.files._names import match_columns
from mqiv.files._options import ReadOptions


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file. `verbatim` has the folded names of columns that must keep their spelling.

    The header and the table are found by `columns`. Those are also what is read, unless `choose` picks from the header.
    """

    columns: Sequence[str] | None
    options: ReadOptions
    verbatim: frozenset[str] = frozenset()
    choose: Callable[[Sequence[str]], Sequence[str]] | None = None

    def positions(self, header: Sequence[str], hint: str = "") -> dict[str, int]:
        return match_columns(self.columns if self.choose is None else self.choose(header), header, hint)


@dataclass(frozen=True)
class Numbers:
    """A column that the file stores as numbers, with its value labels if it has any, or its clock if it holds times."""

    values: pa.Array | pa.ChunkedArray
    labels: Mapping[float, str] = field(default_factory=dict)
    clock: Clock | None = None


@dataclass(frozen=True)
class Cells:
    """A column of text, in which row i holds `texts[codes[i]]`, so that each spelling is examined once.

    `stored` gives the value of the entries that a spreadsheet holds as numbers, and NaN for the others.
    `declared` is what the file itself says that the column is. The `texts` of an ordered one are in that order.
    With `counts`, each of the `codes` stands for that many rows.
    """

    texts: pa.Array
    codes: np.ndarray
    stored: np.ndarray | None = None
    declared: Literal["text", "factor", "ordered"] | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    counts: np.ndarray | None = None


@dataclass(frozen=True)
class Unreadable:
    """A column of a kind that no analysis takes."""

    reason: str


Raw: TypeAlias = Numbers | Cells | Unreadable


def data_row(index: int) -> str:
    return f"row {index + 1}"


@dataclass(frozen=True)
class RawTable:
    """The requested columns, with what is needed to type them and to point at a row.

    `decimal_marks` are those that the file's columns prove to be in use. `point_is_usual` says that, short of such
    proof, 1.234 is a fraction in this kind of file.
    """

    columns: dict[str, Raw]
    header: Sequence[str]
    locate: Callable[[int], str] = data_row
    decimal_marks: frozenset[str] = frozenset()
    point_is_usual: bool = True
    encoding_is_assumed: bool = False
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    is_whole: bool = True  # and not one partition of the rows


def from_arrow(values: pa.Array | pa.ChunkedArray) -> Raw:
    """The raw form of an Arrow column."""
    kind = values.type
    if pa.types.is_integer(kind) or kind == pa.float32():
        return Numbers(values)
    if pa.types.is_boolean(kind):
        return Numbers(values.cast(pa.int8()))
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return Numbers(values.cast(pa.float64()))
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return _times(values)
    if pa.types.is_decimal(kind) and (numbers := _decimals(values)) is not None:
        return Numbers(numbers)
    if pa.types.is_dictionary(kind) and kind.ordered:
        whole = _in_one_piece(values)
        levels = from_arrow(
            whole.dictionary.cast(pa.large_string()) if not pa.types.is_nested(kind.value_type) else whole.dictionary
        )
        if isinstance(levels, Cells):
            codes = np.append(levels.codes + 1, 0)[whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
            return Cells(pa.concat_arrays([pa.array([""], levels.texts.type), levels.texts]), codes, declared="ordered")
    try:
        texts = values.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return Unreadable(f"holds {kind} values")
    if pa.types.is_decimal(kind):
        return encoded(pc.dictionary_encode(pc.replace_substring_regex(texts, r"\.0+$", "").fill_null("")))
    cells = encoded(pc.dictionary_encode(texts.fill_null("")))
    return replace(cells, declared="factor" if pa.types.is_dictionary(kind) else "text")


def _decimals(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray | None:
    """As integers or floats. None if they are too long for either, as identifiers may be."""
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return values.cast(pa.int64())
    # By way of text: Arrow's direct cast to a float is not correctly rounded.
    numbers = values.cast(pa.large_string()).cast(pa.float64())
    return None if (np.abs(np.asarray(numbers)) >= EXACT_LIMIT).any() else numbers


def _times(values: pa.Array | pa.ChunkedArray) -> Numbers:
    kind = values.type
    counts = values.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
    unit = getattr(kind, "unit", "day" if kind.bit_width == 32 else "ms")
    if unit == "ns":  # as floats, such counts would lose more than the nanoseconds
        counts, unit = pc.divide(counts, 1000), "us"
    origin = "1970-01-01" if pa.types.is_timestamp(kind) or pa.types.is_date(kind) else None
    clock = Clock(origin, {"day": DAY, "s": 1e6, "ms": 1e3, "us": 1}[unit], getattr(kind, "tz", None), is_shown=False)
    return Numbers(counts.cast(pa.float64(), safe=False), clock=clock)


def encoded(values: pa.Array | pa.ChunkedArray) -> Cells:
    """The cells of a dictionary-encoded column with no nulls."""
    whole = _in_one_piece(values)
    return Cells(whole.dictionary.cast(pa.large_string()), whole.indices.to_numpy())


def _in_one_piece(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(values, pa.ChunkedArray):
        return values
    # Arrow 17 cannot combine no chunks of a dictionary.
    return values.combine_chunks() if values.num_chunks else pa.nulls(0, values.type)


def spelled(number: float) -> str:
    """The shortest text that gives the number back, with no point in a whole number."""
    return str(int(number)) if float(number).is_integer() else repr(float(number))
