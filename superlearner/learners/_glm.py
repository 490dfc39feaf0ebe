"""Penalised linear and logistic fits of many training sets at once, from Gram matrices that add over parts.

The passes over the data run on the device. The small systems are solved on the host, in batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Protocol

import numpy as np

from superlearner._data.design import Design
from superlearner._data.fixed_effects import FixedEffects
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints, Mask, Parts
from superlearner.learners._base import Model, Problem, TrainingSet
from superlearner.learners._basis import Basis, Terms
from superlearner.learners._levels import level_penalty

_MOST_CACHED_ELEMENTS = 1 << 23
_MOST_BATCH_ELEMENTS = 1 << 24
_MOST_ITERATIONS = 100
_LAST_RETUNING = 12
# What a sample needs, to give a good enough Hessian.
_ROWS_FOR_A_COLUMN, _ROWS_FOR_A_HESSIAN = 300, 30_000
_LARGEST_LOGIT = 30.0
# In rows: just enough to settle the intercept of an arm with none, which then follows from the others' by addition.
_ARM_RIDGE, _ARM_INTERACTION_RIDGE = 1e-9, 1e-6


@dataclass(frozen=True)
class Quadratic:
    """For each of a batch of training sets, the deviance βᵀHβ − 2cᵀβ + constant in the slopes β.

    A continuous target is standardised, so its constant is `n` and its noise variance is unknown.
    """

    H: Floats
    c: Floats
    n: Floats  # rows
    y_scale: Floats | None  # what a continuous target was divided by; None for a binary one


class Penalty(Protocol):
    """Minimises penalised deviances. It keeps each training set's penalty, by the set's number."""

    tolerance: float  # the gain in deviance below which a logistic fit stops

    def solve(self, quadratic: Quadratic, sets: Ints, retune: bool) -> Floats: ...

    def value(self, slopes: Floats, sets: Ints) -> Floats: ...

    def chosen(self, number: int) -> dict[str, Any]: ...


@dataclass(eq=False)
class LinearModel(Model):
    basis: Basis
    coefficients: Floats  # on the basis; a row for each arm, if arms were pooled
    binary: bool
    level_effects: list[tuple[int, Floats]] = field(default_factory=list)

    _is_thread_safe = True

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        links = cls.links(models, design, units, device)
        return [expit(link, device.xp) if model.binary else link for model, link in zip(models, links, strict=True)]

    @staticmethod
    def links(models: Sequence["LinearModel"], design: Design, units: Ints, device: Device) -> list[Array]:
        xp, basis = device.xp, models[0].basis
        n_arms = len(np.atleast_2d(models[0].coefficients))
        units, arms = np.divmod(units, n_arms)
        # A unit's arms usually come in a row, and share its row of the basis.
        is_new = np.diff(units, prepend=-1) != 0
        distinct = device.put(units[is_new])
        coefficients = device.put(np.vstack([model.coefficients for model in models]))
        blocks = [
            coefficients @ basis.matrix(design, distinct[rows], device).T
            for rows in basis.blocks(distinct.shape[0], device)
        ]
        places = device.put(arms.astype(np.intp) * distinct.shape[0] + np.cumsum(is_new) - 1)
        links = [
            xp.take(xp.concat([block[first + arm, :] for arm in range(n_arms) for block in blocks]), places)
            for first in range(0, len(models) * n_arms, n_arms)
        ]
        on_device = device.put(units) if any(model.level_effects for model in models) else None
        for number, model in enumerate(models):
            for column, effects in model.level_effects:
                codes = xp.take(design.codes_on(device)[:, column], on_device)
                links[number] = links[number] + xp.take(device.put(effects), codes)
        return links


def expit(link: Array, xp: Any) -> Array:
    return 1 / (1 + xp.exp(xp.minimum(xp.maximum(-link, -_LARGEST_LOGIT), _LARGEST_LOGIT)))


class _Passes:
    """Sums over the training rows, part by part and arm by arm."""

    def __init__(self, problem: Problem, terms: Terms, parts: Sequence[int]) -> None:
        self.problem, self.terms, self.basis, self.device = problem, terms, terms.basis, problem.device
        sample, put = problem.sample, problem.device.put
        self._entries, self._columns = {}, {}
        key = sample.part.astype(np.intp) * terms.n_arms + sample.arm
        for part, arm in product(parts, range(terms.n_arms)):
            if len(entries := np.flatnonzero(key == part * terms.n_arms + arm)):
                units = sample.unit[entries] >> sample.n_factors
                self._entries[part, arm] = entries
                self._columns[part, arm] = put(units), put(sample.weight[entries]), put(sample.y[entries])
        self._kept: dict[tuple[int, int], list[tuple[Array, Array, Array]]] = {}
        if len(sample) * self.basis.width <= _MOST_CACHED_ELEMENTS:
            self._kept = {piece: list(self._blocks(piece)) for piece in self._columns}

    def _blocks(self, piece: tuple[int, int]) -> Iterator[tuple[Array, Array, Array]]:
        if piece in self._kept:
            yield from self._kept[piece]
            return
        units, weight, y = self._columns[piece]
        for rows in self.basis.blocks(units.shape[0], self.device):
            self.problem.check_stop()
            yield self.basis.matrix(self.problem.design, units[rows], self.device), weight[rows], y[rows]

    def _gram(self, matrix: Array, weight: Array) -> Array:
        scaled = matrix * self.device.xp.sqrt(weight)[:, None]
        return scaled.T @ scaled

    def least_squares(self, parts: Sequence[int]) -> dict[int, list[Floats]]:
        """For each part, XᵀWX and XᵀW(y − ȳ), about its own mean."""
        terms, means = self.terms, self.problem.sample.part_moments[1]

        def sums(piece: tuple[int, int]) -> tuple[Floats, Floats]:
            gram, moment = 0.0, 0.0
            for matrix, weight, y in self._blocks(piece):
                gram = gram + self._gram(matrix, weight)
                moment = moment + (weight * (y - float(means[piece[0]]))) @ matrix
            return self.device.get(gram), self.device.get(moment)

        totals = {part: [np.zeros((len(terms.column),) * 2), np.zeros(len(terms.column))] for part in parts}
        for (part, arm), (gram, moment) in zip(self._columns, self.problem.spread(sums, self._columns), strict=True):
            totals[part][0] += terms.joint_gram(gram, arm)
            totals[part][1] += terms.joint(moment, arm)
        return totals

    def between_levels(self, effects: FixedEffects) -> Floats:
        """The part of XᵀWX that fixed effects explain."""
        totals: Any = 0.0
        for piece, entries in self._entries.items():
            for rows, (matrix, _, _) in zip(
                self.basis.blocks(len(entries), self.device), self._blocks(piece), strict=True
            ):
                totals += effects._totals(self.terms.joint(self.device.get(matrix), piece[1]), entries[rows])
        return np.asarray(totals.T @ effects._solve(totals))

    def logistic(
        self, beta: Floats, member: Mask, wants_hessian: Mask, stride: int
    ) -> tuple[Floats, Floats, dict[int, Floats]]:
        """Each set's deviance and score at its row of `beta`; and the Hessians asked for, from every `stride`th row."""
        xp, get, terms = self.device.xp, self.device.get, self.terms
        by_arm = [terms.of_arm(beta, arm) for arm in range(terms.n_arms)]

        def sums(piece: tuple[int, int]) -> tuple[Floats, Floats, dict[int, Floats]]:
            sets = np.flatnonzero(member[:, piece[0]])
            coefficients, deviance, score = self.device.put(by_arm[piece[1]][sets]), 0.0, 0.0
            curvatures: dict[int, Any] = dict.fromkeys(np.flatnonzero(wants_hessian[sets]).tolist(), 0.0)
            for matrix, weight, y in self._blocks(piece):
                link = coefficients @ matrix.T
                size = xp.abs(link)
                tail = xp.exp(-size)
                p = xp.where(link > 0, 1.0, tail) / (1 + tail)
                deviance = deviance + (size + link * (1 - 2 * y) + 2 * xp.log1p(tail)) @ weight
                score = score + ((y - p) * weight) @ matrix
                for row in curvatures:
                    slope = tail[row, ::stride] / (1 + tail[row, ::stride]) ** 2
                    curvatures[row] = curvatures[row] + self._gram(matrix[::stride, :], weight[::stride] * slope)
            return get(deviance), get(score), {sets[row]: stride * get(each) for row, each in curvatures.items()}

        deviance, score = np.zeros(len(beta)), np.zeros(beta.shape)
        curvatures: dict[tuple[int, int], Any] = {}
        for (part, arm), found in zip(self._columns, self.problem.spread(sums, self._columns), strict=True):
            deviance[member[:, part]] += found[0]
            score[member[:, part]] += terms.joint(found[1], arm)
            for number, curvature in found[2].items():
                curvatures[number, arm] = curvatures.get((number, arm), 0.0) + curvature
        hessians: dict[int, Any] = {}
        for (number, arm), curvature in curvatures.items():
            hessians[number] = hessians.get(number, 0.0) + terms.joint_gram(curvature, arm)
        return deviance, score, hessians


def _minimise(
    penalty: Penalty, H: Floats, c: Floats, n: Floats, y_scale: Floats | None, sets: Ints, retune: bool, n_arms: int
) -> Floats:
    """Coefficients, the arms' intercepts first. Those are not penalised, so they are solved out."""
    free, rest = slice(n_arms), slice(n_arms, None)
    ridge = [(0, _ARM_RIDGE, _ARM_INTERACTION_RIDGE)[min(arm.bit_count(), 2)] for arm in range(n_arms)]
    inverse: Any = np.linalg.inv(H[:, free, free] + np.diag(ridge))
    means, intercepts = inverse @ H[:, free, rest], _apply(inverse, c[:, free])
    if not means.size:
        return intercepts
    centred, pull = H[:, rest, rest] - H[:, rest, free] @ means, c[:, rest] - _apply(H[:, rest, free], intercepts)
    left = np.ones(len(n))
    if y_scale is not None:  # the target is standardised again, within the arms
        left = np.sqrt(np.maximum(1 - (intercepts * c[:, free]).sum(axis=1) / n, 1e-14))
        y_scale = y_scale * left
    slopes = left[:, None] * penalty.solve(Quadratic(centred, pull / left[:, None], n, y_scale), sets, retune)
    return np.hstack([intercepts - _apply(means, slopes), slopes])


def _apply(H: Floats, beta: Floats) -> Floats:
    return (H @ beta[:, :, None])[:, :, 0]


def _logistic(
    passes: _Passes, penalty: Penalty, member: Mask, sets: Ints, gram: Floats, score: Floats, mean: Floats
) -> Floats:
    """Damped Newton steps. The scaled Gram matrix stands in for the Hessian for as long as the steps shrink fast."""
    n, H = gram[:, 0, 0].copy(), gram * (mean * (1 - mean))[:, None, None]
    beta, n_arms = np.zeros(score.shape), passes.terms.n_arms
    beta[:, 0] = np.log(mean / (1 - mean))
    deviance = -2 * n * (mean * np.log(mean) + (1 - mean) * np.log1p(-mean))
    length, last_gain, active = np.ones(len(n)), H[:, 0, 0] * 3, np.arange(len(n))
    is_rough = penalty.tolerance >= 1e-2
    enough = max(_ROWS_FOR_A_COLUMN * len(passes.terms.column), _ROWS_FOR_A_HESSIAN)
    stride = max(1, len(passes.problem.sample) // enough) if is_rough else 1
    for iteration in range(_MOST_ITERATIONS):
        target = _apply(H[active], beta[active]) + score[active]
        step, gain = np.zeros(beta.shape), np.zeros(len(n))
        retune = iteration <= _LAST_RETUNING
        step[active] = (
            _minimise(penalty, H[active], target, n[active], None, sets[active], retune, n_arms) - beta[active]
        )
        gain[active] = (step[active] * _apply(H[active], step[active])).sum(axis=1)
        settled = gain < penalty.tolerance
        beta[settled] += step[settled]
        active = np.flatnonzero(~settled & (length > 1e-6))
        if not len(active):
            break
        trial = beta + length[:, None] * step
        wants_hessian = ~settled & (gain > 0.1 * last_gain)
        new_deviance, new_score, hessians = passes.logistic(trial, member, wants_hessian, stride)
        before = deviance[active] + penalty.value(beta[active, n_arms:], sets[active])
        improved = (
            new_deviance[active] + penalty.value(trial[active, n_arms:], sets[active]) <= before + 1e-11 * n[active]
        )
        better = active[improved]
        beta[better], deviance[better], score[better] = trial[better], new_deviance[better], new_score[better]
        for number in hessians.keys() & set(better):
            # A sample may miss a rare column, for which some of the last Hessian then stands in.
            kept = 0.0 if stride == 1 else 0.1
            H[number] = kept * H[number] + (1 - kept) * hessians[number] + 1e-12 * gram[number]
        length[active] = np.where(improved, np.minimum(1, 2 * length[active]), length[active] / 4)
        last_gain[active] = np.where(improved, gain[active], 0)
    return beta


def fit_glm(
    problem: Problem, terms: Terms, penalty: Penalty, sets: Sequence[TrainingSet], absorbed: FixedEffects | None = None
) -> list[LinearModel]:
    """A model for each training set. `absorbed` holds the fixed effects of a single set, already taken from y."""
    sample, n_arms = problem.sample, terms.n_arms
    parts = sorted({part for training in sets for part in training.parts})
    passes = _Passes(problem, terms, parts)
    by_part = passes.least_squares(parts)
    part_means = sample.part_moments[1]
    models = []
    batch_size = max(1, _MOST_BATCH_ELEMENTS // len(terms.column) ** 2)
    for numbers in np.split(np.arange(len(sets)), range(batch_size, len(sets), batch_size)):
        batch = [sets[number].parts for number in numbers]
        moments = [sample.moments(each) for each in batch]
        mean, scale = np.array([(each.mean, each.scale) for each in moments]).T
        gram = np.array([sum(by_part[part][0] for part in each) for each in batch])
        moment = np.array(
            [
                sum(by_part[part][1] + (part_means[part] - centre) * by_part[part][0][0] for part in each)
                for each, centre in zip(batch, mean, strict=True)
            ]
        )
        if sample.binary:
            member = np.array([[part in each for part in range(sample.n_parts)] for each in batch])
            beta = _logistic(passes, penalty, member, numbers, gram, moment, mean)
        else:
            n = gram[:, 0, 0].copy()
            if absorbed is not None:
                gram -= passes.between_levels(absorbed)
                gram[:, 0, 0] = n  # the levels have taken the intercept, which is thus held at 0
                left = np.maximum(n - np.count_nonzero(absorbed._mass), 1)
                n, scale = left, scale * np.sqrt(n / left)
            beta = scale[:, None] * _minimise(penalty, gram, moment / scale[:, None], n, scale, numbers, True, n_arms)
            beta[:, 0] += mean
        by_arm = np.stack([terms.of_arm(beta, arm) for arm in range(n_arms)], axis=1)
        for number, training, coefficients in zip(numbers, batch, by_arm, strict=True):
            model = LinearModel(terms.basis, coefficients, sample.binary, parameters=penalty.chosen(number))
            _add_level_effects(model, problem, training)
            models.append(model)
    return models


def _add_level_effects(model: LinearModel, problem: Problem, parts: Parts) -> None:
    """Wide categories would blow up the Gram matrix, so their levels get shrunken effects on the residuals."""
    if not model.basis.wide:
        return
    sample = problem.sample.within(parts)
    link = problem.device.get(model.links([model], problem.design, sample.unit, problem.device)[0])
    for column, n_levels in model.basis.wide:
        codes = problem.design.codes[sample.unit >> sample.n_factors, column]
        fitted = expit(link, np) if sample.binary else link
        total = np.bincount(codes, sample.weight * (sample.y - fitted), n_levels + 1).astype(float)
        curvature = sample.weight * fitted * (1 - fitted) if sample.binary else sample.weight
        information = np.bincount(codes, curvature, n_levels + 1).astype(float)
        variance = None if sample.binary else sample.squared_error(fitted)
        effects = total / (information + level_penalty(total, information, variance))
        if sample.binary:
            effects = np.clip(effects, -3, 3)  # one Newton step overshoots where events are rare
        model.level_effects.append((column, effects))
        link = link + effects[codes]
