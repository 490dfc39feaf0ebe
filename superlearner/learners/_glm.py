"""Penalised linear and logistic fits of many training sets at once, from Gram matrices that add over parts.

The passes over the data run on the device. The small systems are solved on the host, in batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints, Mask, Parts
from superlearner.learners._base import Model, Problem, TrainingSet
from superlearner.learners._basis import Basis
from superlearner.learners._levels import level_penalty

_MOST_CACHED_ELEMENTS = 1 << 23
_MOST_BATCH_ELEMENTS = 1 << 24
_MOST_ITERATIONS = 100
_LAST_RETUNING = 12
_LARGEST_LOGIT = 30.0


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
    coefficients: Floats
    binary: bool
    level_effects: list[tuple[int, Floats]] = field(default_factory=list)

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        links = cls.links(models, design, units, device)
        return [_expit(link, device.xp) if model.binary else link for model, link in zip(models, links, strict=True)]

    @staticmethod
    def links(models: Sequence["LinearModel"], design: Design, units: Ints, device: Device) -> list[Array]:
        xp, basis, on_device = device.xp, models[0].basis, device.put(units)
        coefficients = device.put(np.array([model.coefficients for model in models]))
        blocks = [
            coefficients @ basis.matrix(design, on_device[rows], device).T for rows in basis.blocks(len(units), device)
        ]
        links = [xp.concat([block[number, :] for block in blocks]) for number in range(len(models))]
        for number, model in enumerate(models):
            for column, effects in model.level_effects:
                codes = xp.take(design.codes_on(device)[:, column], on_device)
                links[number] = links[number] + xp.take(device.put(effects), codes)
        return links


def _expit(link: Array, xp: Any) -> Array:
    return 1 / (1 + xp.exp(xp.minimum(xp.maximum(-link, -_LARGEST_LOGIT), _LARGEST_LOGIT)))


class _Passes:
    """Sums over the training rows, part by part."""

    def __init__(self, problem: Problem, basis: Basis, parts: Sequence[int]) -> None:
        self.problem, self.basis, self.device = problem, basis, problem.device
        sample, put = problem.sample, problem.device.put
        self._columns = {}
        for part in parts:
            entries = np.flatnonzero(sample.part == part)
            self._columns[part] = put(sample.unit[entries]), put(sample.weight[entries]), put(sample.y[entries])
        self._kept: dict[int, list[tuple[Array, Array, Array]]] = {}
        if sample.binary and len(sample) * basis.width <= _MOST_CACHED_ELEMENTS:
            self._kept = {part: list(self._blocks(part)) for part in parts}

    def _blocks(self, part: int) -> Iterator[tuple[Array, Array, Array]]:
        if part in self._kept:
            yield from self._kept[part]
            return
        units, weight, y = self._columns[part]
        for rows in self.basis.blocks(units.shape[0], self.device):
            self.problem.check_stop()
            yield self.basis.matrix(self.problem.design, units[rows], self.device), weight[rows], y[rows]

    def _gram(self, matrix: Array, weight: Array) -> Array:
        scaled = matrix * self.device.xp.sqrt(weight)[:, None]
        return scaled.T @ scaled

    def least_squares(self, part: int) -> tuple[Floats, Floats]:
        """XᵀWX and XᵀW(y − ȳ), about the part's own mean."""
        width, mean = self.basis.width, float(self.problem.sample.part_moments[1][part])
        gram, moment = self.device.put(np.zeros((width, width))), self.device.put(np.zeros(width))
        for matrix, weight, y in self._blocks(part):
            gram += self._gram(matrix, weight)
            moment += (weight * (y - mean)) @ matrix
        return self.device.get(gram), self.device.get(moment)

    def logistic(self, beta: Floats, member: Mask, wants_hessian: Mask) -> tuple[Floats, Floats, dict[int, Floats]]:
        """Each set's deviance and score at its row of `beta`, and the Hessians asked for."""
        xp, get = self.device.xp, self.device.get
        deviance, score = np.zeros(len(beta)), np.zeros(beta.shape)
        hessians: dict[int, Array] = {}
        for part in self._columns:
            sets = np.flatnonzero(member[:, part])
            coefficients, part_deviance, part_score = self.device.put(beta[sets]), 0.0, 0.0
            for matrix, weight, y in self._blocks(part):
                link = coefficients @ matrix.T
                size = xp.abs(link)
                tail = xp.exp(-size)
                p = xp.where(link > 0, 1.0, tail) / (1 + tail)
                part_deviance = part_deviance + (size + link * (1 - 2 * y) + 2 * xp.log1p(tail)) @ weight
                part_score = part_score + ((y - p) * weight) @ matrix
                for row in np.flatnonzero(wants_hessian[sets]).tolist():
                    curvature = self._gram(matrix, weight * tail[row, :] / (1 + tail[row, :]) ** 2)
                    hessians[sets[row]] = hessians.get(sets[row], 0.0) + curvature
            if self._columns[part][0].shape[0]:
                deviance[sets] += get(part_deviance)
                score[sets] += get(part_score)
        return deviance, score, {number: get(hessian) for number, hessian in hessians.items()}


def _minimise(
    penalty: Penalty, H: Floats, c: Floats, n: Floats, y_scale: Floats | None, sets: Ints, retune: bool
) -> Floats:
    """Coefficients, intercept first. The intercept is not penalised, so it is solved out."""
    means = H[:, 0, 1:] / H[:, :1, 0]
    centred = H[:, 1:, 1:] - H[:, 1:, :1] * means[:, None, :]
    slopes = means
    if means.size:
        slopes = penalty.solve(Quadratic(centred, c[:, 1:] - c[:, :1] * means, n, y_scale), sets, retune)
    return np.column_stack([c[:, 0] / H[:, 0, 0] - (means * slopes).sum(axis=1), slopes])


def _apply(H: Floats, beta: Floats) -> Floats:
    return (H @ beta[:, :, None])[:, :, 0]


def _logistic(
    passes: _Passes, penalty: Penalty, member: Mask, sets: Ints, gram: Floats, score: Floats, mean: Floats
) -> Floats:
    """Damped Newton steps. The scaled Gram matrix stands in for the Hessian for as long as the steps shrink fast."""
    n, H = gram[:, 0, 0].copy(), gram * (mean * (1 - mean))[:, None, None]
    beta = np.zeros(score.shape)
    beta[:, 0] = np.log(mean / (1 - mean))
    deviance = -2 * n * (mean * np.log(mean) + (1 - mean) * np.log1p(-mean))
    length, last_gain, active = np.ones(len(n)), H[:, 0, 0] * 3, np.arange(len(n))
    for iteration in range(_MOST_ITERATIONS):
        target = _apply(H[active], beta[active]) + score[active]
        step, gain = np.zeros(beta.shape), np.zeros(len(n))
        step[active] = (
            _minimise(penalty, H[active], target, n[active], None, sets[active], iteration <= _LAST_RETUNING)
            - beta[active]
        )
        gain[active] = (step[active] * _apply(H[active], step[active])).sum(axis=1)
        settled = gain < penalty.tolerance
        beta[settled] += step[settled]
        active = np.flatnonzero(~settled & (length > 1e-6))
        if not len(active):
            break
        trial = beta + length[:, None] * step
        new_deviance, new_score, hessians = passes.logistic(trial, member, ~settled & (gain > 0.1 * last_gain))
        before = deviance[active] + penalty.value(beta[active, 1:], sets[active])
        improved = new_deviance[active] + penalty.value(trial[active, 1:], sets[active]) <= before + 1e-11 * n[active]
        better = active[improved]
        beta[better], deviance[better], score[better] = trial[better], new_deviance[better], new_score[better]
        for number in hessians.keys() & set(better):
            H[number] = hessians[number] + 1e-12 * gram[number]
        length[active] = np.where(improved, np.minimum(1, 2 * length[active]), length[active] / 4)
        last_gain[active] = np.where(improved, gain[active], 0)
    return beta


def fit_glm(problem: Problem, basis: Basis, penalty: Penalty, sets: Sequence[TrainingSet]) -> list[Model]:
    sample = problem.sample
    parts = sorted({part for training in sets for part in training.parts})
    passes = _Passes(problem, basis, parts)
    by_part = {part: passes.least_squares(part) for part in parts}
    part_means = sample.part_moments[1]
    models: list[Model] = []
    batch_size = max(1, _MOST_BATCH_ELEMENTS // basis.width**2)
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
            beta = scale[:, None] * _minimise(
                penalty, gram, moment / scale[:, None], gram[:, 0, 0], scale, numbers, True
            )
            beta[:, 0] += mean
        for number, training, coefficients in zip(numbers, batch, beta, strict=True):
            model = LinearModel(basis, coefficients, sample.binary, parameters=penalty.chosen(number))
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
        codes = problem.design.codes[sample.unit, column]
        fitted = _expit(link, np) if sample.binary else link
        total = np.bincount(codes, sample.weight * (sample.y - fitted), n_levels + 1).astype(float)
        curvature = sample.weight * fitted * (1 - fitted) if sample.binary else sample.weight
        information = np.bincount(codes, curvature, n_levels + 1).astype(float)
        variance = None if sample.binary else sample.squared_error(fitted)
        effects = total / (information + level_penalty(total, information, variance))
        if sample.binary:
            effects = np.clip(effects, -3, 3)  # one Newton step overshoots where events are rare
        model.level_effects.append((column, effects))
        link = link + effects[codes]
