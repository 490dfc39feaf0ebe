"""Running tasks in this process. Work is cut up and summed in one way, so `n_jobs` changes no result."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import lru_cache, partial
from threading import Event, Lock
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, which can be limited only once it is there)
from threadpoolctl import ThreadpoolController

from superlearner._data.design import Design
from superlearner._devices.base import CPU
from superlearner._execution.tasks import Finished, Job, TargetData, Task, TaskResult, run_task

_FEWEST_SPREAD_ENTRIES = 50_000
_REUSED_BYTES = 1 << 24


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
    # From threadpoolctl 3.8 on, MKL's limit holds for the calling thread alone, as OpenMP's does.
    return controller.select(user_api="blas"), controller.select(internal_api=["openmp", "mkl"])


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
    _reuse_freed_memory()
    blas, per_thread = _pools(len(sys.modules))
    _BLAS.enter(blas)
    try:
        with per_thread.limit(limits=1):
            yield
    finally:
        _BLAS.leave()


def _reuse_freed_memory() -> None:
    """glibc hands freed blocks back to the system, unless it has seen a larger one freed (see mallopt(3)).

    Fetching their pages again would take half the time of a kernel fit. This block is never touched, so it is free.
    """
    np.empty(_REUSED_BYTES, dtype=np.uint8)


def run_single_threaded(
    task: Task, design: Design, data: TargetData, stop: Event | None = None, spread: Any = map
) -> TaskResult:
    with single_threaded():
        return run_task(task, design, data, stop, spread)


def _on_idle_threads(pool: ThreadPoolExecutor, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map` from within a task. Its own thread does whatever no other has begun, so it never waits for a free one."""

    def helping(item: Any) -> Any:
        with single_threaded():
            return function(item)

    offered = [(item, pool.submit(helping, item)) for item in items]
    own = {n: function(item) for n, (item, future) in reversed(list(enumerate(offered))) if future.cancel()}
    return [own[n] if n in own else future.result() for n, (_, future) in enumerate(offered)]


class Threads:
    """Runs tasks on `n_threads` threads. One of them feeds the GPU, if there is one, while the rest use the CPU."""

    def __init__(self, design: Design, n_threads: int) -> None:
        self.design, self.n_threads = design, n_threads

    def run(self, jobs: Sequence[Job]) -> Finished:
        """Yields each job's position and result as it finishes."""
        if self.n_threads == 1 or (len(jobs) == 1 and len(jobs[0][1].sample) < _FEWEST_SPREAD_ENTRIES):
            for position, (task, data) in enumerate(jobs):
                yield position, run_single_threaded(task, self.design, data)
            return
        uses_gpu = any(task.device != CPU for task, _ in jobs)
        cpu, gpu, stop = ThreadPoolExecutor(self.n_threads - uses_gpu), ThreadPoolExecutor(1), Event()
        interrupted = False

        def submit(task: Task, data: TargetData) -> Future[TaskResult]:
            if task.device != CPU:
                return gpu.submit(run_single_threaded, task, self.design, data, stop)
            spread = partial(_on_idle_threads, cpu) if len(data.sample) >= _FEWEST_SPREAD_ENTRIES else map
            return cpu.submit(run_single_threaded, task, self.design, data, stop, spread)

        try:
            positions = {submit(*job): number for number, job in enumerate(jobs)}
            for future in as_completed(positions):
                yield positions.pop(future), future.result()
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            stop.set()
            for pool in (cpu, gpu):
                # A user's estimator cannot be stopped mid-fit, and Ctrl-C should not wait for it.
                pool.shutdown(wait=not interrupted, cancel_futures=True)

    def forget(self, but: Any) -> None:
        """Nothing is held between runs."""
