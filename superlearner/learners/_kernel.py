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
from superlearner.learners._metric import MOST_ROWS, Metric, Rows, learnt_metric, matern
from superlearner.learners._solving import inverse_root

_MOST_KERNEL_VALUES = 20_000_000  # landmarks times the units of the design, which are all predicted
_RIDGES = np.geomspace(1e-5, 1e5, 41)


@dataclass(frozen=True)
class _Care:
    """The most that a fit may take of each thing."""

    units: int
    landmarks: int
    landmarks_per_root: int  # of the number of units
    metric_landmarks: int
    steps: int


# A fit that only chooses weights; one whose predictions are used; and the one on all rows, which makes every later one.
_ROUGH = _Care(units=15_000, landmarks=128, landmarks_per_root=5, metric_landmarks=64, steps=6)
_USUAL = _Care(units=60_000, landmarks=256, landmarks_per_root=5, metric_landmarks=96, steps=10)
_LAST = _Care(units=60_000, landmarks=600, landmarks_per_root=12, metric_landmarks=160, steps=1000)


def _care(sample: Sample, training: TrainingSet) -> _Care:
    if training.only_for_weights:
        return _ROUGH
    return _LAST if len(training.parts) == sample.n_parts else _USUAL


def most_fitted_units(sample: Sample, training: TrainingSet) -> int:
    return _care(sample, training).units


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
        step = max(64, device.block_elements // 8 // len(self.landmarks))  # so that a CPU's cache holds them
        for rows in additive.basis.blocks(len(units), device):
            points, links = self.coordinates.of_units(design, units[rows], device)
            pieces = range(0, points.shape[0], step)
            means = expit(links, xp) if additive.binary else links
            for start in pieces:
                stop = min(start + step, points.shape[0])
                kernel = matern(points[start:stop, :], landmarks, xp)[0]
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
    training rows. Where the target turns on combinations of many columns, as on an index or an embedding, it also
    learns up to five such directions. A binary target is fitted by squared error. It is fitted on at most 60,000
    distinct rows, drawn at random; the additive model uses them all.

    Parameters
    ----------
    n_landmarks : int, optional
        The training rows on which the kernel is centred; by default at most 256 in a fold and 600 in a fit on all
        rows, and 128 on large data.
    n_steps : int, default 16
        The most gradient steps in which the scales are learnt, and again the directions. A fold's fit takes 10.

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
    uses_device = uses_pilot = True
    relative_cost = 1.3

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(n_landmarks=(1, 10_000), n_steps=(0, 1000))

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        additive: LinearModel = additive_model(problem, training)
        sample, rng = problem.sample.within(training.parts), problem.rng(training.parts)
        design, device, moments = problem.design, problem.device, sample.moments()
        if moments.weight < FEWEST_ROWS:
            return replace(additive, parameters={"landmarks": 0})
        care = _care(sample, training)
        units, y, weight = merged(sample)
        y = (y - moments.mean) / moments.scale
        scatter = max(moments.weight - float(weight @ y**2), 0) / moments.weight  # within the units, for each row
        drawn, unused = rng.permutation(len(units))[: care.units], np.zeros(len(units), dtype=np.int8)
        sample = replace(sample, unit=units, y=y, weight=weight, part=unused, slice=unused, scatter=None).take(drawn)

        affordable = min(care.landmarks, max(_MOST_KERNEL_VALUES // len(design), _ROUGH.landmarks))
        n_landmarks = int(min(care.landmarks_per_root * len(units) ** 0.5, affordable))
        if self.n_landmarks is not None:
            n_landmarks = min(self.n_landmarks, care.landmarks) if training.only_for_weights else self.n_landmarks

        tried = sample.take(slice(MOST_ROWS))
        coordinates, points, links = Coordinates.of(additive, design, tried.unit >> tried.n_factors, device)
        xp, in_arm = device.xp, np.eye(links.shape[1])[tried.arm]
        own = xp.sum(links * device.put(in_arm), axis=1)
        own = ((expit(own, xp) if additive.binary else own) - moments.mean) / moments.scale
        metric = learnt_metric(
            Metric.first(coordinates.scales, tried.n_factors),
            Rows(points, tried.y, own, tried.weight, tried.arm, scatter, device),
            coordinates.n_numbers,
            min(care.metric_landmarks, n_landmarks),
            min(care.steps, self.n_steps),
            rng,
        )
        coordinates, correlations = replace(coordinates, axes=metric.axes), metric.correlations
        chosen = sample.take(slice(n_landmarks))
        landmarks = device.get(coordinates.of_units(design, chosen.unit >> chosen.n_factors, device)[0])
        model = _KernelModel(coordinates, landmarks, np.empty(0), np.empty(0))

        gram = np.zeros((3 + len(landmarks),) * 2)
        for arm, alike in enumerate(correlations[:, chosen.arm]):
            factors = np.append(np.ones(3), alike)
            gram += _gram(model, problem, sample.take(sample.arm == arm), moments) * np.outer(factors, factors)
        prior = matern(landmarks, landmarks, np)[0] * correlations[np.ix_(chosen.arm, chosen.arm)]
        rows = float(sample.weight.sum())
        beta, df = _ridge(gram[1:, 1:], gram[0, 1:], prior, gram[0, 0] + scatter * rows, rows)
        model.line = np.array([moments.mean * (1 - beta[1]) + moments.scale * beta[0], beta[1]])
        model.terms = moments.scale * beta[2:, None] * correlations[chosen.arm]
        model.parameters = {
            "landmarks": len(landmarks),
            "directions": metric.directions.shape[1],
            "degrees_of_freedom": df,
        }
        return model


def _gram(model: _KernelModel, problem: Problem, sample: Sample, moments: Moments) -> Any:
    """For entries of one arm, the weighted products of: the target, 1, the additive model, and the kernel's columns."""
    device, xp = problem.device, problem.device.xp
    y, root, gram, waiting = device.put(sample.y[:, None]), device.put(np.sqrt(sample.weight[:, None])), 0.0, []
    for rows, kernel, means in model.blocks(problem.design, sample.unit >> sample.n_factors, device):
        problem.check_stop()
        arm = int(sample.unit[0]) % means.shape[1]
        additive = (means[:, arm : arm + 1] - moments.mean) / moments.scale
        waiting.append(xp.concat([y[rows, :], xp.ones_like(additive), additive, kernel], axis=1) * root[rows, :])
        if len(waiting) == 8 or rows.stop == len(sample):  # products are faster on longer blocks
            block, waiting = xp.concat(waiting), []
            gram = gram + device.get(block.T @ block)
    return gram
