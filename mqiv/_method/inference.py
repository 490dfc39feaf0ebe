"""From scores to estimates, standard errors and intervals, with weights, clusters and repeated splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import erfc, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.scores import NUISANCES, Rows, Score, Vector

_BLOCK_ROWS = 65_536


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"The confidence level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


@dataclass(frozen=True)
class Estimate:
    estimate: float
    std_error: float

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        margin = critical_value(level) * self.std_error
        return self.estimate - margin, self.estimate + margin

    @property
    def statistic(self) -> float:
        if self.std_error == 0:
            return float(np.copysign(np.inf, self.estimate)) if self.estimate else 0.0
        return self.estimate / self.std_error

    @property
    def p_value(self) -> float:
        return erfc(abs(self.statistic) / sqrt(2))


def tidy_table(estimates: Mapping[Any, Estimate], level: float = 0.95) -> pd.DataFrame:
    return pd.DataFrame(
        [(each.estimate, each.std_error, *each.interval(level), each.p_value) for each in estimates.values()],
        index=list(estimates),
        columns=["estimate", "std_error", "ci_lower", "ci_upper", "p_value"],
    )


def evaluate(score: Score, data: Data, nuisances: pd.DataFrame) -> Vector:
    """A score's value in every row, computed in blocks so that its temporaries stay small."""
    absent = np.broadcast_to(np.nan, len(data))
    columns = [nuisances[name].to_numpy() if name in nuisances else absent for name in NUISANCES]
    values = np.empty(len(data))
    for start in range(0, len(data), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        rows = Rows(data.y[block], data.a[block].astype(float), data.z[block], *(each[block] for each in columns))
        values[block] = score(rows)
    return values


def weighted(values: NDArray[Any], data: Data) -> NDArray[Any]:
    return values if data.weights is None else values * data.weights


def unit_totals(values: Vector, data: Data) -> Vector:
    """Weighted values summed over each independent unit: a cluster, or else a row."""
    by_row = weighted(values, data)
    return by_row if data.clusters is None else np.asarray(np.bincount(data.clusters, by_row), dtype=float)


def ratio(numerator: Vector, denominator: NDArray[Any] | float, data: Data) -> Estimate:
    """θ = Σw·numerator / Σw·denominator, with the standard error from its influence values."""
    scale = data.mean(np.broadcast_to(denominator, len(data)))
    theta = data.mean(numerator) / scale
    influence = unit_totals(numerator - theta * denominator, data)
    total_weight = len(data) if data.weights is None else data.weights.sum()
    return Estimate(theta, float(np.sqrt(np.square(influence).sum()) / abs(scale * total_weight)))


def median_over_splits(estimates: Sequence[Estimate]) -> Estimate:
    """θ = median θ_s, with variance median(se_s² + (θ_s − θ)²)."""
    theta = float(np.median([each.estimate for each in estimates]))
    variance = np.median([each.std_error**2 + (each.estimate - theta) ** 2 for each in estimates])
    return Estimate(theta, float(np.sqrt(variance)))
