"""From scores to estimates, standard errors and intervals, with weights, clusters and repeated splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import erfc, inf, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.scores import LEVEL_TERMS, NUISANCES, Rows, Score, Vector
from mqiv._method.variance import spread_of_ratios
from mqiv._method.variance import weighted as weighted

_BLOCK_ROWS = 65_536


def critical_value(level: float, df: float = inf) -> float:
    if not 0 < level < 1:
        raise ValueError(f"The confidence level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if df == inf:
        return NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, 0.5 + level / 2))


@dataclass(frozen=True)
class Estimate:
    estimate: float
    std_error: float
    df: float = inf  # of the t law behind the interval and the p-value; infinite for the normal law

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        margin = critical_value(level, self.df) * self.std_error
        return self.estimate - margin, self.estimate + margin

    @property
    def statistic(self) -> float:
        if self.std_error == 0:
            return float(np.copysign(np.inf, self.estimate)) if self.estimate else 0.0
        return self.estimate / self.std_error

    @property
    def p_value(self) -> float:
        if self.df == inf:
            return erfc(abs(self.statistic) / sqrt(2))
        from scipy.special import stdtr

        return float(2 * stdtr(self.df, -abs(self.statistic)))

    def to_dict(self) -> dict[str, float | None]:
        """The fields as JSON values, with None for infinite degrees of freedom."""
        return {"estimate": self.estimate, "std_error": self.std_error, "df": None if self.df == inf else self.df}


def tidy_table(estimates: Mapping[Any, Estimate], level: float = 0.95) -> pd.DataFrame:
    return pd.DataFrame(
        [(each.estimate, each.std_error, *each.interval(level), each.p_value) for each in estimates.values()],
        index=list(estimates),
        columns=["estimate", "std_error", "ci_lower", "ci_upper", "p_value"],
    )


def tidy_records(estimates: Mapping[Any, Estimate], level: float = 0.95) -> dict[Any, dict[Any, Any]]:
    """The rows of `tidy_table`, each with its degrees of freedom."""
    rows = tidy_table(estimates, level).to_dict(orient="index")
    return {name: row | {"df": estimates[name].to_dict()["df"]} for name, row in rows.items()}


def evaluate(score: Score, data: Data, nuisances: pd.DataFrame) -> Vector:
    """A score's value in every row, computed in blocks so that its temporaries stay small."""
    columns = [
        nuisances[name].to_numpy() if name in nuisances else np.broadcast_to(absent, len(data))
        for name, absent in (dict.fromkeys(NUISANCES, np.nan) | LEVEL_TERMS).items()
    ]
    values = np.empty(len(data))
    for start in range(0, len(data), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        rows = Rows(data.y[block], data.a[block].astype(float), data.z[block], *(each[block] for each in columns))
        values[block] = score(rows)
    return values


def ratio(numerator: Vector, denominator: NDArray[Any] | float, data: Data) -> Estimate:
    """θ = Σw·numerator / Σw·denominator, with the standard error from its influence values."""
    scale = data.mean(np.broadcast_to(denominator, len(data)))
    theta = data.mean(numerator) / scale
    if data.groupings or data.clusters is not None:
        spread = spread_of_ratios([numerator - theta * denominator], [np.broadcast_to(denominator, len(data))], data)
        return Estimate(
            theta, float(np.sqrt(spread.covariance[0, 0])), inf if spread.df is None else float(spread.df[0])
        )
    influence = weighted(numerator - theta * denominator, data)
    total_weight = len(data) if data.weights is None else data.weights.sum()
    return Estimate(theta, float(np.sqrt(np.square(influence).sum()) / abs(scale * total_weight)))


def median_over_splits(estimates: Sequence[Estimate]) -> Estimate:
    """θ = median θ_s, with variance median(se_s² + (θ_s − θ)²) and the median degrees of freedom."""
    theta = float(np.median([each.estimate for each in estimates]))
    variance = np.median([each.std_error**2 + (each.estimate - theta) ** 2 for each in estimates])
    return Estimate(theta, float(np.sqrt(variance)), float(np.median([each.df for each in estimates])))
