"""What convex weights cannot mend in the estimators: wild extrapolation, and timid probabilities.

Each correction is made only where the out-of-fold predictions clearly call for it.
"""

from dataclasses import dataclass

import numpy as np

from superlearner._data.sample import UNBOUNDED
from superlearner._stacking.race import RacedEnsemble
from superlearner._types import Array, Floats, Parts

# In summed squared error over its mean: what one row that is three standard deviations off would cost.
_LEAST_GAIN_OF_BOUNDS = 9
# In deviance, of which two useless parameters gain 2 on average.
_LEAST_GAIN_OF_CALIBRATION = 4
_PRIOR_PRECISION = 4  # keeps the slope finite where the classes are separated
_SURE = 1e-6


def _logit(probability: Floats) -> Floats:
    inside = np.clip(probability, _SURE, 1 - _SURE)
    logit: Floats = np.log(inside) - np.log1p(-inside)
    return logit


@dataclass(frozen=True)
class Calibration:
    """A line on the scale of log odds."""

    intercept: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(cls, probability: Floats, y: Floats, weight: Floats) -> "Calibration":
        """The likeliest line, drawn towards no change by the share of its gain that chance could give."""
        from scipy.optimize import minimize
        from scipy.special import expit

        logit, rows = _logit(probability), weight.sum()

        def loss(change: Floats) -> tuple[float, Floats]:
            link = logit + change[0] + change[1] * logit
            residual = weight * (expit(link) - y)
            value = weight @ (np.logaddexp(0, link) - y * link) + _PRIOR_PRECISION * change @ change / 2
            return value / rows, (np.array([residual.sum(), residual @ logit]) + _PRIOR_PRECISION * change) / rows

        best = minimize(loss, np.zeros(2), jac=True, tol=1e-10)
        gain = 2 * rows * (loss(np.zeros(2))[0] - best.fun)
        # A slope that is not positive would reverse the order of the rows.
        if gain <= _LEAST_GAIN_OF_CALIBRATION or best.x[1] <= -1:
            return cls()
        intercept, change = (best.x * (1 - _LEAST_GAIN_OF_CALIBRATION / gain)).tolist()
        return cls(intercept, 1 + change)

    def __call__(self, probability: Floats) -> Floats:
        from scipy.special import expit

        if self == Calibration():
            return probability
        calibrated: Floats = expit(self.intercept + self.slope * _logit(probability))
        return calibrated


class CorrectedEnsemble(RacedEnsemble):
    """The one ensemble on all rows of a library that calibrates."""

    bounds = UNBOUNDED  # of each learner's predictions
    calibration = Calibration()

    def _solve(self) -> None:
        super()._solve()
        if not self.sample.binary:
            self._try_bounds()
        elif self.meta in ("convex", "logloss"):
            self._calibrate()

    def _range(self, parts: Parts) -> tuple[float, float]:
        y = self.sample.y[self.sample.in_parts(parts)]
        return float(y.min()), float(y.max())

    def _try_bounds(self) -> None:
        """Hold each fit within the range of its own training outcomes, and keep that if the risk clearly falls."""
        (stage,), (risk,), free, xp = self.plan.stages, self.ensemble_risks, self.predictions, self.device.xp
        ranges = {parts: self._range(parts) for parts in [*stage.inner.values(), stage.final]}

        def within(values: Array, low: float, high: float) -> Array:
            return xp.minimum(xp.maximum(values, low), high)

        self.predictions = {
            name: {key: within(values, *ranges[key[0]]) for key, values in each.items()} for name, each in free.items()
        }
        super()._solve()
        if (risk - self.ensemble_risks[0]) * self.sample.weight.sum() > _LEAST_GAIN_OF_BOUNDS * risk:
            self.bounds = ranges[stage.final]
        else:
            self.predictions = free
            super()._solve()

    def _calibrate(self) -> None:
        (stage,), (weights,) = self.plan.stages, self.weights
        used = [name for name, weight in zip(self.library, weights, strict=True) if weight > 0]
        pieces = []
        for part, parts in stage.inner.items():
            places, held = self._holdout(part)
            stacked = self.device.get(self.device.xp.take(self.stacked(parts, part, used), places, axis=1))
            pieces.append((weights[weights > 0] @ stacked, held.y, held.weight))
        self.calibration = Calibration.of(*map(np.concatenate, zip(*pieces, strict=True)))
