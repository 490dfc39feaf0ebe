"""The meta-learners: ensemble weights from out-of-fold predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner._stacking.auc import auc, auc_weights
from superlearner._types import Array, Floats, Mask

META_LEARNERS = ("convex", "nnls", "logloss", "auc", "best")
_SMALLEST_PROBABILITY = 1e-12


def check_meta(meta: str, binary: bool) -> None:
    if meta not in META_LEARNERS:
        raise ValueError(f"meta must be one of {', '.join(map(repr, META_LEARNERS))}, not {meta!r}.")
    if meta in ("logloss", "auc") and not binary:
        raise ValueError(f'meta="{meta}" needs a binary target. Use "convex" for a continuous one.')


def _inside(probability: Array, xp: Any) -> Array:
    return xp.minimum(xp.maximum(probability, _SMALLEST_PROBABILITY), 1 - _SMALLEST_PROBABILITY)


def log_loss(y: Array, probability: Array, xp: Any) -> Array:
    p = _inside(probability, xp)
    return -y * xp.log(p) - (1 - y) * xp.log1p(-p)


def _root(gram: Floats) -> Floats:
    """A matrix whose columns have these inner products."""
    size = np.sqrt(np.diag(gram))
    divisor = np.where(size > 0, size, 1)
    # Each column is scaled by its own size, so that a large one cannot drown the rest in rounding.
    values, vectors = np.linalg.eigh(gram / np.outer(divisor, divisor))
    values[values < 1e-14 * values[-1]] = 0
    root: Floats = np.sqrt(values)[:, None] * vectors.T * size
    return root


def _nnls(matrix: Floats, target: Floats) -> Floats:
    """The u ≥ 0 that minimises ‖matrix·u − target‖."""
    from scipy.optimize import nnls

    size = np.linalg.norm(matrix, axis=0)
    size[size == 0] = 1
    reach = np.linalg.norm(target) or 1
    solution: Floats = nnls(matrix / size, target / reach, maxiter=100 * len(size))[0] * reach / size
    return solution


def convex_weights(residual_gram: Floats) -> Floats:
    """The w ≥ 0 with Σw = 1 that minimises wᵀRw, where R holds the mean products of the candidates' residuals.

    This is exact: the u ≥ 0 that minimises uᵀRu + (Σu − 1)² is a multiple of that w, and is found by NNLS.

    Parameters
    ----------
    residual_gram : numpy.ndarray
        R, candidates by candidates.

    Returns
    -------
    numpy.ndarray
        One weight for each candidate.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import convex_weights
    >>> convex_weights(np.diag([1.0, 3.0])).round(2).tolist()
    [0.75, 0.25]
    """
    size = np.sqrt(np.diag(residual_gram))
    if size.min() <= 0:
        return np.eye(len(size))[size.argmin()]
    matrix = np.vstack([_root(residual_gram) / size.min(), np.ones(len(size))])
    weights = _nnls(matrix, np.eye(len(matrix))[-1])
    weights[weights < 1e-10 * weights.sum()] = 0
    return weights / weights.sum()


@dataclass(frozen=True)
class Stack:
    """Out-of-fold predictions on a device, with what they should have predicted."""

    predictions: Array  # learners by entries
    y: Array
    weight: Array  # sums to 1
    scatter: float  # the mean squared error within entries, which no prediction can remove
    device: Device

    @classmethod
    def of(cls, pieces: Sequence[Array], samples: Sequence[Sample], device: Device) -> "Stack":
        """From several samples, each with its predictions."""
        weight, y = (np.concatenate([getattr(sample, name) for sample in samples]) for name in ("weight", "y"))
        scatter = sum(sample.scatter.sum() for sample in samples if sample.scatter is not None) / weight.sum()
        return cls(
            device.xp.concat(pieces, axis=1), device.put(y), device.put(weight / weight.sum()), float(scatter), device
        )

    def residual_gram(self) -> Floats:
        return self._gram(self.predictions - self.y, self.weight) + self.scatter

    def _gram(self, rows: Array, weight: Array) -> Floats:
        return self.device.get((rows * weight) @ rows.T)

    def _mean(self, rows: Array) -> Floats:
        return self.device.get(rows @ self.weight)

    def risk(self, predictions: Array, meta: str) -> Floats:
        if meta == "auc":
            y, weight = self.device.get(self.y), self.device.get(self.weight)
            return np.array([1 - auc(row, y, weight) for row in self.device.get(predictions)])
        if meta != "logloss":
            return self._mean((predictions - self.y) ** 2) + self.scatter
        return self._mean(log_loss(self.y, predictions, self.device.xp))

    def ensemble_risk(self, weights: Floats, meta: str) -> float:
        return float(self.risk(self.device.put(weights[None, :]) @ self.predictions, meta)[0])

    def solve(self, meta: str) -> tuple[Floats, Floats]:
        """The learners' weights, which are at least 0 and sum to 1, and their risks."""
        risks, gram = self.risk(self.predictions, meta), self.residual_gram()
        # Of learners that predict alike the first takes the weight, or rounding would choose between their final fits.
        squares = np.diag(gram)
        first = (squares[:, None] + squares - 2 * gram <= 1e-13 * squares[:, None]).argmax(axis=1)
        return np.bincount(first, self._weights(meta, risks, gram), len(risks)).astype(float), risks

    def _weights(self, meta: str, risks: Floats, gram: Floats) -> Floats:
        if meta == "best":
            return np.eye(len(risks))[risks.argmin()]
        if meta == "nnls":
            weights = self._nnls_coefficients()
            # If every coefficient is 0 there is nothing to rescale, and the convex weights take over.
            if weights.sum() > 0:
                return weights / weights.sum()
        weights = convex_weights(gram)
        if meta == "auc":
            predictions, y, weight = map(self.device.get, (self.predictions, self.y, self.weight))
            return auc_weights(predictions, y, weight, weights)
        return self._minimise_log_loss(weights) if meta == "logloss" else weights

    def _nnls_coefficients(self) -> Floats:
        """Each learner is written as its residual plus y, because a large mean would swamp its own Gram matrix."""
        rows = self.device.xp.concat([self.predictions - self.y, self.y[None, :]])
        root = _root(self._gram(rows, self.weight))
        # Rounding would leave a trace of a learner that predicts only zeros, and NNLS would blow it up.
        predicts = self._mean(self.predictions**2) > 1e-12 * (root[:, -1] ** 2).sum()
        return _nnls((root[:, :-1] + root[:, -1:]) * predicts, root[:, -1])

    def _minimise_log_loss(self, start: Floats) -> Floats:
        """Newton's method on the simplex: each step is a convex least-squares problem."""
        weights = 0.99 * start + 0.01 / len(start)
        loss = self.ensemble_risk(weights, "logloss")
        for _ in range(100):
            p = _inside(self.device.put(weights) @ self.predictions, self.device.xp)
            curvature = self.y / p**2 + (1 - self.y) / (1 - p) ** 2
            working = p + (self.y / p - (1 - self.y) / (1 - p)) / curvature
            step = convex_weights(self._gram(self.predictions - working, self.weight * curvature)) - weights
            for length in 0.5 ** np.arange(30):
                if (new_loss := self.ensemble_risk(weights + length * step, "logloss")) <= loss:
                    break
            else:
                break
            weights, gain, loss = weights + length * step, loss - new_loss, new_loss
            if gain < 1e-13:
                break
        return weights


def spread(values: Floats, alive: Mask, fill: float) -> Floats:
    """Values of the surviving learners, set out over all learners."""
    full = np.full(len(alive), fill, dtype=float)
    full[alive] = values
    return full
