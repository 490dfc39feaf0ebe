"""The thread budget: every fit uses one thread, so `n_jobs` fits keep `n_jobs` threads busy and change no result."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, which can be limited only once it is there)
from threadpoolctl import ThreadpoolController


def thread_count(n_jobs: int | None) -> int:
    """scikit-learn's convention: None is 1, -1 is every usable core, -2 all but one."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive whole number, or -1 for all cores, not {n_jobs!r}.")
    if n_jobs > 0:
        return int(n_jobs)
    from joblib import cpu_count

    return max(1, int(cpu_count() + 1 + n_jobs))


@lru_cache(maxsize=1)
def _pools(n_modules: int) -> tuple[Any, Any]:
    """Finding the thread pools takes milliseconds, so it is redone only after further imports."""
    controller = ThreadpoolController()
    return controller.select(user_api="blas"), controller.select(user_api="openmp")


class _BlasLimit:
    """The BLAS limit is process-wide, so the first thread in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._limits: dict[int, Any] = {}

    def enter(self, blas: Any) -> None:
        with self._lock:
            self._users += 1
            if len(blas) not in self._limits:
                self._limits[len(blas)] = blas.limit(limits=1)

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            while not self._users and self._limits:
                self._limits.popitem()[1].restore_original_limits()


_BLAS = _BlasLimit()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS, and OpenMP regions that this thread starts, to one thread."""
    blas, openmp = _pools(len(sys.modules))
    _BLAS.enter(blas)
    try:
        with openmp.limit(limits=1):
            yield
    finally:
        _BLAS.leave()
