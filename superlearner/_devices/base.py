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
    """The CPU, and the interface of every other device.

    The contract is `xp`, `put` and `get`. Other members serve the engine and the built-in learners, and may change.

    Parameters
    ----------
    name : str, default "cpu"
        "cpu", or "cuda:N" for a GPU.
    block_elements : int, default 524288
        The numbers in one block of a design matrix: what the cache holds.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner.learners import Device
    >>> device = Device()
    >>> device.get(device.xp.sqrt(device.put(np.array([4.0, 9.0])))).tolist()
    [2.0, 3.0]
    """

    name: str = "cpu"
    block_elements: int = 1 << 19

    @property
    def xp(self) -> Any:
        """The array API namespace."""
        return np

    def put(self, array: Any) -> Array:
        """The array on this device; no copy if it is there already.

        Parameters
        ----------
        array : array
            On the host or on this device.

        Returns
        -------
        array
            Of the namespace `xp`.
        """
        return array

    def get(self, array: Array) -> NDArray[Any]:
        """The array on the host.

        Parameters
        ----------
        array : array
            On this device.

        Returns
        -------
        numpy.ndarray
            Not a copy, if the device is the CPU.
        """
        return to_host(array)

    def active(self) -> AbstractContextManager[Any]:
        """A context in which the calling thread works on this device."""
        return nullcontext()

    def for_task(self) -> AbstractContextManager[Any]:
        """The context of one task, in whichever thread and process it runs."""
        return self.active()

    def float64_cores(self) -> float:
        """About how many CPU cores it takes to match the device in float64 products; infinite if unknown."""
        return np.inf

    def release(self) -> None:
        """Hand cached memory back."""

    def is_out_of_memory(self, error: BaseException) -> bool:
        """Whether an error means that the device ran out of memory.

        Parameters
        ----------
        error : BaseException
            What a fit raised.

        Returns
        -------
        bool
            Always False on the CPU.
        """
        return False

    def is_fault(self, error: BaseException) -> bool:
        """Whether the device is to blame for an error, and not the learner.

        Parameters
        ----------
        error : BaseException
            What a fit raised.

        Returns
        -------
        bool
            Always False on the CPU.
        """
        return False

    @property
    def xgboost_name(self) -> str:
        """XGBoost's name for this device."""
        return self.name

    def to_xgboost(self, array: Array) -> Any:
        """An array of this device in a form that XGBoost reads in place.

        Parameters
        ----------
        array : array
            On this device.

        Returns
        -------
        array
            On the CPU, the array itself.
        """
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
