"""Running a flat list of tasks: in this process's threads, or on a Dask cluster."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import suppress
from threading import Event
from typing import Any
from uuid import uuid4

from superlearner._design import Design
from superlearner._device import CPU
from superlearner._extras import require
from superlearner._tasks import Outcome, TargetData, Task, run_task
from superlearner._threads import single_threaded
from superlearner._version import __version__
from superlearner._workers import (
    ClusterError,
    Parcel,
    Warned,
    await_worker,
    hold,
    recorded_warnings,
    warn_of_other_versions,
)

Job = tuple[Task, TargetData]
Finished = Generator[tuple[int, Outcome], None, None]

_MOST_FRUITLESS_ATTEMPTS = 3
_SPREADING_SECONDS = 10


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


def _versions(task: Task) -> list[str]:
    return [__version__, *task.learner.library_versions()]


def _run_on_worker(task: Task, versions: list[str], design: Parcel, data: Parcel) -> tuple[Outcome, set[Warned]]:
    with recorded_warnings() as caught:
        try:
            warn_of_other_versions(task.learner.name, _versions(task), versions)
        except ImportError as error:
            raise ClusterError(f"A Dask worker cannot fit {task.learner.name} ({error}). Install it there.") from error
        outcome = _run_single_threaded(task, design.value, data.value)
    outcome.predictions = on_host(task, outcome)
    return outcome, caught


class Cluster:
    """Runs the same tasks through a dask.distributed client. The design and each target are scattered once."""

    def __init__(self, design: Design, client: Any) -> None:
        self.design, self.client = design, client
        self._scattered: dict[Any, Any] = {}
        self._holds: list[Any] = []

    def run(self, jobs: Sequence[Job]) -> Finished:
        """Dask reruns a dead worker's tasks, but cannot recompute scattered data: that is sent again."""
        distributed = require("distributed", "dask")
        waiting, fruitless = dict(enumerate(jobs)), 0
        while waiting:
            await_worker(self.client)
            before = len(waiting)
            try:
                yield from self._attempt(waiting)
            except distributed.KilledWorker as error:
                raise ClusterError(
                    "Dask workers keep dying during the fits, most likely for lack of memory: each holds all the data. "
                    "See their logs, and give them more memory or fewer threads."
                ) from error
            except TimeoutError as error:
                raise ClusterError(
                    f"No Dask worker takes the data ({error}). They have died, or paused for lack of memory: see "
                    "their logs."
                ) from error
            except (CancelledError, OSError) as error:
                self.forget(but=None)
                fruitless = fruitless + 1 if len(waiting) == before else 0
                if fruitless == _MOST_FRUITLESS_ATTEMPTS:
                    raise ClusterError(
                        "The Dask cluster keeps losing the data. See its workers' logs: each needs memory for all of "
                        "it, and the same mqiv installed."
                    ) from error

    def _scatter(self, values: Sequence[Any]) -> None:
        """To one worker, from which the rest fetch. Dask's broadcast never returns if a worker dies during it."""
        for value in values:
            if value not in self._scattered:
                # One at a time, because each passes through the scheduler's memory.
                self._scattered[value] = self.client.scatter(Parcel(uuid4().hex, value), hash=False)

    def _spread_design(self) -> None:
        """Dask places tasks where their data is, so every worker gets the design first, and keeps it."""
        design = self._scattered[self.design]
        holds = [
            self.client.submit(hold, design, workers=[worker], allow_other_workers=True, priority=1, pure=False)
            for worker in self.client.nthreads()
        ]
        with suppress(TimeoutError):  # a slow or busy worker takes its share later
            list(require("distributed", "dask").as_completed(holds, loop=self.client.loop, timeout=_SPREADING_SECONDS))
        self._holds = holds

    def _attempt(self, waiting: dict[int, Job]) -> Finished:
        tasks, targets = zip(*waiting.values(), strict=True)
        self._scatter([self.design, *targets])
        self._spread_design()
        futures = self.client.map(
            _run_on_worker,
            tasks,
            [_versions(task) for task in tasks],
            [self._scattered[self.design]] * len(tasks),
            [self._scattered[data] for data in targets],
            # Dask learns how long tasks take by the first word of their keys.
            key=[f"fit_{task.learner.name}-{uuid4().hex}" for task in tasks],
            pure=False,
        )
        positions = dict(zip(futures, waiting, strict=True))
        del futures  # a worker keeps a result for as long as its future lives
        try:
            for batch in require("distributed", "dask").as_completed(positions, loop=self.client.loop).batches():
                for future, (outcome, caught) in zip(batch, self.client.gather(batch), strict=True):
                    for warning in caught:
                        warning.repeat()
                    del waiting[positions[future]]
                    yield positions.pop(future), outcome
        finally:
            if positions and self.client.status == "running":
                self.client.cancel(list(positions))

    def forget(self, but: Any) -> None:
        self._scattered = {value: future for value, future in self._scattered.items() if value is but}
        if but is not self.design:
            self._holds.clear()
