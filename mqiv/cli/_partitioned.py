"""Parquet as `--partitioned` reads it, for a caller who names the roles only afterwards, as the benchmarks do."""

from pathlib import Path
from typing import Any

from mqiv.files import ReadOptions
from mqiv.files._parquet_partitions import PartitionedFile
from mqiv.files._untyped_columns import Request


def read_parts(path: Path) -> Any:
    """Every column of a Parquet file or folder as a Dask frame, each typed as a covariate would be."""
    file = PartitionedFile(path, Request(None, ReadOptions()))
    return file.frame(dict.fromkeys(file.stored, "other"))
