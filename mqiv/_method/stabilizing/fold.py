"""One fold's steps in order: from the learners' predictions to the nuisances of any row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mqiv._method.bounds import PROBABILITIES, Bounds
from mqiv._method.fit import Adjustments
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.first_stage import FirstStage, Uptake, UptakeResiduals
from mqiv._method.stabilizing.groups import Codes, Flags, Groups
from mqiv._method.stabilizing.level_slopes import OwnEffects, OwnEffectsFitter
from mqiv._method.stabilizing.levels import LevelUptake, TrainingLevels, level_means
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
    inner_fold: Codes  # by cell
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
    level_uptake: LevelUptake | None
    outcomes: list[_OutcomeRule]

    @classmethod
    def fit(cls, training: Training, levels: Codes | None, bounds: Bounds, knows_pi: bool) -> "FoldRule":
        """`levels` is strata by fixed effects, if there are any."""
        cells, train = training.cells, training.groups[0]
        where, absorbed, absorbed_in_treated = None, None, None
        if levels is not None and cells.stratum is not None:
            stratum, inner_fold = cells.stratum[train.cell], training.inner_fold[train.cell]
            where = TrainingLevels(levels, stratum, inner_fold, ~training.is_held_out[train.cell])
            absorbed, absorbed_in_treated = where.effects(train.weight), where.effects(train.weight * train.a)

        residuals = UptakeResiduals.of(cells.uptake, replace(train, absorbed=absorbed), bounds)
        first_stage = FirstStage.fit(cells.uptake, residuals, bounds)
        uptake = first_stage.apply(cells.uptake)
        level_uptake = None if where is None else LevelUptake.fit(where, uptake, residuals, bounds, knows_pi)
        probabilities, _ = _probabilities(uptake, level_uptake, cells.stratum)

        outcomes = []
        for predicted, groups in zip(cells.outcomes, training.groups, strict=True):
            train = replace(groups, absorbed=absorbed)
            treated = groups.treated(absorbed_in_treated) if "e10" in predicted and "e11" in predicted else None
            means = OutcomeMeans.fit(predicted, uptake, residuals, train, treated)
            if where is None or cells.stratum is None:
                outcomes.append(_OutcomeRule(means))
                continue
            nuisances = probabilities | means.apply(predicted, uptake, probabilities["p0"], probabilities["p1"])
            own_effects = OwnEffectsFitter(where, cells.stratum, uptake, residuals, train, treated).fit(nuisances)
            nuisances = own_effects.apply(nuisances, cells.stratum)
            outcomes.append(_OutcomeRule(means, own_effects, level_means(where, nuisances, train, treated is not None)))
        return cls(first_stage, level_uptake, outcomes)

    def apply(self, predicted: Predictions) -> tuple[list[Columns], dict[str, Flags]]:
        """Each outcome's nuisances, with the means of the levels still apart; and what was clipped or floored."""
        uptake, stratum = self.first_stage.apply(predicted.uptake), predicted.stratum
        probabilities, flags = _probabilities(uptake, self.level_uptake, stratum)
        found = []
        for rule, outcome in zip(self.outcomes, predicted.outcomes, strict=True):
            nuisances = probabilities | rule.means.apply(outcome, uptake, probabilities["p0"], probabilities["p1"])
            if rule.own_effects and rule.level_means and stratum is not None:
                nuisances = rule.own_effects.apply(nuisances, stratum)
                nuisances |= {name: means[stratum] for name, means in rule.level_means.items()}
            found.append(nuisances)
        return found, flags


def _probabilities(
    uptake: Uptake, levels: LevelUptake | None, stratum: Codes | None
) -> tuple[Columns, dict[str, Flags]]:
    if levels is None or stratum is None:
        return {"pi": uptake.pi, "p0": uptake.p0, "p1": uptake.p1}, uptake.flags
    probabilities, floored = levels.apply(uptake, stratum)
    return probabilities, uptake.flags | {"floored": uptake.flags["floored"] | floored}


def adjustments(rules: Sequence[FoldRule], n_flagged: Mapping[str, int], n_draws: int = 1) -> Adjustments:
    """What the folds' rules did, on average. The rules and the counts of flagged rows are those of all draws."""
    flags = ("floored", *(f"clipped {name}" for name in PROBABILITIES))
    counts = {name: int(np.ceil(n_flagged[name] / n_draws)) for name in flags}
    kept = [{"first_stage": rule.first_stage.shrinking.kept, **rule.outcomes[0].means.kept} for rule in rules]
    own_effects = [rule.outcomes[0].own_effects for rule in rules]
    return Adjustments(
        clipped={name: counts[f"clipped {name}"] for name in PROBABILITIES},
        floored=counts["floored"],
        floor=float(np.mean([rule.first_stage.floor for rule in rules])),
        variation_kept={name: float(np.mean([each[name] for each in kept])) for name in kept[0]},
        draws_of_folds=n_draws,
        level_spread=float(np.mean([rule.level_uptake.unexplained if rule.level_uptake else 0 for rule in rules])),
        effect_unmeasured=float(np.mean([each.unmeasured if each else 0 for each in own_effects])),
    )
