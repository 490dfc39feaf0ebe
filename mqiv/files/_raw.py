"""What every format's reader hands over: columns as the file stores them, not yet given a type."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._errors import DataError
from mqiv.files._options import ReadOptions


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file. `verbatim` has the folded names of columns that must keep their spelling."""

    columns: Sequence[str] | None
    options: ReadOptions
    verbatim: frozenset[str]


@dataclass(frozen=True)
class Numbers:
    """A column that the file stores as numbers, with its value labels if it has any."""

    values: pa.Array | pa.ChunkedArray
    labels: Mapping[float, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Cells:
    """A column of text, in which row i holds `texts[codes[i]]`, so that each spelling is examined once.

    `stored` gives the value of the entries that a spreadsheet holds as numbers, and NaN for the others.
    `factor` says that the file itself declares the column categorical.
    """

    texts: pa.Array
    codes: np.ndarray
    stored: np.ndarray | None = None
    factor: bool = False


def data_row(index: int) -> str:
    return f"row {index + 1}"


@dataclass(frozen=True)
class RawTable:
    """The requested columns, with what is needed to type them and to point at a row.

    `decimal_marks` are those that the file's columns prove to be in use. `point_is_usual` says that, short of such
    proof, 1.234 is a fraction in this kind of file.
    """

    columns: dict[str, Numbers | Cells]
    header: Sequence[str]
    locate: Callable[[int], str] = data_row
    decimal_marks: frozenset[str] = frozenset()
    point_is_usual: bool = True
    encoding_is_assumed: bool = False


def from_arrow(name: str, values: pa.Array | pa.ChunkedArray) -> Numbers | Cells:
    """The raw form of an Arrow column."""
    kind = values.type
    if pa.types.is_integer(kind):
        return Numbers(values)
    if pa.types.is_boolean(kind):
        return Numbers(values.cast(pa.int8()))
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return Numbers(values.cast(pa.float64()))
    try:
        # Decimals go through text too: Arrow's direct cast to a float is not correctly rounded.
        texts = values.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise DataError(f"column {name!r} holds {kind} values. Save it as numbers or text.") from None
    return encoded(pc.dictionary_encode(texts.fill_null("")), factor=pa.types.is_dictionary(kind))


def encoded(values: pa.Array | pa.ChunkedArray, factor: bool = False) -> Cells:
    """The cells of a dictionary-encoded column with no nulls."""
    whole = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return Cells(whole.dictionary.cast(pa.large_string()), whole.indices.to_numpy(), factor=factor)


def spelled(number: float) -> str:
    """The shortest text that gives the number back, with no point in a whole number."""
    return str(int(number)) if float(number).is_integer() else repr(float(number))
