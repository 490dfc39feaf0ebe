"""Placebo tests: the instrument must not seem to move what was measured before it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, Joint, critical_value, tidy_table
from mqiv._method.variance import Matrix, correlation
from mqiv._output.tables import Table, percent, plain
from mqiv._wording import listed, p_value_text
from mqiv.analysis._base import Analysis
from mqiv.analysis._effects import WaldTest, freedom_note, wald_test

# The share of its variance that a placebo, or a row of the table, must have to itself to enter the joint test. What is
# left of a row below that is mostly the error of its nuisances, for which the standard errors do not allow.
_OWN_SHARE_OF_PLACEBO = 1e-8
_OWN_SHARE_OF_ROW = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class PlaceboTest(Analysis):
    """Each placebo's difference between the arms of the instrument, given the covariates.

    Over all rows it is 0 if the instrument is independent of what confounds. Among the treated it is 0 if, besides,
    selection into treatment is multiplicative.

    Attributes
    ----------
    labels : tuple of (str, str)
        Each row's placebo, and "all" or "treated".
    joint : Joint
        The differences and their covariance.
    joint_test : WaldTest or None
        The `statistic`, `df` and `p_value` of the test that every row is 0. Rows that repeat others do not count. None
        if there are too few clusters for it.
    level : float
        The confidence level.
    """

    labels: tuple[tuple[str, str], ...]
    joint: Joint
    joint_test: WaldTest | None
    level: float

    @property
    def p_value(self) -> float:
        """The p-value that every row is 0: the joint test's, or without one Bonferroni's."""
        if self.joint_test:
            return self.joint_test.p_value
        return min(1.0, len(self.labels) * min(each.p_value for each in self.joint.estimates))

    @property
    def rejects(self) -> bool:
        """Whether `p_value` is below 1 − `level`."""
        return self.p_value < 1 - self.level

    def tidy(self) -> pd.DataFrame:
        """One row for each (variable, "all" or "treated"). The p-values are unadjusted."""
        return self._flat().set_axis(pd.MultiIndex.from_tuples(self.labels, names=["variable", "among"]))

    def to_dict(self) -> dict[str, Any]:
        table = self.tidy().assign(df=[each.df for each in self.joint.estimates])
        return plain(
            {
                "estimates": table.reset_index().to_dict(orient="records"),
                "level": self.level,
                "joint_test": self.joint_test and asdict(self.joint_test),
                "p_value": self.p_value,
                "rejects": self.rejects,
            }
        )

    def _flat(self) -> pd.DataFrame:
        names = [f"{name} ({among})" for name, among in self.labels]
        return tidy_table(dict(zip(names, self.joint.estimates, strict=True)), self.level)

    def _apart(self, threshold: float) -> list[tuple[str, str]]:
        rows = zip(self.labels, self.joint.estimates, strict=True)
        return [label for label, each in rows if each.p_value < threshold]

    def _verdict(self) -> str:
        """Which placebos differ between the arms, among whom, and what follows for the estimates."""
        alpha, n_tests = 1 - self.level, len(self.labels)
        apart = self._apart(alpha)
        if not self.rejects:
            verdict = "Together, the placebo tests do not reject the model. That does not prove it."
            if apart:
                verdict += f" Taken alone, the arms differ {_where(apart)}, which among {n_tests} tests may be chance."
            return verdict
        # A row that passes Bonferroni's bound decides the cause, so that a chance finding in another does not.
        failed = self._apart(alpha / n_tests) or apart
        if any(among == "all" for _, among in failed):
            cause = "The instrument seems not to be as good as random given the covariates, so no estimate is safe."
        elif failed:
            cause = (
                "Selection into treatment seems not to be multiplicative. Every estimate needs that, Wald and single "
                "arm as well as the ATT and the direct effect, so all may be biased."
            )
        else:
            cause = "The estimates may be biased."
        found = _where(failed) or "in a combination of the placebos, though in none alone"
        verdict = f"The placebo tests reject the model: the arms of the instrument differ {found}. {cause}"
        if others := [label for label in apart if label not in failed]:
            verdict += f" The arms also differ {_where(others)}, though among {n_tests} tests that may be chance."
        return verdict

    def _table(self) -> Table:
        notes = [f"{percent(self.level)} intervals. Each row is 0 if the model holds."]
        notes += freedom_note(self.joint.estimates)
        if test := self.joint_test:
            repeats = f", from the {test.df} that do not repeat others" * (test.df < len(self.labels))
            notes.append(f"Joint test of all rows{repeats}: {test}.")
        else:
            bound = p_value_text(self.p_value, 4, 1 - self.level)
            notes.append(f"The rows cannot be tested jointly. By Bonferroni's rule, {bound}.")
        if all(among == "all" for _, among in self.labels):
            notes.append("Too few treated rows can be compared, so selection into treatment cannot be tested.")
        title = "Placebo tests: the difference between the arms of the instrument, given the covariates"
        return Table(title, self._flat(), (*notes, self._verdict()))


def _where(labels: list[tuple[str, str]]) -> str:
    """Such as "in age over all rows, and in age and pay among the treated"."""
    places = []
    for group, words in (("all", "over all rows"), ("treated", "among the treated")):
        if names := [name for name, among in labels if among == group]:
            places.append(f"in {listed(names, None)} {words}")
    return ", and ".join(places)


@dataclass(frozen=True)
class PlaceboMark:
    """The bias in the direct effect that one placebo suggests."""

    variable: str
    imbalance: Estimate  # the placebo's difference between the arms, among the treated
    slope: Estimate  # of Y on the placebo among the treated, net of covariates and arm

    @property
    def bias(self) -> float:
        """The part of the outcome's difference between the treated of the two arms that the placebo accounts for."""
        return self.imbalance.estimate * self.slope.estimate


def has_placebos(fit: Fit) -> bool:
    return any(fit._holds(f"placebo all: {name}") for name in fit.facts.placebos)


def placebo_test(fit: Fit, level: float = 0.95) -> PlaceboTest:
    """Test the model on the placebos, as `Result.placebo_test` does.

    Parameters
    ----------
    fit : mqiv.Result
        An estimate that was made with `placebos`.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    PlaceboTest
        The rows "treated" are left out if an arm of the instrument has no treated rows, or too few to cross-fit.
    """
    critical_value(level)
    if not has_placebos(fit):
        raise ValueError(
            "This result has no placebos to test. Estimate again with placebos=[...] (--placebos), naming columns that "
            "were measured before the instrument and are not among the covariates."
        )
    names = list(fit.facts.placebos)
    groups = [among for among in ("all", "treated") if fit._holds(f"placebo {among}: {names[0]}")]
    labels = tuple((name, among) for name in names for among in groups)
    joint = fit._joint(*(f"placebo {among}: {name}" for name, among in labels))
    # Learners are not linear, so a placebo that is a sum of others shows as one only in the data.
    distinct = {among: _distinct_placebos(fit, among) for among in groups}
    places = [place for place, (name, among) in enumerate(labels) if name in distinct[among]]
    kept = _independent(correlation(joint.covariance), places, _OWN_SHARE_OF_ROW)
    # With more rows than degrees of freedom, some only seem to repeat others.
    has_enough = joint.df is None or bool((joint.df[places] >= len(places)).all())
    test = wald_test(joint.transform(np.eye(len(labels))[kept])) if kept and has_enough else None
    return PlaceboTest(labels, joint, test, level)


def placebo_marks(fit: Fit) -> tuple[PlaceboMark, ...]:
    """A mark for each placebo that varies among the treated. The fit must hold the ATT.

    The estimated direct effect is the outcome's difference between the treated of the two arms. Where they differ in a
    placebo, that difference times the outcome's slope on the placebo is no effect of the instrument, and so a bias.
    """
    return tuple(
        PlaceboMark(name, *fit._joint(f"placebo treated: {name}", f"slope on: {name}").estimates)
        for name in fit.facts.placebos
        if fit._holds(f"slope on: {name}")
    )


def _distinct_placebos(fit: Fit, among: str) -> list[str]:
    """The placebos that, in all rows or among the treated, are no linear function of earlier ones."""
    names = list(fit.facts.placebos)
    means = fit._totals[0].joint(*(f"mean {among}: {name}" for name in names), clustered=False)
    kept = _independent(correlation(means.covariance), list(range(len(names))), _OWN_SHARE_OF_PLACEBO)
    return [names[place] for place in kept]


def _independent(correlations: Matrix, places: list[int], share: float) -> list[int]:
    """Those of `places` that keep more than `share` of their variance, given the ones taken before them."""
    left, kept = correlations.copy(), []
    for place in places:
        if left[place, place] > share:
            kept.append(place)
            left -= np.outer(left[place], left[place]) / left[place, place]
    return kept
