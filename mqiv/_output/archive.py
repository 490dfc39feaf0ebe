"""Columns, indexes and labels of any pandas type as members of a ZIP archive, with no pickle."""

import datetime
import json
import warnings
from collections.abc import Callable
from decimal import Decimal
from io import BytesIO
from typing import IO, Any
from uuid import UUID
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MANIFEST = "manifest.json"
Spec = dict[str, Any]

# Labels that JSON lacks, as tag: (type, to text, from text). A subclass comes before its base.
_TEXT_FORMS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "na": (type(pd.NA), str, lambda _: pd.NA),
    "nat": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
}


def encode_label(label: Any) -> Any:
    """A name, index entry or category as a JSON value."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if isinstance(label, pd.Interval):
        return {"interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    for tag, (kind, to_text, _) in _TEXT_FORMS.items():
        if isinstance(label, kind):
            return {tag: to_text(label)}
    warnings.warn(f"Labels of type {type(label).__name__} are saved as their text.", stacklevel=1)
    return str(label)


def decode_label(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    [(tag, value)] = stored.items()
    if tag == "tuple":
        return tuple(map(decode_label, value))
    if tag == "interval":
        return pd.Interval(*map(decode_label, value))
    if tag == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    return _TEXT_FORMS[tag][2](value)


class ColumnArchive:
    """Each `put_` method writes members and returns the JSON description from which its `get_` rebuilds the object."""

    def __init__(self, archive: ZipFile) -> None:
        self.archive = archive

    def create(self, member: str, compress: bool = True) -> IO[bytes]:
        # ZipInfo's fixed date makes equal results equal files.
        info = ZipInfo(member)
        info.compress_type = ZIP_DEFLATED if compress else ZIP_STORED
        info.external_attr = 0o644 << 16
        return self.archive.open(info, "w", force_zip64=True)

    def put_array(self, name: str, values: NDArray[Any] | None) -> str | None:
        if values is None:
            return None
        # Compressing floats takes long and gains little.
        with self.create(f"{name}.npy", compress=values.dtype.kind != "f") as file:
            np.lib.format.write_array(file, values, allow_pickle=False)
        return f"{name}.npy"

    def get_array(self, member: str | None) -> Any:
        if member is None:
            return None
        # Read whole, so that the checksum is verified before a byte is trusted.
        return np.load(BytesIO(self.archive.read(member)), allow_pickle=False)

    def put_values(self, name: str, values: pd.Series | pd.Index) -> Spec:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "codes": self.put_array(f"{name}/codes", values.array.codes),
                "categories": self.put_index(f"{name}/categories", dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        if pd.api.types.is_object_dtype(dtype):
            with self.create(f"{name}.json") as file:
                file.write(json.dumps([encode_label(label) for label in values]).encode())
            return {"labels": f"{name}.json"}
        if isinstance(dtype, np.dtype | pd.SparseDtype):
            return {"array": self.put_array(name, np.asarray(values))}
        with self.create(f"{name}.parquet", compress=False) as file:
            file.write(pd.DataFrame({"values": values.array}).to_parquet(index=False))
        return {"parquet": f"{name}.parquet"}

    def get_values(self, spec: Spec) -> Any:
        if "codes" in spec:
            categories = self.get_index(spec["categories"])
            return pd.Categorical.from_codes(self.get_array(spec["codes"]), categories, ordered=spec["ordered"])
        if "labels" in spec:
            return np.fromiter(map(decode_label, json.loads(self.archive.read(spec["labels"]))), dtype=object)
        if "array" in spec:
            return self.get_array(spec["array"])
        return pd.read_parquet(BytesIO(self.archive.read(spec["parquet"])))["values"].array

    def put_index(self, name: str, index: pd.Index) -> Spec:
        spec: Spec = {"names": [encode_label(label) for label in index.names]}
        if isinstance(index, pd.RangeIndex):
            return spec | {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            return spec | {
                "levels": [self.put_index(f"{name}/level{j}", level) for j, level in enumerate(index.levels)],
                "codes": [self.put_array(f"{name}/codes{j}", np.asarray(codes)) for j, codes in enumerate(index.codes)],
            }
        return spec | {"values": self.put_values(name, index)}

    def get_index(self, spec: Spec) -> pd.Index:
        names = [decode_label(label) for label in spec["names"]]
        if "range" in spec:
            return pd.RangeIndex(*spec["range"], name=names[0])
        if "levels" in spec:
            levels = [self.get_index(level) for level in spec["levels"]]
            return pd.MultiIndex(levels, [self.get_array(codes) for codes in spec["codes"]], names=names)
        values = self.get_values(spec["values"])
        return pd.Index(values, dtype=values.dtype, name=names[0], tupleize_cols=False)

    def put_frame(self, name: str, frame: pd.DataFrame) -> Spec:
        """A frame's columns, without its index."""
        return {
            "names": self.put_index(f"{name}/names", frame.columns),
            "columns": [self.put_values(f"{name}/{j}", frame.iloc[:, j]) for j in range(frame.shape[1])],
        }

    def get_frame(self, spec: Spec, index: pd.Index) -> pd.DataFrame:
        columns = dict(enumerate(map(self.get_values, spec["columns"])))
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)), copy=False)
        frame.index, frame.columns = index, self.get_index(spec["names"])
        return frame
