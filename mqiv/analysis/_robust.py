"""A confidence set for the compliance-weighted effect that stays valid however weak the instrument is."""

from dataclasses import asdict, dataclass, replace
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint
from mqiv._output.tables import Table, percent, plain
from mqiv.analysis._base import Analysis, require_kind, score_of
from mqiv.analysis._effects import freedom_note
from mqiv.analysis._sets import ConfidenceSet, ratio_set


@dataclass(frozen=True, eq=False, repr=False)
class RobustSet(Analysis):
    """The compliance-weighted effect E(gδ*)/E(g), which needs a constant δ*, or a constant g/ρ, to be the ATT.

    Test a value with ``value in the_set``.

    Attributes
    ----------
    confidence_set : ConfidenceSet
        The values that the robust test does not reject.
    joint : Joint
        The numerator and the denominator, with their covariance.
    estimand : str
        "att", or "wald" if the exclusion restriction was taken as given.
    level : float
        The confidence level.
    """

    confidence_set: ConfidenceSet
    joint: Joint
    estimand: str
    level: float

    @property
    def effect(self) -> Estimate:
        """The point estimate. Its standard error, unlike the set, relies on a strong instrument."""
        numerator, denominator = self.joint.values.tolist()
        if denominator == 0:
            return Estimate(nan, nan)
        theta = numerator / denominator
        moment = self._moment(theta)
        return Estimate(theta, moment.std_error / abs(denominator), moment.df)

    def test(self, value: float = 0.0) -> float:
        """The weak-instrument-robust p-value for an effect of `value`.

        Parameters
        ----------
        value : float, default 0.0
            The effect under the null hypothesis.

        Returns
        -------
        float
            The two-sided p-value.
        """
        return self._moment(value).p_value

    def _moment(self, value: float) -> Estimate:
        return self.joint.transform([[1, -value]]).estimates[0]

    def __contains__(self, value: float) -> bool:
        return value in self.confidence_set

    def tidy(self) -> pd.DataFrame:
        """One row for each piece of the set, so two for two rays. The p-value is the robust one for an effect of 0."""
        rows = [(self.effect.estimate, *piece, self.test()) for piece in self.confidence_set.pieces]
        columns = ["estimate", "ci_lower", "ci_upper", "p_value"]
        return pd.DataFrame(rows, index=["compliance_weighted"] * len(rows), columns=columns)

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "estimand": self.estimand,
                "compliance_weighted": asdict(self.effect),
                **self.confidence_set.to_dict(),
                "p_value": self.test(),
                "level": self.level,
            }
        )

    def _table(self) -> Table:
        found = self.confidence_set
        notes = [
            f"{percent(self.level)} set ({found.kind}): {found}.",
            "This average weights covariate values by how far the instrument moves uptake. It need not equal the ATT.",
            *freedom_note(self.joint.estimates),
        ]
        if self.estimand == "wald":
            notes.append("It assumes that the instrument has no direct effect.")
        if not found.is_bounded:
            notes.append("The set is unbounded because the mean first stage cannot be told from 0 at this level.")
        title = "Weak-instrument-robust set for the compliance-weighted effect"
        return Table(title, self.tidy(), tuple(notes), has_code_names=True)


def robust_set(fit: Fit, level: float = 0.95, *, estimand: str = "att") -> RobustSet:
    """A confidence set for the compliance-weighted effect, as `Result.robust_set` gives it.

    It inverts the test of numerator − θ·denominator, neither of which divides by the first stage.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    level : float, default 0.95
        The confidence level.
    estimand : str, default "att"
        "att", or "wald" to take the exclusion restriction as given.

    Returns
    -------
    RobustSet
        The set, which may be unbounded.
    """
    require_kind(estimand, [name for name, each in ESTIMANDS.items() if each.reduced_form], "The robust set")
    score_of(fit, estimand, "The robust set")
    # With many arms the ATT may compare fewer of them than `wald`, which then has a first stage of its own.
    first_stage = own if fit._holds(own := f"first stage of {estimand}") else "first_stage"
    joint = fit._joint(f"reduced form of {estimand}", first_stage)
    if fit.facts.instruments:
        n_contrasts = sum(int(np.count_nonzero(arms.n_rows)) - 1 for arms in fit.facts.instruments)
        joint = _with_fitted_instrument(joint, n_contrasts)
    return RobustSet(ratio_set(joint, level), joint, estimand, level)


def _with_fitted_instrument(joint: Joint, n_contrasts: int) -> Joint:
    """The covariance of a reduced form and a first stage whose instrument is fitted on the other rows.

    A row's treatment then enters the others' instrument. That adds the part of the covariance that goes with the first
    stage once more, times the share of the instrument that is noise (Chao and others, 2012). With k contrasts of the
    arms and a concentration μ², that share is k/(k + μ²), and F is about μ⁴/(k + μ²).

    References
    ----------
    Chao, Swanson, Hausman, Newey and Woutersen (2012), "Asymptotic distribution of JIVE in a heteroskedastic IV
    regression with many instruments".
    """
    with_first_stage = joint.covariance[1]
    if with_first_stage[1] <= 0:
        return joint
    f = max(joint.estimates[1].statistic, 0.0) ** 2
    concentration = (f + np.sqrt(f**2 + 4 * f * n_contrasts)) / 2
    added = np.outer(with_first_stage, with_first_stage) / with_first_stage[1]
    return replace(joint, covariance=joint.covariance + n_contrasts / (n_contrasts + concentration) * added)
