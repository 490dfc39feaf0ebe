"""Several estimates with their covariance, under weights, clusters and repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, evaluate, median_over_splits, unit_totals, weighted
from mqiv._method.scores import Score, Vector

Matrix = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Joint:
    values: Vector  # k
    covariance: Matrix  # k by k

    @property
    def estimates(self) -> list[Estimate]:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return [Estimate(float(value), float(error)) for value, error in zip(self.values, errors, strict=True)]

    def transform(self, matrix: Any) -> "Joint":
        """The linear combinations in the rows of `matrix`."""
        matrix = np.asarray(matrix, dtype=float)
        return Joint(matrix @ self.values, matrix @ self.covariance @ matrix.T)


def correlation(covariance: Matrix) -> Matrix:
    """A coordinate with no variance gets a row and a column of zeros."""
    errors = np.sqrt(np.diag(covariance))
    errors = np.where(errors > 0, errors, 1.0)
    return covariance / np.outer(errors, errors)


def pool_splits(splits: Sequence[Joint]) -> Joint:
    """Each coordinate by the median rule, with the correlation of the mean of Σ_s + (θ_s − θ)(θ_s − θ)ᵀ.

    A median of each entry of those matrices need not be positive semi-definite; their mean is.
    """
    pooled = [median_over_splits(each) for each in zip(*(split.estimates for split in splits), strict=True)]
    values, errors = np.array([(each.estimate, each.std_error) for each in pooled]).T
    spread = np.mean([each.covariance + np.outer(each.values - values, each.values - values) for each in splits], 0)
    return Joint(values, correlation(spread) * np.outer(errors, errors))


def joint_of_values(values: Sequence[Vector], denominators: Sequence[NDArray[Any]], data: Data) -> Joint:
    """Σw·value / Σw·denominator for each value and its own denominator, in one split."""
    ratios, influences = [], []
    for rows, denominator in zip(values, denominators, strict=True):
        total = weighted(denominator, data).sum()
        ratios.append(weighted(rows, data).sum() / total)
        influences.append(unit_totals(rows - ratios[-1] * denominator, data) / total)
    return Joint(np.array(ratios), np.array([[left @ right for right in influences] for left in influences]))


def joint_ratios(fit: Fit, scores: Sequence[Score], denominator: NDArray[Any]) -> Joint:
    """Σw·score / Σw·denominator for each score, pooled over the splits."""
    data, splits = fit.data, []
    total = weighted(denominator, data).sum()
    for split in fit.splits:
        values, influences = [], []
        for score in scores:
            rows = evaluate(score, data, split.nuisances)
            values.append(weighted(rows, data).sum() / total)
            influences.append(unit_totals(rows - values[-1] * denominator, data))
        products = np.array([[left @ right for right in influences] for left in influences])
        splits.append(Joint(np.array(values), products / total**2))
    return pool_splits(splits)


def group_ratios(numerator: Vector, denominator: NDArray[Any], groups: NDArray[np.intp], data: Data) -> Joint:
    """Σw·numerator / Σw·denominator within each group. The groups are codes from 0, and none lacks weight."""
    totals = np.bincount(groups, weighted(denominator, data))
    values = np.bincount(groups, weighted(numerator, data)) / totals
    influence = weighted(numerator - values[groups] * denominator, data)
    if data.clusters is None:
        products = np.diag(np.bincount(groups, np.square(influence)))
    else:
        from scipy.sparse import csr_array

        by_cluster = csr_array((influence, (data.clusters, groups)))
        products = (by_cluster.T @ by_cluster).toarray()
    return Joint(values, products / np.outer(totals, totals))
