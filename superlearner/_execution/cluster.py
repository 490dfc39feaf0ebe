"""Running tasks on a Dask cluster: the shared data, the workers' warnings and versions, and their deaths."""

import os
import socket
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from threading import Lock, local
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

from superlearner._data.design import Design
from superlearner._devices.base import CPU
from superlearner._execution.tasks import Finished, Job, Task, TaskResult, on_host
from superlearner._execution.threads import run_single_threaded
from superlearner._extras import require
from superlearner._version import __version__

_WAKING_SECONDS, _LOOKING_SECONDS = 0.05, 1.0


class ClusterError(ValueError):
    """The Dask cluster cannot do the work."""


def _patience() -> float:
    dask = require("dask", "dask")
    return float(dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


@contextmanager
def _scheduler_in_reach(client: Any) -> Iterator[None]:
    """Dask tells of a lost scheduler by errors of several classes, none of which says so."""
    try:
        yield
    except ClusterError:
        raise
    except Exception as error:
        if _answers(client):
            raise
        raise ClusterError(
            "The Dask scheduler has gone away. See its log, start it again, and connect with Client(address)."
        ) from error


def _answers(client: Any) -> bool:
    try:
        return client.status == "running" and bool(client.sync(client.scheduler.identity))
    except (OSError, RuntimeError, AttributeError, CancelledError):  # the client may be closing meanwhile
        return False


def await_worker(client: Any) -> None:
    """Return once a worker answers. Asking with a task makes an adaptive cluster start one."""
    if client.status != "running":
        raise ClusterError(f"The Dask client is {client.status}. Connect again with Client(address).")
    if client.nthreads():
        return
    patience = _patience()
    try:
        client.submit(int, pure=False).result(timeout=patience)
    except TimeoutError as error:
        raise ClusterError(
            f"The Dask cluster has had no worker for {patience:g} s. Start one with `dask worker ADDRESS`, or wait "
            "for queued ones with client.wait_for_workers(1)."
        ) from error


def run_on(client: Any, workers: list[str] | None, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """The function's value on each of these workers, or on all."""
    with _scheduler_in_reach(client):
        await_worker(client)
        return dict(client.run(function, *arguments, workers=workers))


def _visible_gpus() -> tuple[str, str | None]:
    return socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")


def gpu_workers(client: Any) -> dict[str, int]:
    """One worker of all that see the same GPUs, with the threads of them all.

    It alone opens the GPU, since each process would hold its own context and its own copy of X there.
    """
    visible = run_on(client, None, _visible_gpus)
    with _scheduler_in_reach(client):
        threads = client.nthreads()
    sharing: dict[Any, list[str]] = {}
    for address in sorted(visible):
        sharing.setdefault(visible[address], []).append(address)
    return {group[0]: sum(threads.get(address, 0) for address in group) for group in sharing.values()}


def _batches(client: Any, futures: Iterable[Any], needed: Collection[str] = ()) -> Iterator[list[Any]]:
    """The futures as they finish. Dask itself waits without end on workers that have paused, or are all gone.

    So it does for tasks that are tied to the `needed` workers, once those have died.
    """
    distributed, patience = require("distributed", "dask"), _patience()
    finishing, idle_since = distributed.as_completed(futures, loop=client.loop), time.monotonic()
    looked = idle_since
    while not finishing.is_empty():
        if finishing.has_ready():
            yield finishing.next_batch(block=False)
            idle_since = time.monotonic()
            continue
        with finishing.thread_condition:
            finishing.thread_condition.wait(_WAKING_SECONDS)
        if (now := time.monotonic()) - looked < _LOOKING_SECONDS:
            continue
        looked, workers = now, client.sync(client.scheduler.identity)["workers"]
        if needed and not workers.keys() & set(needed):
            raise CancelledError
        paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
        if workers and not (paused and _are_idle(client, set(workers) - set(paused))):
            idle_since = now
        elif now - idle_since > patience:
            raise ClusterError(
                f"The Dask worker {paused[0]} has paused for lack of memory, and nothing has run for {patience:g} s. "
                "Give the workers more memory (--memory-limit) or fewer threads; for a Dask frame, use smaller "
                "partitions or lower sample_rows (--sample-rows)."
                if paused
                else f"The Dask cluster has had no worker for {patience:g} s. See their logs, and start them again."
            )


def _are_idle(client: Any, workers: set[str]) -> bool:
    return not any(tasks for worker, tasks in client.processing().items() if worker in workers)


def compute_on(client: Any, task: Any) -> Any:
    """Compute a Dask object, with an error where Dask would wait without end.

    Parameters
    ----------
    client : dask.distributed.Client or None
        The cluster; None for Dask's default scheduler.
    task : dask.delayed.Delayed
        What to compute. If a worker dies, Dask computes its share again.

    Returns
    -------
    object
        The task's value.

    Raises
    ------
    ValueError
        If the workers keep dying, stay paused for lack of memory, or are all gone.
    """
    distributed = require("distributed", "dask")
    if client is None:
        with suppress(ValueError):
            client = distributed.default_client()
    if client is None:
        return task.compute()
    with _scheduler_in_reach(client):
        await_worker(client)
        future = client.compute(task)
    try:
        with _scheduler_in_reach(client):
            list(_batches(client, [future]))
            return future.result()
    except distributed.KilledWorker as error:
        raise ClusterError(
            "Dask workers keep dying on one partition, most likely for lack of memory. See their logs, and use "
            "smaller partitions, or give them more memory or fewer threads."
        ) from error
    finally:
        future.release()


@dataclass(eq=False)
class Scattered:
    """Scattered data, of which a process holds one copy however often it is sent there.

    Dask's memory manager drops idle replicas and fetches them again later. The copy that is already there has the
    bins, bases and device arrays built on it, so it is the one to keep.
    """

    token: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.token, self.value)


_SCATTERED: WeakValueDictionary[str, Scattered] = WeakValueDictionary()


def _received(token: str, value: Any) -> Scattered:
    return _SCATTERED.setdefault(token, Scattered(token, value))


def hold(scattered: Scattered) -> Scattered:
    """As a task's result the scattered has one replica, which the memory manager never drops."""
    return scattered


def warn_of_other_versions(learner: str, here: Sequence[str], callers: Sequence[str]) -> None:
    if list(here) != list(callers):
        warnings.warn(
            f"A Dask worker fits {learner} with other versions of mqiv or the learner's libraries ({', '.join(here)}) "
            f"than the caller has ({', '.join(callers)}), so results may differ. Install the same ones everywhere.",
            stacklevel=2,
        )


@dataclass(frozen=True)
class Warned:
    text: str
    category: type[Warning]
    filename: str
    line: int

    def repeat(self) -> None:
        try:
            message = self.category(self.text)
        except TypeError:  # the class takes other arguments
            message = UserWarning(self.text)
        warnings.warn_explicit(message, type(message), self.filename, self.line)


class _WarningRecorder:
    """Warning filters are process-wide, so the first task in sets them and the last one out restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._thread, self._undo = Lock(), 0, local(), ExitStack()

    def _install(self) -> None:
        self._undo.enter_context(warnings.catch_warnings(action="always"))
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any, **named: Any) -> None:
            if (caught := getattr(self._thread, "caught", None)) is None:
                usual(message, category, filename, lineno, *rest, **named)
            else:
                caught.add(Warned(str(message), category, filename, lineno))

        warnings.showwarning = show

    @contextmanager
    def __call__(self) -> Iterator[set[Warned]]:
        """Collect the warnings of the calling thread."""
        with self._lock:
            if not self._users:
                self._install()
            self._users += 1
        self._thread.caught = set()
        try:
            yield self._thread.caught
        finally:
            del self._thread.caught
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


recorded_warnings = _WarningRecorder()

_MOST_FRUITLESS_ATTEMPTS = 3
_SPREADING_SECONDS = 10


def _versions(task: Task) -> list[str]:
    return [__version__, *task.learner.library_versions()]


def _run_on_worker(
    task: Task, versions: list[str], design: Scattered, data: Scattered
) -> tuple[TaskResult, set[Warned]]:
    with recorded_warnings() as caught:
        try:
            warn_of_other_versions(task.learner.name, _versions(task), versions)
        except ImportError as error:
            raise ClusterError(f"A Dask worker cannot fit {task.learner.name} ({error}). Install it there.") from error
        result = run_single_threaded(task, design.value, data.value)
    result.predictions = on_host(task, result)
    return result, caught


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
            with _scheduler_in_reach(self.client):
                await_worker(self.client)
            before = len(waiting)
            try:
                with _scheduler_in_reach(self.client):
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
                self._scattered[value] = self.client.scatter(Scattered(uuid4().hex, value), hash=False)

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

    def _submitted(self, jobs: dict[int, Job], workers: list[str] | None) -> dict[Any, int]:
        """Each job's position by its future. A worker keeps a result for as long as its future lives."""
        if not jobs:
            return {}
        tasks, targets = zip(*jobs.values(), strict=True)
        futures = self.client.map(
            _run_on_worker,
            tasks,
            [_versions(task) for task in tasks],
            [self._scattered[self.design]] * len(tasks),
            [self._scattered[data] for data in targets],
            # Dask learns how long tasks take by the first word of their keys.
            key=[f"fit_{task.learner.name}-{uuid4().hex}" for task in tasks],
            workers=workers,
            pure=False,
        )
        return dict(zip(futures, jobs, strict=True))

    def _attempt(self, waiting: dict[int, Job]) -> Finished:
        tasks, targets = zip(*waiting.values(), strict=True)
        self._scatter([self.design, *targets])
        self._spread_design()
        on_gpu = list(gpu_workers(self.client)) if any(task.device != CPU for task in tasks) else []
        positions = self._submitted({n: job for n, job in waiting.items() if job[0].device == CPU}, None)
        positions |= self._submitted({n: job for n, job in waiting.items() if job[0].device != CPU}, on_gpu)
        try:
            for batch in _batches(self.client, positions, on_gpu):
                for future, (result, caught) in zip(batch, self.client.gather(batch), strict=True):
                    for warning in caught:
                        warning.repeat()
                    del waiting[positions[future]]
                    yield positions.pop(future), result
        finally:
            if positions and self.client.status == "running":
                self.client.cancel(list(positions))

    def forget(self, but: Any) -> None:
        self._scattered = {value: future for value, future in self._scattered.items() if value is but}
        if but is not self.design:
            self._holds.clear()
