"""The finding and its assumptions, for a reader who has never heard of the model."""

from math import expm1

from mqiv._method.plausibility import possible_intervals
from mqiv._output.names import logged_column
from mqiv._output.tables import percent
from mqiv._report.checks import Check, verdict
from mqiv._report.page import numbered, paragraph
from mqiv._report.study import Study, quoted, rounded
from mqiv._wording import listed
from mqiv.analysis import Balance, Diagnostics
from mqiv.analysis._attrition import ASSUMED

_LEAST_TELLING_LEVEL = 0.9  # of an interval whose leaving out 0 speaks against chance
_MOST_LOG_POINTS = 20  # beyond which a percentage would have ten digits


def finding(study: Study, checks: list[Check]) -> list[str]:
    details = [_interval(study), _possible(study), _scale(study)]
    if study.is_effect:
        details.append(_whose(study))
    labels = study.facts.source.labels_within([*filter(None, study.facts.roles.values()), study.subset])
    details += [f"{quoted(name)} is labelled {quoted(label)}." for name, label in labels.items()]
    found = [paragraph(_lead(study), "finding"), paragraph(" ".join(filter(None, details))), verdict(checks)]
    if study.unread:
        found.append(paragraph(f"{_left_out(study)} {study.unread}", "note"))
    return found


def _whose(study: Study) -> str:
    facts, where = study.facts, ""
    if facts.fixed_effects:
        names = listed([quoted(study.names.column(name)) for name in facts.fixed_effects])
        where = f" in the sample's own levels of {names}"
        if facts.n_set_aside:
            where = f" in those levels of {names} in which the instrument varies"
    return (
        f"The finding is about the treated{where} ({int(facts.cell_counts[1].sum()):,} of the rows); treatment might "
        "do something else for others."
    )


def _left_out(study: Study) -> str:
    missing = [name for kind, name in ((Balance, "balance"), (Diagnostics, "the diagnostics")) if not study.all(kind)]
    return f"This page leaves out {listed([*missing, 'the plots of the first stage and of overlap'])}."


def _lead(study: Study) -> str:
    value, (low, high) = study.estimate.estimate, study.estimate.interval(study.level)
    if not study.is_effect:
        size = study.amount(value, study.estimate.std_error)
        return f"{study.entry.label} ({study.entry.meaning}): the estimate for {study.outcome} is {size}."
    target = f"the chance that {study.state('outcome', 1)}" if study.is_chance else study.outcome
    lead = f"Among the treated, those for whom {study.state('treatment', 1)}, that treatment is estimated to"
    if value == 0:
        return f"{lead} leave {target} unchanged on average."
    size = study.amount(abs(value), study.estimate.std_error)
    lead += f" {'lower' if value < 0 else 'raise'} {target} by {size} on average"
    return f"{lead}, but the data are also consistent with no effect." if low <= 0 <= high else f"{lead}."


def _interval(study: Study) -> str:
    error, (low, high) = study.estimate.std_error, study.estimate.interval(study.level)
    if low <= 0 <= high:
        sign = "It includes 0, so the data cannot tell whether the effect is positive, negative or nil."
    elif study.level < _LEAST_TELLING_LEVEL:
        sign = "It leaves out 0, though at so low a level chance alone often does that."
    elif study.result.warnings:
        sign = "It leaves out 0, but given the warnings below it may not be taken at its word."
    else:
        sign = "It leaves out 0, so chance alone is unlikely to explain the finding."
    ends = f"{study.amount(low, error, unit=False)} to {study.amount(high, error)}"
    return f"The {percent(study.level)} confidence interval runs from {ends}. {sign}"


def _possible(study: Study) -> str:
    """Nothing, unless the interval reaches beyond what a bounded outcome allows."""
    interval = study.estimate.interval(study.level)
    part = possible_intervals(study.result, study.level).get(study.estimand, interval)
    if part == interval:
        return ""
    text = f"Given the bounds of {study.outcome} and its mean among the treated,"
    if part is None:
        return f"{text} none of that interval is possible."
    error = study.estimate.std_error
    ends = f"{study.amount(part[0], error, unit=False)} to {study.amount(part[1], error)}"
    return f"{text} the part of that interval that is possible runs from {ends}."


def _scale(study: Study) -> str:
    """The outcome's units, and what to measure the effect against."""
    estimate, interval = study.estimate, study.estimate.interval(study.level)
    if (column := logged_column(study.facts)) and max(map(abs, interval)) < _MOST_LOG_POINTS:
        value, low, high = (
            f"{rounded(100 * expm1(each), beside=(0, -100))}%" for each in (estimate.estimate, *interval)
        )
        return (
            f"These are log points: a change of {value} in the geometric mean of "
            f"{quoted(study.names.column(column))}, with an interval from {low} to {high}."
        )
    if study.outcome_range is None:
        return f"Figures are in the units of {study.outcome}."
    mean, (lowest, highest) = study.mean_outcome(study.treated_mean, estimate.std_error), study.outcome_range
    if study.facts.source.unseen:
        mean = f"put at {mean}"
    if study.is_chance:
        text = f"The share of the treated for whom {study.state('outcome', 1)} is {mean}"
    else:
        text = f"Figures are in the units of {study.outcome}, whose mean among the treated is {mean}"
    without = study.treated_mean - estimate.estimate
    if study.is_effect and lowest <= without <= highest:
        text += f", against an estimated {study.mean_outcome(without, estimate.std_error)} had they not been treated"
    return text + "."


def assumptions(study: Study) -> list[str]:
    y, a, z = study.outcome, study.treatment, study.instrument
    covariates = [quoted(study.names.column(name)) for name in study.facts.covariates]
    alike = f"Among those who are alike in the covariates ({listed(covariates)}), the" if covariates else "The"
    # The treated of the two arms are what tells a direct effect.
    allows_direct = study.entry.needs_treated_in_both_arms
    if study.facts.instruments:
        arms, checkable = "arms", "can check this only in part"
        compared = "the rows with different values of it, which are called its arms"
    else:
        arms, checkable = "two arms", "cannot check this"
        one, zero = (study.names.level("instrument", value) for value in (1, 0))
        compared = f"the instrument's two arms, the rows where it is {one} and those where it is {zero}"
    opening = (
        "The treated may differ from the untreated in ways that the data do not record, so comparing the two would "
        f"mislead. The method instead uses an instrument, {z}: something that makes treatment more or less likely. It "
        f"compares {compared}. "
    )
    if allows_direct:
        opening += f"Unlike the usual instrument, this one may also affect {y} directly. "
    items = [
        (
            "The instrument is as good as random.",
            f"{alike} {arms} do not differ in anything unrecorded that bears on {y} or {a}. This rests on how the "
            "instrument came about; the data can only hint at a failure.",
        ),
        (
            "It changes who is treated.",
            f"Whatever the covariates, {z} makes a difference to the chance of treatment. The data can check this.",
        ),
        (
            "It multiplies everyone's chance of treatment alike.",
            "If it doubles the chance for the keen, it doubles it for the reluctant too. Then the treated of the "
            f"{arms} are the same kind of people. This fails if the instrument mainly draws in those who were on the "
            "margin. The outcome cannot show that, though a placebo test may.",
        ),
        (
            "Any direct effect is the same for the treated and the untreated.",
            f"What {z} does to {y} other than through treatment may vary with the covariates, but not with treatment "
            "or with anything unrecorded. It can then be read from the treated of the "
            f"{arms}, and taken out. The data {checkable}.",
        )
        if allows_direct
        else (
            "It has no direct effect.",
            f"{z} affects {y} only through treatment. This result has no estimate that does without that assumption.",
        ),
    ]
    if not study.is_effect:
        del items[1]
    elif not study.facts.instruments and not study.facts.cell_counts[1].all():
        del items[2]  # all the treated are then those whom the instrument moves
    if unseen := study.facts.source.unseen:
        lead = "Those who were not seen are like those who were."
        items.append((lead, f"{ASSUMED[unseen.cause]} The data cannot check this."))
    return [paragraph(opening + "The finding holds only if all of these do:"), numbered(items)]
