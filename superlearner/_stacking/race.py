"""The default library's race: a trial fit, or heat, decides which costly learners a stage goes on with.

A stage's heat is one of its own inner fits, scored on one of its own training parts, so no outcome that it holds out
takes part. On large data a heat is run on a sample of the rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from superlearner._data.sample import Sample
from superlearner._execution.tasks import FitRequest, TargetData, TaskResult
from superlearner._stacking.ensemble import Ensemble, Order
from superlearner._stacking.meta import Stack, convex_weights
from superlearner._stacking.plan import Plan, Stage
from superlearner._types import Array, Floats, Ints, Parts
from superlearner.learners._base import TrainingSet
from superlearner.learners._library import MAINSTAYS, SCOUT

# With one set of weights a heat saves only four fits in five, which is worth a little accuracy from this many entries.
FEWEST_ENTRIES_UNNESTED = 25_000
# Below this, a refit on all training rows is clearly better than the average of the inner fits.
FEWEST_BAGGED_ENTRIES = 50_000
# The sample of a heat: this many numbers, within these bounds on its entries; or this share of them, up to a limit.
_HEAT_NUMBERS, HEAT_ENTRIES, _HEAT_SHARE, _MOST_HEAT_ENTRIES = 200_000, (4_000, 20_000), 0.08, 100_000
_MOST_SCORED_ENTRIES = 15_000
# Of two learners whose gains are this close, the earlier goes on. Stages then tend to agree, and share their fits.
# On a sample the margin is wider, since the trees, which come first, gain most from the other rows.
_NEARLY_AS_GOOD, _NEARLY_AS_GOOD_ON_A_SAMPLE = 0.9, 0.5


@dataclass(frozen=True)
class Heat:
    training: Parts
    part: int


def plan_heats(plan: Plan) -> list[Heat]:
    """One for each deciding stage, in as few fits as serve them all: one that leaves out two folds serves both."""
    heats: list[Heat] = []
    for number, stage in enumerate(plan.deciding_stages):
        fitted = [heat.training for heat in heats]
        later = [training for each in plan.deciding_stages[number + 1 :] for training in each.inner.values()]
        part = max(stage.inner, key=lambda part: (stage.inner[part] in fitted, stage.inner[part] in later))
        heats.append(Heat(stage.inner[part], part))
    return heats


@dataclass(frozen=True)
class Rules:
    places: int  # the most learners that go on in a stage
    least_gain: float  # in summed squared error over its mean, which is about chi-squared for a useless learner
    margin: float

    def winners(self, residual_gram: Floats, rows: float, cheap: Sequence[int]) -> list[int]:
        """Entrants are added one at a time, for as long as one lowers the risk of the convex ensemble enough."""

        def risk(members: list[int]) -> float:
            gram = residual_gram[np.ix_(members, members)]
            weights = convex_weights(gram)
            return float(weights @ gram @ weights)

        waiting = [each for each in range(len(residual_gram)) if each not in cheap]
        chosen: list[int] = []
        while waiting and len(chosen) < self.places:
            before = risk([*cheap, *chosen])
            gains = np.array([before - risk([*cheap, *chosen, each]) for each in waiting])
            if gains.max() * rows <= self.least_gain * before + 1e-300:
                break
            chosen.append(waiting.pop(int(np.argmax(gains >= self.margin * gains.max()))))
        return chosen


class RacedEnsemble(Ensemble):
    """The ensembles of the default library. On large data, a final model is the average of its stage's inner fits."""

    @property
    def _n_choosing(self) -> Ints:
        return self.cells.n_enough

    @cached_property
    def _n_columns(self) -> int:
        design = self.context.design
        return max(int(design.numbers.shape[1] + design.codes.shape[1]), 1)

    def _thinned(self) -> Sample | None:
        """The entries that heats are fitted on, unless that is all of them."""
        size = max(np.clip(_HEAT_NUMBERS / self._n_columns, *HEAT_ENTRIES), _HEAT_SHARE * len(self.sample))
        if (share := min(size, _MOST_HEAT_ENTRIES) / len(self.sample)) >= 0.5:
            return None
        drawn = np.random.default_rng([self.context.seed, 3]).random(len(self.sample), dtype=np.float32)
        return self.sample.take(np.flatnonzero(drawn < share))

    def _rules(self, is_sampled: bool) -> Rules:
        """The larger the data, the fewer learners go on, and the more each must gain."""
        numbers = len(self.sample) * self._n_columns / (1 if self.plan.nested else 10)
        margin = _NEARLY_AS_GOOD_ON_A_SAMPLE if is_sampled else _NEARLY_AS_GOOD
        return Rules(int(np.clip(1.5e6 // numbers, 1, 8)), float(np.clip(numbers / 1e5, 1, 8)), margin)

    def _heats(self) -> Iterator[list[Order]]:
        """First the cheap learners' fits with the entrants' heats; then the scout's on all rows, where none has won."""
        if not self.plan.nested and len(self.sample) < FEWEST_ENTRIES_UNNESTED:
            yield from super()._heats()
            return
        heats, thinned = plan_heats(self.plan), self._thinned()
        rules, sets = self._rules(thinned is not None), list(dict.fromkeys(heat.training for heat in heats))
        # On all rows, the heats of a learner that shares work would be most of its work.
        costly = [name for name, each in self.library.items() if each.is_costly and (thinned or not each.shares_work)]
        trials: dict[str, dict[tuple[Parts, int], Array]] = {
            name: {} for name in costly if rules.places > 1 or name in MAINSTAYS
        }
        scored = [self._holdout(part, _MOST_SCORED_ENTRIES) for part in range(self.plan.n_parts)]

        def record(name: str, result: TaskResult) -> None:
            self._record(name, TaskResult(result.device, failure=result.failure))
            trials[name] |= {key: self.device.put(values) for key, values in result.predictions.items()}

        def losers(heat: Heat) -> dict[str, float]:
            names = [name for name in self.survivors if name in trials or name not in costly]
            cheap = [number for number, name in enumerate(names) if name not in costly]
            (places, sample), key, xp = scored[heat.part], (heat.training, heat.part), self.device.xp
            if not len(sample) or not cheap:
                return {}
            rows = [trials[n][key] if trials.get(n) else xp.take(self.predictions[n][key], places) for n in names]
            held = self._within_levels(sample, heat.training)
            stack = Stack.of([xp.stack(rows)], [held], self.device)
            risks = stack.risk(stack.predictions, self.meta)
            excess = dict(zip(names, (risks - risks[cheap].min()).tolist(), strict=True))
            won = [names[number] for number in rules.winners(stack.residual_gram(), held.weight.sum(), cheap)]
            return {name: excess.get(name, np.nan) for name in costly if name not in won}

        orders = [order for name in self.library if name not in costly for order in self._inner_orders(name)]
        for name in trials:
            if thinned is None:
                orders += self._recorded(name, [self._inner_fit(name, parts) for parts in sets])
                continue
            units = [sample.unit for _, sample in scored]
            fits = [
                FitRequest(TrainingSet(parts, True), tuple(heat.part for heat in heats if heat.training == parts))
                for parts in sets
            ]
            orders += [
                (job, partial(record, name)) for job in self._jobs(name, fits, TargetData(thinned, units, units))
            ]
        yield orders
        self.stopped = [losers(heat) for heat in heats]

        unwon = [number for number, lost in enumerate(self.stopped) if thinned and len(lost) == len(costly)]
        sets = list(dict.fromkeys(heats[number].training for number in unwon if SCOUT in self.survivors))
        yield self._recorded(SCOUT, [self._inner_fit(SCOUT, parts) for parts in sets])
        trials[SCOUT] = {}
        for number in unwon:
            self.stopped[number] = losers(heats[number])

    def _is_bagged(self, name: str) -> bool:
        """On the largest data it is not, since inner fits there predict only a sample of the cells."""
        # A model that is kept predicts many more rows, which one refit does faster than an average.
        is_large = len(self.sample) >= FEWEST_BAGGED_ENTRIES and not self.keeps_models
        return bool(self.library[name].is_averaged and self.plan.nested and is_large and self.scores_every_cell)

    def _inner_fit(self, name: str, parts: Parts) -> FitRequest:
        if not self._is_bagged(name):
            return super()._inner_fit(name, parts)
        held_out = {part for stage in self.plan.stages if parts in stage.inner.values() for part in stage.held_out}
        return FitRequest(
            TrainingSet(parts, is_bagged=True), tuple(sorted({*self.plan.inner_fits()[parts], *held_out}))
        )

    def _final(self, name: str, stage: Stage) -> list[Order]:
        if not self._is_bagged(name):
            return super()._final(name, stage)
        inner, predictions = list(stage.inner.values()), self.predictions[name]
        self.parameters[name][stage.final] = self.parameters[name][inner[0]]
        for part in stage.held_out:
            predictions[stage.final, part] = sum(predictions[parts, part] for parts in inner) / len(inner)
        return []
