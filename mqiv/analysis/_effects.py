"""A family of effects with simultaneous intervals, and the test that the effect does not vary."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.inference import Estimate, Joint, critical_value, pool_splits, tidy_table
from mqiv._method.variance import Matrix, correlation
from mqiv._output.tables import Table, in_words, percent, plain
from mqiv._wording import p_value_text
from mqiv.analysis._base import Analysis

MAX_EFFECTS = 500
DRAWS = 100_000
_FEWEST_DRAWS = 100
_BLOCK_VALUES = 250_000
_MOST_REASONS = 5  # that a table gives for its thin groups


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df: int
    p_value: float
    denominator_df: float = inf  # of the F law behind the p-value; infinite for the chi-squared law

    def __str__(self) -> str:
        if self.denominator_df == inf:
            return f"chi-squared({self.df}) = {self.statistic:.2f}, {p_value_text(self.p_value, 4)}"
        ratio = _f_statistic(self.statistic, self.df, self.denominator_df)
        return f"F({self.df}, {self.denominator_df:,.1f}) = {ratio:.2f}, {p_value_text(self.p_value, 4)}"


def _f_statistic(statistic: float, df: int, denominator_df: float) -> float:
    return statistic / df * denominator_df / (denominator_df + df - 1)


def wald_test(joint: Joint, contrasts: Matrix | None = None) -> WaldTest | None:
    """The test that every contrast, or else every estimate, is 0. None if there is none, or too few clusters for them.

    With finite degrees of freedom the statistic is taken to follow Hotelling's law, with the degrees of freedom that
    match the total variance of the estimated covariance.
    """
    from scipy.special import chdtrc, fdtrc

    tested = joint if contrasts is None else joint.transform(contrasts)
    matrix, df = correlation(tested.covariance), len(tested.values)
    if not df or np.linalg.eigvalsh(matrix)[0] < 1e-12:
        return None
    ratios = np.array([each.statistic for each in tested.estimates])
    statistic = float(ratios @ np.linalg.solve(matrix, ratios))
    if not joint.noise.any():
        return WaldTest(statistic, df, float(chdtrc(df, statistic)))
    span = np.eye(df)
    if contrasts is not None:
        axes = np.linalg.qr((contrasts * [each.std_error for each in joint.estimates]).T)[0]
        span = axes @ axes.T
    noise = float(np.sum(joint.noise * (np.outer(np.diag(span), np.diag(span)) + np.square(span))))
    denominator_df = df * (df + 1) / noise - df + 1
    if denominator_df <= 0:
        return None
    p_value = float(fdtrc(df, denominator_df, _f_statistic(statistic, df, denominator_df)))
    return WaldTest(statistic, df, p_value, denominator_df)


def joint_critical_value(joint: Joint, level: float, n_draws: int, random_state: int) -> float:
    """The value that no |t| passes, with probability `level`.

    That for known variances gives each estimate a chance of missing. This one keeps the mean of those chances under
    each estimate's own t law, and is no less than any pointwise value.
    """
    normal = _largest_normal(joint.covariance, level, n_draws, random_state)
    if joint.df is None:
        return normal
    from scipy.optimize import brentq
    from scipy.special import ndtr, stdtr

    df, chance = joint.df, float(ndtr(-normal))
    least, most = (critical_value(each, float(df.min())) for each in (level, 1 - chance))

    def excess(value: float) -> float:
        return float(stdtr(df, -value).mean() - chance)

    return least if excess(least) <= 0 else float(brentq(excess, least, most))


def _largest_normal(covariance: Matrix, level: float, n_draws: int, random_state: int) -> float:
    """The `level` quantile of the largest |t| in a multiplier bootstrap."""
    pointwise = critical_value(level)
    largest = [each.max(axis=1) for each in bootstrap_sizes(covariance, n_draws, random_state)]
    if len(covariance) == 1:
        return pointwise
    return max(pointwise, float(np.quantile(np.concatenate(largest), level)))


def bootstrap_sizes(covariance: Matrix, n_draws: int, random_state: int) -> Iterator[Matrix]:
    """Draws by estimates, a block at a time: each |t| in a multiplier bootstrap.

    With one standard normal multiplier ξ a row or cluster, Σξψ given the data is exactly normal with covariance Σψψᵀ.
    So the draws come from that k-dimensional law, and never touch the rows.
    """
    if not isinstance(n_draws, int | np.integer) or n_draws < _FEWEST_DRAWS:
        raise ValueError(f"n_draws (--n-draws) must be a whole number of at least {_FEWEST_DRAWS}, not {n_draws!r}.")
    if not isinstance(random_state, int | np.integer) or random_state < 0:
        raise ValueError(f"random_state must be a whole number from 0, not {random_state!r}.")
    k = len(covariance)
    # The symmetric root is unique, so the draws do not depend on which eigenvectors LAPACK picks.
    spectrum, axes = np.linalg.eigh(correlation(covariance))
    root = axes * np.sqrt(np.maximum(spectrum, 0)) @ axes.T
    rng, step = np.random.default_rng(random_state), _BLOCK_VALUES // k
    for done in range(0, n_draws, step):
        yield np.abs(rng.standard_normal((min(step, n_draws - done), k)) @ root)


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
        The estimates, their covariance and their degrees of freedom.
    level : float
        The confidence level.
    critical_value : float
        That of the simultaneous intervals.
    heterogeneity : WaldTest or None
        The `statistic`, `df` and `p_value` of the test of equal effects in all groups, or of zero slopes. None if there
        is no contrast, or there are too few clusters for them. `statistic` is Wald's, and `denominator_df` that of the
        F law behind the p-value.
    overall : Estimate or None
        For subgroups, the estimate on all rows.
    counts : tuple of (int, int)
        For subgroups, each group's rows and treated rows.
    omitted : tuple of (str, str)
        The groups that are too thin to have an effect, each with the reason. Their figures are NaN, and they take no
        part in the simultaneous intervals or in the test.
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
    omitted: tuple[tuple[str, str], ...] = ()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, for contrasts of your own."""
        return pd.DataFrame(self.joint.covariance, index=list(self.labels), columns=list(self.labels), copy=True)

    def tidy(self) -> pd.DataFrame:
        """One row an effect. joint_lower and joint_upper hold for all rows at once; the p-values are unadjusted.

        If a group is too thin to have an effect, the column `omitted` says why.
        """
        table = tidy_table(dict(zip(self.labels, self.joint.estimates, strict=True)), self.level)
        margin = self.critical_value * table["std_error"]
        table = table.assign(joint_lower=table["estimate"] - margin, joint_upper=table["estimate"] + margin)
        if self.counts:
            table["n_rows"], table["n_treated"] = np.transpose(self.counts)
        if reasons := dict(self.omitted):
            table["omitted"] = [reasons.get(label, "") for label in self.labels]
        return table

    def to_dict(self) -> dict[str, Any]:
        table = self.tidy().assign(df=[each.df for each in self.joint.estimates])
        return plain(
            {
                "estimand": self.estimand,
                "estimates": table.to_dict(orient="index"),
                "omitted": dict(self.omitted),
                "level": self.level,
                "critical_value": self.critical_value,
                "heterogeneity": self.heterogeneity and asdict(self.heterogeneity),
            }
        )

    def _table(self) -> Table:
        table, omitted = self.tidy(), dict(self.omitted)
        rows = "all rows with an estimate" if omitted else "all rows"
        notes = [
            f"{percent(self.level)} intervals. The joint ones hold for {rows} at once "
            f"(critical value {self.critical_value:.3f})."
        ]
        if test := self.heterogeneity:
            notes.append(f"Test that the effect does not vary{' over those rows' if omitted else ''}: {test}.")
        estimates = zip(self.labels, self.joint.estimates, strict=True)
        notes += freedom_note([each for label, each in estimates if label not in omitted])
        if omitted:
            table = table.drop(columns="omitted").rename(index={label: f"{label} *" for label in omitted})
            notes += [f"* Not estimated: {label} {reason}." for label, reason in self.omitted[:_MOST_REASONS]]
        if len(omitted) > _MOST_REASONS:
            notes.append(f"* In all, {len(omitted):,} groups are too thin.")
        caption = re.sub(rf"\b{re.escape(self.estimand)}\b", in_words(self.estimand), self.title, count=1)
        return Table(self.title, table, tuple(notes), caption=caption)


def freedom_note(estimates: list[Estimate]) -> list[str]:
    """A sentence on the degrees of freedom, unless they are infinite."""
    ends = [pick(each.df for each in estimates) for pick in (min, max)]
    span = " to ".join(dict.fromkeys(f"{end:,.1f}" for end in ends))
    return [] if ends[0] == inf else [f"Intervals and p-values use the t law, with {span} degrees of freedom."]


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
    critical = joint_critical_value(joint, level, n_draws, random_state)
    return Effects(title, estimand, labels, joint, level, critical, wald_test(joint, contrasts))


def distinct_labels(labels: list[str], argument: str) -> tuple[str, ...]:
    index = pd.Index(labels)
    if not index.is_unique:
        raise ValueError(
            f"`{argument}` gives two rows of the table the label {index[index.duplicated()][0]!r}. "
            "Use each variable once, under a name of its own, with levels of one type."
        )
    return tuple(labels)
