"""Estimates with their standard errors, intervals and covariance, and their median over repeated splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import erfc, inf, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix, correlation, share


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

    def to_dict(self) -> dict[str, Any]:
        """The fields as nested lists, with None for infinite degrees of freedom."""
        arrays = {name: each for name, each in vars(self).items() if each is not None}
        return {name: np.where(np.isfinite(each), each, np.array(None)).tolist() for name, each in arrays.items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Joint":
        return cls(**{name: np.nan_to_num(np.array(each, dtype=float), nan=inf) for name, each in stored.items()})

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


def median_over_splits(estimates: Sequence[Estimate]) -> Estimate:
    """θ = median θ_s, with variance median(se_s² + (θ_s − θ)²) and the median degrees of freedom.

    This is the rule of Chernozhukov and others (2018), "Double/debiased machine learning", section 3.4.
    """
    theta = float(np.median([each.estimate for each in estimates]))
    variance = np.median([each.std_error**2 + (each.estimate - theta) ** 2 for each in estimates])
    return Estimate(theta, float(np.sqrt(variance)), float(np.median([each.df for each in estimates])))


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
