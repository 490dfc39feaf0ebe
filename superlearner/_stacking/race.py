"""The race: trial fits decide which of a library's costly learners a stage goes on with. `Budget` has the rule.

A stage's trial is one of its own inner fits, scored on one of its own training parts, so no outcome that it holds out
takes part. On large data a trial is fitted on a sample of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from superlearner._data.sample import Sample
from superlearner._execution.tasks import FitRequest, TargetData, TaskResult
from superlearner._stacking.budget import Budget
from superlearner._stacking.ensemble import Ensemble, Order
from superlearner._stacking.meta import Stack
from superlearner._stacking.plan import Plan, Stage
from superlearner._types import Array, Ints, Parts
from superlearner.learners._base import TrainingSet

_MOST_SCORED_ENTRIES = 15_000
# The average of a stage's inner fits may stand in for a refit if each has seen three quarters of its rows.
_FEWEST_AVERAGED_FITS = 4
# A refit mends a learner's error by about a tenth, and the ensemble's by that times the learner's weight.
_LEAST_WEIGHT_REFITTED = 0.3


@dataclass(frozen=True)
class Trial:
    training: Parts
    part: int  # on which it is scored


def plan_trials(plan: Plan) -> list[Trial]:
    """One for each deciding stage, in as few fits as serve them all: one that leaves out two folds serves both."""
    trials: list[Trial] = []
    for number, stage in enumerate(plan.deciding_stages):
        fitted = [trial.training for trial in trials]
        later = [training for each in plan.deciding_stages[number + 1 :] for training in each.inner.values()]
        part = max(stage.inner, key=lambda part: (stage.inner[part] in fitted, stage.inner[part] in later))
        trials.append(Trial(stage.inner[part], part))
    return trials


class RacedEnsemble(Ensemble):
    """The ensembles of a library whose effort is limited."""

    @property
    def _n_choosing(self) -> Ints:
        return self.cells.n_enough

    @cached_property
    def _costs(self) -> dict[str, float]:
        """Of the learners that are raced."""
        return {name: each.relative_cost for name, each in self.library.items() if each.is_costly}

    @cached_property
    def _budget(self) -> Budget:
        design = self.context.design
        n_columns = design.numbers.shape[1] + design.codes.shape[1]
        return Budget.of(self.effort, len(self.sample), n_columns, self.plan.nested)

    @property
    def _affords_all(self) -> bool:
        return sum(self._costs.values()) <= self._budget.kept

    @cached_property
    def _scoring(self) -> list[tuple[Array, Sample]]:
        """For each part, the entries on which trials are scored, with their places."""
        return [self._holdout(part, _MOST_SCORED_ENTRIES) for part in range(self.plan.n_parts)]

    def _trials(self) -> Iterator[list[Order]]:
        """First the entrants' trials, beside the fits of the learners that are not raced.

        Then, where no entrant has won on a sample, the cheapest is tried on all rows, which may show a fainter signal.
        """
        if self._affords_all:
            yield from super()._trials()
            return
        trials, entrants = plan_trials(self.plan), self._budget.entrants(self._costs)
        on_sample: dict[str, dict[tuple[Parts, int], Array]] = {name: {} for name in entrants}
        orders = [order for name in self.library if name not in self._costs for order in self._inner_orders(name)]
        if self._budget.trial_share == 1:
            orders += [order for name in entrants for order in self._on_all_rows(name, trials)]
        else:
            orders += self._on_a_sample(trials, on_sample)
        yield orders
        self.stopped = [self._losers(trial, on_sample) for trial in trials]

        fallback = min(entrants, key=self._costs.__getitem__)
        unwon = [number for number, lost in enumerate(self.stopped) if len(lost) == len(self._costs)]
        if not on_sample[fallback] or fallback in self.failures:
            unwon = []
        yield self._on_all_rows(fallback, [trials[number] for number in unwon])
        on_sample[fallback] = {}
        for number in unwon:
            self.stopped[number] = self._losers(trials[number], on_sample)

    def _on_all_rows(self, name: str, trials: list[Trial]) -> list[Order]:
        sets = dict.fromkeys(trial.training for trial in trials)
        return self._recorded(name, [self._inner_fit(name, parts) for parts in sets])

    def _on_a_sample(self, trials: list[Trial], found: dict[str, dict[tuple[Parts, int], Array]]) -> list[Order]:
        """The trials of the learners in `found`, which gets their predictions."""

        def record(name: str, result: TaskResult) -> None:
            self._record(name, TaskResult(result.device, failure=result.failure))
            found[name] |= {key: self.device.put(values) for key, values in result.predictions.items()}

        def thinned(sample: Sample) -> TargetData:
            drawn = np.random.default_rng([self.context.seed, 3]).random(len(sample), dtype=np.float32)
            units = [scored.unit for _, scored in self._scoring]
            return TargetData(sample.take(np.flatnonzero(drawn < self._budget.trial_share)), units, units)

        fits = [
            FitRequest(TrainingSet(parts, True), tuple(trial.part for trial in trials if trial.training == parts))
            for parts in dict.fromkeys(trial.training for trial in trials)
        ]
        data = {whole: thinned(whole.sample) for whole in (self._data, self._plain_data)}
        return [
            (job, partial(record, name)) for name in found for job in self._jobs(name, fits, data[self._data_of(name)])
        ]

    def _losers(self, trial: Trial, on_sample: dict[str, dict[tuple[Parts, int], Array]]) -> dict[str, float]:
        """The learners that a stage stops, each with its risk in the trial less the best unraced learner's."""
        names = [name for name in self.survivors if name in on_sample or name not in self._costs]
        (places, sample), key, xp = self._scoring[trial.part], (trial.training, trial.part), self.device.xp
        if not len(sample) or not names:
            return {}
        rows = [on_sample[n][key] if on_sample.get(n) else xp.take(self.predictions[n][key], places) for n in names]
        held = self._within_levels(sample, trial.training)
        stack = Stack.of([xp.stack(rows)], [held], self.device)
        risks = dict(zip(names, stack.risk(stack.predictions, self.meta).tolist(), strict=True))
        least = min((risk for name, risk in risks.items() if name not in self._costs), default=np.nan)
        costs = [self._costs.get(name, 0.0) for name in names]
        won = [names[number] for number in self._budget.winners(stack.residual_gram(), held.weight.sum(), costs)]
        return {name: risks.get(name, np.nan) - least for name in self._costs if name not in won}

    @property
    def _may_average(self) -> bool:
        """Whether the average of a stage's inner fits may stand in for a refit.

        On the largest data they predict only a sample of the cells. And a model that is kept predicts many more rows,
        which one refit does faster than an average.
        """
        has_enough = self.plan.nested and len(self.plan.stages[0].inner) >= _FEWEST_AVERAGED_FITS
        return has_enough and self.scores_every_cell and not (self.keeps_models or self._affords_all)

    def _inner_fit(self, name: str, parts: Parts) -> FitRequest:
        if self._may_average and self.library[name].is_averaged:
            return FitRequest(TrainingSet(parts, only_for_weights=True, is_bagged=True), self.plan.inner_fits()[parts])
        return super()._inner_fit(name, parts)

    def _final(self, name: str, stage: Stage, weight: float) -> list[Order]:
        is_minor = name in self._costs and weight < _LEAST_WEIGHT_REFITTED
        if not (self._may_average and (is_minor or self.library[name].is_averaged)):
            return super()._final(name, stage, weight)
        # An inner fit leaves out two folds and predicts both, so these predictions are there already.
        inner, predictions = list(stage.inner.values()), self.predictions[name]
        self.parameters[name][stage.final] = self.parameters[name][inner[0]]
        for part in stage.held_out:
            predictions[stage.final, part] = sum(predictions[parts, part] for parts in inner) / len(inner)
        return []
