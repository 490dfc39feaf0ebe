"""Kernel ridge regression, for smooth interactions. The passes over the rows are matrix products on the device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Moments, Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._bins import FEWEST_ROWS, merged
from superlearner.learners._coordinates import Coordinates
from superlearner.learners._gam import additive_model
from superlearner.learners._glm import LinearModel, expit
from superlearner.learners._solving import inverse_root

_BATCH, _STEP = 256, 0.3
MOST_FITTED_UNITS = 60_000
_ROUGH_LANDMARKS, _ROUGH_STEPS = 160, 10
_RIDGES = np.geomspace(1e-5, 1e5, 41)


def _matern(left: Array, right: Array, xp: Any) -> tuple[Array, Array]:
    """The Matérn 3/2 kernel (1 + r)·exp(−r) between two sets of points, and exp(−r)."""
    squares = left @ (-2 * right).T
    squares += xp.sum(left * left, axis=1)[:, None]
    squares += xp.sum(right * right, axis=1)
    distance = xp.sqrt(xp.abs(squares))
    decay = xp.exp(-distance)
    distance += 1
    distance *= decay
    return distance, decay


def _differences(left: Ints, right: Ints, n_factors: int) -> Floats:
    """For each pair of arms, 1 for each factor in which they differ."""
    return ((left[:, None] ^ right)[..., None] >> np.arange(n_factors) & 1).astype(float)


def _learnt_scales(
    points: Array, scales: Floats, sample: Sample, steps: int, rng: np.random.Generator, device: Device
) -> tuple[Floats, Floats]:
    """Each coordinate's scale, and the correlations of the arms.

    They come from Adam steps up the marginal likelihood of a Gaussian process, on small batches.
    """
    arms, split = np.arange(1 << sample.n_factors), [len(scales), len(scales) + sample.n_factors]
    differences = _differences(arms, arms, sample.n_factors)
    logs = np.log(np.concatenate([scales, np.full(sample.n_factors, 0.2), [0.1]]))
    first, second = np.zeros(len(logs)), np.zeros(len(logs))
    for step in range(1, steps + 1):
        scales, decays, noise = np.split(np.exp(logs), split)  # the noise is over the process's variance
        chosen = rng.choice(len(sample), min(_BATCH, len(sample)), replace=False)
        batch, z = sample.take(chosen), device.get(device.xp.take(points, device.put(chosen), axis=0)) * scales
        noise, in_arm = (noise + 1e-6) * sample.weight.mean() / batch.weight, np.eye(len(arms))[batch.arm]
        alike = in_arm @ np.exp(-differences @ decays) @ in_arm.T
        kernel, decay = (each * alike for each in _matern(z, z, np))
        root = inverse_root(kernel + np.diag(noise + 1e-8))
        inverse = root.T @ root
        alpha = inverse @ batch.y
        slope = np.outer(alpha, alpha) * (len(batch) / (alpha @ batch.y + 1e-300)) - inverse
        pull = slope * decay
        gradient = np.concatenate(
            [
                (z * (pull @ z)).sum(axis=0) - pull.sum(axis=1) @ z**2,
                -decays * np.tensordot(in_arm.T @ (slope * kernel) @ in_arm, differences) / 2,
                [np.diag(slope) @ noise / 2],
            ]
        )
        first, second = 0.7 * first + 0.3 * gradient, 0.9 * second + 0.1 * gradient**2
        logs += _STEP * first / (1 - 0.7**step) / (np.sqrt(second / (1 - 0.9**step)) + 0.1)
    scales, decays, _ = np.split(np.exp(logs), split)
    return scales, np.exp(-differences @ decays)


@dataclass(eq=False)
class _KernelModel(Model):
    """A line in the additive model's prediction, and a kernel term for each landmark."""

    coordinates: Coordinates
    landmarks: Floats
    line: Floats
    terms: Floats  # landmarks by arms

    _is_thread_safe = True

    def blocks(self, design: Design, units: Ints, device: Device) -> Iterator[tuple[slice, Array, Array]]:
        """For unpooled units: some of their places, their kernel with the landmarks, and the additive model by arm."""
        xp, landmarks, additive = device.xp, device.put(self.landmarks), self.coordinates.additive
        step = max(64, device.block_elements // 16 // len(self.landmarks))  # so that a CPU's cache holds them
        for rows in additive.basis.blocks(len(units), device):
            points, links = self.coordinates.of_units(design, units[rows], device)
            pieces = range(0, points.shape[0], step)
            means = expit(links, xp) if additive.binary else links
            for start in pieces:
                stop = min(start + step, points.shape[0])
                kernel = _matern(points[start:stop, :], landmarks, xp)[0]
                yield slice(rows.start + start, rows.start + stop), kernel, means[start:stop, :]

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        xp, terms, n_arms = device.xp, device.put(self.terms), self.terms.shape[1]
        units, arms = np.divmod(units, n_arms)
        is_new = np.diff(units, prepend=-1) != 0  # a unit's arms usually come in a row
        intercept, slope = self.line.tolist()
        blocks = self.blocks(design, units[is_new], device)
        by_arm = xp.concat([kernel @ terms + slope * means + intercept for _, kernel, means in blocks])
        values = xp.take(xp.reshape(by_arm, (-1,)), device.put((np.cumsum(is_new) - 1) * n_arms + arms))
        return xp.minimum(xp.maximum(values, 0.0), 1.0) if self.coordinates.additive.binary else values


def _ridge(gram: Floats, moment: Floats, prior: Floats, squares: float, rows: float) -> tuple[Floats, float]:
    """Coefficients, the two free ones first, with the ridge that REML prefers; and their degrees of freedom."""
    free = np.linalg.pinv(gram[:2, :2], hermitian=True)
    means, root = free @ gram[:2, 2:], inverse_root(prior + 1e-7 * np.eye(len(prior)))
    values, vectors = np.linalg.eigh(root @ (gram[2:, 2:] - gram[2:, :2] @ means) @ root.T)
    pull = vectors.T @ (root @ (moment[2:] - means.T @ moment[:2]))
    penalised = np.maximum(values, 0) + _RIDGES[:, None]
    left = np.maximum(squares - moment[:2] @ free @ moment[:2] - (pull**2 / penalised).sum(axis=1), 1e-12 * squares)
    best = np.argmin(rows * np.log(left) + np.log(penalised / _RIDGES[:, None]).sum(axis=1))
    terms = root.T @ (vectors @ (pull / penalised[best]))
    return np.append(free @ moment[:2] - means @ terms, terms), float(2 + (values / penalised[best]).sum())


@dataclass(frozen=True)
class Kernel(Learner):
    """Kernel ridge regression with a Matérn 3/2 kernel, for smooth interactions, on the CPU or a GPU.

    Its coordinates are the columns and the terms of an additive model, each with a scale that is learnt from the
    training rows. A binary target is fitted by squared error. It is fitted on at most 60,000 distinct rows, drawn at
    random; the additive model uses them all.

    Parameters
    ----------
    n_landmarks : int, optional
        The training rows on which the kernel is centred; by default at most 500, and 128 on large data.
    n_steps : int, default 16
        The gradient steps in which the scales are learnt.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import cross_fit
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> cross_fit(X, X[:, 0] * X[:, 1], learners=["gam", "kernel"]).summary()["weight"].idxmax()
    'kernel'
    """

    n_landmarks: int | None = None
    n_steps: int = 16

    name = "kernel"
    uses_device = uses_pilot = is_costly = is_averaged = True

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(n_landmarks=(1, 10_000), n_steps=(0, 1000))

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        additive: LinearModel = additive_model(problem, training)
        sample, rng = problem.sample.within(training.parts), problem.rng(training.parts)
        design, device, moments = problem.design, problem.device, sample.moments()
        if moments.weight < FEWEST_ROWS:
            return replace(additive, parameters={"landmarks": 0})
        units, y, weight = merged(sample)
        y = (y - moments.mean) / moments.scale
        scatter = max(moments.weight - float(weight @ y**2), 0) / moments.weight  # within the units, for each row
        drawn, unused = rng.permutation(len(units))[:MOST_FITTED_UNITS], np.zeros(len(units), dtype=np.int8)
        sample = replace(sample, unit=units, y=y, weight=weight, part=unused, slice=unused, scatter=None).take(drawn)

        n_landmarks, n_steps = self.n_landmarks or _default_landmarks(len(units), len(design)), self.n_steps
        if training.only_for_weights:
            n_landmarks, n_steps = min(n_landmarks, _ROUGH_LANDMARKS), min(n_steps, _ROUGH_STEPS)

        tried = sample.take(slice(_BATCH * max(n_steps, 4)))
        coordinates, points = Coordinates.of(additive, design, tried.unit >> tried.n_factors, device)
        scales, correlations = _learnt_scales(points, coordinates.scales, tried, n_steps, rng, device)
        coordinates = replace(coordinates, scales=scales)
        chosen = sample.take(slice(n_landmarks))
        landmarks = device.get(coordinates.of_units(design, chosen.unit >> chosen.n_factors, device)[0])
        model = _KernelModel(coordinates, landmarks, np.empty(0), np.empty(0))

        gram = np.zeros((3 + len(landmarks),) * 2)
        for arm, alike in enumerate(correlations[:, chosen.arm]):
            factors = np.append(np.ones(3), alike)
            gram += _gram(model, problem, sample.take(sample.arm == arm), moments) * np.outer(factors, factors)
        prior = _matern(landmarks, landmarks, np)[0] * correlations[np.ix_(chosen.arm, chosen.arm)]
        rows = float(sample.weight.sum())
        beta, df = _ridge(gram[1:, 1:], gram[0, 1:], prior, gram[0, 0] + scatter * rows, rows)
        model.line = np.array([moments.mean * (1 - beta[1]) + moments.scale * beta[0], beta[1]])
        model.terms = moments.scale * beta[2:, None] * correlations[chosen.arm]
        model.parameters = {"landmarks": len(landmarks), "degrees_of_freedom": df}
        return model


def _default_landmarks(n_fitted: int, n_units: int) -> int:
    return int(min(12 * n_fitted**0.5, np.clip(2e7 / n_units, 128, 500)))


def _gram(model: _KernelModel, problem: Problem, sample: Sample, moments: Moments) -> Any:
    """For entries of one arm, the weighted products of: the target, 1, the additive model, and the kernel's columns."""
    device, xp = problem.device, problem.device.xp
    y, root, gram, waiting = device.put(sample.y[:, None]), device.put(np.sqrt(sample.weight[:, None])), 0.0, []
    for rows, kernel, means in model.blocks(problem.design, sample.unit >> sample.n_factors, device):
        problem.check_stop()
        arm = int(sample.unit[0]) % means.shape[1]
        additive = (means[:, arm : arm + 1] - moments.mean) / moments.scale
        waiting.append(xp.concat([y[rows, :], xp.ones_like(additive), additive, kernel], axis=1) * root[rows, :])
        if len(waiting) == 16 or rows.stop == len(sample):  # products are faster on longer blocks
            block, waiting = xp.concat(waiting), []
            gram = gram + device.get(block.T @ block)
    return gram
