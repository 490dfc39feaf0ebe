"""Tests of the exclusion restriction: that the instrument has no direct effect on the outcome."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mqiv._method.fit import Fit
from mqiv._method.inference import Estimate, critical_value, tidy_records, tidy_table
from mqiv._output.tables import Table, percent, plain
from mqiv.analysis._base import Analysis, score_of
from mqiv.analysis._effects import freedom_note


@dataclass(frozen=True, repr=False)
class ExclusionTest(Analysis):
    """Two quantities that are 0 under the exclusion restriction, each with its p_value.

    Attributes
    ----------
    direct_effect : Estimate
        The instrument's direct effect on the outcome, among the treated.
    att_minus_wald : Estimate or None
        The gap between the two estimands; None if the result has no ATT.
    level : float
        The confidence level.
    """

    direct_effect: Estimate
    att_minus_wald: Estimate | None
    level: float

    def _tests(self) -> dict[str, Estimate]:
        tests = {"direct_effect": self.direct_effect, "att_minus_wald": self.att_minus_wald}
        return {name: test for name, test in tests.items() if test}

    def tidy(self) -> pd.DataFrame:
        """The rows direct_effect and att_minus_wald."""
        return tidy_table(self._tests(), self.level)

    def to_dict(self) -> dict[str, Any]:
        return plain({"estimates": tidy_records(self._tests(), self.level), "level": self.level})

    def _table(self) -> Table:
        notes = (
            f"{percent(self.level)} intervals. Each row is 0 if the instrument has no direct effect on the outcome.",
            "The test takes the model's other assumptions as given. A large p-value does not prove exclusion.",
            *freedom_note(list(self._tests().values())),
        )
        return Table("Test of the exclusion restriction", self.tidy(), notes, has_code_names=True)


def exclusion_test(fit: Fit, level: float = 0.95) -> ExclusionTest:
    """Test the direct effect, and the gap between att and wald, whose score is the difference of theirs.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    ExclusionTest
        The gap is left out if the result has no ATT.
    """
    critical_value(level)
    if "att" in fit.estimands:
        direct, difference = fit._joint("direct_effect", "att_minus_wald").estimates
        return ExclusionTest(direct, difference, level)
    score_of(fit, "direct_effect", "The exclusion test")
    return ExclusionTest(fit._estimate("direct_effect"), None, level)
