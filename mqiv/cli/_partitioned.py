"""`mqiv estimate --partitioned`: Parquet that is read a part at a time, by the workers of a Dask cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import mqiv
from mqiv._inputs.roles import Roles
from mqiv._partitioned.grouping import checked_names
from mqiv._partitioned.rows import Layout
from mqiv.batch._analyses import refuse_those_of_rows
from mqiv.batch._cluster import dask_client
from mqiv.batch._input import roles as roles_of
from mqiv.batch._job import keywords
from mqiv.batch._options import DATA, OPTIONS, Settings, given
from mqiv.batch._outputs import check_outputs
from mqiv.batch._partitions import load_partitions
from mqiv.files import ReadOptions
from mqiv.files._parquet_partitions import PartitionedFile
from mqiv.files._untyped_columns import Request
from superlearner import require

_WORKER_BYTES = 2_500_000_000


def read_parts(path: Path) -> Any:
    """Every column of a Parquet file or folder as a Dask frame, each typed as a covariate would be."""
    file = PartitionedFile(path, Request(None, ReadOptions()))
    return file.frame(dict.fromkeys(file.stored, "other"))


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
    if refused := [OPTIONS[name].flag for name in given(settings, *DATA)]:
        raise ValueError(
            f"--partitioned cannot take {', '.join(refused)}. Write the rows and columns as you need them."
        )
    refuse_those_of_rows(settings)
    check_outputs(settings)
    with _cluster(settings) as client:
        frame = load_partitions(settings, client, shares_options=False)
        roles = roles_of(frame, settings)
        if settings.get("subgroups"):
            checked_names(settings["subgroups"], settings.get("bins"), Layout.of(frame, Roles(**roles)))
        with redirect_stdout(sys.stderr):
            result = mqiv.estimate(
                frame, **roles, **keywords(settings), **given(settings, "sample_rows", "checkpoint"), client=client
            )
        yield result
