"""Read a data frame from an R file (.rda or .rds).

Only the wanted columns are converted, so the models, functions and tables that a workspace also holds do no harm.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from rdata.parser import CharFlags, RObject, RObjectType

from mqiv._errors import DataError, suggestion
from mqiv._inputs.dates import DAY, Clock
from mqiv.files._names import choose_table
from mqiv.files._r_parser import parse
from mqiv.files._untyped_columns import Cells, Numbers, Raw, RawTable, Request, Unreadable, from_arrow

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


def _pairs(node: RObject | None) -> Iterator[tuple[bytes, RObject]]:
    """The entries of a pairlist, such as a workspace or an object's attributes."""
    while node is not None and node.info.type == RObjectType.LIST:
        if node.tag is not None:
            yield (node.tag.referenced_object or node.tag).value.value, node.value[0]
        node = node.value[1]


@dataclass(frozen=True)
class _Object:
    node: RObject
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return {
            name.decode(errors="replace"): _Object(each, self.encoding) for name, each in _pairs(self.node.attributes)
        }

    @property
    def items(self) -> list["_Object"]:
        return (
            [_Object(each, self.encoding) for each in self.node.value] if self.node.info.type == RObjectType.VEC else []
        )

    @property
    def values(self) -> Any:
        """Numbers as a masked array, or else a list of texts with None for NA."""
        if self.node.info.type in _NUMBERS:
            values = np.ma.asarray(self.node.value)
            return values.astype(values.dtype.newbyteorder("="))
        return list(map(self._text, self.node.value)) if self.node.info.type == RObjectType.STR else []

    def _text(self, node: RObject) -> str | None:
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        encoding = next((name for flag, name in marks.items() if node.info.gp & flag), self.encoding)
        try:
            return None if node.value is None else node.value.decode(encoding)
        except (UnicodeError, LookupError):
            raise DataError(
                f"its text {node.value[:40]!r} cannot be decoded. Name its encoding with --encoding."
            ) from None

    def get(self, attribute: str) -> list[Any]:
        values = self.attributes[attribute].values if attribute in self.attributes else []
        return values if isinstance(values, list) else values.tolist()

    @property
    def names(self) -> list[str]:
        return [name or "" for name in self.get("names")]


def read_r(path: Path, request: Request) -> RawTable:
    content = path.read_bytes()
    is_workspace = content.startswith(b"RD")
    parsed = parse(content)
    # A session in the C locale says ASCII, whatever bytes its texts hold.
    stated = None if parsed.extra.encoding in ("ANSI_X3.4-1968", "US-ASCII", "unknown") else parsed.extra.encoding
    encoding = request.options.encoding or stated or "utf-8"
    found = _pairs(parsed.object) if is_workspace else [(b"", parsed.object)]
    objects = {name.decode(encoding, "replace"): _Object(each, encoding) for name, each in found}
    frame = _choose_frame(objects, request)
    columns = {name: frame.items[position] for name, position in request.positions(frame.names).items()}
    # foreign::read.dta and read.spss keep the labels with the frame, and haven with each column.
    labels = dict(zip(frame.names, frame.get("var.labels") or frame.get("variable.labels"), strict=False))
    texts = {name: next(iter(each.get("label")), labels.get(name)) for name, each in columns.items()}
    return RawTable(
        {name: _raw_column(each) for name, each in columns.items()},
        frame.names,
        variable_labels={name: text for name, text in texts.items() if isinstance(text, str)},
    )


def _choose_frame(objects: dict[str, _Object], request: Request) -> _Object:
    frames = {name: each for name, each in objects.items() if "data.frame" in each.get("class")}
    for name, each in objects.items() if not frames else ():
        # Failing those, the frames in a plain list. A model's copy of its data may lack rows.
        inner = zip(each.names, each.items, strict=False) if not each.get("class") else ()
        frames |= {f"{name}${key}".lstrip("$"): item for key, item in inner if "data.frame" in item.get("class")}
    if not frames:
        raise DataError("it holds no data frame. In R, convert the data with as.data.frame() and save them again.")
    wanted = request.options.table
    if wanted is None or "" in frames:
        wanted = choose_table({name: each.names for name, each in frames.items()}, request.columns, "--table")
    if wanted not in frames:
        raise DataError(f"it has no data frame {wanted!r} (--table). {suggestion(wanted, frames)}")
    return frames[wanted]


def _raw_column(column: _Object) -> Raw:
    classes, kind = column.get("class"), column.node.info.type
    # scale() leaves a matrix of one column.
    if kind not in (*_NUMBERS, RObjectType.STR) or np.prod(column.get("dim")[1:]) != 1:
        return Unreadable("is a list, a matrix or complex")
    values = column.values
    if "factor" in classes:
        levels = pa.array(["", *(level or "" for level in column.get("levels"))], pa.large_string())
        codes = np.ma.filled(values, 0).astype(np.int32)
        if ((codes < 0) | (codes >= len(levels))).any():
            raise DataError("a factor has codes with no level, so the file is damaged. Save it again.")
        return Cells(levels, codes, declared="ordered" if "ordered" in classes else "factor")
    if "integer64" in classes:  # bit64, which data.table uses for long identifiers, keeps them in the bits of doubles
        whole = np.asarray(values, dtype=np.float64).view(np.int64)
        return Numbers(pa.array(whole, mask=whole == np.iinfo(np.int64).min))
    # What haven brings from Stata or SPSS: value labels, and the values that are declared missing.
    key = "labels" if "labels" in column.attributes else "value.labels"
    names = column.attributes[key].names if key in column.attributes else []
    labels = dict(zip(column.get(key), names, strict=False))
    absent, span = column.get("na_values"), column.get("na_range")
    if isinstance(values, list):
        texts = [None if each in absent or (span and span[0] <= (each or "") <= span[1]) else each for each in values]
        cells = from_arrow(pa.array(texts, pa.large_string()))
        return replace(cells, labels=labels) if isinstance(cells, Cells) else cells
    missing = np.ma.getmaskarray(values) | np.isin(values.data, absent)
    if span:
        missing |= (values.data >= span[0]) & (values.data <= span[1])
    numbers = values.data.astype(np.int8) if kind == RObjectType.LGL else values.data
    return Numbers(pa.array(numbers, mask=missing), labels, _clock(column))


def _clock(column: _Object) -> Clock | None:
    classes: list[Any] = column.get("class")
    if "POSIXct" not in classes:
        return Clock("1970-01-01", DAY) if "Date" in classes else None
    with suppress(KeyError, ValueError, IndexError, TypeError, OSError):
        return Clock("1970-01-01", 1e6, ZoneInfo(column.get("tzone")[0]).key)
    return Clock("1970-01-01", 1e6, "UTC")
