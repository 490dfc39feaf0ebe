"""Every estimate, the placebo tests and the analyses that were asked for."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from mqiv import plots
from mqiv._output.summary import design_notes, meanings, possible_notes
from mqiv._output.tables import Table, in_words, percent
from mqiv._report.page import Exhibits
from mqiv._report.study import MOST_ARMS, Study
from mqiv.analysis import (
    Attrition,
    Balance,
    Comparators,
    Diagnostics,
    DirectEffects,
    EffectRatio,
    Effects,
    ExclusionTest,
    Overidentification,
    PlaceboTest,
    RobustSet,
    Sensitivity,
)
from mqiv.analysis._base import Analysis

_READINGS = {
    Comparators: "What other methods give on the same rows. They assume other things than the finding does, and some "
    "describe other people, so they need not agree with it.",
    Attrition: "Those who were seen stand for those like them who were not, so the corrected mean is that of the whole "
    "group. The smaller the difference that would change the conclusion, the more fragile the finding.",
    EffectRatio: "The mean outcome of the treated, over what it would have been without treatment. 1 means no effect, "
    "and 2 that treatment doubles it.",
    ExclusionTest: "A small p-value is evidence that the instrument affects the outcome other than through treatment, "
    "so that the usual instrumental-variable estimate (Wald) is biased. The ATT allows for that.",
    RobustSet: "With a weak instrument, trust this range over the usual interval. An end of inf means that the data "
    "set no limit on that side.",
    Sensitivity: "Each row supposes that the instrument's direct effect was overestimated by the bias on the left, in "
    "the outcome's units, and gives the effect on the treated (ATT) that would follow from it.",
    PlaceboTest: "Every interval should hold 0. A gap over all rows speaks against the instrument being as good as "
    "random; one among the treated alone, against its multiplying everyone's chance of treatment alike.",
}


def estimates(study: Study) -> list[str]:
    result = study.result
    reading = (
        f"The finding is the row {in_words(study.estimand)}. The confidence interval, from CI lower to CI upper, holds "
        "the values that agree with the data; the p-value is for an effect of 0."
    )
    notes = (f"{percent(study.level)} intervals.", *design_notes(result), *meanings(result.estimands))
    notes += tuple(possible_notes(result, study.level))
    table = Table(f"Effects on {study.outcome}", result.tidy(study.level), notes, has_code_names=True)
    return [
        study.show.table(table, reading),
        study.show.picture(
            "The estimates and their intervals",
            "A circle is an estimate, and a bar its interval. A bar that crosses the line at 0 leaves the sign open.",
            partial(plots.estimates, result, level=study.level),
            len(result.estimands),
        ),
        *(_table(study, each) for each in study.all(EffectRatio)),
        *(_table(study, each) for each in study.all(Comparators)),
    ]


def placebos(study: Study) -> list[str]:
    found = []
    for test in study.all(PlaceboTest):
        labels = tuple((study.names.column(name), among) for name, among in test.labels)
        found.append(_table(study, replace(test, labels=labels)))
    return found


def analyses(study: Study) -> list[str]:
    found = []
    for each in study.analyses:
        if isinstance(each, Effects):
            found += _effects(study, each)
        elif isinstance(each, Overidentification | DirectEffects):
            found += _by_arm(study, each)
        elif isinstance(each, Sensitivity):
            found += _sensitivity(study, each)
        elif not isinstance(each, Balance | Comparators | Diagnostics | EffectRatio | PlaceboTest):
            found.append(_table(study, each))
    return found


def _table(study: Study, analysis: Analysis) -> str:
    shown = analysis._table()
    if type(analysis) not in _READINGS:
        show = Exhibits("Sample: as this table says; it need not be the report's.")
        return show.table(shown, "This table was added to the report as it is. The notes below say how to read it.")
    return study.show.table(shown, _READINGS[type(analysis)])


def _effects(study: Study, effects: Effects) -> list[str]:
    is_groups, name = bool(effects.counts), in_words(effects.estimand)
    [variables] = study.names.terms([re.split(" by " if is_groups else " on ", effects.title, maxsplit=1)[-1]])
    title = f"{name} by {variables}" if is_groups else f"Best linear projection of {name} on {variables}"
    worded = dict(zip(effects.labels, study.names.terms(effects.labels), strict=True))
    omitted = tuple((worded[label], reason) for label, reason in effects.omitted)
    effects = replace(effects, title=title, labels=tuple(worded.values()), omitted=omitted)
    reading = (
        "Each row is the effect within one group of the sample. If you pick a group after seeing the table, use its "
        "joint interval."
        if is_groups
        else "The intercept is the effect where every term is 0. Each other row is how much the effect changes with "
        "one more unit of that term, or against the first level of a category."
    )
    bars = f"Thick bars are the usual intervals, and thin ones hold for all {'of them' if omitted else 'rows'} at once."
    if is_groups:
        bars += " The dashed line is the effect in the whole sample."
    return [
        study.show.table(replace(effects._table(), caption=title), reading),
        study.show.picture(
            f"{title}, with intervals",
            bars,
            partial(plots.subgroups, effects),
            1 + sum(1 + len(label) // 45 for label in effects.labels),
        ),
    ]


def _by_arm(study: Study, analysis: Overidentification | DirectEffects) -> list[str]:
    shown = analysis._table()
    n_arms = len(shown.table)
    if n_arms > MOST_ARMS:
        notes = (f"These are the first {MOST_ARMS} of {n_arms:,} arms.", *shown.notes)
        shown = replace(shown, table=shown.table.head(MOST_ARMS), notes=notes)
    draw: Any
    if isinstance(analysis, Overidentification):
        reading = "If the model holds, each arm's outcome lies on one line in its uptake, give or take chance."
        title, draw, height = "The arms' outcomes against their uptake", plots.overidentification, 7
    else:
        reading = "Each arm's own effect on the outcome, other than through treatment, against a reference arm."
        title, draw, height = "The direct effects, with intervals", plots.direct_effects, min(n_arms + 1, MOST_ARMS)
    return [study.show.table(shown, reading), study.show.picture(title, reading, partial(draw, analysis), height)]


def _sensitivity(study: Study, curve: Sensitivity) -> list[str]:
    marks = tuple(replace(mark, variable=study.names.column(mark.variable)) for mark in curve.marks)
    curve = replace(curve, marks=marks)
    if not any(curve.bias):
        return [_table(study, curve)]
    reading = (
        "The line is the effect that follows from each bias, and the band its interval. The nearer to a bias of 0 "
    )
    reading += "that they reach the level of no effect, the more fragile the finding."
    picture = study.show.picture("The ATT against the bias", reading, partial(plots.sensitivity, curve), 7)
    return [_table(study, curve), picture]
