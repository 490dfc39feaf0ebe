"""One target's ensembles: the tasks they need, and the weights that follow from their results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import CPU, Device
from superlearner._execution.placement import Placement
from superlearner._execution.runner import Runner
from superlearner._execution.tasks import FitRequest, Job, TargetData, Task, TaskResult
from superlearner._stacking.cells import Cells
from superlearner._stacking.meta import Stack, spread
from superlearner._stacking.plan import Stage
from superlearner._types import Array, Floats, Ints, Parts
from superlearner.learners._base import Learner, Model, TrainingSet
from superlearner.learners._pooling import Pilot, PilotModel, needs_pilot

# A job, and what to do with its result.
Order = tuple[Job, Callable[[TaskResult], None]]


class LearnerFailedWarning(UserWarning):
    """A learner raised an error or predicted NaN, and was left out of the ensemble."""


@dataclass(frozen=True)
class SplitContext:
    """What all targets of one split share."""

    design: Design
    cells: Cells
    seed: int
    placement: Placement
    stack_device: Device  # the CPU when the fits run on a cluster
    n_threads: int


class Ensemble:
    """The Super Learners of one target, one for each stage of the plan."""

    keeps_models = False  # also those of stages that hold rows out
    effort = np.inf  # the library's, which only a race heeds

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
        self._scored = self.cells.scored_positions(cell_of_entry, self._n_choosing)
        units = self.cells.units_by_part()
        scored_units = [each[positions] for each, positions in zip(units, self._scored, strict=True)]
        self._data = TargetData(sample, units, scored_units)
        self._plain_data = self._data if plain is None else TargetData(plain, units, scored_units)

        self.predictions: dict[str, dict[tuple[Parts, int], Array]] = {name: {} for name in library}
        self.parameters: dict[str, dict[Parts, dict[str, Any]]] = {name: {} for name in library}
        self._ran_on: dict[str, set[str]] = {name: set() for name in library}
        self.failures: dict[str, str] = {}
        self.models: dict[tuple[str, Parts], Model] = {}
        self.pilots: dict[Parts, Model] = {}
        self.weights: Floats = np.empty(0)  # stages by learners
        self.risks: Floats = np.empty(0)
        self.ensemble_risks: list[float] = []
        # For each deciding stage, the stopped learners, each with its risk in the trial less the best unraced one's.
        self.stopped: list[dict[str, float]] = [{} for _ in self.plan.deciding_stages]

    @property
    def survivors(self) -> list[str]:
        return [name for name in self.library if name not in self.failures]

    @property
    def devices(self) -> dict[str, str]:
        """Where each learner's fits ran, such as "cpu+cuda:0" if on both."""
        return {name: "+".join(sorted(used)) or CPU.name for name, used in self._ran_on.items()}

    @property
    def _n_choosing(self) -> Ints:
        """For each part, how many of its cells the inner fits predict, to choose the weights."""
        return self.cells.n_scored

    @property
    def scores_every_cell(self) -> bool:
        return bool(self._n_choosing.sum() == len(self.cells))

    @property
    def keeps_inner_models(self) -> bool:
        """It does if they have further cells to predict later."""
        return bool((self._n_choosing < self.cells.n_scored).any())

    def running(self, stage: int) -> list[str]:
        """The survivors that were not stopped in a stage."""
        return [name for name in self.survivors if name not in self.stopped[stage % len(self.stopped)]]

    def stopped_shares(self) -> dict[str, float]:
        shares = {name: float(np.mean([name in each for each in self.stopped])) for name in self.survivors}
        return {name: share for name, share in shares.items() if share}

    def rounds(self) -> Iterator[list[Order]]:
        """The jobs, in rounds that each need the results of those before. A round may be empty."""
        yield self._pilot_orders()
        yield from self._trials()
        yield [order for name in self.survivors for order in self._inner_orders(name)]
        self._solve()
        while orders := list(self._final_orders()):
            failed = len(self.failures)
            yield orders
            if len(self.failures) > failed:
                self._solve()

    def _trials(self) -> Iterator[list[Order]]:
        """Two rounds, in which learners may be stopped. Without a race they are empty, to keep all targets in step."""
        yield from ([], [])

    def _pilot_orders(self) -> list[Order]:
        def record(result: TaskResult) -> None:
            if result.failure is not None:
                raise ValueError(f"The additive model that other fits start from failed ({result.failure}). Check X.")
            self.pilots |= result.models
            takes_out_levels = self.context.design.fixed is not None and not self.sample.binary
            for name in (name for name, each in self.library.items() if each.uses_pilot or takes_out_levels):
                self._ran_on[name].add(result.device)

        if not needs_pilot(self.library, self.context.design, self.sample.binary):
            return []
        sets = dict.fromkeys([*self.plan.inner_fits(), *(stage.final for stage in self.plan.stages)])
        fits = tuple(FitRequest(TrainingSet(parts), (), keeps_model=True) for parts in sets)
        return [(self._placed(Pilot(), fits, self._data), record)]

    def _placed(self, learner: Learner, fits: tuple[FitRequest, ...], data: TargetData) -> Job:
        return Task(learner, fits, self.context.seed, self.context.placement.of(learner, fits, data)), data

    def _data_of(self, name: str) -> TargetData:
        return self._plain_data if self.library[name].needs_rows else self._data

    def _jobs(self, name: str, fits: Sequence[FitRequest], data: TargetData | None = None) -> list[Job]:
        learner = self.library[name]
        fits = [replace(fit, training=replace(fit.training, pilot=self.pilots.get(fit.training.parts))) for fit in fits]
        data = data or self._data_of(name)
        tasks = [tuple(fits)] if learner.shares_work and fits else [(fit,) for fit in fits]
        return [self._placed(learner, each, data) for each in tasks]

    def _recorded(self, name: str, fits: Sequence[FitRequest]) -> list[Order]:
        return [(job, partial(self._record, name)) for job in self._jobs(name, fits)]

    def _record(self, name: str, result: TaskResult) -> None:
        self._ran_on[name].add(result.device)
        if result.failure is not None:
            self.failures.setdefault(name, result.failure)
        self.predictions[name] |= {key: self.device.put(values) for key, values in result.predictions.items()}
        self.parameters[name] |= result.parameters
        self.models |= {(name, parts): model for parts, model in result.models.items()}

    def _final_fit(self, stage: Stage, hints: Sequence[dict[str, Any]] = ()) -> FitRequest:
        keeps = self.keeps_models or not stage.held_out
        return FitRequest(TrainingSet(stage.final, hints=tuple(hints)), stage.held_out, keeps)

    def _inner_fit(self, name: str, parts: Parts) -> FitRequest:
        # Without nesting, an inner fit is a final one too.
        keeps = self.keeps_inner_models if self.plan.nested else self.keeps_models
        return FitRequest(TrainingSet(parts, only_for_weights=self.plan.nested), self.plan.inner_fits()[parts], keeps)

    def _inner_orders(self, name: str) -> list[Order]:
        """The lacking fits that choose the weights; a learner that shares work between fits does its final ones too."""
        stages = [stage for number, stage in enumerate(self.plan.stages) if name in self.running(number)]
        wanted = {parts for stage in stages for parts in stage.inner.values()} - set(self.parameters[name])
        fits = [self._inner_fit(name, parts) for parts in self.plan.inner_fits() if parts in wanted]
        # Not so on the largest data, where the predictions of a learner without weight would cost too much memory.
        if self.library[name].shares_work and fits and (self.scores_every_cell or self.fits_every_learner):
            fits += [self._final_fit(stage) for stage in stages if stage.final not in self.plan.inner_fits()]
        return self._recorded(name, fits)

    def _final_orders(self) -> Iterator[Order]:
        """The final fits still lacking. A learner with no weight needs none."""
        for stage, weights in zip(self.plan.stages, self.weights, strict=True):
            for name, weight in zip(self.library, weights, strict=True):
                if name in self.failures or stage.final in self.parameters[name]:
                    continue
                if weight > 0 or self.fits_every_learner:
                    yield from self._final(name, stage, weight)

    def _final(self, name: str, stage: Stage, weight: float) -> list[Order]:
        hints = [self.parameters[name][parts] for parts in stage.inner.values()]
        return self._recorded(name, [self._final_fit(stage, hints)])

    def _solve(self) -> None:
        """Choose each stage's weights among the learners that are still running."""
        if not all(self.running(number) for number in range(len(self.stopped))):
            reasons = "; ".join(f"{name!r} ({why})" for name, why in self.failures.items())
            raise ValueError(f"Every learner failed: {reasons}. Mend one, or add a built-in learner such as 'linear'.")
        xp, holdouts = self.device.xp, [self._holdout(part) for part in range(self.plan.n_parts)]
        solved = []
        for number, stage in enumerate(self.plan.deciding_stages):
            names, inner = self.running(number), stage.inner.items()
            pieces = [xp.take(self.stacked(parts, part, names), holdouts[part][0], axis=1) for part, parts in inner]
            stack = Stack.of(
                pieces, [self._within_levels(holdouts[part][1], parts) for part, parts in inner], self.device
            )
            weights, risks = stack.solve(self.meta)
            alive = np.array([name in names for name in self.library])
            cheap = [risk for name, risk in zip(names, risks, strict=True) if not self.library[name].is_costly]
            excess = np.array([self.stopped[number].get(name, np.nan) for name in self.library])
            risks = np.where(alive, spread(risks, alive, np.nan), np.maximum(min(cheap, default=np.nan) + excess, 0))
            solved.append((spread(weights, alive, 0), risks, stack.ensemble_risk(weights, self.meta)))
        solved *= len(self.plan.stages) // len(solved)
        self.weights, self.risks = np.array([each[0] for each in solved]), np.array([each[1] for each in solved])
        self.ensemble_risks = [each[2] for each in solved]

    def _holdout(self, part: int, most: int | None = None) -> tuple[Array, Sample]:
        """The places among a part's scored cells of its entries that choose the weights, and those entries."""
        entries = np.flatnonzero(self.sample.part == part)
        place = np.full(len(self._data.units[part]), -1)
        place[self._scored[part]] = np.arange(len(self._scored[part]))
        places = place[self.cell_of_entry[entries] - self.cells.starts[part]]
        kept = np.flatnonzero(places >= 0)
        kept = kept if most is None or len(kept) <= most else kept[np.linspace(0, len(kept) - 1, most).astype(int)]
        return self.device.put(places[kept]), self.sample.take(entries[kept])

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

    def stacked(self, training: Parts, part: int, names: Sequence[str]) -> Array:
        """Learners by cells: the predictions for a part from one training set."""
        return self.device.xp.stack([self.predictions[name][training, part] for name in names])

    def held_out_predictions(self) -> Floats:
        """The ensembles' prediction for every cell."""
        pieces = []
        for stage, weights in zip(self.plan.stages, self.weights, strict=True):
            used = [name for name, weight in zip(self.library, weights, strict=True) if weight > 0]
            on_device = self.device.put(weights[weights > 0])
            pieces += [self.device.get(on_device @ self.stacked(stage.final, part, used)) for part in stage.held_out]
        limits = (0, 1) if self.sample.binary else self.sample.limits
        return np.clip(np.concatenate(pieces), *limits)


def fit_ensembles(ensembles: Sequence[Ensemble], runner: Runner) -> None:
    """Run each round of all targets as one flat list."""
    for rounds in zip_longest(*(ensemble.rounds() for ensemble in ensembles), fillvalue=[]):
        if orders := [order for each in rounds for order in each]:
            for (_, record), result in zip(orders, runner.run([job for job, _ in orders]), strict=True):
                record(result)
