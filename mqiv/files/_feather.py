"""Read Feather, which is Arrow's own format."""

from pathlib import Path

import pyarrow as pa

from mqiv._errors import DataError
from mqiv.files._untyped_columns import RawTable, Request, from_arrow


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
    # Arrow trusts a file's offsets, and a damaged one could crash the process.
    table.validate(full=True)
    return RawTable({name: from_arrow(table[header[position]]) for name, position in positions.items()}, header)
