"""For the analyst: diagnostics, learners, warnings, and how the result was made."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from mqiv import plots
from mqiv._method.fit import devices
from mqiv._output.storage import data_hash
from mqiv._output.summary import nuisance_table, stopped_learners
from mqiv._output.tables import Table
from mqiv._report.page import definitions, folded, paragraph
from mqiv._report.study import Study
from mqiv.analysis import Diagnostics

_SYMBOLS = {
    "pi": "the chance of being in arm 1 of the instrument",
    "p0, p1": "the chance of treatment in arm 0 and in arm 1",
    "g": "the first stage, p1 − p0: how far the instrument moves the chance of treatment",
    "e0, e1": "the mean outcome in each arm",
    "e10, e11": "the mean outcome of the treated in each arm",
}
_MANY_VALUED_SYMBOLS = {
    "rho": "the chance of treatment, whatever the instrument",
    "p": "the chance of treatment at the row's own value of the instrument",
    "g": "the first stage: twice the standard deviation of p over the instrument's values",
    "treated_mean": "the mean outcome of the treated at the row's own value of the instrument",
}
# In the order of a Diagnostics' tables.
_READINGS = (
    "Look for an F under 10, many rows moved, or one row or cluster with a large share of the variance.",
    "Each row runs from the smallest prediction to the largest. Look for g near 0, or a chance near 0 or 1.",
    "The rows are cut into up to five bins by their predicted first stage. In each, the observed one should be within "
    "about two standard errors of the predicted.",
    "Predicted and observed means should agree. A largest gap beyond three standard errors points to a poor fit.",
    "Look for errors in the data, and for a change near the standard error. y, a and z are the row's outcome, "
    "treatment and instrument.",
    "The estimates should differ by much less than their standard error.",
)


def diagnostics(study: Study) -> list[str]:
    result, show = study.result, study.show
    if study.unread and not study.all(Diagnostics):
        return []
    text = "The rest is for the analyst. The estimate uses these predictions from the covariates."
    if not study.facts.instruments:
        text += f" Arm 1 is where {study.state('instrument', 1)}."
    found = [
        paragraph(text),
        definitions(_MANY_VALUED_SYMBOLS if study.facts.instruments else _SYMBOLS),
        *([] if study.unread else _pictures(study)),
    ]
    for each in study.all(Diagnostics):
        tables = each._tables() if len(result._rounds) > 1 else each._tables()[:-1]  # one split has no spread to show
        found += map(show.table, tables, _READINGS)
    if unseen := study.facts.source.unseen:
        text = f"In these tables the outcome is corrected for the rows in which it is {unseen.cause}, so a row's value "
        found.append(paragraph(text + "need not be one that was seen, or even a possible one.", "note"))
    return found


def _pictures(study: Study) -> list[str]:
    result, show = study.result, study.show
    title = "The instrument's probability in each arm"
    reading = "The two arms should cover the same range, away from 0 and 1."
    if study.facts.instruments:
        title = "The chance of treatment, among the treated and the untreated"
        reading = "Where that chance is near 0, the few treated rows count for much."
    return [
        show.picture(
            "The first stage over the rows",
            "How far the instrument moves the chance of treatment. Rows near 0 tell little about the effect.",
            partial(plots.first_stage, result),
        ),
        show.picture(title, reading, partial(plots.overlap, result)),
    ]


def learners(study: Study) -> list[str]:
    result = study.result
    if not result._rounds[0].reports:
        return []
    table = nuisance_table(result).T
    return [
        study.show.table(
            Table("Each prediction's error, and the learners' weights in it", table, tuple(stopped_learners(result))),
            "Each prediction is a weighted mix of several methods, called learners. The loss is the mix's mean squared "
            "error on rows that it was not fitted to. A dash means that the learner was not used.",
        ),
        study.show.picture(
            "The learners' errors",
            "0 marks the best learner for each prediction. Other figures say by what percentage a learner did worse.",
            partial(plots.learner_risks, result),
            len(table),
        ),
    ]


def provenance(study: Study) -> list[str]:
    result, facts = study.result, study.facts

    def named(name: Any) -> str:
        return str(name) if (label := facts.source.label(name)) == str(name) else f"{name} ({label})"

    entries = {
        "method": "The multiplicative quasi-instrumental variable model of Liu, Park, Richardson and Tchetgen Tchetgen",
        "file": facts.source.file,
        **{role: name and named(name) for role, name in facts.roles.items()},
        "covariates": list(map(named, facts.covariates)) or "none",
        "fixed effects": list(map(named, facts.fixed_effects)) or None,
        "placebos": list(map(named, facts.placebos)) or None,
        "partitions": facts.n_partitions,
        **result.settings,
        "ran on": devices(result) or None,
        "versions": [f"{package} {version}" for package, version in result.versions.items()],
        "SHA-256 of the data": data_hash(result.data) if facts.n_partitions is None else None,
    }
    return [
        definitions({name: _text(entry) for name, entry in entries.items() if entry not in (None, [])}),
        folded("The summary as text", result.summary(study.level)),
    ]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        # Nuisances that have the same library share a line.
        keys: dict[str, list[str]] = {}
        for key, each in value.items():
            keys.setdefault(_text(each).replace("\n", "; "), []).append(key)
        return "\n".join(f"{', '.join(names)}: {text}" for text, names in keys.items())
    return ", ".join(map(_text, value)) if isinstance(value, list | tuple) else str(value)
