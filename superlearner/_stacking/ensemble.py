"""One target's ensembles: the tasks they need, and the weights that follow from their results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import CPU, Device
from superlearner._execution.runner import Runner
from superlearner._execution.tasks import FitRequest, Job, TargetData, Task, TaskResult
from superlearner._stacking.cells import Cells
from superlearner._stacking.meta import Stack, spread
from superlearner._stacking.plan import Stage
from superlearner._types import Array, Floats, Ints, Parts
from superlearner.learners._base import Learner, Model, TrainingSet
from superlearner.learners._pooling import Pilot, PilotModel, needs_pilot


class LearnerFailedWarning(UserWarning):
    """A learner raised an error or predicted NaN, and was left out of the ensemble."""


@dataclass(frozen=True)
class SplitContext:
    """What all targets of one split share."""

    design: Design
    cells: Cells
    seed: int
    fit_device: Device
    stack_device: Device  # the CPU when the fits run on a cluster


class Ensemble:
    """The Super Learners of one target, one for each stage of the plan."""

    def __init__(
        self,
        library: dict[str, Learner],
        meta: str,
        fits_every_learner: bool,
        sample: Sample,
        cell_of_entry: Ints,
        plain: Sample | None,
        context: SplitContext,
    ) -> None:
        self.library, self.meta, self.context = library, meta, context
        self.cells, self.plan, self.device = context.cells, context.cells.plan, context.stack_device
        self.sample, self.cell_of_entry = sample, cell_of_entry
        self.fits_every_learner = fits_every_learner
        self._scored = self.cells.scored_positions(cell_of_entry)
        units = self.cells.units_by_part()
        scored_units = [each[positions] for each, positions in zip(units, self._scored, strict=True)]
        self._data = TargetData(sample, units, scored_units)
        self._plain_data = self._data if plain is None else TargetData(plain, units, scored_units)

        self.predictions: dict[str, dict[tuple[Parts, int], Array]] = {name: {} for name in library}
        self.parameters: dict[str, dict[Parts, dict[str, Any]]] = {name: {} for name in library}
        self.devices: dict[str, str] = {}
        self.failures: dict[str, str] = {}
        self.models: dict[str, Model] = {}
        self.pilots: dict[Parts, Model] = {}
        self.weights: Floats = np.empty(0)  # stages by learners
        self.risks: Floats = np.empty(0)
        self.ensemble_risks: list[float] = []

    @property
    def survivors(self) -> list[str]:
        return [name for name in self.library if name not in self.failures]

    def pilot_job(self) -> Job | None:
        """The task that fits a pooled target's pilots, which come before all else."""
        if not needs_pilot(self.library, self.context.design, self.sample.binary):
            return None
        sets = dict.fromkeys([*self.plan.inner_fits(), *(stage.final for stage in self.plan.stages)])
        fits = tuple(FitRequest(TrainingSet(parts), (), keeps_model=True) for parts in sets)
        return Task(Pilot(), fits, self.context.seed, self.context.fit_device), self._data

    def _job(self, name: str, fits: Sequence[FitRequest]) -> tuple[str, Job]:
        learner = self.library[name]
        fits = [replace(fit, training=replace(fit.training, pilot=self.pilots.get(fit.training.parts))) for fit in fits]
        task = Task(learner, tuple(fits), self.context.seed, self.context.fit_device if learner.uses_device else CPU)
        return name, (task, self._plain_data if learner.needs_rows else self._data)

    def _final_fit(self, stage: Stage, hints: Sequence[dict[str, Any]] = ()) -> FitRequest:
        return FitRequest(TrainingSet(stage.final, hints=tuple(hints)), stage.held_out, keeps_model=not stage.held_out)

    def first_jobs(self) -> Iterator[tuple[str, Job]]:
        """The fits that choose the weights; a learner that shares work between fits does its final ones too."""
        inner = self.plan.inner_fits()
        fits = [
            FitRequest(TrainingSet(parts, only_for_weights=self.plan.nested), predicts)
            for parts, predicts in inner.items()
        ]
        finals = [self._final_fit(stage) for stage in self.plan.stages if stage.final not in inner]
        for name, learner in self.library.items():
            if learner.shares_work:
                yield self._job(name, fits + finals)
            else:
                yield from (self._job(name, [fit]) for fit in fits)

    def final_jobs(self) -> Iterator[tuple[str, Job]]:
        """The final fits still lacking. A learner with no weight needs none."""
        for stage, weights in zip(self.plan.stages, self.weights, strict=True):
            for name, weight in zip(self.library, weights, strict=True):
                done = name in self.failures or stage.final in self.parameters[name]
                if not done and (weight > 0 or self.fits_every_learner):
                    hints = [self.parameters[name][parts] for parts in stage.inner.values()]
                    yield self._job(name, [self._final_fit(stage, hints)])

    def record(self, name: str, result: TaskResult) -> None:
        self.devices[name] = result.device
        if result.failure is not None:
            self.failures.setdefault(name, result.failure)
        self.predictions[name] |= {key: self.device.put(values) for key, values in result.predictions.items()}
        self.parameters[name] |= result.parameters
        for model in result.models.values():
            self.models[name] = model

    def solve(self) -> None:
        """Choose each stage's weights among the learners that have not failed."""
        if not self.survivors:
            reasons = "; ".join(f"{name!r} ({why})" for name, why in self.failures.items())
            raise ValueError(f"Every learner failed: {reasons}. Mend one, or add a built-in learner such as 'linear'.")
        alive = np.array([name not in self.failures for name in self.library])
        holdouts = [self._holdout(part) for part in range(self.plan.n_parts)]
        solved = []
        for stage in self.plan.stages if self.plan.nested else self.plan.stages[:1]:
            stack = self._stack(stage, holdouts)
            weights, risks = stack.solve(self.meta)
            solved.append(
                (spread(weights, alive, 0), spread(risks, alive, np.nan), stack.ensemble_risk(weights, self.meta))
            )
        solved *= len(self.plan.stages) // len(solved)
        self.weights, self.risks = np.array([each[0] for each in solved]), np.array([each[1] for each in solved])
        self.ensemble_risks = [each[2] for each in solved]

    def _holdout(self, part: int) -> tuple[Array, Sample]:
        """The entries of a part that choose the weights, and their places among its scored cells."""
        entries = np.flatnonzero(self.sample.part == part)
        place = np.full(len(self._data.units[part]), -1)
        place[self._scored[part]] = np.arange(len(self._scored[part]))
        places = place[self.cell_of_entry[entries] - self.cells.starts[part]]
        return self.device.put(places[places >= 0]), self.sample.take(entries[places >= 0])

    def _stack(self, stage: Stage, holdouts: Sequence[tuple[Array, Sample]]) -> Stack:
        xp, put = self.device.xp, self.device.put
        pieces = [xp.take(self.stacked(parts, part), holdouts[part][0], axis=1) for part, parts in stage.inner.items()]
        samples = [self._within_levels(holdouts[part][1], parts) for part, parts in stage.inner.items()]
        weight = np.concatenate([sample.weight for sample in samples])
        scatter = sum(sample.scatter.sum() for sample in samples if sample.scatter is not None)
        y = put(np.concatenate([sample.y for sample in samples]))
        return Stack(
            xp.concat(pieces, axis=1), y, put(weight / weight.sum()), float(scatter / weight.sum()), self.device
        )

    def _within_levels(self, held_out: Sample, training: Parts) -> Sample:
        """The entries less the fixed effects of a training set. Those of which it tells nothing all but vanish."""
        pilot = self.pilots.get(training)
        if not isinstance(pilot, PilotModel) or pilot.effects is None:
            return held_out
        levels, known = pilot.levels(self.context.design, held_out)
        scatter = None if held_out.scatter is None else held_out.scatter * known
        weight = held_out.weight * np.where(known, 1, 1e-30)
        return replace(held_out, y=(held_out.y - levels) * known, weight=weight, scatter=scatter)

    def losses(self, predictions: Floats) -> Floats:
        """Arms by two: the summed squared error of the cells' predictions, and the weight that it is summed over."""
        totals = np.zeros((1 << self.sample.n_factors, 2))
        for stage in self.plan.stages:
            entries = np.flatnonzero(self.sample.in_parts(stage.held_out))
            held = self._within_levels(self.sample.take(entries), stage.final)
            squares = held.weight * (held.y - predictions[self.cell_of_entry[entries]]) ** 2
            for column, values in enumerate([squares if held.scatter is None else squares + held.scatter, held.weight]):
                totals[:, column] += np.bincount(held.arm, values, len(totals))
        return totals

    def stacked(self, training: Parts, part: int, names: Sequence[str] | None = None) -> Array:
        """Learners by cells: the predictions for a part from one training set. By default, of the survivors."""
        return self.device.xp.stack([self.predictions[name][training, part] for name in names or self.survivors])

    def held_out_predictions(self) -> Floats:
        """The ensembles' prediction for every cell."""
        pieces = []
        for stage, weights in zip(self.plan.stages, self.weights, strict=True):
            used = [name for name, weight in zip(self.library, weights, strict=True) if weight > 0]
            on_device = self.device.put(weights[weights > 0])
            pieces += [self.device.get(on_device @ self.stacked(stage.final, part, used)) for part in stage.held_out]
        return np.clip(np.concatenate(pieces), 0, 1) if self.sample.binary else np.concatenate(pieces)


def fit_ensembles(ensembles: Sequence[Ensemble], runner: Runner) -> None:
    """Run all targets' fits as one flat list, solve, and run the final fits; solve again after a failure."""
    piloted = {ensemble: job for ensemble in ensembles if (job := ensemble.pilot_job())}
    for ensemble, result in zip(piloted, runner.run(list(piloted.values())) if piloted else (), strict=True):
        if result.failure is not None:
            raise ValueError(f"The additive model that pooled fits start from failed ({result.failure}). Check X.")
        ensemble.pilots = result.models
    unsolved = list(ensembles)
    jobs = [(ensemble, *named) for ensemble in ensembles for named in ensemble.first_jobs()]
    while jobs:
        for (ensemble, name, _), result in zip(jobs, runner.run([job for _, _, job in jobs]), strict=True):
            ensemble.record(name, result)
            if result.failure is not None and ensemble not in unsolved:
                unsolved.append(ensemble)
        while unsolved:
            unsolved.pop().solve()
        jobs = [(ensemble, *named) for ensemble in ensembles for named in ensemble.final_jobs()]
