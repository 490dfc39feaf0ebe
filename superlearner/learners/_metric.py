"""How the kernel learner measures distance: a scale for each coordinate, and a few dense directions.

Both are learnt by gradient steps up the marginal likelihood of a Gaussian process on a few landmarks (the subset of
regressors: Quiñonero-Candela and Rasmussen, 2005). A step is matrix products on the device, linear in the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._solving import inverse_root

# The rows of one step, and all that the steps draw from.
BATCH, MOST_ROWS = 2048, 6144
# Adam's step in the logarithm of a scale, and in a direction of unit spread; and how fast it forgets its two moments.
_SCALE_STEP, _TURN_STEP, _MEMORY = 0.5, 0.03, (0.6, 0.9)
_FLAT = 0.1  # a gradient of the log likelihood that is not worth a whole step
_FIRST_DECAY, _FIRST_RIDGE, _FIRST_DIRECTION_SCALE = 0.2, 0.1, 0.3
# The ridge may fall fast but rises slowly: a large one would flatten the gradient before the scales find the signal.
_RIDGE_CHANGE = 1 / 3, 1.2
_MOST_CURVED_DIRECTIONS, _SIGN_FLIPS = 4, 3
# In deviance, for each entry of the directions: what they must gain to be refined, and to be kept (Akaike's price).
_PROMISE, _PRICE = 0.5, 2.0


def matern(left: Array, right: Array, xp: Any) -> tuple[Array, Array]:
    """The Matérn 3/2 kernel (1 + r)·exp(−r) between two sets of points, and exp(−r)."""
    ones = xp.ones_like(left[:, :1]), xp.ones_like(right[:, :1])
    squares = xp.sum(left * left, axis=1, keepdims=True), xp.sum(right * right, axis=1, keepdims=True)
    # One product gives |a|² + |b|² − 2a·b.
    distance = xp.concat([left, squares[0], ones[0]], axis=1) @ xp.concat([-2 * right, ones[1], squares[1]], axis=1).T
    distance = xp.sqrt(xp.abs(distance))
    decay = xp.exp(-distance)
    distance += 1
    distance *= decay
    return distance, decay


@dataclass(frozen=True)
class Metric:
    """Two rows covary by the Matérn kernel of their scaled points, times the correlation of their arms."""

    scales: Floats  # of the coordinates, then of the directions
    directions: Floats  # coordinates by directions
    decays: Floats  # for each factor, minus the log of the correlation between arms that differ in it
    ridge: float = _FIRST_RIDGE  # the noise's variance over the process's

    @classmethod
    def first(cls, scales: Floats, n_factors: int) -> "Metric":
        return cls(scales, np.empty((len(scales), 0)), np.full(n_factors, _FIRST_DECAY))

    @property
    def axes(self) -> Floats:
        """The matrix that takes standardised points to scaled ones."""
        return np.hstack([np.eye(len(self.directions)), self.directions]) * self.scales

    @property
    def differences(self) -> Floats:
        """For each pair of arms, 1 for each factor in which they differ."""
        arms = np.arange(1 << len(self.decays))
        return ((arms[:, None] ^ arms)[..., None] >> np.arange(len(self.decays)) & 1).astype(float)

    @property
    def correlations(self) -> Floats:
        return np.exp(-self.differences @ self.decays)


@dataclass(frozen=True)
class Rows:
    """What a metric is learnt from, in random order: the first rows are the landmarks."""

    points: Array  # standardised, on the device
    y: Floats
    additive: Array  # the additive model's prediction, on the device; it enters as a free line
    weight: Floats
    arm: Ints
    scatter: float  # the mean squared error within collapsed rows
    device: Device

    def batch(self, rng: np.random.Generator) -> "Rows":
        chosen = rng.permutation(len(self.y))[:BATCH]
        xp, places = self.device.xp, self.device.put(chosen)
        points, additive = xp.take(self.points, places, axis=0), xp.take(self.additive, places)
        return Rows(points, self.y[chosen], additive, self.weight[chosen], self.arm[chosen], self.scatter, self.device)


class _Process:
    """The posterior of y = a + b·additive + K·β + noise, where β has the precision ridge·K(landmarks) / noise."""

    def __init__(self, metric: Metric, rows: Rows, n_landmarks: int) -> None:
        self.metric, self.rows, device, xp = metric, rows, rows.device, rows.device.xp
        self.landmark_arm, root = rows.arm[:n_landmarks], np.sqrt(rows.weight)[:, None]
        self.size = len(self.landmark_arm)
        points = rows.points @ device.put(metric.axes)
        self.kernel, self.decay = matern(points, points[: self.size, :], xp)
        if len(metric.decays):
            alike = xp.take(device.put(metric.correlations[:, self.landmark_arm]), device.put(rows.arm), axis=0)
            self.kernel *= alike
            self.decay *= alike
        self.prior = device.get(self.kernel[: self.size, :]) + 1e-6 * np.eye(self.size)
        known = device.put(np.column_stack([rows.y, np.ones(len(rows.y))]))
        self.columns = xp.concat([known, rows.additive[:, None], self.kernel], axis=1)
        self.columns *= device.put(root)

        gram, self.n = device.get(self.columns.T @ self.columns), float(rows.weight.sum())
        self.precision = gram[1:, 1:] + 1e-9 * self.n * np.eye(self.size + 2)
        self.precision[2:, 2:] += metric.ridge * self.prior
        inverse = inverse_root(self.precision)
        self.covariance = inverse.T @ inverse
        self.beta = self.covariance @ gram[1:, 0]
        self.noise = max((gram[0, 0] - self.beta @ gram[1:, 0]) / self.n + rows.scatter, 1e-12)

    @property
    def deviance(self) -> float:
        """Minus twice the log marginal likelihood, less a constant."""
        volume = np.linalg.slogdet(self.precision)[1] - np.linalg.slogdet(self.metric.ridge * self.prior)[1]
        return float(self.n * np.log(self.noise) + volume)

    @property
    def residuals(self) -> Array:
        device = self.rows.device
        return self.columns @ device.put(np.append(1, -self.beta)) / device.put(np.sqrt(self.rows.weight))

    @property
    def next_ridge(self) -> float:
        """MacKay's fixed point: the noise times the degrees of freedom, over the squared size of the fit."""
        freedom = self.size - self.metric.ridge * np.vdot(self.covariance[2:, 2:], self.prior)
        size = self.beta[2:] @ self.prior @ self.beta[2:]
        factor = self.noise * freedom / (self.metric.ridge * size + 1e-300)
        return float(self.metric.ridge * np.clip(factor, *_RIDGE_CHANGE))

    @cached_property
    def _slopes(self) -> Array:
        """The log likelihood's derivative in each entry of the kernel, whose first rows are also the prior."""
        device, terms = self.rows.device, self.beta[2:]
        second_moment = self.covariance[:, 2:] + np.outer(self.beta, terms) / self.noise
        slopes = self.columns @ device.put(np.vstack([terms / self.noise, -second_moment]))
        slopes *= device.put(np.sqrt(self.rows.weight)[:, None])
        root = inverse_root(self.prior)
        slopes[: self.size, :] += device.put((root.T @ root - self.metric.ridge * second_moment[2:]) / 2)
        return slopes

    def gradient(self) -> Floats:
        """In the logs of the scales and of the decays, and in the entries of the directions."""
        metric, device, xp, points = self.metric, self.rows.device, self.rows.device.xp, self.rows.points
        # The kernel falls by exp(−r)/2 for each unit of r², so the axes' gradient is −Σ pull·(x − l)(x − l)ᵀ·axes.
        pull, landmarks = self._slopes * self.decay, points[: self.size, :]
        half = points.T @ (xp.sum(pull, axis=1, keepdims=True) * points / 2 - pull @ landmarks)
        half = device.get(half + (landmarks.T * xp.sum(pull, axis=0)) @ landmarks / 2)
        in_axes = -(half + half.T) @ metric.axes
        in_decays = np.empty(0)
        if len(metric.decays):
            in_arm = np.eye(len(metric.differences))
            by_arms = device.get(device.put(in_arm[self.rows.arm].T) @ (self._slopes * self.kernel))
            in_decays = -metric.decays * np.tensordot(by_arms @ in_arm[self.landmark_arm], metric.differences)
        in_directions = (in_axes * metric.scales)[:, len(metric.directions) :]
        return np.concatenate([(in_axes * metric.axes).sum(axis=0), in_decays, in_directions.ravel()])


def _climbed(
    metric: Metric, rows: Rows, n_turned: int, n_landmarks: int, n_steps: int, rng: np.random.Generator
) -> Metric:
    """After Adam's steps (Kingma and Ba, 2015). Directions turn within the first `n_turned` coordinates."""
    splits = np.cumsum([len(metric.scales), len(metric.decays)])
    first = second = np.zeros(splits[1] + metric.directions.size)
    for step in range(1, n_steps + 1):
        process = _Process(metric, rows.batch(rng), n_landmarks)
        gradient = process.gradient()
        first = _MEMORY[0] * first + (1 - _MEMORY[0]) * gradient
        second = _MEMORY[1] * second + (1 - _MEMORY[1]) * gradient**2
        mean, square = first / (1 - _MEMORY[0] ** step), second / (1 - _MEMORY[1] ** step)
        scales, decays, _ = np.split(_SCALE_STEP * mean / (np.sqrt(square) + _FLAT), splits)
        # The entries of a direction share one step size, which shrinks so that it settles.
        pull, size = (each[splits[1] :].reshape(metric.directions.shape)[:n_turned] for each in (mean, square))
        directions = metric.directions.copy()
        if n_turned:
            turn = _TURN_STEP * (1 - (step - 1) / n_steps)
            directions[:n_turned] += turn * pull / (np.sqrt(size.mean(axis=0)) + _FLAT)
        metric = Metric(metric.scales * np.exp(scales), directions, metric.decays * np.exp(decays), process.next_ridge)
    return metric


def _candidate_directions(rows: Rows, n_numbers: int, residuals: Array, rng: np.random.Generator) -> Floats:
    """Numbers by directions: the one along which the additive model rises, and those along which the residuals curve.

    The latter are the principal Hessian directions (Li, 1992) that stand out from those of residuals with random signs.
    """
    device, share = rows.device, rows.device.put(rows.weight / rows.weight.sum())
    numbers = rows.points[:, :n_numbers]

    def products(factor: Array) -> Floats:
        return device.get((numbers.T * (share * factor)) @ numbers)

    covariance = products(1.0)
    whitening = inverse_root(covariance + 0.1 * np.eye(n_numbers))  # the ridge keeps out near-constant combinations
    rising = whitening.T @ whitening @ device.get((share * rows.additive) @ numbers)
    curvature, vectors = np.linalg.eigh(whitening @ products(residuals) @ whitening.T)
    signs = rng.choice([-1.0, 1.0], (_SIGN_FLIPS, len(rows.y)))
    flipped = [products(residuals * device.put(each)) for each in signs]
    by_chance = np.abs(np.linalg.eigvalsh(whitening @ np.array(flipped) @ whitening.T)).max()
    largest = np.argsort(-np.abs(curvature))[:_MOST_CURVED_DIRECTIONS]
    found = np.column_stack([rising, whitening.T @ vectors[:, largest[np.abs(curvature[largest]) > by_chance]]])
    spread = np.sqrt(np.abs((found * (covariance @ found)).sum(axis=0)))
    directions: Floats = found[:, spread > 1e-9] / spread[spread > 1e-9]
    return directions


def learnt_metric(
    first: Metric, rows: Rows, n_numbers: int, n_landmarks: int, n_steps: int, rng: np.random.Generator
) -> Metric:
    """The scales, and then directions among the first `n_numbers` coordinates if they are worth their entries."""
    plain = _climbed(first, rows, 0, n_landmarks, n_steps, rng)
    if n_numbers < 2 or not n_steps:
        return plain
    process = _Process(plain, rows, n_landmarks)
    found = _candidate_directions(rows, n_numbers, process.residuals, rng)
    directions = np.vstack([found, np.zeros((len(plain.scales) - n_numbers, found.shape[1]))])
    scales = np.append(plain.scales, np.full(found.shape[1], _FIRST_DIRECTION_SCALE))
    turned = replace(plain, scales=scales, directions=directions)

    def gain(metric: Metric) -> float:
        return process.deviance - _Process(metric, rows, n_landmarks).deviance

    if gain(turned) <= _PROMISE * found.size:
        return plain
    turned = _climbed(turned, rows, n_numbers, n_landmarks, n_steps, rng)
    return turned if gain(turned) > _PRICE * found.size else plain
