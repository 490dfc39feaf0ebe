"""Running a flat list of tasks: in this process's threads, or on a Dask cluster."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from threading import Event
from typing import Any

from superlearner._design import Design
from superlearner._device import CPU
from superlearner._extras import require
from superlearner._tasks import Outcome, TargetData, Task, run_task
from superlearner._threads import single_threaded

Job = tuple[Task, TargetData]
Finished = Generator[tuple[int, Outcome], None, None]

_MOST_RESCATTERS = 5


def _run_single_threaded(task: Task, design: Design, data: TargetData, stop: Event | None = None) -> Outcome:
    with single_threaded():
        return run_task(task, design, data, stop)


def on_host(task: Task, outcome: Outcome) -> dict[Any, Any]:
    return {key: task.device.get(values) for key, values in outcome.predictions.items()}


class Threads:
    """Runs tasks on `n_threads` threads. One of them feeds the GPU, if there is one, while the rest use the CPU."""

    def __init__(self, design: Design, n_threads: int) -> None:
        self.design, self.n_threads = design, n_threads

    def run(self, jobs: Sequence[Job]) -> Finished:
        """Yields each job's position and outcome as it finishes."""
        if self.n_threads == 1 or len(jobs) == 1:
            for position, (task, data) in enumerate(jobs):
                yield position, _run_single_threaded(task, self.design, data)
            return
        uses_gpu = any(task.device != CPU for task, _ in jobs)
        cpu, gpu, stop = ThreadPoolExecutor(self.n_threads - uses_gpu), ThreadPoolExecutor(1), Event()
        interrupted = False
        try:
            positions = {
                (cpu if task.device == CPU else gpu).submit(_run_single_threaded, task, self.design, data, stop): number
                for number, (task, data) in enumerate(jobs)
            }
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


def _run_on_worker(task: Task, design: Design, data: TargetData) -> Outcome:
    outcome = _run_single_threaded(task, design, data)
    outcome.predictions = on_host(task, outcome)
    return outcome


class Cluster:
    """Runs the same tasks through a dask.distributed client. The design and each target are scattered once."""

    def __init__(self, design: Design, client: Any) -> None:
        self.design, self.client = design, client
        self._scattered: dict[Any, Any] = {}

    def _remote(self, value: Any) -> Any:
        if value not in self._scattered:
            self._scattered[value] = self.client.scatter([value], broadcast=True, hash=False)[0]
        return self._scattered[value]

    def run(self, jobs: Sequence[Job]) -> Finished:
        """Dask reruns a dead worker's tasks, but cannot recompute scattered data: that is sent again."""
        waiting = dict(enumerate(jobs))
        for _ in range(_MOST_RESCATTERS):
            yield from self._attempt(waiting)
            if not waiting:
                return
            self._scattered.clear()
        raise RuntimeError("The Dask cluster keeps losing the data. Check that its workers have memory for all of it.")

    def _attempt(self, waiting: dict[int, Job]) -> Finished:
        distributed = require("distributed", "dask")
        positions = {}
        try:
            for position, (task, data) in waiting.items():
                inputs = task, self._remote(self.design), self._remote(data)
                positions[self.client.submit(_run_on_worker, *inputs, pure=False)] = position
            for future in distributed.as_completed(positions, loop=self.client.loop):
                outcome = future.result()
                del waiting[positions[future]]
                yield positions.pop(future), outcome
        except CancelledError:
            return
        finally:
            if positions and self.client.status == "running":
                self.client.cancel(list(positions))

    def forget(self, but: Any) -> None:
        self._scattered = {value: future for value, future in self._scattered.items() if value is but}
