"""Several estimates with their covariance, under weights, clusters and repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, evaluate, median_over_splits, weighted
from mqiv._method.scores import Score, Vector
from mqiv._method.variance import Matrix as Matrix
from mqiv._method.variance import correlation as correlation
from mqiv._method.variance import share, spread_of_groups, spread_of_ratios


@dataclass(frozen=True, eq=False)
class Joint:
    values: Vector  # k
    covariance: Matrix  # k by k
    df: Vector | None = None  # each estimate's degrees of freedom; None for the normal law
    overlap: Matrix | None = None  # how far two variances come from the same clusters, from 0 to 1; None for all 1

    @property
    def estimates(self) -> list[Estimate]:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        df = np.full(len(errors), inf) if self.df is None else self.df
        return [Estimate(*map(float, each)) for each in zip(self.values, errors, df, strict=True)]

    @property
    def noise(self) -> Matrix:
        """Half the covariance of the estimated variances, each relative to its size. The diagonal is 1/df."""
        if self.df is None:
            return np.zeros_like(self.covariance)
        return (1.0 if self.overlap is None else self.overlap) / np.sqrt(np.outer(self.df, self.df))

    def transform(self, matrix: Any) -> "Joint":
        """The linear combinations in the rows of `matrix`, with Satterthwaite's degrees of freedom."""
        matrix = np.asarray(matrix, dtype=float)
        values, covariance = matrix @ self.values, matrix @ self.covariance @ matrix.T
        if self.df is None:
            return Joint(values, covariance)
        parts = np.square(matrix) * np.diag(self.covariance)
        parts = share(parts, parts.sum(axis=1, keepdims=True))
        noise = parts @ self.noise @ parts.T
        with np.errstate(divide="ignore"):
            return Joint(values, covariance, 1 / np.diag(noise), correlation(noise))


def pool_splits(splits: Sequence[Joint]) -> Joint:
    """Each coordinate by the median rule, with the correlation of the mean of Σ_s + (θ_s − θ)(θ_s − θ)ᵀ.

    A median of each entry of those matrices need not be positive semi-definite; their mean is.
    """
    pooled = [median_over_splits(each) for each in zip(*(split.estimates for split in splits), strict=True)]
    values, errors = np.array([(each.estimate, each.std_error) for each in pooled]).T
    spread = np.mean([each.covariance + np.outer(each.values - values, each.values - values) for each in splits], 0)
    df = None if splits[0].df is None else np.array([each.df for each in pooled])
    overlaps = [each.overlap for each in splits if each.overlap is not None]
    return Joint(values, correlation(spread) * np.outer(errors, errors), df, np.mean(overlaps, 0) if overlaps else None)


def joint_of_values(values: Sequence[Vector], denominators: Sequence[NDArray[Any]], data: Data) -> Joint:
    """Σw·value / Σw·denominator for each value and its own denominator, in one split."""
    denominators = [np.broadcast_to(each, len(data)) for each in denominators]
    pairs = list(zip(values, denominators, strict=True))
    ratios = np.array([weighted(rows, data).sum() / weighted(denominator, data).sum() for rows, denominator in pairs])
    residuals = [rows - theta * denominator for theta, (rows, denominator) in zip(ratios, pairs, strict=True)]
    return Joint(ratios, *spread_of_ratios(residuals, denominators, data))


def joint_ratios(fit: Fit, scores: Sequence[Score], denominator: NDArray[Any]) -> Joint:
    """Σw·score / Σw·denominator for each score, pooled over the splits."""
    data, denominators = fit.data, [denominator] * len(scores)
    every = ([evaluate(score, data, split.nuisances) for score in scores] for split in fit.splits)
    return pool_splits([joint_of_values(values, denominators, data) for values in every])


def group_means(numerator: Vector, denominator: NDArray[Any], groups: NDArray[np.intp], data: Data) -> Vector:
    """Σw·numerator / Σw·denominator within each group. The groups are codes from 0, and none lacks weight."""
    return np.asarray(np.bincount(groups, weighted(numerator, data)) / np.bincount(groups, weighted(denominator, data)))


def group_ratios(
    numerator: Vector, denominator: NDArray[Any], groups: NDArray[np.intp], data: Data, with_df: bool = True
) -> Joint:
    """The `group_means` with their covariance."""
    values = group_means(numerator, denominator, groups, data)
    return Joint(
        values, *spread_of_groups(numerator - values[groups] * denominator, denominator, groups, data, with_df)
    )
