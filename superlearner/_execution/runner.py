"""Getting tasks done: from the checkpoint if it has them, else through a scheduler, with a progress bar."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from tqdm import tqdm

from superlearner._data.design import Design
from superlearner._execution.checkpoint import Checkpoint
from superlearner._execution.cluster import Cluster
from superlearner._execution.fingerprint import engine_fingerprint, fingerprint
from superlearner._execution.tasks import Job, TaskResult, on_host
from superlearner._execution.threads import Threads


class Runner:
    def __init__(
        self, design: Design, n_threads: int, client: Any, checkpoint: Checkpoint | None, progress: bool | None
    ) -> None:
        self.design, self.checkpoint = design, checkpoint
        self.scheduler = Threads(design, n_threads) if client is None else Cluster(design, client)
        self._shows_progress = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        self._delay = 0 if progress else 1
        self._digests: dict[int, tuple[Any, str]] = {}

    @cached_property
    def _engine(self) -> str:
        return engine_fingerprint()

    def _digest(self, value: Any) -> str:
        if id(value) not in self._digests:
            self._digests[id(value)] = value, fingerprint(value)  # holding the value keeps its id from being reused
        return self._digests[id(value)][1]

    def _key(self, job: Job) -> str:
        task, data = job
        shared = [self._digest(value) for value in (self.design, data, task.learner)]
        fit = fingerprint(task.learner.library_versions(), shared, task.fits, task.seed, task.device.name)
        return f"{self._engine}-{fit}"

    def run(self, jobs: Sequence[Job]) -> list[TaskResult]:
        results: dict[int, TaskResult] = {}
        # A checkpoint holds predictions alone, so a task that is wanted for its models is always run.
        keys = {
            position: self._key(job)
            for position, job in enumerate(jobs)
            if self.checkpoint is not None and not any(fit.keeps_model for fit in job[0].fits)
        }
        for position, key in keys.items():
            if self.checkpoint is not None and (found := self.checkpoint.load(key)):
                results[position] = found
        # Long tasks go first, so that none is left to run alone at the end.
        waiting = sorted(set(range(len(jobs))) - set(results), key=lambda n: (-_cost(jobs[n]), n))
        bar = tqdm(
            total=len(waiting),
            desc="Fitting",
            unit="fit",
            leave=False,
            delay=self._delay,
            disable=not self._shows_progress,
        )
        with bar, closing(self.scheduler.run([jobs[position] for position in waiting])) as finished:
            for number, result in finished:
                position = waiting[number]
                results[position] = result
                if self.checkpoint is not None and position in keys and result.failure is None:
                    stored = replace(result, predictions=on_host(jobs[position][0], result))
                    self.checkpoint.save(keys[position], stored)
                bar.update()
        return [results[position] for position in range(len(jobs))]

    def forget(self, but: Any = None) -> None:
        """Let go of the inputs that were digested or sent to a cluster."""
        self.scheduler.forget(but)
        self._digests = {key: held for key, held in self._digests.items() if held[0] is but}


def _cost(job: Job) -> int:
    task, data = job
    return len(data.sample) * len(task.fits)


@contextmanager
def each_warning_once(already: set[Any]) -> Iterator[None]:
    """Hold back the warnings of many fits, and pass on one of each kind that is not in `already`."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for warning in caught:
            kind = warning.category, re.sub(r"[\d.e+-]*\d", "", str(warning.message))[:80]
            if kind not in already:
                already.add(kind)
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
