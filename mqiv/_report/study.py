"""What the parts of the report share: the result, its analyses, and the words for both."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

from mqiv import _wording
from mqiv._errors import DataError, ResultWarning, WeakFirstStageWarning
from mqiv._method.estimands import ESTIMANDS, main_estimand
from mqiv._output.names import Names, subset_of
from mqiv._report.page import Exhibits
from mqiv._result import Result
from mqiv.analysis import (
    Attrition,
    Balance,
    Comparators,
    Diagnostics,
    DirectEffects,
    EffectRatio,
    Overidentification,
    PlaceboTest,
    RobustSet,
)
from mqiv.analysis._base import Analysis
from mqiv.analysis._comparators import without_regressions
from mqiv.analysis._drawn_rows import drawn_rows

Kind = TypeVar("Kind", bound=Analysis)

MOST_ARMS = 30  # that the page lists one by one


def quoted(text: str) -> str:
    return f"“{text}”"


def rounded(value: float, precision: float | None = None, beside: Iterable[float] = (0,)) -> str:
    """With a printer's minus sign."""
    return _wording.rounded(value, precision, beside).replace("-", "−")


class Study:
    """A result with the analyses that were given, and those that the page always has.

    The page reads the result's facts, sums and warnings, and rows only through analyses and plots. Where partitions
    cannot be read again it goes without those, and `unread` says why.
    """

    def __init__(self, result: Result, analyses: Sequence[Analysis], level: float) -> None:
        self.result, self.facts, self.level, self.names = result, result.facts, level, Names(result.facts)
        self.outcome, self.treatment, self.instrument = (
            quoted(self.names.role(role)) for role in ("outcome", "treatment", "instrument")
        )
        self.estimand = main_estimand(result.estimands)
        self.entry, self.estimate = ESTIMANDS[self.estimand], result.estimates[self.estimand]
        self.is_effect = self.entry.pseudo_outcome is not None
        self.subset = subset_of(self.facts, result.settings)
        self.where = f"where {self.subset}" if self.subset else "with no subset taken"
        rows = f"Sample: the {self.facts.n_rows:,} rows analysed, {self.where}."
        if self.facts.n_set_aside:
            rows += f" Of those, {self.facts.n_set_aside:,} are set aside from the estimate."
        self.show = Exhibits(rows)
        self.analyses, self.unread = list(analyses), ""
        self._add_analyses_of_sums()
        self._add_analyses_of_rows()

    def _add_analyses_of_sums(self) -> None:
        found = self.result._findings(self.level)
        if (ratio := found["effect_ratio"]) and all(each.estimand != ratio.estimand for each in self.all(EffectRatio)):
            self.analyses.insert(0, ratio)
        if found["attrition"] and not self.all(Attrition):
            self.analyses.insert(0, found["attrition"])
        if found["placebo_test"] and not self.all(PlaceboTest):
            self.analyses.append(found["placebo_test"])
        if self.warnings(WeakFirstStageWarning) and self.entry.reduced_form and not self.robust_set:
            self.analyses.insert(0, self.result.robust_set(self.level, estimand=self.estimand))

    def _add_analyses_of_rows(self) -> None:
        try:
            blocks = self.result._blocks("A full report")[0]
            # Balance comes first: its pass over partitions also draws the rows that diagnostics and plots need.
            if not self.all(Balance):
                self.analyses.append(self.result.balance())
            if all(each.estimand != self.estimand for each in self.all(Diagnostics)):
                self.analyses.append(self.result.diagnostics(estimand=self.estimand))
            drawn_rows(blocks)
            if not self.all(Comparators):
                self.analyses.append(self.result.comparators(self.level))
            if self.facts.instruments:
                self._add_analyses_of_arms()
        except (ValueError, OSError) as error:
            if self.facts.n_partitions is None:
                raise
            # The result was saved, its cluster closed, or its files moved. The rest of the page stands.
            self.unread = str(error)
        if not self.all(Comparators):
            self.analyses.append(without_regressions(self.result, "the partitions cannot be read again", self.level))

    def _add_analyses_of_arms(self) -> None:
        """Each is left out where there are too few arms for it, or no estimand that it takes."""
        held = set(self.result.estimands)
        if not self.all(Overidentification) and held & {"att", "wald"}:
            with suppress(DataError):
                self.analyses.append(self.result.overidentification())
        is_short = sum(len(each.n_rows) for each in self.facts.instruments) <= MOST_ARMS
        if not self.all(DirectEffects) and held & {"att", "direct_effect"} and is_short:
            with suppress(DataError):
                self.analyses.append(self.result.direct_effects(level=self.level))

    def all(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.analyses if isinstance(each, kind)]

    @property
    def robust_set(self) -> RobustSet | None:
        return next((each for each in self.all(RobustSet) if each.estimand == self.estimand), None)

    def warnings(self, category: type[Warning]) -> list[ResultWarning]:
        return [each for each in self.result.warnings if each.category is category]

    def state(self, role: str, value: int) -> str:
        """Such as: “Lives near a college” is Yes."""
        if role == "outcome" and (horizon := self.result.settings.get("horizon")):
            event, time = (quoted(self.names.role(each)) for each in ("event", "time"))
            return f"{event} happens by the time {time} reaches {horizon:.12g}"
        return f"{quoted(self.names.role(role))} is {self.names.level(role, value)}"

    @property
    def outcome_range(self) -> tuple[float, float] | None:
        """Unknown in a partitioned result of version 0.2.0, as is the `treated_mean`."""
        outcome = self.facts.outcome
        return None if outcome is None else (outcome.extent.low, outcome.extent.high)

    @property
    def treated_mean(self) -> float:
        return self.result._estimate("treated_mean").estimate

    @property
    def is_chance(self) -> bool:
        """Whether the outcome is 0 or 1, so that its mean is a chance."""
        return self.facts.outcome is not None and self.facts.outcome.is_binary and self.outcome_range == (0, 1)

    def mean_outcome(self, value: float, precision: float | None = None) -> str:
        """A mean of the outcome, rounded so that it stays inside the outcome's range, or outside it."""
        if not self.is_chance:
            return rounded(value, precision, beside=self.outcome_range or ())
        return rounded(100 * value, precision and 100 * precision, beside=(0, 100)) + "%"

    def amount(self, value: float, precision: float | None = None, unit: bool = True) -> str:
        """A difference in the outcome."""
        if not self.is_chance:
            return rounded(value, precision)
        text = rounded(100 * value, precision and 100 * precision)
        return f"{text} percentage points" if unit else text
