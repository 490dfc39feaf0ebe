"""Read Parquet and Feather."""

from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from mqiv._errors import DataError
from mqiv.files._names import match_columns
from mqiv.files._raw import RawTable, Request, from_arrow


def read_parquet(path: Path, request: Request) -> RawTable:
    with parquet.ParquetFile(path, page_checksum_verification=True) as file:
        header = file.schema_arrow.names
        names = {name: header[position] for name, position in match_columns(request.columns, header).items()}
        table = file.read(columns=list(names.values()))
    return _raw_table(table, header, names)


def read_feather(path: Path, request: Request) -> RawTable:
    with pa.OSFile(str(path)) as file:
        signature = file.read(4)
        if signature == b"FEA1":
            raise DataError("it is in the retired Feather version 1. Save it again with Arrow's write_feather.")
        opener = pa.ipc.open_file if signature == b"ARRO" else pa.ipc.open_stream
        file.seek(0)
        header = opener(file).schema.names
        positions = match_columns(request.columns, header)
        file.seek(0)
        table = opener(file, options=pa.ipc.IpcReadOptions(included_fields=sorted(positions.values()))).read_all()
    return _raw_table(table, header, {name: header[position] for name, position in positions.items()})


def _raw_table(table: pa.Table, header: list[str], names: dict[str, str]) -> RawTable:
    # Arrow trusts a file's offsets, and a damaged one could crash the process.
    table.validate(full=True)
    return RawTable({name: from_arrow(name, table[stored]) for name, stored in names.items()}, header)
