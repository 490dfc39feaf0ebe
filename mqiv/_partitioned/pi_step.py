"""One Newton step that fits π to all of a fold's rows, with the fold's own predictions as regressors.

The instrument is then balanced on what the learners found, which takes out of the estimate much of the error that they
owe to seeing only a sample. No outcome of the fold enters.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from mqiv._method.scores import Vector
from mqiv._partitioned.learning import Columns, Predicted

_REGRESSORS = ("pi", "p0", "p1", "u0", "u1", "t0", "t1")
# In rows times π(1 − π): with less, the step would add more noise than it removes.
_LEAST_INFORMATION = 250
_LARGEST_STEP = 1.0


@dataclass(frozen=True, eq=False)
class PiStep:
    centre: Vector
    scale: Vector
    slopes: Vector  # folds by regressors, the intercept first

    @classmethod
    def unfitted(cls, sample: Columns, n_folds: int) -> "PiStep":
        """It changes nothing. `sample` has the predictions for the sample."""
        centre, scale = np.array([(sample[name].mean(), sample[name].std()) for name in _REGRESSORS]).T
        varies = scale > 1e-9 * np.abs(centre)
        return cls(centre, np.where(varies, scale, np.inf), np.zeros((n_folds, 1 + len(centre))))

    def _matrix(self, values: Columns, rows: NDArray[np.bool_]) -> Vector:
        standard = (np.column_stack([values[name][rows] for name in _REGRESSORS]) - self.centre) / self.scale
        return np.column_stack([np.ones(len(standard)), standard])

    def sums(self, rows: Predicted) -> Vector:
        """For each fold, the information matrix with the score as a further column."""
        found = []
        for fold in range(len(self.slopes)):
            own = rows.fold == fold
            x, pi, weight = self._matrix(rows.values, own), rows.values["pi"][own], rows.weight[own]
            found.append((x.T * weight) @ np.column_stack([x * (pi * (1 - pi))[:, None], rows.z[own] - pi]))
        return np.array(found)

    def fitted(self, sums: Vector) -> "PiStep":
        # A ridge of one row settles regressors that are nearly collinear.
        slopes = np.linalg.solve(sums[:, :, :-1] + np.eye(sums.shape[1]) / 4, sums[:, :, -1:])[:, :, 0]
        return PiStep(self.centre, self.scale, slopes * (sums[:, :1, 0] >= _LEAST_INFORMATION))

    def apply(self, values: Columns, folds: NDArray[np.intp]) -> Columns:
        pi = values["pi"].copy()
        for fold in np.flatnonzero(self.slopes.any(axis=1)):
            own = folds == fold
            step = np.clip(self._matrix(values, own) @ self.slopes[fold], -_LARGEST_STEP, _LARGEST_STEP)
            pi[own] = expit(logit(np.clip(pi[own], 0, 1)) + step)
        return values | {"pi": pi}
