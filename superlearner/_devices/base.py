"""Where arrays live and learners run: the CPU, and the interface of every other device."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from superlearner._types import Array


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

    def for_task(self) -> AbstractContextManager[Any]:
        """The context of one task, in whichever thread and process it runs."""
        return self.active()

    def release(self) -> None:
        """Hand cached memory back."""

    def is_out_of_memory(self, error: BaseException) -> bool:
        return False

    def is_fault(self, error: BaseException) -> bool:
        """Whether the device is to blame for an error, and not the learner."""
        return False

    @property
    def xgboost_name(self) -> str:
        return self.name

    def to_xgboost(self, array: Array) -> Any:
        """An array of this device in a form that XGBoost reads in place."""
        return array


CPU = Device()


def is_on_gpu(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__") and hasattr(array, "get")


def to_host(array: Any) -> Any:
    """A CuPy array as a NumPy one; anything else as it is."""
    return array.get() if is_on_gpu(array) else array


def brief(error: BaseException) -> str:
    return " ".join(str(error).partition("Stack trace")[0].split())[:300]


def out_of_memory(device: Device, error: BaseException) -> DeviceMemoryError:
    return DeviceMemoryError(
        f"The GPU {device.name} ran out of memory ({brief(error)}). Free it, use fewer covariates or "
        'learners="fast", or set device="auto" or "cpu".'
    )


def device_fault(device: Device, error: BaseException) -> DeviceError:
    return DeviceError(
        f"The GPU {device.name} failed ({type(error).__name__}: {brief(error)}). "
        'Run `mqiv doctor`, or set device="cpu".'
    )
