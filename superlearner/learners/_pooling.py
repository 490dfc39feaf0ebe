"""Fitting the arms of a target together, so that they share what is common and keep what differs.

The arms are the combinations of a few 0/1 factors, and a pooled unit is a unit in one arm: the arm is in its lowest
bits. Linear learners fit shared terms and shrunken differences. Trees take the factors as columns, and boosting may
start from the pilot, an additive model that also holds the fixed effects. Any other learner gets X as it is, twice
over: on all rows with an offset for each arm, and on each arm alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.fixed_effects import FixedEffects
from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints, Mask, Parts
from superlearner.learners._base import Constant, Learner, Mean, Model, Problem, TrainingSet, fit_sets, predict_together
from superlearner.learners._basis import Basis, deviating_columns
from superlearner.learners._boosting import XGBoost
from superlearner.learners._forest import RandomForest
from superlearner.learners._gam import GAM, fit_additive
from superlearner.learners._glm import LinearModel, expit
from superlearner.learners._kernel import Kernel
from superlearner.learners._lightgbm import LightGBM
from superlearner.learners._linear import ElasticNet, Linear
from superlearner.learners._poisson import Poisson
from superlearner.learners._tuning import Tuned

BY_ARM = " (by arm)"
# An arm with less weight than this is not fitted alone.
_FEWEST_ROWS_ALONE = 100
_AVERAGED_UNITS = 2000
_INHERITED = ("name", "shares_work", "uses_device", "needs_rows", "needs_frame", "relative_cost", "is_averaged")


@dataclass(eq=False)
class PilotModel(Model):
    additive: LinearModel
    # For every level, if the design has fixed effects: its effect, and what the training rows leave open of it.
    effects: Floats | None = None
    undetermined: Floats | None = None

    def levels(self, design: Design, sample: Sample) -> tuple[Floats, Mask]:
        """Each entry's sum of fixed effects, and whether the training rows determine it."""
        if design.fixed is None or self.effects is None or self.undetermined is None:
            return np.zeros(len(sample)), np.ones(len(sample), dtype=bool)
        codes = design.fixed[sample.unit >> sample.n_factors]
        return self.effects[codes].sum(axis=1), np.abs(self.undetermined[codes].sum(axis=1)) < 1e-5


@dataclass(frozen=True)
class Pilot(Learner):
    """The pooled additive model. With fixed effects, a continuous target is fitted within their levels."""

    name = "pilot"
    shares_work = uses_device = True

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
        if problem.design.fixed is None or problem.sample.binary:
            return [PilotModel(model) for model in fit_additive(problem, sets)]
        return [self._within_levels(problem, problem.design.fixed, training) for training in sets]

    def _within_levels(self, problem: Problem, fixed: Ints, training: TrainingSet) -> Model:
        design, device, sample = problem.design, problem.device, problem.sample.within(training.parts)
        codes = fixed[sample.unit >> sample.n_factors]
        absorbed = FixedEffects(codes, sample.weight)
        # Centred, or rounding far from 0 would leave a trace of the levels for a column that they absorb to magnify.
        centred = sample.y - np.average(sample.y, weights=sample.weight)
        within = replace(sample, y=centred - absorbed.fitted(centred))
        if within.moments().is_constant:
            model = LinearModel(Basis.of(design), np.zeros((1 << sample.n_factors, Basis.of(design).width)), False)
        else:
            (model,) = fit_additive(replace(problem, sample=within), [training], absorbed=absorbed)
        fitted = device.get(model.predict(design, sample.unit, device))
        # The levels take the whole intercept, so that adding anything to them changes no prediction.
        centre = np.average(fitted, weights=sample.weight)
        model.coefficients[:, 0] -= centre
        effects, undetermined = np.zeros(fixed.max() + 1), 1 + np.random.default_rng(1).random(fixed.max() + 1)
        effects[codes] = absorbed._solve(absorbed._totals((sample.y - fitted + centre)[:, None]))[absorbed._levels, 0]
        undetermined[codes] = absorbed._undetermined()[absorbed._levels]
        return PilotModel(model, effects, undetermined)


@dataclass(eq=False)
class _ByArm(Model):
    """A model for each arm; one may serve several."""

    models: list[Model]

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        if len(values := [each.value for each in self.models if isinstance(each, Constant)]) == len(self.models):
            return device.put(np.array(values)[units % len(values)])
        kinds = list(dict.fromkeys(self.models))
        kind = np.array([kinds.index(model) for model in self.models])[units % len(self.models)]
        pieces = [predict_together([each], design, units[kind == n], device)[0] for n, each in enumerate(kinds)]
        return device.xp.take(device.xp.concat(pieces), device.put(np.argsort(np.argsort(kind, kind="stable"))))


@dataclass(eq=False)
class _Offset(Model):
    """A model that knows nothing of arms, moved by an offset for each: on the logit scale, for a probability."""

    model: Model
    offsets: Floats
    shares: Floats | None  # of the arms, over which the model's probability is the average

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        units, arms = np.divmod(units, len(self.offsets))
        distinct, position = np.unique(units, return_inverse=True)
        values = device.get(self.model.predict(design, distinct, device))
        if self.shares is None:
            return device.put(values[position] + self.offsets[arms])
        low, high = np.full(len(values), -60.0), np.full(len(values), 60.0)
        for _ in range(45):
            middle = (low + high) / 2
            is_short = expit(middle[:, None] + self.offsets, np) @ self.shares < values
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return device.put(
            np.where(np.isfinite(values[position]), expit(low[position] + self.offsets[arms], np), np.nan)
        )


@dataclass(frozen=True)
class Pooled(Learner):
    """A learner of the library, on pooled units. `method` is how; `pooled_library` chooses it."""

    learner: Learner
    method: str  # "mean", "native", "boosted", "offset" or "alone"

    def __post_init__(self) -> None:
        for inherited in _INHERITED:
            object.__setattr__(self, inherited, getattr(self.learner, inherited))
        is_additive = self.method == "native" and self.learner == GAM()
        uses_pilot = self.learner.uses_pilot or is_additive or self.method not in ("mean", "native")
        object.__setattr__(self, "uses_pilot", uses_pilot)

    def library_versions(self) -> list[str]:
        return self.learner.library_versions()

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
        if problem.design.fixed is None or problem.sample.binary:
            models = self._fit(problem, sets)
            return [
                _exact_where_constant(model, problem.sample, each) for model, each in zip(models, sets, strict=True)
            ]
        models = []
        for training in sets:
            within = replace(
                problem.sample, y=problem.sample.y - training.pilot.levels(problem.design, problem.sample)[0]
            )
            models += self._fit(replace(problem, sample=within), [training])
        return models

    def _fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
        if self.method == "mean" or problem.design.is_featureless:
            return _arm_means(problem.sample, sets)
        if self.method == "native":
            return fit_sets(self.learner, problem, sets)
        if self.method == "boosted":
            return [fit_sets(self.learner, replace(problem, start=each.pilot.additive), [each])[0] for each in sets]
        return [(self._offset if self.method == "offset" else self._alone)(problem, training) for training in sets]

    def _plain_fit(self, problem: Problem, sample: Sample, training: TrainingSet) -> Model:
        plain = replace(sample, unit=sample.unit >> sample.n_factors, n_factors=0)
        return fit_sets(self.learner, replace(problem, sample=plain), [replace(training, pilot=None)])[0]

    def _offset(self, problem: Problem, training: TrainingSet) -> Model:
        sample, start = problem.sample.within(training.parts), training.pilot.additive
        arms = np.arange(1 << sample.n_factors)
        shares = np.bincount(sample.arm, sample.weight, len(arms)) / sample.weight.sum()
        typical = problem.rng(training.parts).choice(sample.unit - sample.arm, _AVERAGED_UNITS)
        (links,) = start.links([start], problem.design, (typical[:, None] + arms).ravel(), problem.device)
        offsets = problem.device.get(links).reshape(-1, len(arms)).mean(axis=0)
        offsets -= shares @ offsets
        rest = sample if sample.binary else replace(sample, y=sample.y - offsets[sample.arm])
        model = self._plain_fit(problem, rest, training)
        return _Offset(model, offsets, shares if sample.binary else None, parameters=model.parameters)

    def _alone(self, problem: Problem, training: TrainingSet) -> Model:
        sample = problem.sample.within(training.parts)
        arms = [sample.take(sample.arm == arm) for arm in range(1 << sample.n_factors)]
        weights = np.array([each.weight.sum() for each in arms])
        pooled: Any = self._offset(problem, training) if weights.min() < _FEWEST_ROWS_ALONE else None
        unhinted = replace(training, hints=())
        return _ByArm(
            [
                _Offset(self._plain_fit(problem, each, unhinted), np.zeros(len(arms)), None) if is_large else pooled
                for each, is_large in zip(arms, weights >= _FEWEST_ROWS_ALONE, strict=True)
            ]
        )


def _arm_means(sample: Sample, sets: Sequence[TrainingSet]) -> list[Model]:
    arms = [sample.take(sample.arm == arm) for arm in range(1 << sample.n_factors)]

    def means(parts: Parts) -> Model:
        moments = [each.moments(parts) for each in arms]
        return _ByArm([Constant(each.mean if each.weight else sample.moments(parts).mean) for each in moments])

    return [means(training.parts) for training in sets]


def _exact_where_constant(model: Model, whole: Sample, training: TrainingSet) -> Model:
    """An arm in which the target never varies has nothing to borrow."""
    if not whole.n_factors:
        return model
    chosen, arm = whole.in_parts(training.parts), whole.arm
    models = []
    for number in range(1 << whole.n_factors):
        entries = np.flatnonzero(chosen & (arm == number))
        y = whole.y[entries]
        is_constant = len(y) and not np.ptp(y) and (whole.scatter is None or not whole.scatter[entries].any())
        models.append(Constant(float(y[0])) if is_constant else model)
    return model if all(each is model for each in models) else _ByArm(models, parameters=model.parameters)


def pooled_library(library: dict[str, Learner], design: Design, n_factors: int) -> dict[str, Learner]:
    """The candidates of a pooled fit. A learner that cannot tell the arms apart gets a second, named with `BY_ARM`."""
    candidates: dict[str, Learner] = {}
    has_additive = any(type(getattr(each, "learner", each)) in (Linear, ElasticNet, GAM) for each in library.values())
    for name, learner in library.items():
        # A subclass may fit in a way of its own, so only the built-in classes themselves count.
        inner: Any = learner.learner if isinstance(learner, Tuned) else learner
        kind = type(inner)
        is_linear = kind in (Linear, ElasticNet, GAM)
        if kind is Mean:
            method = "mean"
        elif kind in (XGBoost, LightGBM):
            # Beside a learner that fits the additive part, trees that start from nothing add the most.
            starts = not has_additive if inner.from_additive is None else inner.from_additive
            method = "boosted" if starts else "native"
        else:
            method = "native" if is_linear or kind in (RandomForest, Kernel, Poisson) or not n_factors else "offset"
        candidates[name] = Pooled(learner, method)
        is_exact = kind is Linear or getattr(inner, "alpha", None) is not None
        is_too_wide = (
            is_linear and n_factors and not deviating_columns(Basis.of(design, exact=is_exact), 1 << n_factors)
        )
        if (method == "offset" or is_too_wide) and not design.is_featureless:
            candidates[name + BY_ARM] = Pooled(learner, "alone")
    return candidates


def needs_pilot(candidates: dict[str, Learner], design: Design, binary: bool) -> bool:
    if design.fixed is not None and not binary:
        return True
    return any(each.uses_pilot for each in candidates.values()) and not design.is_featureless
