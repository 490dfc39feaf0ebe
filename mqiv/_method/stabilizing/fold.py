"""One fold's steps in order: from the learners' predictions to the nuisances of any row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mqiv._method.bounds import PROBABILITIES, Bounds
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import FirstStage
from mqiv._method.stabilizing.groups import Codes, Flags, Groups
from mqiv._method.stabilizing.level_slopes import OwnEffects, OwnEffectsFitter, first_stage_spread
from mqiv._method.stabilizing.levels import Place, TrainingLevels, level_means
from mqiv._method.stabilizing.outcome_means import OutcomeMeans

Model = TypeVar("Model")

# Each prediction, with the nuisance whose pooled fit gives it and its arm there: Z for uptake, and 2A + Z for outcomes.
_SOURCES = {
    "pi": ("pi", 0),
    "p0": ("p0", 0),
    "p1": ("p1", 1),
    "untreated0": ("e0", 0),
    "untreated1": ("e1", 1),
    "treated0": ("e0", 2),
    "treated1": ("e1", 3),
    "e10": ("e10", 2),
    "e11": ("e11", 3),
}


@dataclass(frozen=True)
class Predictions:
    """What the learners predict for some cells or rows."""

    uptake: Columns  # pi, p0 and p1
    outcomes: list[Columns]  # the means in each (A, Z) cell, of the outcome and then of each placebo
    stratum: Codes | None = None  # the combination of levels of the fixed effects
    inner_fold: Codes | int = -1  # of training cells: the one that was left out to predict them

    @property
    def place(self) -> Place | None:
        return None if self.stratum is None else (self.stratum, self.inner_fold)

    def take(self, places: Codes) -> "Predictions":
        """The learners' predictions for some of the cells."""
        uptake, *outcomes = ({k: v[places] for k, v in each.items()} for each in (self.uptake, *self.outcomes))
        return Predictions(uptake, outcomes)

    @classmethod
    def of(
        cls,
        models: Sequence[Mapping[str, Model]],
        predict: Callable[[Model], Vector],
        known_pi: Vector | None,
        stratum: Codes | None,
    ) -> "Predictions":
        """`models` has for each outcome the model behind each nuisance, the first with those of uptake.

        `predict` gives a model's predictions, with a column for each arm.
        """
        found = []
        for by_nuisance in models:
            arms = {model: predict(model) for model in dict.fromkeys(by_nuisance.values())}
            sources = {name: source for name, source in _SOURCES.items() if source[0] in by_nuisance}
            found.append({name: arms[by_nuisance[fit]][:, arm] for name, (fit, arm) in sources.items()})
        uptake = {name: found[0].pop(name) for name in PROBABILITIES if name in found[0]}
        return cls(uptake if known_pi is None else uptake | {"pi": known_pi}, found, stratum)


@dataclass(frozen=True)
class Training:
    """A fold's training rows, gathered into cells that have the same out-of-fold predictions, or nearly so."""

    cells: Predictions
    groups: list[Groups]  # for each outcome
    is_held_out: Flags  # by cell; only with short stacking is any


@dataclass(frozen=True)
class _OutcomeRule:
    means: OutcomeMeans
    own_effects: OwnEffects | None = None
    level_means: Columns | None = None  # by stratum


@dataclass(frozen=True)
class FoldRule:
    """All of one fold's choices. It holds no rows."""

    first_stage: FirstStage
    outcomes: list[_OutcomeRule]
    first_stage_spread: float  # between levels, beyond what their rows show, over the mean first stage

    @classmethod
    def fit(cls, training: Training, levels: Codes | None, bounds: Bounds, knows_pi: bool) -> "FoldRule":
        """`levels` is strata by fixed effects, if there are any."""
        cells, train = training.cells, training.groups[0]
        where, absorbed, absorbed_in_treated = None, None, None
        if levels is not None and cells.stratum is not None:
            stratum, inner_fold = cells.stratum[train.cell], np.asarray(cells.inner_fold)[train.cell]
            where = TrainingLevels(levels, stratum, inner_fold, ~training.is_held_out[train.cell])
            absorbed, absorbed_in_treated = where.effects(train.weight), where.effects(train.weight * train.a)

        train = replace(train, absorbed=absorbed)
        first_stage, residuals = FirstStage.fit(cells.uptake, cells.place, train, where, bounds, knows_pi)
        uptake = first_stage.apply(cells.uptake, cells.place)
        # The levels' means must be those of the residuals that the held-out rows will have.
        as_held_out = first_stage.apply(cells.uptake, replace(cells, inner_fold=-1).place) if where else uptake

        outcomes = []
        for predicted, groups in zip(cells.outcomes, training.groups, strict=True):
            train = replace(groups, absorbed=absorbed)
            treated = groups.treated(absorbed_in_treated) if "e10" in predicted and "e11" in predicted else None
            means = OutcomeMeans.fit(predicted, uptake, residuals, train, treated)
            if where is None or cells.stratum is None:
                outcomes.append(_OutcomeRule(means))
                continue
            fitter = OwnEffectsFitter(where, cells.stratum, uptake, residuals, train, treated)
            own_effects = fitter.fit(means.apply(predicted, uptake))
            nuisances = own_effects.apply(means.apply(predicted, as_held_out), cells.stratum)
            outcomes.append(_OutcomeRule(means, own_effects, level_means(where, nuisances, train, treated is not None)))
        return cls(first_stage, outcomes, 0.0 if where is None else first_stage_spread(where, uptake, residuals))

    def apply(self, predicted: Predictions) -> tuple[list[Columns], dict[str, Flags]]:
        """Each outcome's nuisances, with the means of the levels still apart; and what was clipped or floored."""
        uptake, stratum = self.first_stage.apply(predicted.uptake, predicted.place), predicted.stratum
        found = []
        for rule, outcome in zip(self.outcomes, predicted.outcomes, strict=True):
            nuisances = rule.means.apply(outcome, uptake)
            if rule.own_effects and rule.level_means and stratum is not None:
                nuisances = rule.own_effects.apply(nuisances, stratum)
                nuisances |= {name: means[stratum] for name, means in rule.level_means.items()}
            found.append(nuisances)
        return found, uptake.flags
