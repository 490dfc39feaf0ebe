"""Whether the data give cause to doubt the finding, check by check, in plain words."""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

from mqiv._errors import FewClustersWarning, OverlapWarning, WeakFirstStageWarning
from mqiv._method.fit import first_stage_f
from mqiv._output.tables import percent
from mqiv._report.page import paragraph
from mqiv._report.study import Study, quoted, rounded
from mqiv._wording import decimals, listed, p_value_text, percentage
from mqiv.analysis import Balance, Diagnostics, PlaceboTest, RobustSet
from mqiv.analysis._balance import NOTABLE

_MOST_DROPPED_SHARE = 0.1
_MOST_INFLUENCE = 0.5  # of one row, in standard errors


class Check(NamedTuple):
    subject: str
    text: str
    doubt: str | None = None  # the cause for doubt, as a clause
    is_test: bool = True  # or else there was nothing to pass

    def html(self) -> str:
        kind, word = ("passed", "no sign of trouble") if self.is_test else ("", "not checked")
        kind, word = ("doubt", "cause for doubt") if self.doubt else (kind, word)
        return paragraph(self.text, f"check {kind}", f"{self.subject}: {word}.")


def run_checks(study: Study) -> list[Check]:
    """The checks that apply: doubts first, and what could not be checked last."""
    every = (_strength, _placebos, _balance, _overlap, _influence, _clusters, _range, _dropped, _codes, _learners)
    found = [check for each in (*every, _design, _sensitivity) if (check := each(study))]
    return sorted(found, key=lambda check: (not check.doubt, not check.is_test))


def verdict(checks: list[Check]) -> str:
    if doubts := [check.doubt for check in checks if check.doubt]:
        text = "; ".join(doubts)
        return paragraph(f"{text[0].upper()}{text[1:]}.", "verdict doubt", "The checks give cause for doubt.")
    text = "That does not prove the finding: it also rests on assumptions that no check can confirm."
    return paragraph(text, "verdict passed", "The checks give no cause for doubt.")


def _strength(study: Study) -> Check:
    first, f = study.result.first_stage, first_stage_f(study.result)
    size, error = (rounded(100 * each, 100 * first.std_error) for each in (abs(first.estimate), first.std_error))
    text = (
        f"Where {study.state('instrument', 1)}, the chance of treatment is {size} percentage points "
        f"{'lower' if first.estimate < 0 else 'higher'} on average (standard error {error}). The F statistic is "
        f"{decimals(f, 1, beside=[10])}; under 10 counts as weak."
    )
    if not (warning := study.caution(WeakFirstStageWarning)) or study.estimand == "direct_effect":
        return Check("The instrument's strength", text, is_test=not warning)
    doubt = "the instrument is weak, so the interval may be too narrow"
    if "in part of the sample" in warning:
        doubt = "the instrument is weak in part of the sample"
        text += " But for some rows it barely moves treatment, and their effect is largely taken from the other rows."
    if robust := study.robust_set:
        text += (
            " A method that stays valid with a weak instrument, for the effect on those whom it moves, "
            f"{_allows(study, robust)}."
        )
    return Check("The instrument's strength", text, doubt)


def _allows(study: Study, robust: RobustSet) -> str:
    ends = [end for piece in robust.confidence_set.pieces for end in piece if isfinite(end)]
    texts, at = [study.amount(end, study.estimate.std_error) for end in ends], f"at the {percent(robust.level)} level"
    return {
        "interval": f"allows {at} any value from {' to '.join(texts)}",
        "two rays": f"rules out {at} only the values between {' and '.join(texts)}",
        "whole line": f"can rule out no value at all {at}",
    }.get(robust.confidence_set.kind, f"gives the set {robust.confidence_set} {at}")


def _placebos(study: Study) -> Check:
    if not (tests := study.all(PlaceboTest)):
        text = "No placebo was given. That is something measured before the instrument, such as an earlier outcome, "
        return Check("Placebo tests", text + "in which the two arms should not differ.", is_test=False)
    test = min(tests, key=lambda each: each.p_value)
    test = replace(test, labels=tuple((quoted(study.names.column(name)), among) for name, among in test.labels))
    p_value = p_value_text(test.p_value, alpha=1 - test.level)
    text = "The instrument cannot have changed what was measured before it"
    if test.rejects:
        text += f", yet the tests find more than chance explains ({p_value}). {test._verdict()}"
        return Check("Placebo tests", text, "the placebo tests reject the model")
    names = listed(list(dict.fromkeys(name for name, _ in test.labels)))
    return Check("Placebo tests", f"{text}: {names} ({p_value} for no difference). {test._verdict()}")


def _balance(study: Study) -> Check:
    balance = study.all(Balance)[0]
    if balance.table.empty:
        text = "There are no covariates, other than any fixed effects, in which to compare the two arms."
        return Check("Balance", text, is_test=False)
    before, after = balance.table[["before", "after"]].abs().max()
    text = (
        f"The two arms differ in a covariate by up to {decimals(before, 2, [NOTABLE])} standard deviations before "
        f"adjustment, and {decimals(after, 2, [NOTABLE])} after."
    )
    if balance.imbalanced:
        names = listed([quoted(each) for each in study.names.terms(balance.imbalanced)])
        text += f" More than {NOTABLE} remains, and more than chance explains, in {names}."
        return Check("Balance", text, "adjustment leaves the instrument's arms unlike each other")
    if after > NOTABLE:
        text += " In a sample of this size, chance can explain what remains."
    if before > 2.5 * NOTABLE:
        text += " Arms that differ this much in what was recorded may also differ in what was not."
    return Check("Balance", text)


def _overlap(study: Study) -> Check:
    pi = study.result.splits[0].nuisances["pi"]
    low, high = percentage(pi.min()), percentage(pi.max())
    span = f"is about {low} in every row" if low == high else f"runs from {low} to {high}"
    text = f"Given the covariates, the chance that {study.state('instrument', 1)} {span}. "
    if study.caution(OverlapWarning):
        text += "For some rows that chance, or the chance of treatment in an arm, is so near 0 or 100% that they have "
        return Check(
            "Overlap", text + "few others to be compared with.", "some rows have few like them to compare with"
        )
    return Check("Overlap", text + "So nearly every kind of row occurs in both arms.")


def _influence(study: Study) -> Check | None:
    found = [each for each in study.all(Diagnostics) if each.estimand == study.estimand]
    change = abs((found or [study.result.diagnostics(estimand=study.estimand)])[0].influential["change"].iloc[0])
    if not isfinite(change):
        return Check("Single rows", "Only one row is treated.", "the estimate rests on one row")
    error = study.estimate.std_error
    text = f"Leaving out the most influential row would move the estimate by {study.amount(change)}"
    text += f", against a standard error of {study.amount(error)}."
    return Check("Single rows", text, "one row sways the estimate" if change > _MOST_INFLUENCE * error else None)


def _design(study: Study) -> Check | None:
    """The estimate's warnings that have no check of their own."""
    messages = [message for kind, message in study.cautions if kind is UserWarning]
    if not messages:
        return None
    return Check("The design", " ".join(messages), "the data do not suit the way in which the analysis was set up")


def _clusters(study: Study) -> Check | None:
    if not study.caution(FewClustersWarning):
        return None
    text = (
        f"Rows that share a value of {quoted(study.names.role('cluster'))} are not independent, and too few such "
        "clusters carry the comparison. The interval allows for that, but only roughly."
    )
    return Check("Clusters", text, "there are few clusters")


def _range(study: Study) -> Check | None:
    without = study.data.mean(study.data.y, study.data.a) - study.estimate.estimate
    lowest, highest = study.outcome_range
    if study.estimand == "direct_effect" or lowest <= without <= highest or lowest == highest:
        return None
    ends = [rounded(end, highest - lowest, beside=[without]) for end in (lowest, highest)]
    shown = [float(end.replace("−", "-").replace(",", "")) for end in ends]
    text = (
        f"Without treatment, the treated would have a mean {study.outcome} of "
        f"{rounded(without, study.estimate.std_error, beside=shown)}, though in the data it runs only from "
        f"{'0 to 1' if study.is_chance else ' to '.join(ends)}. Either the estimate is far off by chance, or an "
        "assumption fails."
    )
    return Check("The estimate's size", text, "the estimate is implausibly large")


def _dropped(study: Study) -> Check | None:
    dropped = study.data.n_dropped + study.data.source.n_undecided
    if (share := dropped / (dropped + len(study.data))) <= _MOST_DROPPED_SHARE:
        return None
    text = f"{dropped:,} rows were dropped for missing values. The finding describes the rest, and may be biased if "
    text += "what is missing depends on the treatment or the outcome."
    return Check("Missing values", text, f"{percentage(share)} of the rows were dropped")


def _codes(study: Study) -> Check | None:
    doubts = " ".join(study.data.source.doubts)
    return Check("Codes", doubts, "codes that may not be quantities were used as numbers") if doubts else None


def _learners(study: Study) -> Check | None:
    reports = [report for split in study.result.splits for report in split.reports.values()]
    if not (failed := list(dict.fromkeys(name for report in reports for name in report.failures))):
        return None
    text = f"Of the prediction methods that adjust for the covariates, {listed(failed)} failed and had to be left out. "
    return Check("Learners", text + "The warnings near the end of this page say why.", "a prediction method failed")


def _sensitivity(study: Study) -> Check | None:
    if study.estimand != "att":
        return None
    curve = study.result.sensitivity(0, level=study.level)
    direct = study.result.exclusion_test(study.level).direct_effect
    low, high = direct.interval(study.level)
    text = (
        f"The instrument's direct effect on {study.outcome} is estimated at "
        f"{study.amount(direct.estimate, direct.std_error)} ({study.amount(low, direct.std_error, unit=False)} to "
        f"{study.amount(high, direct.std_error, unit=False)}). If assumption 3 or 4 fails, that figure is off, and the "
        f"finding is off by about {rounded(abs(curve.kappa.estimate))} times as much."
    )
    if isfinite(curve.tipping_estimate) and curve.tipping_interval:
        text += f" An error of {study.amount(abs(curve.tipping_estimate))} could account for the whole finding."
    return Check("The direct effect", text, is_test=False)
