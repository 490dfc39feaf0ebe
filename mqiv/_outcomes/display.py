"""The tables of several outcomes or horizons."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mqiv._errors import suggestion
from mqiv._method.comparators import COMPARATORS, EFFECTS, MEANS
from mqiv._method.estimands import ESTIMANDS
from mqiv._output.names import Names
from mqiv._output.summary import design_notes, meanings, sample_note, warning_notes
from mqiv._output.tables import Table, cell, check_digits, percent
from mqiv._result import Result
from mqiv._wording import listed
from mqiv.analysis._attrition import ASSUMED
from mqiv.analysis._effects import WaldTest

_IN_UNITS = ["estimate", "ci_lower", "ci_upper", "joint_lower", "joint_upper"]
# With more, the table is too wide for a page, and goes on in a second one.
_USUAL_COMPARATORS = ("control_mean", "itt", "ols", "2sls")
_CONTROL_MEAN = "Control mean"


def label(key: Any) -> str:
    """An outcome's name, or a horizon as it would be typed."""
    return key if isinstance(key, str) else f"{key:.12g}"


@dataclass(frozen=True, eq=False)
class Family:
    """One estimand of several results."""

    results: Mapping[Any, Result]
    estimand: str
    level: float
    table: pd.DataFrame  # as `Results.tidy`
    test: WaldTest | None
    spreads: list[float]  # each outcome's standard deviation

    @property
    def first(self) -> Result:
        return next(iter(self.results.values()))

    @property
    def time(self) -> str:
        """What the time is called, if the results are those of horizons; otherwise empty."""
        return Names(self.first.facts).role("time") if "horizon" in self.first.settings else ""

    @property
    def title(self) -> str:
        names = Names(self.first.facts)
        subject = f"{len(self.results)} outcomes" if len(self.results) > 1 else names.role("outcome")
        if self.time and self.first.settings["measure"] == "risk":
            subject = f"the risk of {names.role('event')}"
        elif self.time:
            subject = f"the mean {self.time} without {names.role('event')}"
        if self.estimand == "direct_effect":
            return f"The direct effect of {names.role('instrument')} on {subject}"
        return f"The effect of {names.role('treatment')} on {subject}"

    def _published_labels(self) -> list[str]:
        if self.time:
            return [f"{self.time} = {label(horizon)}" for horizon in self.results]
        words = [Names(result.facts).role("outcome") for result in self.results.values()]
        return words if len(set(words)) == len(words) else list(self.results)

    def standardized(self) -> pd.DataFrame:
        """The estimates and intervals over each outcome's standard deviation, so that one axis serves them all."""
        spreads = [spread or 1.0 for spread in self.spreads]
        return self.table[_IN_UNITS].div(spreads, axis=0).set_axis(self._published_labels())

    def overview(self) -> Table:
        """Every figure of the joint inference."""
        table = self.table.assign(n_seen=list(map(_n_seen, self.results.values()))) if self._rows_differ else self.table
        lead = (
            f"{percent(self.level)} intervals. The joint ones hold for all rows at once, and the adjusted p-values "
            "allow for their number by a step-down bootstrap."
        )
        title = f"{self.title} ({self.estimand}), with quasi-instrument {self.first.facts.roles['instrument']}"
        return Table(title, table, (lead, *self._notes()))

    def for_paper(self, digits: int, comparators: Sequence[str] | bool | None = None) -> Table:
        """Two lines an outcome: its estimates and p-value, and below them the standard errors and the adjusted one."""
        check_digits(digits)
        usual = {result: result.comparators(self.level) for result in self.results.values()}
        asked = _asked(comparators)
        shown = [name for name in asked if any(name in each.estimates for each in usual.values())]
        headings = {name: _CONTROL_MEAN if name == "control_mean" else COMPARATORS[name].label for name in shown}
        headings[self.estimand] = ESTIMANDS[self.estimand].label
        rows, labels = [], []
        every = zip(self._published_labels(), self.results.values(), self.table["p_adjusted"], strict=True)
        for outcome, result, p_adjusted in every:
            found = usual[result].estimates | result.estimates
            upper, lower = dict.fromkeys(headings.values(), "-"), {}
            for name in headings.keys() & found.keys():
                upper[headings[name]] = cell(found[name].estimate, "", digits)
                lower[headings[name]] = f"({cell(found[name].std_error, '', digits)})"
            upper["p-value"] = cell(found[self.estimand].p_value, "p_value", digits)
            lower["p-value"] = f"[{cell(float(p_adjusted), 'p_value', digits)}]"
            rows += [upper, lower]
            labels += [outcome, f"({_n_seen(result):,} seen)" if self._rows_differ else ""]
        notes = (
            f"Standard errors in parentheses. The p-value is that of {headings[self.estimand]}; in brackets it is "
            "adjusted for the number of rows by Romano and Wolf's step-down method.",
            *([f"{_CONTROL_MEAN}: that of the outcome where the instrument is 0."] if "control_mean" in shown else []),
            *meanings([name for name in headings if name not in MEANS]),
            *self._said_once(lambda result: usual[result]._caveats([name for name in asked if name in EFFECTS])),
            *self._notes(),
        )
        return Table(self.title, pd.DataFrame(rows, index=labels).fillna(""), notes, rule=len(rows))

    @property
    def _rows_differ(self) -> bool:
        """Whether some outcome is not seen in all the rows."""
        return any(_n_seen(result) != self.first.facts.n_rows for result in self.results.values())

    def _notes(self) -> list[str]:
        notes = [f"Test that every effect is 0: {self.test}."]
        if self.test is None:
            notes = ["There is no joint test: the clusters are too few, or an outcome is a linear function of others."]
        notes += self._said_once(lambda result: [f"{sample_note(result)}.", *design_notes(result)])
        causes = {unseen.cause for each in self.results.values() if (unseen := each.facts.source.unseen)}
        return [*notes, *(ASSUMED[cause] for cause in sorted(causes)), *self._said_once(warning_notes)]

    def _said_once(self, sentences: Callable[[Result], list[str]]) -> list[str]:
        """The sentences about each result, with whom they concern unless that is everyone."""
        concerned: dict[str, list[str]] = {}
        for key, result in self.results.items():
            for text in dict.fromkeys(sentences(result)):
                concerned.setdefault(text, []).append(label(key))
        return [
            text if len(keys) == len(self.results) else f"[{listed(keys, most=None)}] {text}"
            for text, keys in concerned.items()
        ]


def _asked(comparators: Sequence[str] | bool | None) -> Sequence[str]:
    if comparators is None:
        return _USUAL_COMPARATORS
    if isinstance(comparators, bool):
        return ("control_mean", *EFFECTS) if comparators else ()
    names = [comparators] if isinstance(comparators, str) else list(comparators)
    for name in names:
        if name not in COMPARATORS:
            raise ValueError(f"There is no comparator {name!r}. {suggestion(name, COMPARATORS)}")
    return names


def _n_seen(result: Result) -> int:
    unseen = result.facts.source.unseen
    return result.facts.n_rows - (sum(unseen.n_unseen) if unseen else 0)
