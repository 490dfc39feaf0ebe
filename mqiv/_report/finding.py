"""The finding and its assumptions, for a reader who has never heard of the model."""

from math import expm1

from mqiv._errors import WeakFirstStageWarning
from mqiv._output.names import logged_column
from mqiv._output.tables import percent
from mqiv._report.checks import Check, verdict
from mqiv._report.page import numbered, paragraph
from mqiv._report.study import Study, quoted, rounded
from mqiv._wording import listed

_LEAST_TELLING_LEVEL = 0.9  # of an interval whose leaving out 0 speaks against chance


def finding(study: Study, checks: list[Check]) -> list[str]:
    estimate, data = study.estimate, study.data
    value, error, (low, high) = estimate.estimate, estimate.std_error, estimate.interval(study.level)
    cause = "that treatment"
    if study.estimand == "direct_effect":
        arms = f"{study.names.level('instrument', 1)} rather than {study.names.level('instrument', 0)}"
        cause = f"{study.instrument} being {arms}, apart from any effect through treatment,"
    target = f"the chance that {study.state('outcome', 1)}" if study.is_chance else study.outcome
    change = f"{'lower' if value < 0 else 'raise'} {target} by {study.amount(abs(value), error)} on average"
    if value == 0:
        change = f"leave {target} unchanged on average"
    lead = f"Among the treated, those for whom {study.state('treatment', 1)}, {cause} is estimated to {change}"
    lead += ", but the data are also consistent with no effect." if value and low <= 0 <= high else "."
    ends = f"{study.amount(low, error, unit=False)} to {study.amount(high, error)}"
    sign = "It includes 0, so the data cannot tell whether the effect is positive, negative or nil."
    if low > 0 or high < 0:
        sign = "It leaves out 0, so chance alone is unlikely to explain the finding."
        if study.level < _LEAST_TELLING_LEVEL:
            sign = "It leaves out 0, though at so low a level chance alone often does that."
        elif study.caution(WeakFirstStageWarning):
            sign = "It leaves out 0, but with so weak an instrument it cannot be taken at its word."
    details = [f"The {percent(study.level)} confidence interval runs from {ends}. {sign}", _scale(study)]
    if study.estimand != "direct_effect":
        details.append(
            f"The finding is about the treated ({int(data.cell_counts[1].sum()):,} of the rows); treatment might do "
            "something else for others."
        )
    labels = data.source.labels_within([*filter(None, data.roles.values()), study.subset])
    details += [f"{quoted(name)} is labelled {quoted(label)}." for name, label in labels.items()]
    return [paragraph(lead, "finding"), paragraph(" ".join(details)), verdict(checks)]


def _scale(study: Study) -> str:
    """The outcome's units, and what to measure the effect against."""
    data, estimate = study.data, study.estimate
    mean, error = data.mean(data.y, data.a), estimate.std_error
    if (column := logged_column(data)) and max(map(abs, estimate.interval(study.level))) < 20:
        value, low, high = (100 * expm1(each) for each in (estimate.estimate, *estimate.interval(study.level)))
        value_text, low_text, high_text = (f"{rounded(each, beside=(0, -100))}%" for each in (value, low, high))
        return (
            f"These are log points: a change of {value_text} in the geometric mean of "
            f"{quoted(study.names.column(column))}, with an interval from {low_text} to {high_text}."
        )
    without, (lowest, highest) = mean - estimate.estimate, study.outcome_range
    if study.is_chance:
        text = f"The share of the treated for whom {study.state('outcome', 1)} is {study.mean_outcome(mean, error)}"
    else:
        text = f"Figures are in the units of {study.outcome}, whose mean among the treated is "
        text += study.mean_outcome(mean, error)
    if study.estimand != "direct_effect" and lowest <= without <= highest:
        text += f", against an estimated {study.mean_outcome(without, error)} had they not been treated"
    return text + "."


def assumptions(study: Study) -> list[str]:
    y, a, z = study.outcome, study.treatment, study.instrument
    covariates = [quoted(study.names.column(name)) for name in study.data.covariates]
    alike = f"Among those who are alike in the covariates ({listed(covariates)}), the" if covariates else "The"
    allows_direct = study.estimand in ("att", "direct_effect")
    opening = (
        f"The treated may differ from the untreated in ways that the data do not record, so comparing the two would "
        f"mislead. The method instead uses an instrument, {z}: something that makes treatment more or less likely. It "
        f"compares the instrument's two arms, the rows where it is {study.names.level('instrument', 1)} and those "
        f"where it is {study.names.level('instrument', 0)}. "
    )
    if allows_direct:
        opening += f"Unlike the usual instrument, this one may also affect {y} directly. "
    items = [
        (
            "The instrument is as good as random.",
            f"{alike} two arms do not differ in anything unrecorded that bears on {y} or {a}. This rests on how the "
            "instrument came about; the data can only hint at a failure.",
        ),
        (
            "It changes who is treated.",
            f"Whatever the covariates, {z} makes a difference to the chance of treatment. The data can check this.",
        ),
        (
            "It multiplies everyone's chance of treatment alike.",
            "If it doubles the chance for the keen, it doubles it for the reluctant too. Then the treated of the two "
            "arms are the same kind of people. This fails if the instrument mainly draws in those who were on the "
            "margin. The outcome cannot show that, though a placebo test may.",
        ),
        (
            "Any direct effect is the same for the treated and the untreated.",
            f"What {z} does to {y} other than through treatment may vary with the covariates, but not with treatment "
            "or with anything unrecorded. It can then be read from the treated of the two arms, and taken out. The "
            "data cannot check this.",
        )
        if allows_direct
        else (
            "It has no direct effect.",
            f"{z} affects {y} only through treatment. This result has no estimate that does without that assumption.",
        ),
    ]
    if study.estimand == "direct_effect":
        del items[1]
    elif not study.data.cell_counts[1].all():
        del items[2]  # all the treated are then those whom the instrument moves
    return [paragraph(opening + "The finding holds only if all of these do:"), numbered(items)]
