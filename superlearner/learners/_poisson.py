"""An additive model through a log link, for counts and other targets that are never negative."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints, Parts
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._basis import Basis, Terms
from superlearner.learners._gam import Smoothness, _default_splines
from superlearner.learners._glm import LinearModel, _minimise, _Passes
from superlearner.learners._levels import level_penalty

_MOST_ITERATIONS, _LAST_RETUNING, _MOST_HALVINGS = 50, 10, 20
_LARGEST_LINK = 50.0
# A straight line on the log scale explodes beyond the training range, so predictions stop at this multiple of its top.
_FURTHEST = 3.0


@dataclass(eq=False)
class _LogModel(Model):
    logarithm: LinearModel
    most: float

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        link = self.logarithm.predict(design, units, device)
        return device.xp.exp(device.xp.minimum(link, float(np.log(self.most))))


class _LogPasses(_Passes):
    def at(self, beta: Floats, scale: float) -> tuple[float, Floats, Floats, float]:
        """For y / scale: the deviance less a constant, the score, the Hessian and the squared error about entries."""
        xp, get, terms = self.device.xp, self.device.get, self.terms
        deviance, squares, score, hessian = 0.0, 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
        for part, arm in self._columns:
            coefficients = self.device.put(terms.of_arm(beta[None], arm)[0])
            sums: list[Any] = [0.0] * 4
            for matrix, weight, y in self._blocks((part, arm)):
                link = xp.minimum(matrix @ coefficients, _LARGEST_LINK)
                mean = xp.exp(link)
                error = y / scale - mean
                new = (mean - y / scale * link) @ weight, error**2 @ weight, (error * weight) @ matrix
                sums = [a + b for a, b in zip(sums, [*new, self._gram(matrix, weight * mean)], strict=True)]
            deviance, squares = deviance + 2 * float(get(sums[0])), squares + float(get(sums[1]))
            score += terms.joint(get(sums[2]), arm)
            hessian += terms.joint_gram(get(sums[3]), arm)
        return deviance, score, hessian, squares


@dataclass(frozen=True)
class Poisson(Learner):
    """The exponential of a sum of smooth functions of the columns, by quasi-Poisson likelihood, on the CPU or a GPU.

    The target need not be whole, and its dispersion is estimated. REML shrinks each term, as in `GAM`. A prediction is
    at most three times the largest target in training, and a probability at most 1.

    Parameters
    ----------
    n_splines : int, optional
        Cubic B-splines for each numeric column, as in `GAM`; 0 for straight lines.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import cross_fit
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> cross_fit(X, rng.poisson(np.exp(X.sum(axis=1))), learners=["gam", "poisson"]).summary()["weight"].idxmax()
    'poisson'
    """

    n_splines: int | None = None

    name = "poisson"
    uses_device = True

    def check(self, *, binary: bool, weighted: bool) -> None:
        if self.n_splines != 0:
            self._check_ranges(n_splines=(4, 200))

    def search_space(self) -> dict[str, Any]:
        return {"n_splines": [0, 5, 8, 12, 20]}

    def fit_one(self, problem: Problem, training: TrainingSet) -> Model:
        sample = problem.sample.within(training.parts)
        if sample.y.min() < 0:
            raise ValueError("a log link needs a target that is never negative")
        n_splines = _default_splines(problem.design) if self.n_splines is None else self.n_splines
        terms, moments = Terms.of(Basis.of(problem.design, n_splines), problem.sample), sample.moments()
        passes, free = _LogPasses(problem, terms, training.parts), terms.n_arms
        penalty, only = Smoothness.of(1, terms), np.zeros(1, dtype=int)
        n, beta = np.array([moments.weight]), np.zeros(len(terms.column))
        scatter = 0.0 if sample.scatter is None else sample.scatter.sum() / moments.mean**2
        # The target is divided by its mean, so that its units change nothing.
        deviance, score, hessian, squares = passes.at(beta, moments.mean)
        dispersion = (squares + scatter) / moments.weight
        for iteration in range(_MOST_ITERATIONS):
            if retune := iteration <= _LAST_RETUNING:
                left = max(moments.weight - penalty.df[0], moments.weight / 10)
                dispersion = max((squares + scatter) / left, 1e-8)
            H, c = hessian[None] / dispersion, (hessian @ beta + score)[None] / dispersion
            step = _minimise(penalty, H, c, n, None, only, retune, free)[0] - beta
            if step @ H[0] @ step < penalty.tolerance:
                beta = beta + step
                break
            before = deviance / dispersion + penalty.value(beta[None, free:], only)[0]
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = beta + length * step
                found = passes.at(trial, moments.mean)
                if found[0] / dispersion + penalty.value(trial[None, free:], only)[0] <= before:
                    break
            else:
                break
            beta, (deviance, score, hessian, squares) = trial, found
        beta[0] += np.log(moments.mean)
        logarithm = LinearModel(terms.basis, np.vstack([terms.of_arm(beta[None], arm) for arm in range(free)]), False)
        _add_level_effects(logarithm, problem, training.parts)
        most = 1.0 if sample.binary else _FURTHEST * float(sample.y.max())
        return _LogModel(logarithm, most, parameters=penalty.chosen(0) | {"dispersion": dispersion * moments.mean})


def _add_level_effects(model: LinearModel, problem: Problem, parts: Parts) -> None:
    """Each level of a wide category gets its observed total over its expected one, shrunk toward 1."""
    sample = problem.sample.within(parts)
    for column, n_levels in model.basis.wide:
        link = problem.device.get(model.predict(problem.design, sample.unit, problem.device))
        codes = problem.design.codes[sample.unit >> sample.n_factors, column]
        mean = np.exp(np.minimum(link, _LARGEST_LINK))
        observed, expected = (np.bincount(codes, sample.weight * each, n_levels + 1) for each in (sample.y, mean))
        within = sample.squared_error(mean * observed[codes] / np.maximum(expected[codes], 1e-300))
        rows = sample.weight.sum()
        if (left := rows - np.count_nonzero(expected)) >= 1:
            dispersion = max(within * rows / left * rows / observed.sum(), 1e-8 * observed.sum() / rows)
            prior = dispersion * level_penalty((observed - expected) / dispersion, expected / dispersion, None)
            model.level_effects.append((column, np.log1p((observed - expected) / (expected + prior))))
