"""Linear and logistic regression, plain and with an elastic-net penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._types import Floats, Ints
from superlearner.learners._base import Learner, Model, Problem, TrainingSet
from superlearner.learners._basis import Basis, Terms
from superlearner.learners._gam import Smoothness
from superlearner.learners._glm import Quadratic, fit_glm

_PATH = np.geomspace(1, 1e-4, 24)
_MOST_EXACT_SLOPES = 50
# The smallest penalties take the most steps, so with many slopes they are tried only while the fit still improves.
_MOST_SLOPES_OF_A_WHOLE_PATH, _HEAD_OF_A_WIDE_PATH = 200, 15


class _TinyRidge:
    """Just enough to settle collinear columns, and to keep a logistic fit finite under separation."""

    tolerance = 1e-11

    def __init__(self, n_sets: int) -> None:
        self.ridge = np.zeros(n_sets)

    def solve(self, quadratic: Quadratic, sets: Ints, retune: bool) -> Floats:
        self.ridge[sets] = 1e-11 * quadratic.n + (1e-6 if quadratic.y_scale is None else 0)
        penalised = quadratic.H + self.ridge[sets, None, None] * np.eye(quadratic.c.shape[1])
        return np.asarray(np.linalg.solve(penalised, quadratic.c[:, :, None])[:, :, 0], dtype=float)

    def value(self, slopes: Floats, sets: Ints) -> Floats:
        return self.ridge[sets] * (slopes**2).sum(axis=1)

    def chosen(self, number: int) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Linear(Learner):
    """Least squares, or logistic regression for a binary target."""

    name = "linear"
    relative_cost = 0.0
    shares_work = uses_device = True

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> Sequence[Model]:
        terms = Terms.of(Basis.of(problem.design, exact=True), problem.sample)
        if not terms.deviation_widths:
            return fit_glm(problem, terms, _TinyRidge(len(sets)), sets)
        # Unshrunk, the differences between pooled arms would give each arm its own separate fit.
        widths = [terms.basis.width - 1, *terms.deviation_widths]
        return fit_glm(problem, terms, Smoothness(len(sets), widths, n_unpenalised=1), sets)


def _proximal_gradient(H: Floats, c: Floats, l1: Floats, l2: Floats, tolerance: float, most: int) -> Floats:
    """Minimise ½βᵀHβ − cᵀβ + l1‖β‖₁ + ½·l2‖β‖² for every set and every penalty at once: sets by slopes by penalties.

    Accelerated proximal gradient steps with restarts. Each set stops by itself, so none can influence another.
    """
    diagonal = np.diagonal(H, axis1=1, axis2=2)
    diagonal = np.maximum(diagonal, 1e-9 * diagonal.max(axis=1, keepdims=True) + 1e-30)
    root = np.sqrt(diagonal)[:, :, None]
    largest = np.maximum(np.linalg.eigvalsh(H / root / root.transpose(0, 2, 1))[:, -1], 1)
    curvature = largest[:, None, None] * diagonal[:, :, None]
    move, pull = np.eye(c.shape[1]) - H / curvature, c[:, :, None] / curvature
    threshold, shrink = l1[:, None, :] / curvature, 1 / (1 + l2[:, None, :] / curvature)
    beta = ahead = np.zeros(threshold.shape)
    result, waiting, age = np.zeros(beta.shape), np.arange(len(c)), np.zeros((len(c), 1, l1.shape[1]))
    for iteration in range(1, most + 1):
        moved = move @ ahead + pull
        new = (moved - np.minimum(np.maximum(moved, -threshold), threshold)) * shrink
        change, correction = new - beta, (new - ahead) * root
        age = (age + 1) * (np.einsum("sjp,sjp->sp", correction * root, change)[:, None] >= 0)
        beta, ahead = new, new + age / (age + 3) * change
        if iteration % 4 == 0:
            done = (np.abs(correction).max(axis=(1, 2)) * largest < tolerance) | (iteration == most)
            result[waiting[done]] = beta[done]
            if done.all():
                break
            if done.any():
                state = waiting, move, pull, threshold, shrink, root, largest, beta, ahead, age
                waiting, move, pull, threshold, shrink, root, largest, beta, ahead, age = (v[~done] for v in state)
    return result


class _ElasticPenalty:
    def __init__(self, n_sets: int, alpha: float | None, l1_ratio: float) -> None:
        self.fixed_alpha, self.l1_ratio = alpha, l1_ratio
        self.tolerance = 1e-2 if alpha is None else 1e-10
        self.precision = (1e-5, 1000) if alpha is None else (1e-10, 20_000)
        self.alpha, self.n = np.zeros(n_sets), np.zeros(n_sets)

    def solve(self, quadratic: Quadratic, sets: Ints, retune: bool) -> Floats:
        n = self.n[sets] = quadratic.n
        H, c = quadratic.H / n[:, None, None], quadratic.c / n[:, None]
        l1_share = np.full((len(n), 1), float(self.l1_ratio))
        if self.fixed_alpha is not None:
            alphas = np.full((len(n), 1), float(self.fixed_alpha))
            if quadratic.y_scale is not None:  # a given alpha is in the target's own units
                l1_share /= quadratic.y_scale[:, None]
        elif retune:
            alphas = np.abs(c).max(axis=1, keepdims=True) / max(self.l1_ratio, 1e-2) * _PATH * (1 + 1e-9)
        else:
            alphas = self.alpha[sets, None]
        l1, l2, path = alphas * l1_share, alphas * (1 - self.l1_ratio), np.zeros((*c.shape, alphas.shape[1]))
        head = _HEAD_OF_A_WIDE_PATH if c.shape[1] > _MOST_SLOPES_OF_A_WHOLE_PATH else len(_PATH)
        path[:, :, :head] = _proximal_gradient(H, c, l1[:, :head], l2[:, :head], *self.precision)
        best = _corrected_aic(quadratic, path, l2).argmin(axis=1)
        if head < alphas.shape[1] and (on := best >= head - 2).any():
            path[on, :, head:] = _proximal_gradient(H[on], c[on], l1[on, head:], l2[on, head:], *self.precision)
            best = _corrected_aic(quadratic, path, l2).argmin(axis=1)
        self.alpha[sets] = alphas[np.arange(len(n)), best]
        return path[np.arange(len(n)), :, best]

    def value(self, slopes: Floats, sets: Ints) -> Floats:
        size = 2 * self.l1_ratio * np.abs(slopes) + (1 - self.l1_ratio) * slopes**2
        return self.n[sets] * self.alpha[sets] * size.sum(axis=1)

    def chosen(self, number: int) -> dict[str, Any]:
        return {"alpha": float(self.alpha[number])}


def _degrees_of_freedom(H: Floats, path: Floats, ridge: Floats) -> Floats:
    """Sets by penalties: the trace of the ridge fit on the slopes that are not 0."""
    active, ridge = (path != 0).transpose(0, 2, 1), ridge[:, :, None]
    if H.shape[1] > _MOST_EXACT_SLOPES:  # treat the columns as uncorrelated, which errs toward a larger penalty
        removed = ridge / (np.diagonal(H, axis1=1, axis2=2)[:, None, :] + ridge)
    else:
        penalised = H[:, None] * (active[..., None] & active[..., None, :]) + ridge[..., None] * np.eye(H.shape[1])
        removed = ridge * np.diagonal(np.linalg.inv(penalised), axis1=2, axis2=3)
    return (active * (1 - removed)).sum(axis=2)


def _corrected_aic(quadratic: Quadratic, path: Floats, l2: Floats) -> Floats:
    n = quadratic.n[:, None]
    df = 1 + _degrees_of_freedom(quadratic.H, path, n * (l2 + 1e-10))
    deviance = (path * (quadratic.H @ path - 2 * quadratic.c[:, :, None])).sum(axis=1)
    if quadratic.y_scale is not None:
        deviance = n * np.log(np.maximum(1 + deviance / n, 1e-12))
    return deviance + 2 * df * n / np.maximum(n - df - 1, 1e-6)


@dataclass(frozen=True)
class ElasticNet(Learner):
    """Linear or logistic regression with an elastic-net penalty on standardised columns.

    Parameters
    ----------
    alpha : float, optional
        The penalty, on the scale of scikit-learn's ElasticNet. By default, the best of a path by corrected AIC.
    l1_ratio : float, default 0.5
        1 is the lasso and 0 is ridge.
    """

    alpha: float | None = None
    l1_ratio: float = 0.5

    name = "elastic_net"
    relative_cost = 0.0
    shares_work = uses_device = True

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(alpha=(0.0, np.inf), l1_ratio=(0.0, 1.0))

    def search_space(self) -> dict[str, Any]:
        return {"l1_ratio": (0.0, 1.0)}

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> Sequence[Model]:
        terms = Terms.of(Basis.of(problem.design, exact=self.alpha is not None), problem.sample)
        return fit_glm(problem, terms, _ElasticPenalty(len(sets), self.alpha, self.l1_ratio), sets)
