"""Which device a fit runs on, and whether the resources asked for can be used."""

import ctypes
import re
import sys
from collections.abc import Callable
from typing import Any

from superlearner._devices.base import CPU, Device, DeviceError
from superlearner._devices.cuda import (
    CudaDevice,
    gpu_problem,
)
from superlearner._execution.cluster import gpu_workers, run_on
from superlearner._execution.placement import Placement, break_even_rows
from superlearner._execution.threads import thread_count

# A GPU that was asked for by name takes every fit with this share of the rows, and any that would pay on this many
# cores. Neither depends on the machine, so the placement is the same on all.
_NAMED_SHARE, _NAMED_CORES = 0.1, 8


def choose_placement(request: str | Device, n_rows: int, client: Any = None) -> Placement:
    """The placement of the fits on `n_rows` distinct rows."""
    if request != "auto":
        return Placement(choose_device(request, client), min(int(_NAMED_SHARE * n_rows), break_even_rows(_NAMED_CORES)))
    if n_rows < break_even_rows(1):
        return Placement()
    # The machine's cores count, and not `n_jobs`, which changes no result.
    cores = thread_count(-1) if client is None else max(gpu_workers(client).values(), default=1)
    if n_rows < break_even_rows(cores) or (device := choose_device(request, client)) == CPU:
        return Placement()
    return Placement(device, break_even_rows(cores), min(_on_each_gpu(client, device.float64_cores)) >= cores)


def _on_each_gpu(client: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    if client is None:
        return [function(*arguments)]
    return list(run_on(client, list(gpu_workers(client)), function, *arguments).values())


def choose_device(request: str | Device, client: Any = None) -> Device:
    """The GPU that the request allows, else the CPU. With a Dask client, it is the workers' GPUs that count."""
    if isinstance(request, Device):
        return request
    if not isinstance(request, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", request):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {request!r}.')
    if request == "cpu":
        return CPU
    ordinal = int(request.partition(":")[2] or 0)
    problem = next(filter(None, _on_each_gpu(client, gpu_problem, ordinal)), None)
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
    choose_placement(device, 0, client)


def return_freed_memory() -> None:
    """glibc keeps what threads have freed, though the large arrays that come next cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
