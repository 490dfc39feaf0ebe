"""Which device a fit runs on, and whether the resources asked for can be used."""

import re
from typing import Any

from superlearner._devices.base import CPU, Device, DeviceError
from superlearner._devices.cuda import (
    CudaDevice,
    gpu_problem,
)
from superlearner._execution.cluster import await_worker
from superlearner._execution.threads import thread_count

# Published XGBoost timings put the break-even with a many-core CPU between 100,000 and a million rows.
AUTO_GPU_ROWS = 500_000


def choose_device(request: str | Device, n_rows: int, client: Any = None) -> Device:
    """The device for `n_rows` distinct rows. With a Dask client, the workers' GPUs count, not this process's."""
    if isinstance(request, Device):
        return request
    if not isinstance(request, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", request):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {request!r}.')
    if request == "cpu" or (request == "auto" and n_rows < AUTO_GPU_ROWS):
        return CPU
    ordinal = int(request.partition(":")[2] or 0)
    if client is not None:
        await_worker(client)
    problems = [gpu_problem(ordinal)] if client is None else client.run(gpu_problem, ordinal).values()
    problem = next(filter(None, problems), None)
    if problem is None:
        return CudaDevice(f"cuda:{ordinal}")
    if request == "auto":
        return CPU
    where = "" if client is None else " on a Dask worker"
    raise DeviceError(f'device="{request}" cannot be used{where}: {problem} To run without a GPU, set device="cpu".')


class ResourceFallbackWarning(UserWarning):
    """Under device="auto", the work moved from the GPU to the CPU."""


def check_resources(device: str, n_jobs: int | None, client: Any = None) -> None:
    """Refuse, before any work, a device, thread count or client that cannot be used.

    Parameters
    ----------
    device : str
        "auto", "cpu", "cuda" or "cuda:N".
    n_jobs : int or None
        The most threads to keep busy; -1 for all cores. It never changes the result.
    client : dask.distributed.Client, optional
        A cluster to run the fits on.

    Raises
    ------
    ValueError
        If one of them cannot be used.
    """
    thread_count(n_jobs)
    if client is not None and not hasattr(client, "scatter"):
        raise ValueError(f"client must be a dask.distributed Client, not {client!r}. Connect with Client(address).")
    if getattr(client, "asynchronous", False):
        raise ValueError("client must be a blocking Client. Connect without asynchronous=True.")
    choose_device(device, 0, client)
