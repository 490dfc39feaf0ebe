"""Parquet, as a file or a folder of parts, to be read whole or a few row groups at a time."""

import base64
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from mqiv._errors import DataError
from mqiv.files._untyped_columns import Cells, Raw, RawTable, Request, from_arrow

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
Declared = Literal["text", "factor", "ordered"]


class RowGroup(NamedTuple):
    """The least that can be read by itself."""

    path: Path
    keys: dict[str, str | None]  # a folder named year=2024 gives its rows that value
    number: int
    n_rows: int
    n_bytes: int


@dataclass(frozen=True)
class Schema:
    """What the footers of all the parts say of the columns."""

    header: list[str]
    types: dict[str, pa.DataType]  # which hold a column's values in every part
    keys: frozenset[str]  # the columns that are only in the folders' names
    declared: dict[str, Declared]  # by the program that wrote them, beyond what Parquet's own types can say
    conflicts: dict[str, str]  # by column, why the parts cannot be read as one table

    def check(self, names: Sequence[str]) -> None:
        for name in names:
            if name in self.conflicts:
                raise DataError(self.conflicts[name])

    def read(self, names: Sequence[str], groups: Sequence[RowGroup]) -> dict[str, pa.ChunkedArray]:
        """These columns in these row groups, each in one type."""
        self.check(names)
        chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
        for path, in_file in groupby(groups, key=lambda group: group.path):
            own = list(in_file)
            keys, n_rows = own[0].keys, sum(group.n_rows for group in own)
            # Opened by us, so that no library takes the name for a pattern or an address.
            with pa.OSFile(str(path)) as source, parquet.ParquetFile(source, page_checksum_verification=True) as file:
                table = file.read_row_groups([group.number for group in own], [n for n in names if n not in keys])
            # Arrow trusts a file's offsets, and a damaged one could crash the process.
            table.validate(full=True)
            for name in names:
                if name in keys:
                    chunks[name].append(pa.repeat(pa.scalar(keys[name], self.types[name]), n_rows))
                else:
                    chunks[name] += self._widened(name, table[name], path).chunks
        return {name: pa.chunked_array(chunks[name], self.types[name]) for name in names}

    def _widened(self, name: str, values: pa.ChunkedArray, path: Path) -> pa.ChunkedArray:
        try:
            return values if values.type == self.types[name] else values.cast(self.types[name])
        except pa.ArrowInvalid as error:
            raise DataError(
                f"its parts disagree about the type of the column {name!r}, and the {values.type} of {path.name} does "
                f"not fit the {self.types[name]} of others. Write them again alike."
            ) from error

    def untyped(self, name: str, values: pa.ChunkedArray) -> Raw:
        declared = self.declared.get(name)
        is_plain = not pa.types.is_dictionary(values.type) and not pa.types.is_nested(values.type)
        if declared in ("factor", "ordered") and is_plain:
            # Parquet keeps the levels of text alone. Numbers are taken to run in their own order.
            if name in self.keys:
                values = _as_integers(values)
            is_ordered = declared == "ordered" and not pa.types.is_string(values.type)
            levels = pc.unique(values).drop_null().sort()
            codes = pc.index_in(values, levels).combine_chunks()
            return from_arrow(pa.DictionaryArray.from_arrays(codes, levels, ordered=is_ordered))
        raw = from_arrow(values)
        if name in self.keys and isinstance(raw, Cells):
            return replace(raw, declared=declared)  # a folder's name has no type of its own
        return raw


def _as_integers(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """If that loses no spelling, such as 007."""
    with suppress(pa.ArrowInvalid):
        if (numbers := texts.cast(pa.int64())).cast(texts.type).equals(texts):
            return numbers
    return texts


def read_parquet(path: Path, request: Request) -> RawTable:
    schema, groups = read_footers(path)
    names = {name: schema.header[position] for name, position in request.positions(schema.header).items()}
    columns = schema.read(list(names.values()), groups)
    return RawTable({name: schema.untyped(stored, columns[stored]) for name, stored in names.items()}, schema.header)


def read_footers(path: Path) -> tuple[Schema, list[RowGroup]]:
    """Of every part, since any may differ from the first."""
    groups, header = [], list[str]()
    types: dict[str, dict[pa.DataType, str]] = defaultdict(dict)  # by column, a part that has each type
    declared: dict[str, Declared] = {}
    in_a_file, mismatch = set(), None
    parts = _parts(path) if path.is_dir() else [path]
    for part in parts:
        with pa.OSFile(str(part)) as source, parquet.ParquetFile(source) as file:
            stored, footer = file.schema_arrow, file.metadata
        title = part.relative_to(path).as_posix() if path.is_dir() else part.name
        keys = {key: value for key, value in _keys(part.relative_to(path)).items() if key not in stored.names}
        names = [*stored.names, *keys]
        header = header or names
        if not mismatch and (odd := sorted(_named(header) ^ _named(names))):
            mismatch = (
                f"its parts {parts[0].relative_to(path).as_posix()} and {title} have other columns: only one has "
                f"{odd[0]!r}. Write them again alike, or name one data file."
            )
        for name, kind in zip(names, [*stored.types, *(pa.string() for _ in keys)], strict=True):
            types[name].setdefault(kind, title)
        in_a_file.update(stored.names)
        declared |= _declarations(stored, footer)
        for number in range(footer.num_row_groups):
            group = footer.row_group(number)
            groups.append(RowGroup(part, keys, number, group.num_rows, group.total_byte_size))

    common, conflicts = {}, {}
    for name in header:
        common[name] = _common_type(list(types[name]))
        if common[name] is None:
            found = ", ".join(f"{kind} in {title}" for kind, title in types[name].items())
            conflicts[name] = (
                f"its parts disagree about the type of the column {name!r} ({found}). Write them again alike."
            )
    if mismatch:
        conflicts = dict.fromkeys(header, mismatch)
    return Schema(header, common, frozenset(header) - in_a_file, declared, conflicts), groups


def _parts(folder: Path) -> list[Path]:
    """The Parquet files under a folder, with part 2 before part 10, and without writers' own files such as _SUCCESS."""
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise DataError("this is a Delta or Iceberg table, whose files include deleted rows. Export it as Parquet.")
    parts = [
        path
        for path in folder.rglob("*")
        if re.search(r"(?i)\.(parquet|parq|pq)$", path.name)
        and path.is_file()
        and not any(name.startswith(("_", ".")) and "=" not in name for name in path.relative_to(folder).parts)
    ]
    if not parts:
        raise DataError("this is a folder with no Parquet file in it. Name one data file.")
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix()))


def _keys(part: Path) -> dict[str, str | None]:
    """From the folders between the one that the user named and a part."""
    pairs = (name.split("=", 1) for name in part.parts[:-1] if "=" in name)
    return {unquote(key): None if value == _NO_PARTITION else unquote(value) for key, value in pairs}


def _named(header: list[str]) -> set[str]:
    """Without the unnamed index, which pandas writes to some parts and not to others."""
    return {name for name in header if not name.startswith("__index_level_")}


def _declarations(stored: pa.Schema, footer: parquet.FileMetaData) -> dict[str, Declared]:
    """The categories and the text that Arrow and pandas note in the footer. Other notes are passed over."""
    found: dict[str, Declared] = {}
    with suppress(KeyError, TypeError, ValueError, OSError):
        for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(footer.metadata[b"ARROW:schema"]))):
            if pa.types.is_dictionary(field.type):
                found[field.name] = "ordered" if field.type.ordered else "factor"
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        for column in stored.pandas_metadata["columns"]:
            name = column["field_name"]
            # A program that has since changed a stored column's type may have kept the notes, but not Arrow's.
            if name in stored.names and b"ARROW:schema" in footer.metadata:
                continue
            if column["pandas_type"] == "categorical":
                found[name] = "ordered" if column["metadata"].get("ordered") else "factor"
            elif column["pandas_type"] == "unicode" or column["numpy_type"] in ("str", "string"):
                found[name] = "text"
    return found


def _common_type(kinds: list[pa.DataType]) -> pa.DataType | None:
    """Such as floats for a column of integers in one part and floats in another. None if there is none."""
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or kinds
    if not all(map(pa.types.is_dictionary, kinds)):
        kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    try:
        schemas = [pa.schema([("values", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return None
