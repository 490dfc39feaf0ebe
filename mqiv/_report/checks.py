"""Whether there is cause to doubt the finding: the result's warnings, its placebo tests and its balance.

Nothing is judged here. A card puts in plain words what a check or an analysis has found.
"""

from dataclasses import replace
from math import isfinite
from typing import NamedTuple

from mqiv._errors import OverlapWarning, ResultWarning, WeakFirstStageWarning
from mqiv._method.checks import WEAK_F
from mqiv._method.fit import first_stage_f
from mqiv._output.tables import percent
from mqiv._report.page import paragraph
from mqiv._report.study import Study, quoted, rounded
from mqiv._wording import counted, decimals, listed, p_value_text, percentage
from mqiv.analysis import Balance, Overidentification, PlaceboTest, RobustSet
from mqiv.analysis._arms import DETECTS
from mqiv.analysis._balance import NOTABLE

_LARGE_DIFFERENCE = 0.25  # standard deviations, beyond which adjustment leans on its model (Rubin, 2001)


class Check(NamedTuple):
    subject: str
    text: str
    doubt: str | None = None  # the cause for doubt, in a few words
    is_test: bool = True  # or else there was nothing to pass

    def html(self) -> str:
        kind, word = ("passed", "no sign of trouble") if self.is_test else ("", "not checked")
        kind, word = ("doubt", "cause for doubt") if self.doubt else (kind, word)
        return paragraph(self.text, f"check {kind}", f"{self.subject}: {word}.")


def run_checks(study: Study) -> list[Check]:
    """The checks that apply: doubts first, and what could not be checked last."""
    cards = [card(study) for card in (_strength, _placebos, _arms_agree, _balance, _overlap, _dropped, _sensitivity)]
    # The warnings of these two kinds are on the cards of strength and overlap.
    others = [each for each in study.result.warnings if each.category not in (WeakFirstStageWarning, OverlapWarning)]
    found = [*filter(None, cards), *map(_own_card, others)]
    return sorted(found, key=lambda check: (not check.doubt, not check.is_test))


def verdict(checks: list[Check]) -> str:
    if doubts := list(dict.fromkeys(check.doubt for check in checks if check.doubt)):
        text = "; ".join(doubts)
        return paragraph(f"{text[0].upper()}{text[1:]}.", "verdict doubt", "The checks give cause for doubt.")
    text = "That does not prove the finding: it also rests on assumptions that no check can confirm."
    return paragraph(text, "verdict passed", "The checks give no cause for doubt.")


def _warned(subject: str, text: str, warnings: list[ResultWarning]) -> Check:
    """A card that passes unless there are `warnings`, which then follow its text."""
    topics = dict.fromkeys(each.topic[0].lower() + each.topic[1:] for each in warnings)
    return Check(subject, " ".join([text, *warnings]).strip(), "; ".join(topics) or None)


def _own_card(warning: ResultWarning) -> Check:
    text = warning.removeprefix(f"{warning.topic}: ")
    return _warned(warning.topic, "", [warning])._replace(text=text[0].upper() + text[1:])


def _strength(study: Study) -> Check:
    first, f = study.result.first_stage, first_stage_f(study.result)
    size, error = (rounded(100 * each, 100 * first.std_error) for each in (abs(first.estimate), first.std_error))
    where = f"Where {study.state('instrument', 1)}"
    if study.facts.instruments:
        where = f"From a value of {study.instrument} with low predicted uptake to one with high"
    text = (
        f"{where}, the chance of treatment is {size} percentage points "
        f"{'lower' if first.estimate < 0 else 'higher'} on average (standard error {error}). The F statistic is "
        f"{decimals(f, 1, beside=[WEAK_F])}; under {WEAK_F} counts as weak."
    )
    warnings = study.warnings(WeakFirstStageWarning)
    if warnings and study.robust_set:
        text += (
            " A method that stays valid with a weak instrument, for the effect on those whom it moves, "
            f"{_allows(study, study.robust_set)}."
        )
    return _warned("The instrument's strength", text, warnings)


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
        return Check("Placebo tests", text + "in which the arms should not differ.", is_test=False)
    test = min(tests, key=lambda each: (not each.rejects, each.p_value))
    test = replace(test, labels=tuple((quoted(study.names.column(name)), among) for name, among in test.labels))
    p_value = p_value_text(test.p_value, alpha=1 - test.level)
    text = "The instrument cannot have changed what was measured before it"
    if test.rejects:
        text += f", yet the tests find more than chance explains ({p_value}). {test._verdict()}"
        return Check("Placebo tests", text, "the placebo tests reject the model")
    names = listed(list(dict.fromkeys(name for name, _ in test.labels)))
    return Check("Placebo tests", f"{text}: {names} ({p_value} for no difference). {test._verdict()}")


def _arms_agree(study: Study) -> Check | None:
    if not study.facts.instruments:
        return None
    subject = "Agreement between the arms"
    if not (tests := study.all(Overidentification)):
        needed = "the estimate ATT or Wald, and three arms that can be compared"
        if study.unread:
            needed = "the rows, which could not be read again"
        return Check(subject, f"The test needs {needed}.", is_test=False)
    test, alpha = tests[0], 1 - study.level
    text, p_value = (
        "Every pair of arms should give the same effect. ",
        p_value_text(test.p_value, alpha=alpha),
    )
    if test.p_value < alpha:
        text += f"The test finds more difference than chance explains ({p_value}), so an assumption seems to fail."
        return Check(subject, text, "the arms of the instrument disagree")
    return Check(
        subject, f"{text}The test finds no more difference than chance explains ({p_value}). {DETECTS[test.estimand]}"
    )


def _balance(study: Study) -> Check:
    if not study.all(Balance):
        return Check("Balance", "It needs the rows, which could not be read again.", is_test=False)
    balance = study.all(Balance)[0]
    if balance.table.empty:
        text = "There are no covariates, other than any fixed effects, in which to compare the arms."
        return Check("Balance", text, is_test=False)
    arms = "The arms of high and of low uptake" if study.facts.instruments else "The two arms"
    before, after = balance.table[["before", "after"]].abs().max()
    text = (
        f"{arms} differ in a covariate by up to {decimals(before, 2, [NOTABLE])} standard deviations before "
        f"adjustment, and {decimals(after, 2, [NOTABLE])} after."
    )
    if balance.imbalanced:
        names = listed([quoted(each) for each in study.names.terms(balance.imbalanced)])
        text += f" More than {NOTABLE} remains, and more than chance explains, in {names}."
        return Check("Balance", text, "adjustment leaves the instrument's arms unlike each other")
    if after > NOTABLE:
        text += " In a sample of this size, chance can explain what remains."
    if before > _LARGE_DIFFERENCE:
        text += " Arms that differ this much in what was recorded may also differ in what was not."
    return Check("Balance", text)


def _overlap(study: Study) -> Check | None:
    text, warnings = "", study.warnings(OverlapWarning)
    if study.facts.instruments:  # no one chance says how well many arms overlap
        return _warned("Overlap", "", warnings) if warnings else None
    if pi := study.result._totals[0].other.get("pi"):
        low, high = percentage(pi.low), percentage(pi.high)
        span = f"is about {low} in every row" if low == high else f"runs from {low} to {high}"
        text = f"Given the covariates, the chance that {study.state('instrument', 1)} {span}. "
    text += "Some rows have few like them to compare with." if warnings else "Nearly every kind of row is in both arms."
    return _warned("Overlap", text, warnings)


def _dropped(study: Study) -> Check | None:
    if not (dropped := study.facts.n_dropped + study.facts.source.n_undecided):
        return None
    share = percentage(dropped / (dropped + study.facts.n_rows))
    text = (
        f"{share} of the rows were dropped for missing values ({counted(dropped, 'row')}). The finding describes the "
        "rest, and may be biased if what is missing depends on the treatment or the outcome."
    )
    return Check("Missing values", text, is_test=False)


def _sensitivity(study: Study) -> Check | None:
    if not study.result._holds("kappa"):
        return None
    curve = study.result.sensitivity(0, level=study.level)
    direct = study.result.exclusion_test(study.level).direct_effect
    low, high = direct.interval(study.level)
    between = ", from a value with low uptake to one with high," if study.facts.instruments else ""
    text = (
        f"The instrument's direct effect on {study.outcome}{between} is estimated at "
        f"{study.amount(direct.estimate, direct.std_error)} ({study.amount(low, direct.std_error, unit=False)} to "
        f"{study.amount(high, direct.std_error, unit=False)}). If assumption 3 or 4 fails, that figure is off, and the "
        f"finding is off by about {rounded(abs(curve.kappa.estimate))} times as much."
    )
    if isfinite(curve.tipping_estimate) and curve.tipping_interval:
        text += f" An error of {study.amount(abs(curve.tipping_estimate))} could account for the whole finding."
    return Check("The direct effect", text, is_test=False)
