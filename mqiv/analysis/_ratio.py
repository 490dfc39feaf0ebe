"""The effect on the treated as a ratio, for an outcome that is never negative."""

from dataclasses import asdict, dataclass
from math import nan
from typing import Any

import pandas as pd

from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint, critical_value
from mqiv._method.plausibility import is_never_negative
from mqiv._output.tables import Table, figure, in_words, percent, plain
from mqiv.analysis._base import Analysis, require_kind, score_of
from mqiv.analysis._effects import freedom_note
from mqiv.analysis._sets import ConfidenceSet, ratio_set


@dataclass(frozen=True, eq=False, repr=False)
class EffectRatio(Analysis):
    """E(Y | A=1) / (E(Y | A=1) − ATT): the mean outcome of the treated, over what it would be without treatment.

    For a binary outcome it is the risk ratio among the treated.

    Attributes
    ----------
    confidence_set : ConfidenceSet
        Fieller's set, less the negative values, which no such ratio has. It has no upper end if the untreated mean
        cannot be told from 0.
    joint : Joint
        The mean outcome of the treated and the effect on them, with their covariance.
    estimand : str
        The estimand that was taken as the effect.
    level : float
        The confidence level.
    """

    confidence_set: ConfidenceSet
    joint: Joint
    estimand: str
    level: float

    @property
    def treated_mean(self) -> Estimate:
        """The numerator: the mean outcome of the treated."""
        return self.joint.estimates[0]

    @property
    def untreated_mean(self) -> Estimate:
        """The denominator: their mean outcome had they not been treated."""
        return _means(self.joint).estimates[1]

    @property
    def estimate(self) -> float:
        """The ratio, or NaN if the estimated untreated mean is not positive."""
        untreated = self.untreated_mean.estimate
        return self.treated_mean.estimate / untreated if untreated > 0 else nan

    @property
    def p_value(self) -> float:
        """The two-sided p-value for a ratio of 1, which is that for an effect of 0."""
        return self.joint.estimates[1].p_value

    def tidy(self) -> pd.DataFrame:
        """The row "ratio", once for each piece of the set. An empty set has ends of NaN."""
        rows = [(self.estimate, *piece, self.p_value) for piece in self.confidence_set.pieces or [(nan, nan)]]
        return pd.DataFrame(rows, index=["ratio"] * len(rows), columns=["estimate", "ci_lower", "ci_upper", "p_value"])

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "estimand": self.estimand,
                "estimate": self.estimate,
                **self.confidence_set.to_dict(),
                "p_value": self.p_value,
                "treated_mean": asdict(self.treated_mean),
                "untreated_mean": asdict(self.untreated_mean),
                "level": self.level,
            }
        )

    def _table(self) -> Table:
        found, untreated = self.confidence_set, self.untreated_mean.estimate
        notes = [
            f"The treated have a mean outcome of {figure(self.treated_mean.estimate)}, against an estimated "
            f"{figure(untreated)} without treatment.",
            f"{percent(self.level)} set: {found}. The p-value is for a ratio of 1.",
            *freedom_note(self.joint.estimates),
        ]
        if untreated <= 0:
            is_chance = self.untreated_mean.interval(self.level)[1] >= 0
            reason = "Chance can explain that." if is_chance else "That is beyond chance, so the model is in doubt."
            notes.append(
                "There is no estimate of the ratio: the estimated mean without treatment is not positive, though the "
                f"outcome is never negative. {reason}"
            )
        if not found.is_bounded:
            notes.append("The set has no upper end, because the mean without treatment cannot be told from 0.")
        title, caption = (
            f"The effect on the treated ({name}) as a ratio" for name in (self.estimand, in_words(self.estimand))
        )
        return Table(title, self.tidy(), tuple(notes), has_code_names=True, caption=caption)


def has_ratio(fit: Fit) -> bool:
    """Whether the ATT is worth giving as a ratio. One of two mean logarithms would depend on the units."""
    return "att" in fit.estimands and is_never_negative(fit.facts)


def effect_ratio(fit: Fit, level: float = 0.95, *, estimand: str = "att") -> EffectRatio:
    """The effect on the treated as a ratio, as `Result.effect_ratio` gives it.

    Parameters
    ----------
    fit : mqiv.Result
        An estimate whose outcome is never negative.
    level : float, default 0.95
        The confidence level.
    estimand : str, default "att"
        "att", or "wald" or "single_arm" to take the exclusion restriction as given.

    Returns
    -------
    EffectRatio
        The ratio, with a confidence set that may have no upper end.
    """
    critical_value(level)
    require_kind(estimand, [name for name, each in ESTIMANDS.items() if each.pseudo_outcome], "The ratio")
    score_of(fit, estimand, "The ratio")
    joint = fit._joint("treated_mean", estimand)
    if (lowest := _lowest(fit)) < 0:
        raise ValueError(
            f"A ratio needs an outcome that is never negative, but {fit.facts.roles['outcome']!r} goes down to "
            f"{lowest:.4g}. Report the effect as a difference."
        )
    pieces = tuple((max(0.0, low), high) for low, high in ratio_set(_means(joint), level).pieces if high >= 0)
    return EffectRatio(ConfidenceSet(pieces), joint, estimand, level)


def _means(joint: Joint) -> Joint:
    """The mean outcome of the treated, with treatment and without."""
    return joint.transform([[1, 0], [1, -1]])


def _lowest(fit: Fit) -> float:
    return fit.facts.outcome.extent.low if fit.facts.outcome else nan
