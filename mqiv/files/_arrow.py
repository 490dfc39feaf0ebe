"""Read Parquet, as a file or a folder of parts, and Feather."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet

from mqiv._errors import DataError
from mqiv.files._untyped_columns import Cells, RawTable, Request, from_arrow

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def parquet_parts(folder: Path) -> list[Path]:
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


def read_parquet(path: Path, request: Request) -> RawTable:
    parts = parquet_parts(path) if path.is_dir() else [path]
    tables, header, names = [], None, {}
    for part in parts:
        # A folder named year=2024 gives its rows that value.
        keys = dict(name.split("=", 1) for name in part.relative_to(path).parts[:-1] if "=" in name)
        with parquet.ParquetFile(part, page_checksum_verification=True) as file:
            stored = file.schema_arrow.names
            keys = {unquote(key): unquote(value) for key, value in keys.items() if unquote(key) not in stored}
            if header is None:
                header = [*stored, *keys]
                names = {name: header[position] for name, position in request.positions(header).items()}
            if _named(header) != _named([*stored, *keys]):
                raise DataError(f"its parts {parts[0].name} and {part.name} have other columns. Name one data file.")
            table = file.read(columns=[name for name in names.values() if name not in keys])
            columns = dict(zip(table.column_names, table.columns, strict=True))
            for key in keys.keys() & names.values():
                columns[key] = pa.repeat("" if keys[key] == _NO_PARTITION else keys[key], file.metadata.num_rows)
        tables.append(pa.table(columns))
    try:
        whole = pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
        raise DataError(f"its parts disagree about a column's type ({error}). Write them again alike.") from error
    found = _raw_table(whole, header or [], names)
    for name, raw in found.columns.items():
        if names[name] in keys and isinstance(raw, Cells):  # a folder's name has no type of its own
            found.columns[name] = replace(raw, declared=None)
    return found


def _named(header: list[str]) -> set[str]:
    return {name for name in header if not name.startswith("__index_level_")}


def read_feather(path: Path, request: Request) -> RawTable:
    with pa.OSFile(str(path)) as file:
        signature = file.read(4)
        if signature == b"FEA1":
            raise DataError("it is in the retired Feather version 1. Save it again with Arrow's write_feather.")
        opener = pa.ipc.open_file if signature == b"ARRO" else pa.ipc.open_stream
        file.seek(0)
        header = opener(file).schema.names
        positions = request.positions(header)
        file.seek(0)
        table = opener(file, options=pa.ipc.IpcReadOptions(included_fields=sorted(positions.values()))).read_all()
    return _raw_table(table, header, {name: header[position] for name, position in positions.items()})


def _raw_table(table: pa.Table, header: list[str], names: dict[str, str]) -> RawTable:
    # Arrow trusts a file's offsets, and a damaged one could crash the process.
    table.validate(full=True)
    return RawTable({name: from_arrow(table[stored]) for name, stored in names.items()}, header)
