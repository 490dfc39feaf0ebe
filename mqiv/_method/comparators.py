"""The usual estimates that are shown beside ours: what each is, and the moments of those that the nuisances give."""

from collections.abc import Sequence
from typing import NamedTuple

from mqiv._method import scores
from mqiv._method.blocks import Block
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.moments import Moment, Values, everyone
from mqiv._method.scores import Rows, Vector
from mqiv._method.variance import share

# Above this chance of treatment, few untreated rows resemble a treated one (Crump, Hotz, Imbens and Mitnik, 2009).
HIGH_UPTAKE = 0.9


class Comparator(NamedTuple):
    label: str  # for tables
    meaning: str  # with what it assumes, to follow the label


EFFECTS = {
    "ols": Comparator(
        "OLS",
        "least squares on the treatment and the covariates, without the instrument; an average effect if they hold "
        "all the confounding, and act linearly",
    ),
    "2sls": Comparator(
        "2SLS",
        "two-stage least squares, linear in the covariates; an average effect on those whom the instrument moves, if "
        "it is as good as random, moves everyone the same way and has no direct effect",
    ),
    "itt": Comparator(
        "ITT",
        "the instrument's whole effect on the outcome (the reduced form), doubly robust; it assumes only that the "
        "instrument is as good as random given the covariates",
    ),
    "late": Comparator(
        "LATE",
        "the ITT over the mean first stage; the effect on those whom the instrument moves, assuming what 2SLS does "
        "but linearity",
    ),
    "adjusted": Comparator(
        "Adjusted",
        "the effect on the treated if the covariates and the instrument held all the confounding, doubly robust",
    ),
}
MEANS = {
    "treated_mean": Comparator("Mean of the treated", "the outcome's unadjusted mean among the treated"),
    "untreated_mean": Comparator("Mean of the untreated", "the same among the untreated"),
    "control_mean": Comparator("Mean of the control arm", "the same where the instrument is 0"),
}
COMPARATORS = EFFECTS | MEANS
NOT_2SLS = (
    f"Our {ESTIMANDS['wald'].label} estimate is not 2SLS: it averages each covariate group's ratio over the treated, "
    "where 2SLS and the LATE weight the groups by how far the instrument moves them."
)


def adjusted(r: Rows) -> Vector:
    """(A − p_Z)/(1 − p_Z)·(Y − μ₀), whose ratio to ΣA is the ATT if Z and X hold all the confounding.

    μ₀ is the mean of the untreated. Z is adjusted for, since it moves the treatment and may move the outcome.

    References
    ----------
    Hahn (1998), "On the role of the propensity score in efficient semiparametric estimation of average treatment
    effects".
    """
    return (r.a - (1 - r.a) * share(r.p, 1 - r.p)) * (r.y - r.untreated_mean)


def _untreated(block: Block) -> Vector:
    return (~block.data.a).astype(float)


def _control_arm(block: Block) -> Vector:
    return (~block.data.z).astype(float)


def _mean_among(rows: Values) -> Moment:
    return Moment(lambda block: rows(block) * block.data.y, rows)


def comparator_moments(estimands: Sequence[str], facts: Facts) -> dict[str, Moment]:
    """Those that the estimands' nuisances give, and the data identify."""
    moments = {"untreated_mean": _mean_among(_untreated)}
    fitted = {nuisance for name in estimands for nuisance in ESTIMANDS[name].needs}
    has_both_means = bool(facts.instruments) or {"e0", "e1", "e10", "e11"} <= fitted
    if not facts.instruments:
        moments["control_mean"] = _mean_among(_control_arm)
        if {"e0", "e1"} <= fitted:
            moments["reduced form of wald"] = Moment.of(scores.reduced_form, everyone)
    if has_both_means and not treats_a_whole_arm(facts):
        moments["adjusted"] = Moment.of(adjusted)
        moments["high uptake"] = Moment.of(lambda r: r.a * (r.p > HIGH_UPTAKE))
    return moments


def treats_a_whole_arm(facts: Facts) -> bool:
    """Of a binary instrument. Among many arms, one such is left to the warning of a high uptake."""
    return not facts.instruments and not facts.cell_counts[0].all()
