"""`mqiv estimate --partitioned`: Parquet that is read a part at a time, by the workers of a Dask cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import mqiv
from mqiv._errors import DataError
from mqiv._inputs.roles import Roles
from mqiv._partitioned.grouping import checked_names
from mqiv._partitioned.rows import Layout
from mqiv.batch import _values
from mqiv.batch._analyses import refuse_those_of_rows
from mqiv.batch._cluster import dask_client
from mqiv.batch._job import keywords
from mqiv.batch._options import DATA, OPTIONS, READING, ROLES, Settings, given
from mqiv.batch._outputs import check_outputs
from mqiv.files._arrow import parquet_parts
from superlearner import require

# Row groups are gathered into partitions of about this size in the file.
_PARTITION_BYTES = "32MB"
_WORKER_BYTES = 2_500_000_000


def read_parts(path: Path) -> Any:
    dataframe, pyarrow = require("dask.dataframe", "dask"), require("pyarrow", "dask")
    try:
        parts = [str(part.absolute()) for part in (parquet_parts(path) if path.is_dir() else [path])]
        frame = dataframe.read_parquet(parts, index=False, blocksize=_PARTITION_BYTES, split_row_groups="adaptive")
        stored = require("pyarrow.parquet", "dask").read_schema(parts[0]).names
    except (DataError, OSError, pyarrow.ArrowInvalid) as error:
        raise DataError(
            f"--partitioned takes a Parquet file or a folder of them, and cannot read {path}: {error}"
        ) from error
    # A folder named year=2024 gives its rows a number, as it does in memory, where Dask makes a category.
    keys = [name for name, kind in frame.dtypes.items() if name not in stored and kind == "category"]
    numbers = {name: float for name in keys if frame[name].dtype.categories.dtype.kind in "iuf"}
    return frame.astype(numbers) if numbers else frame


@contextmanager
def _cluster(settings: Settings) -> Iterator[Any]:
    """The user's scheduler, or else a worker on this machine for each core that it has the memory for."""
    if "scheduler" in settings:
        with dask_client(settings["scheduler"]) as client:
            yield client
        return
    distributed, cores = require("distributed", "dask"), require("dask.system", "dask").CPU_COUNT
    memory, asked = require("distributed.system", "dask").MEMORY_LIMIT, settings.get("n_jobs", -1)
    n_workers = max(1, min(asked if asked > 0 else cores + 1 + asked, memory // _WORKER_BYTES - 1))
    with (
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=memory // (n_workers + 1),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def estimated(settings: Settings) -> Iterator[Any]:
    """The result, with its cluster still up for the analyses."""
    if refused := [OPTIONS[name].flag for name in given(settings, *DATA, *READING)]:
        raise ValueError(
            f"--partitioned cannot take {', '.join(refused)}. Write the rows and columns as you need them."
        )
    refuse_those_of_rows(settings)
    check_outputs(settings)
    frame, roles = read_parts(settings["file"]), given(settings, *ROLES)
    if isinstance(cluster := roles.get("cluster"), str) and cluster not in frame.columns:
        roles["cluster"] = _values.names(cluster)
    if settings.get("subgroups"):
        checked_names(settings["subgroups"], settings.get("bins"), Layout.of(frame, Roles(**roles)))
    with _cluster(settings) as client:
        with redirect_stdout(sys.stderr):
            result = mqiv.estimate(
                frame, **roles, **keywords(settings), **given(settings, "sample_rows", "checkpoint"), client=client
            )
        yield result
