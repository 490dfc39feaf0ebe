"""Read a data frame from an R file (.rda or .rds)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import rdata

from mqiv._errors import DataError, suggestion
from mqiv.files._names import choose_table, match_columns
from mqiv.files._raw import Cells, Numbers, RawTable, Request, from_arrow


@dataclass(frozen=True)
class _Frame:
    """A data frame with its names as stored, which may repeat."""

    header: list[str]
    columns: Mapping[str, Any]


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Cells:
    levels = pa.array(["", *(level or "" for level in attributes["levels"])], pa.large_string())
    codes = np.ma.filled(codes, 0).astype(np.int32)
    if ((codes < 0) | (codes >= len(levels))).any():
        raise DataError("a factor has codes with no level, so the file is damaged. Save it again.")
    return Cells(levels, codes, factor=True)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that the haven package imported from Stata or SPSS."""
    if values.dtype.kind not in "if":
        return values
    values = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    missing = np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= (values >= attributes["na_range"][0]) & (values <= attributes["na_range"][1])
    labels: Any = attributes.get("labels")
    names = next(iter(labels.coords.values())).values if hasattr(labels, "coords") else []
    codes = np.asarray(labels).tolist() if len(names) else []
    return Numbers(pa.array(values, mask=missing), dict(zip(codes, map(str, names), strict=True)))


def _integer64(values: Any, attributes: Mapping[str, Any]) -> Numbers:
    """The bit64 package, which data.table uses for long identifiers, keeps integers in the bits of doubles."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return Numbers(pa.array(whole, mask=whole == np.iinfo(np.int64).min))


_CONSTRUCTORS: dict[Any, Any] = {
    "data.frame": lambda columns, attributes: _Frame([str(name) for name in attributes["names"]], columns),
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
}


def read_r(path: Path, request: Request) -> RawTable:
    with warnings.catch_warnings():
        # rdata warns of every class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore")
        content = path.read_bytes()
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        encoding = request.options.encoding or parsed.extra.encoding or "utf-8"
        objects = rdata.conversion.convert(parsed, _CONSTRUCTORS, default_encoding=encoding)
    frame = _choose_frame(objects if isinstance(objects, dict) else {"": objects}, request)
    positions = match_columns(request.columns, frame.header)
    columns = {name: _raw_column(name, frame.columns[frame.header[at]]) for name, at in positions.items()}
    return RawTable(columns, frame.header)


def _choose_frame(objects: Mapping[str, Any], request: Request) -> _Frame:
    frames = {str(name): each for name, each in objects.items() if isinstance(each, _Frame)}
    if not frames:
        raise DataError("it holds no data frame. In R, convert the data with as.data.frame() and save them again.")
    wanted = request.options.table
    if wanted is None or "" in frames:
        wanted = choose_table({name: each.header for name, each in frames.items()}, request.columns, "--table")
    if wanted not in frames:
        raise DataError(f"it has no data frame {wanted!r} (--table). {suggestion(wanted, frames)}")
    return frames[wanted]


def _raw_column(name: str, values: Any) -> Numbers | Cells:
    if isinstance(values, Numbers | Cells):
        return values
    # scale() leaves a matrix of one column.
    if not hasattr(values, "shape") or values.size != len(values) or values.dtype.kind == "c":
        raise DataError(f"column {name!r} is a list, a matrix or complex. Save it as plain numbers or text.")
    values = np.ma.asarray(values).ravel()
    if values.dtype.kind in "OSU":
        texts = values.tolist()
        if any(isinstance(text, bytes) for text in texts):
            raise DataError(f"the text in column {name!r} cannot be decoded. Name its encoding with --encoding.")
        return from_arrow(name, pa.array(texts, pa.large_string()))
    native = values.data.astype(values.dtype.newbyteorder("="))
    return from_arrow(name, pa.array(native, mask=np.ma.getmaskarray(values)))
