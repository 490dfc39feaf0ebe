"""A family of effects with simultaneous intervals, and the test that the effect does not vary."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.inference import Estimate, critical_value, tidy_table
from mqiv._output.tables import Table, figure, percent, plain
from mqiv.analysis._base import Analysis
from mqiv.analysis._joint import Joint, Matrix, correlation, pool_splits

MAX_EFFECTS = 500
DRAWS = 100_000
_FEWEST_DRAWS = 100
_BLOCK_VALUES = 250_000


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df: int
    p_value: float


def wald_test(contrasts: Joint) -> WaldTest | None:
    """The chi-squared test that every contrast is 0, or None if there is none or their covariance is singular."""
    from scipy.special import chdtrc

    matrix, df = correlation(contrasts.covariance), len(contrasts.values)
    if not df or np.linalg.eigvalsh(matrix)[0] < 1e-12:
        return None
    ratios = np.array([each.statistic for each in contrasts.estimates])
    statistic = float(ratios @ np.linalg.solve(matrix, ratios))
    return WaldTest(statistic, df, float(chdtrc(df, statistic)))


def joint_critical_value(covariance: Matrix, level: float, n_draws: int, random_state: int) -> float:
    """The `level` quantile of the largest |t| in a multiplier bootstrap.

    With one standard normal multiplier ξ a row or cluster, Σξψ given the data is exactly normal with covariance Σψψᵀ.
    So the draws come from that k-dimensional law, and never touch the rows.
    """
    pointwise = critical_value(level)
    if not isinstance(n_draws, int | np.integer) or n_draws < _FEWEST_DRAWS:
        raise ValueError(f"n_draws (--n-draws) must be a whole number of at least {_FEWEST_DRAWS}, not {n_draws!r}.")
    if not isinstance(random_state, int | np.integer) or random_state < 0:
        raise ValueError(f"random_state must be a whole number from 0, not {random_state!r}.")
    k = len(covariance)
    if k == 1:
        return pointwise
    # The symmetric root is unique, so the draws do not depend on which eigenvectors LAPACK picks.
    spectrum, axes = np.linalg.eigh(correlation(covariance))
    root = axes * np.sqrt(np.maximum(spectrum, 0)) @ axes.T
    rng, step = np.random.default_rng(random_state), _BLOCK_VALUES // k
    largest = [
        np.abs(rng.standard_normal((min(step, n_draws - done), k)) @ root).max(axis=1)
        for done in range(0, n_draws, step)
    ]
    return max(pointwise, float(np.quantile(np.concatenate(largest), level)))


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Analysis):
    """Effects by subgroup, or the coefficients of a projection.

    Attributes
    ----------
    title : str
        The table's heading.
    estimand : str
        The estimand that was analysed.
    labels : tuple of str
        The groups or terms.
    joint : Joint
        The estimates and their covariance.
    level : float
        The confidence level.
    critical_value : float
        That of the simultaneous intervals.
    heterogeneity : WaldTest or None
        The `statistic`, `df` and `p_value` of the test of equal effects in all groups, or of zero slopes. None if there
        is no contrast, or their covariance is singular.
    overall : Estimate or None
        For subgroups, the estimate on all rows.
    counts : tuple of (int, int)
        For subgroups, each group's rows and treated rows.
    """

    title: str
    estimand: str
    labels: tuple[str, ...]
    joint: Joint
    level: float
    critical_value: float
    heterogeneity: WaldTest | None
    overall: Estimate | None = None
    counts: tuple[tuple[int, int], ...] = ()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, for contrasts of your own."""
        return pd.DataFrame(self.joint.covariance, index=list(self.labels), columns=list(self.labels), copy=True)

    def tidy(self) -> pd.DataFrame:
        """One row an effect. joint_lower and joint_upper hold for all rows at once; the p-values are unadjusted."""
        table = tidy_table(dict(zip(self.labels, self.joint.estimates, strict=True)), self.level)
        margin = self.critical_value * table["std_error"]
        table = table.assign(joint_lower=table["estimate"] - margin, joint_upper=table["estimate"] + margin)
        if self.counts:
            table["n_rows"], table["n_treated"] = np.transpose(self.counts)
        return table

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "estimand": self.estimand,
                "estimates": self.tidy().to_dict(orient="index"),
                "level": self.level,
                "critical_value": self.critical_value,
                "heterogeneity": self.heterogeneity and asdict(self.heterogeneity),
            }
        )

    def _table(self) -> Table:
        notes = [
            f"{percent(self.level)} intervals. The joint ones hold for all rows at once "
            f"(critical value {self.critical_value:.3f})."
        ]
        if test := self.heterogeneity:
            notes.append(
                f"Test that the effect does not vary: chi-squared({test.df}) = {test.statistic:.2f}, "
                f"p = {figure(test.p_value)}."
            )
        return Table(self.title, self.tidy(), tuple(notes))


def pool_effects(
    title: str,
    estimand: str,
    labels: tuple[str, ...],
    splits: list[Joint],
    contrasts: Matrix,
    level: float,
    n_draws: int,
    random_state: int,
) -> Effects:
    """The effects over all splits. `contrasts` holds the combinations that are 0 if the effect does not vary."""
    joint = pool_splits(splits)
    critical = joint_critical_value(joint.covariance, level, n_draws, random_state)
    return Effects(title, estimand, labels, joint, level, critical, wald_test(joint.transform(contrasts)))


def distinct_labels(labels: list[str], argument: str) -> tuple[str, ...]:
    index = pd.Index(labels)
    if not index.is_unique:
        raise ValueError(
            f"`{argument}` gives two rows of the table the label {index[index.duplicated()][0]!r}. "
            "Use each variable once, under a name of its own, with levels of one type."
        )
    return tuple(labels)
