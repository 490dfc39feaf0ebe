"""What the parts of the report share: the result, its analyses, and the words for both."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from mqiv import _wording
from mqiv._errors import WeakFirstStageWarning
from mqiv._output.names import Names, subset_of
from mqiv._report.page import Exhibits
from mqiv._result import Result
from mqiv.analysis import Balance, Diagnostics, EffectRatio, PlaceboTest, RobustSet
from mqiv.analysis._base import Analysis

Kind = TypeVar("Kind", bound=Analysis)


def quoted(text: str) -> str:
    return f"“{text}”"


def rounded(value: float, precision: float | None = None, beside: Iterable[float] = (0,)) -> str:
    """With a printer's minus sign."""
    return _wording.rounded(value, precision, beside).replace("-", "−")


class Study:
    """A result with the analyses that were given, and those that the page always has."""

    def __init__(self, result: Result, analyses: Sequence[Analysis], level: float) -> None:
        self.result, self.data, self.level, self.names = result, result.data, level, Names(result.data)
        self.outcome, self.treatment, self.instrument = (
            quoted(self.names.role(role)) for role in ("outcome", "treatment", "instrument")
        )
        self.estimand = next(e for e in ("att", "wald", "single_arm", "direct_effect") if e in result.estimands)
        self.estimate, self.cautions = (
            result.estimates[self.estimand],
            [(each.category, str(each)) for each in result.warnings],
        )
        self.subset = subset_of(result.data, result.settings)
        self.where = f"where {self.subset}" if self.subset else "with no subset taken"
        self.show = Exhibits(f"Sample: the {len(self.data):,} rows analysed, {self.where}.")
        self.analyses = list(analyses)
        self._add_standing_analyses()

    def _add_standing_analyses(self) -> None:
        result, found = self.result, self.result._findings(self.level)
        if (ratio := found["effect_ratio"]) and all(each.estimand != "att" for each in self.all(EffectRatio)):
            self.analyses.insert(0, ratio)
        if found["placebo_test"] and not self.all(PlaceboTest):
            self.analyses.append(found["placebo_test"])
        if not self.all(Diagnostics):
            self.analyses.append(result.diagnostics(estimand=self.estimand))
        if not self.all(Balance):
            self.analyses.append(result.balance())
        if self.caution(WeakFirstStageWarning) and self.estimand in ("att", "wald") and not self.robust_set:
            self.analyses.insert(0, result.robust_set(self.level, estimand=self.estimand))

    def all(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.analyses if isinstance(each, kind)]

    @property
    def robust_set(self) -> RobustSet | None:
        return next((each for each in self.all(RobustSet) if each.estimand == self.estimand), None)

    def caution(self, kind: type[Warning]) -> str | None:
        return next((message for found, message in self.cautions if found is kind), None)

    def state(self, role: str, value: int) -> str:
        """Such as: “Lives near a college” is Yes."""
        return f"{quoted(self.names.role(role))} is {self.names.level(role, value)}"

    @cached_property
    def outcome_range(self) -> tuple[float, float]:
        values = self.data.y[self.data.cells < 4]
        return float(values.min()), float(values.max())

    @cached_property
    def is_chance(self) -> bool:
        """Whether the outcome is 0 or 1, so that its mean is a chance."""
        return self.outcome_range == (0, 1) and bool(np.isin(self.data.y[self.data.cells < 4], (0, 1)).all())

    def mean_outcome(self, value: float, precision: float | None = None) -> str:
        """A mean of the outcome, rounded so that it stays inside the outcome's range, or outside it."""
        if not self.is_chance:
            return rounded(value, precision, beside=self.outcome_range)
        return rounded(100 * value, precision and 100 * precision, beside=(0, 100)) + "%"

    def amount(self, value: float, precision: float | None = None, unit: bool = True) -> str:
        """A difference in the outcome."""
        if not self.is_chance:
            return rounded(value, precision)
        return rounded(100 * value, precision and 100 * precision) + " percentage points" * unit
