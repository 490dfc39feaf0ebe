"""`mqiv estimate --partitioned`: Parquet that is read a part at a time, by the workers of a Dask cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import mqiv
from mqiv._inputs.roles import Roles
from mqiv._partitioned.layout import Layout
from mqiv.analysis._variables import covariate_name
from mqiv.batch._analyses import refuse_those_of_rows
from mqiv.batch._cluster import cluster_for
from mqiv.batch._input import roles as roles_of
from mqiv.batch._job import keywords
from mqiv.batch._options import DATA, OPTIONS, Settings, given
from mqiv.batch._outputs import check_outputs
from mqiv.batch._partitions import load_partitions
from mqiv.files import ReadOptions
from mqiv.files._parquet_partitions import PartitionedFile
from mqiv.files._untyped_columns import Request


def read_parts(path: Path) -> Any:
    """Every column of a Parquet file or folder as a Dask frame, each typed as a covariate would be."""
    file = PartitionedFile(path, Request(None, ReadOptions()))
    return file.frame(dict.fromkeys(file.stored, "other"))


@contextmanager
def estimated(settings: Settings) -> Iterator[Any]:
    """The result, with its cluster still up for the analyses."""
    if refused := [OPTIONS[name].flag for name in given(settings, *DATA)]:
        raise ValueError(
            f"--partitioned cannot take {', '.join(refused)}. Write the rows and columns as you need them."
        )
    refuse_those_of_rows(settings)
    check_outputs(settings)
    with cluster_for(settings) as client:
        frame = load_partitions(settings, client, shares_options=False)
        roles = roles_of(frame, settings)
        adjusted = Layout.of(frame, Roles(**roles)).names.adjusted
        for name in settings.get("subgroups", ()):
            covariate_name(name, [column.name for column in adjusted])
        with redirect_stdout(sys.stderr):
            result = mqiv.estimate(
                frame, **roles, **keywords(settings), **given(settings, "sample_rows", "checkpoint"), client=client
            )
        yield result
