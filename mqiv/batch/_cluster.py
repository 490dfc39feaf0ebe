"""The Dask cluster of an estimate: the user's scheduler, or workers on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mqiv.batch._options import Settings
from superlearner import require

_WORKER_BYTES = 2_500_000_000


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, closed on leaving; None if there is no address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Could not reach a Dask scheduler at {address} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        yield client


@contextmanager
def cluster_for(settings: Settings) -> Iterator[Any]:
    """The client to fit with, if any. Partitions with no scheduler get a worker for each core that has the memory."""
    if "scheduler" in settings or not settings.get("partitioned"):
        with dask_client(settings.get("scheduler")) as client:
            yield client
        return
    distributed, n_workers = require("distributed", "dask"), _n_workers(settings)
    with (
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=_memory() // (n_workers + 1),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def readers_for(settings: Settings) -> Iterator[Any]:
    """The client for passes that only read and check partitions. Without a scheduler, threads do that."""
    threads = require("dask", "dask").config.set(num_workers=_n_workers(settings))
    with threads, dask_client(settings.get("scheduler")) as client:
        yield client


def _n_workers(settings: Settings) -> int:
    cores, asked = require("dask.system", "dask").CPU_COUNT, settings.get("n_jobs", -1)
    return int(max(1, min(asked if asked > 0 else cores + 1 + asked, _memory() // _WORKER_BYTES - 1)))


def _memory() -> int:
    return int(min([require("distributed.system", "dask").MEMORY_LIMIT, *cgroup_memory_limits(Path("/"))]))


def cgroup_memory_limits(root: Path) -> list[int]:
    """In bytes, of this process's control group and those above it. Dask reads only the top, and Slurm nests them."""
    try:
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:  # not Linux
        return []
    limits = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has one tree, and names no controller.
        tree, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no file, or "max"
                limits.append(int((root / "sys/fs/cgroup" / tree / folder / file).read_text(encoding="ascii")))
    return limits
