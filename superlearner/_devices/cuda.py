"""The CUDA device, and the probes that tell whether one works. All knowledge of CuPy is here.

Memory, in bytes for each distinct row, with p numeric columns, c categorical ones and b columns for the trees:

- X takes 8p + 4c, and the trees' bins and the splines' positions 2b + 2p, throughout;
- held-out predictions take 8 for each target, arm and learner with weight, until a split is finished;
- the running fit takes 100 in CuPy's arrays, and XGBoost about 60 + 6b of its own.

About 2 GB more does not grow with the rows: blocks of the design matrix, the predictions that choose the weights, and
CUDA's context. X is sent once, and a fit sends only row numbers, weights and outcomes: about 250 bytes a row and fold
for a whole estimate. The GPU runs one fit at a time, fed by one of the threads.
"""

import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import RLock
from typing import Any

import numpy as np

from superlearner._devices.base import (
    Device,
    DeviceError,
    brief,
)
from superlearner._extras import load_problem
from superlearner._types import Array

_INSTALL = 'pip install ".[cuda12]" or ".[cuda13]", to match the CUDA version that nvidia-smi shows'
_OUT_OF_MEMORY = r"OutOfMemoryError|cudaErrorMemoryAllocation|Memory allocation error|out[ _]of[ _]memory|ALLOC_FAILED"
_CUDA_FAULT = r"cudaError[A-Z]|CUDA_ERROR_|CUBLAS_STATUS_|NVRTC_ERROR_|thrust::system"

# cupy.asarray stages an upload in pinned host memory, which it rounds up to a power of two and keeps.
_MOST_STAGED_BYTES = 1 << 20

# From nominal rates: a multiprocessor does about 400 GFLOPS in float32, and a CPU core 40 in float64.
_CORES_FOR_A_MULTIPROCESSOR = 10
# The oldest compute capability in CUDA 13, and in XGBoost's wheels from 3.3 on. A V100 has 7.0, and a P100 6.0.
_OLDEST_IN_NEW_BUILDS = 7, 5

_USABLE: set[int] = set()
_TURNS: dict[str, Any] = {}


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
            if not isinstance(array, np.ndarray) or array.nbytes <= _MOST_STAGED_BYTES:
                return cupy.asarray(array)
            on_device = cupy.empty(array.shape, array.dtype)
            on_device.set(np.ascontiguousarray(array))
            return on_device

    @contextmanager
    def active(self) -> Iterator[None]:
        import cupy

        # Device and stream are per thread. XGBoost's stream waits for the null stream, but not for one of the user's.
        with cupy.cuda.Device(self.ordinal), cupy.cuda.Stream.null:
            yield

    @contextmanager
    def for_task(self) -> Iterator[None]:
        # Tasks take turns also on a worker with several threads: they share XGBoost's cuts and the GPU's memory.
        with _TURNS.setdefault(self.name, RLock()):
            # A Dask worker may have joined since the GPUs were checked.
            if problem := gpu_problem(self.ordinal):
                raise DeviceError(f"A fit cannot run on {self.name}: {problem}")
            self.release()  # XGBoost allocates for itself, and cannot use what CuPy's pool holds idle
            with self.active():
                yield

    def float64_cores(self) -> float:
        import cupy

        card = cupy.cuda.Device(self.ordinal).attributes
        slowdown = card.get("SingleToDoublePrecisionPerfRatio")
        return float(_CORES_FOR_A_MULTIPROCESSOR * card["MultiProcessorCount"] / slowdown) if slowdown else np.inf

    def release(self) -> None:
        import cupy

        with self.active():
            cupy.get_default_memory_pool().free_all_blocks()
            cupy.get_default_pinned_memory_pool().free_all_blocks()

    def is_out_of_memory(self, error: BaseException) -> bool:
        return bool(re.search(_OUT_OF_MEMORY, f"{type(error).__name__} {error}", re.IGNORECASE))

    def is_fault(self, error: BaseException) -> bool:
        # CuPy loads cuBLAS and its compiler on first use, so a missing one shows as an error of loading.
        from_cuda = type(error).__module__.startswith(("cupy", "cuda")) or isinstance(error, ImportError | OSError)
        return from_cuda or bool(re.search(_CUDA_FAULT, str(error)))


def xgboost_device(booster: Any) -> str:
    """Where a booster really ran. XGBoost falls back to the CPU with a mere warning, and only this tells."""
    return str(json.loads(booster.save_config())["learner"]["generic_param"]["device"])


def confirm_xgboost_device(booster: Any, device: Device) -> None:
    if device.xgboost_name != "cpu" and (used := xgboost_device(booster)) != device.xgboost_name:
        raise DeviceError(
            f"XGBoost was asked to run on {device.xgboost_name} but ran on {used}. Its build and the driver may be for "
            'different CUDA versions: run `mqiv doctor`, or set device="cpu".'
        )


def gpu_problem(ordinal: int = 0) -> str | None:
    """What keeps this GPU from being used, with the remedy, or None if it works."""
    # Only success is remembered: a GPU that is full now may be free for the next call.
    if ordinal not in _USABLE:
        if (
            problem := _driver_problem(ordinal)
            or _build_problem(ordinal)
            or _trial_problem(CudaDevice(f"cuda:{ordinal}"))
        ):
            return problem
        _USABLE.add(ordinal)
    return None


def _driver_problem(ordinal: int) -> str | None:
    try:
        import cupy

        driver, needed = cupy.cuda.runtime.driverGetVersion() // 1000, cupy.cuda.runtime.runtimeGetVersion() // 1000
    except Exception as error:  # removing one of two CuPy wheels leaves a package that imports, but is empty
        return f"CuPy is missing or does not import ({brief(error)}). Install it: {_INSTALL}."
    if not driver:
        return "there is no NVIDIA driver. Install it, and check it with nvidia-smi."
    if driver < needed:
        return f"the NVIDIA driver is for CUDA {driver} and CuPy for {needed}. Update the driver, or {_INSTALL}."
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return f"the NVIDIA driver shows no GPU ({brief(error)}). Check nvidia-smi and CUDA_VISIBLE_DEVICES."
    return None if ordinal < count else f"there is no GPU {ordinal}: the driver shows {count}, numbered from 0."


def _build_problem(ordinal: int) -> str | None:
    if problem := load_problem("xgboost"):
        return problem
    import cupy
    import xgboost

    build, wanted = xgboost.build_info(), cupy.cuda.runtime.runtimeGetVersion() // 1000
    card = cupy.cuda.runtime.getDeviceProperties(ordinal)
    capability = card.get("major", np.inf), card.get("minor", 0)
    is_new_build = wanted > 12 or tuple(map(int, xgboost.__version__.split(".")[:2])) >= (3, 3)
    if capability < _OLDEST_IN_NEW_BUILDS and is_new_build:
        return (
            f"this GPU has compute capability {capability[0]}.{capability[1]}, which CUDA 13 and XGBoost 3.3 no longer "
            'run on, whatever nvidia-smi shows. Remove any cupy-cuda13x, and pip install ".[cuda12]" "xgboost<3.3".'
        )
    # All XGBoost wheels write the same files, so only a forced install is sure to leave the right ones.
    wheel = "xgboost<3.4" if wanted == 12 else "xgboost>=3.4" if sys.version_info >= (3, 12) else "xgboost-cu13"
    if capability < _OLDEST_IN_NEW_BUILDS:
        wheel = "xgboost<3.3"
    remedy = f'Mend it with pip install --force-reinstall --no-deps "{wheel}"'
    if not build["USE_CUDA"]:
        return f"this XGBoost build has no CUDA (it needs Linux or Windows, and not xgboost-cpu). {remedy}."
    if (found := build["CUDA_VERSION"][0]) != wanted:
        return f"the CUDA versions differ: XGBoost is built for {found} and CuPy for {wanted}. {remedy}."
    return None


def _trial_problem(device: CudaDevice) -> str | None:
    import xgboost

    try:
        with device.active():
            # A product needs cuBLAS, an addition the compiler, and a sum CUB. Systems are solved on the host.
            probe = device.put(np.eye(2))
            device.get(probe @ probe + probe.sum(axis=1) + probe.sum())
    except Exception as error:
        if device.is_out_of_memory(error):
            return f"the GPU's memory is full ({brief(error)}). See nvidia-smi for what holds it."
        return f"CuPy cannot compute on the GPU ({brief(error)}). It needs its CUDA libraries: {_INSTALL}."
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = xgboost.DMatrix(np.eye(2), np.arange(2.0), nthread=1)
            used = xgboost_device(xgboost.train({"device": device.name, "nthread": 1}, rows, 1))
    except xgboost.core.XGBoostError as error:
        return f"XGBoost cannot train on the GPU ({brief(error)}). Its build may not support this model of GPU."
    return None if used == device.name else f"XGBoost sees no GPU and ran on {used}. Update the NVIDIA driver."


def driver_version() -> str | None:
    """The newest CUDA that the NVIDIA driver runs, if CuPy can tell."""
    try:
        import cupy

        number = cupy.cuda.runtime.driverGetVersion()
    except Exception:  # gpu_problem says why
        return None
    return f"CUDA {number // 1000}.{number % 1000 // 10}" if number else None


def gpu_names() -> list[str]:
    """A line for each GPU that CuPy sees, usable or not."""
    if _driver_problem(0):
        return []
    import cupy

    gpus = [cupy.cuda.runtime.getDeviceProperties(ordinal) for ordinal in range(cupy.cuda.runtime.getDeviceCount())]
    return [f"cuda:{n} {gpu['name'].decode()}, {gpu['totalGlobalMem'] / 2**30:.0f} GiB" for n, gpu in enumerate(gpus)]
