"""Where arrays live and learners run. All knowledge of CUDA and CuPy is here."""

import json
import re
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from superlearner._types import Array

# Published XGBoost timings put the break-even with a many-core CPU between 100,000 and a million rows.
AUTO_GPU_ROWS = 500_000
_INSTALL = 'pip install ".[cuda12]" or ".[cuda13]", to match the CUDA version that nvidia-smi shows'


class DeviceError(ValueError):
    """The requested device cannot do the work. Never a reason to drop a learner and go on."""


class DeviceMemoryError(DeviceError):
    """The GPU ran out of memory."""


@dataclass(frozen=True)
class Device:
    """The CPU, and the interface of every other device."""

    name: str = "cpu"
    block_elements: int = 1 << 19  # numbers in one block of a design matrix: what the cache holds

    @property
    def xp(self) -> Any:
        """The array API namespace."""
        return np

    def put(self, array: Any) -> Array:
        """The array on this device; no copy if it is there already."""
        return array

    def get(self, array: Array) -> NDArray[Any]:
        """The array on the host."""
        return to_host(array)

    def active(self) -> AbstractContextManager[Any]:
        """A context in which the calling thread works on this device."""
        return nullcontext()

    def release(self) -> None:
        """Hand cached memory back."""

    def is_out_of_memory(self, error: BaseException) -> bool:
        return False

    @property
    def xgboost_name(self) -> str:
        return self.name

    def to_xgboost(self, array: Array) -> Any:
        """An array of this device in a form that XGBoost reads in place."""
        return array


CPU = Device()


@dataclass(frozen=True)
class CudaDevice(Device):
    block_elements: int = 1 << 25

    @property
    def ordinal(self) -> int:
        return int(self.name.removeprefix("cuda:"))

    @property
    def xp(self) -> Any:
        import array_api_compat.cupy

        return array_api_compat.cupy

    def put(self, array: Any) -> Array:
        import cupy

        with self.active():
            return cupy.asarray(array)

    def active(self) -> AbstractContextManager[Any]:
        import cupy

        context: AbstractContextManager[Any] = cupy.cuda.Device(self.ordinal)
        return context

    def release(self) -> None:
        import cupy

        with self.active():
            cupy.get_default_memory_pool().free_all_blocks()

    def is_out_of_memory(self, error: BaseException) -> bool:
        signs = ("OutOfMemoryError", "cudaErrorMemoryAllocation", "out of memory", "ALLOC_FAILED", "bad_alloc")
        return any(sign in f"{type(error).__name__} {error}" for sign in signs)


def is_on_gpu(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__") and hasattr(array, "get")


def to_host(array: Any) -> Any:
    """A CuPy array as a NumPy one; anything else as it is."""
    return array.get() if is_on_gpu(array) else array


def xgboost_device(booster: Any) -> str:
    """Where a booster really ran. XGBoost falls back to the CPU with a mere warning, and only this tells."""
    return str(json.loads(booster.save_config())["learner"]["generic_param"]["device"])


def confirm_xgboost_device(booster: Any, device: Device) -> None:
    if device.xgboost_name != "cpu" and (used := xgboost_device(booster)) != device.xgboost_name:
        raise DeviceError(
            f"XGBoost was asked to run on {device.xgboost_name} but ran on {used}. Its build and the driver may be for "
            'different CUDA versions: run `mqiv doctor`, or set device="cpu".'
        )


@cache
def gpu_problem(ordinal: int = 0) -> str | None:
    """What keeps this GPU from being used, with the remedy, or None if it works."""
    try:
        import cupy
    except ImportError as error:
        return f"CuPy is missing or does not import ({error}). Install it: {_INSTALL}."
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return f"the NVIDIA driver is missing, too old for this CuPy, or sees no GPU ({error}). Check nvidia-smi."
    if ordinal >= count:
        return f"there is no GPU {ordinal}: the driver shows {count}, numbered from 0."
    device = CudaDevice(f"cuda:{ordinal}")
    try:
        with device.active():
            probe = device.put(np.eye(2))
            device.get(probe @ probe + probe)
    except Exception as error:
        return f"CuPy cannot compute on the GPU ({error}). It needs its CUDA libraries: {_INSTALL}."
    return _xgboost_problem(device, cupy.cuda.runtime.runtimeGetVersion() // 1000)


def _xgboost_problem(device: CudaDevice, cupy_cuda: int) -> str | None:
    import xgboost

    build = xgboost.build_info()
    if not build["USE_CUDA"]:
        return f"this XGBoost build has no CUDA. Uninstall xgboost-cpu and xgboost, then {_INSTALL}."
    if (xgboost_cuda := build["CUDA_VERSION"][0]) != cupy_cuda:
        return (
            f"the CUDA versions differ: XGBoost is built for {xgboost_cuda} and CuPy for {cupy_cuda}. Run {_INSTALL}."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = xgboost.DMatrix(np.eye(2), np.arange(2.0), nthread=1)
            confirm_xgboost_device(xgboost.train({"device": device.name, "nthread": 1}, rows, 1), device)
    except (DeviceError, xgboost.core.XGBoostError) as error:
        return f"XGBoost cannot train on it ({error})"
    return None


def choose_device(request: str | Device, n_rows: int, client: Any = None) -> Device:
    """The device for `n_rows` distinct rows. With a Dask client, the workers' GPUs count, not this process's."""
    if isinstance(request, Device):
        return request
    if not isinstance(request, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", request):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {request!r}.')
    if request == "cpu" or (request == "auto" and n_rows < AUTO_GPU_ROWS):
        return CPU
    ordinal = int(request.partition(":")[2] or 0)
    problems = [gpu_problem(ordinal)] if client is None else client.run(gpu_problem, ordinal).values()
    problem = next(filter(None, problems), None)
    if problem is None:
        return CudaDevice(f"cuda:{ordinal}")
    if request == "auto":
        return CPU
    where = "" if client is None else " on a Dask worker"
    raise DeviceError(f'device="{request}" cannot be used{where}: {problem} To run without a GPU, set device="cpu".')


def out_of_memory(device: Device, error: BaseException) -> DeviceMemoryError:
    return DeviceMemoryError(
        f"The GPU {device.name} ran out of memory ({str(error).strip()[:200]}). Free it, use fewer covariates or "
        'learners="fast", or set device="auto" or "cpu".'
    )
