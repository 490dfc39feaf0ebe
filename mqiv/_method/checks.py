"""The checks on a finished estimate: what cannot stand is refused, and what may mislead becomes a warning.

Each reads the record of counts and estimates, and never the rows.
"""

from collections.abc import Callable, Iterator
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from mqiv._errors import DataError, FewClustersWarning, OverlapWarning, ResultWarning, WeakFirstStageWarning
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.many_values.checks import (
    few_clusters_in_arms,
    levels_in_one_bin,
    rare_treatment,
    seed_matters,
    small_levels,
)
from mqiv._method.named_moments import EXTREME_PI
from mqiv._method.plausibility import implausible
from mqiv._method.thin_cells import ENOUGH_ROWS
from mqiv._wording import counted, decimals, listed

if TYPE_CHECKING:
    from mqiv._method.fit import Fit

Warnings = Iterator[ResultWarning]

# Staiger and Stock's (1997) rule of thumb.
WEAK_F = 10
# Of the estimate, the share that floored rows may take from the others.
_MOST_BORROWED_SHARE = 0.05
# Fitted values beyond the bounds in this share of the rows are noise, which clipping has mended.
_FEW_CLIPPED_SHARE = 0.005
_FEW_EXTREME_SHARE = 0.01
# With first stages this far apart, about one level in 40 has the other sign.
_MOST_LEVEL_SPREAD = 0.5
_MOST_EFFECT_UNMEASURED = 0.25
# A bias of so many standard errors takes a 95% interval to 92%. It must also stand out from its noise, by this t.
_HARMLESS_BIAS, _CLEAR_IMBALANCE = 0.5, 2.5
# The share of their fitted size by which learners commonly fall short of interactions.
_ERROR_IN_INTERACTIONS = 0.2
# The bias of att in standard errors, over √(levels / rows a level), where a quarter of the levels have a large direct
# effect and little uptake.
_INCIDENTAL_BIAS = 0.2
# A stated design is doubted only on evidence far beyond chance.
_BEYOND_CHANCE = 1e-4
# Below these numbers of clusters the jackknife's intervals are rough.
_FEWEST_CLUSTERS_IN_ARM, _FEWEST_TREATED_CLUSTERS_IN_ARM, _FEWEST_DF = 10, 5, 4
# The learners' errors bias the estimate by some multiple of 1/sample, beside a standard error of 1/√rows.
_LEAST_SAMPLE_PER_ROOT_ROW = 20
# Outside this range the square of a standard error overflows or vanishes.
_SMALLEST_OUTCOME, _LARGEST_OUTCOME = 1e-120, 1e120


def refuse_impossible(facts: Facts) -> None:
    """Refuse data on which there can be no standard error."""
    size = max(abs(facts.outcome.extent.low), abs(facts.outcome.extent.high)) if facts.outcome else 0
    if size and not _SMALLEST_OUTCOME < size < _LARGEST_OUTCOME:
        raise DataError(
            f"The outcome {facts.roles['outcome']!r} reaches a size of {size:.1e}, at which its variance cannot "
            "be computed. Check it for codes that mean missing, or change its units."
        )
    for role, counts in facts.clusters.items():
        for z, count in enumerate(counts.in_arm):
            if count < 2:
                raise DataError(
                    f"All of the arm {facts.roles['instrument']}={z} lies in one cluster of {facts.roles[role]!r}, so "
                    "the instrument's effect cannot be told from that cluster's own, and there is no standard error. "
                    "Each arm needs several clusters."
                )


def refuse_undefined(fit: "Fit") -> None:
    """No result holds NaN."""
    for name, each in fit.estimates.items():
        if not isfinite(each.estimate + each.std_error):
            raise DataError(
                f"The estimand {name} is undefined on these data, as its score is not finite in some rows. Check the "
                "weights and any supplied predictions for extreme values, or leave it out of estimands (--estimands)."
            )


def earlier_warnings(fit: "Fit") -> Warnings:
    """Those that were given while the data were read and the learners fitted."""
    for text in fit.facts.source.doubts:
        yield ResultWarning(text, "Doubtful data")
    failures = {
        name: why for each in fit._rounds for report in each.reports.values() for name, why in report.failures.items()
    }
    for name, why in failures.items():
        yield ResultWarning(
            f"The learner {name!r} was dropped, and the estimate stands without it: {why}", "Failed learner"
        )


def _few_clusters(fit: "Fit") -> Warnings:
    """Once: of an arm with few clusters, or of a few that hold most of the data."""
    facts, problems = fit.facts, []
    name, least = min(fit.estimates.items(), key=lambda item: item[1].df)
    if not facts.clusters or not isfinite(least.df):  # as in version 0.1.0, whose intervals make no allowance
        return
    needing = " and ".join(name for name in fit.estimands if ESTIMANDS[name].needs_treated_in_both_arms)
    for role, counts in facts.clusters.items():
        for z, (count, treated) in enumerate(zip(counts.in_arm, counts.treated_in_arm, strict=True)):
            arm, unit = f"the arm {facts.roles['instrument']}={z}", f"of {facts.roles[role]!r}"
            if count < _FEWEST_CLUSTERS_IN_ARM:
                problems.append((count, f"{arm} occurs in only {count} clusters {unit}"))
            if needing and treated < min(count, _FEWEST_TREATED_CLUSTERS_IN_ARM):
                text = f"the treated of {arm}, needed for {needing}, occur in only {treated} cluster(s) {unit}"
                problems.append((treated, text))
    if problems:
        problem = min(problems)[1]
    elif least.df < _FEWEST_DF:
        problem = f"a few clusters hold so much of the data that {name} has {least.df:.1f} degrees of freedom"
    else:
        return
    yield ResultWarning(
        f"Few clusters: {problem}. The intervals allow for that, but they are rough and may be wide, and more rows in "
        "the same clusters will not mend it. Add clusters if you can, and report their number.",
        "Few clusters",
        FewClustersWarning,
    )


def _weak_first_stage(fit: "Fit") -> Warnings:
    if text := _weak_overall(fit) or _weak_in_part(fit) or _uneven_in_levels(fit):
        yield ResultWarning(text, "Weak first stage", WeakFirstStageWarning)


def _weak_overall(fit: "Fit") -> str | None:
    strength = fit.first_stage_strength
    f_statistic = max(strength.statistic, 0.0) ** 2
    if f_statistic >= WEAK_F:
        return None
    return (
        f"Weak first stage: the instrument moves uptake by {strength.estimate:.4f} (standard error "
        f"{strength.std_error:.4f}, F = {decimals(f_statistic, 1, beside=[WEAK_F])}, below {WEAK_F}). The usual "
        "intervals may mislead; report the weak-instrument-robust set, result.robust_set() (--robust-set on the "
        "command line)."
    )


def _weak_in_part(fit: "Fit") -> str | None:
    """A floor near a row's true first stage does no harm, so what counts is the share that those rows borrow."""
    floored, n_rows = max(each.adjustments.floored for each in fit._rounds), fit.facts.n_rows
    borrowed = fit._estimate("borrowed")
    if min(floored / n_rows, borrowed.estimate - borrowed.std_error) <= _MOST_BORROWED_SHARE:
        return None
    return (
        f"Weak first stage in part of the sample: it is near 0, and was floored, in {floored:,} of {n_rows:,} rows. "
        "Their effect is largely taken from the other rows, and the intervals do not allow for that. Estimate without "
        "them, or report result.robust_set() (--robust-set on the command line), which gives them little weight."
    )


def _levels_of(facts: Facts) -> str:
    return f"the levels of {', '.join(map(repr, facts.fixed_effects))}"


def _uneven_in_levels(fit: "Fit") -> str | None:
    spread = float(np.median([each.adjustments.level_spread for each in fit._rounds]))
    if spread <= _MOST_LEVEL_SPREAD:
        return None
    return (
        f"Weak first stage in part of the sample: it differs between {_levels_of(fit.facts)} by {spread:.0%} of its "
        "mean more than their rows can show, so in some it is near 0 or reversed. If the effect differs between them "
        "too, the estimate is biased, and the intervals do not allow for that. Add covariates that tell such levels "
        "apart, or report result.robust_set() (--robust-set on the command line), which weights the levels by their "
        "first stage."
    )


def _poor_overlap(fit: "Fit") -> Warnings:
    if fit.facts.instruments:
        yield from rare_treatment(fit)
        return
    rounds = zip(fit._rounds, fit._totals, strict=True)
    worst, totals = max(rounds, key=lambda each: sum(each[0].adjustments.clipped.values()))
    clipped, counts, n_rows = worst.adjustments.clipped, fit.facts.cell_counts, fit.facts.n_rows
    pi, extreme, causes = totals.other["pi"], totals.other["extreme pi"], []
    if clipped["pi"] or extreme > _FEW_EXTREME_SHARE * n_rows:
        causes.append(
            f"pi, P(Z=1|X), runs from {pi.low:.3f} to {pi.high:.3f}, is within {EXTREME_PI} of 0 or 1 in "
            f"{extreme:,} of {n_rows:,} rows, and was clipped in {clipped['pi']:,}"
        )
    # A supplied value beyond the bounds may be a mistake, however few there are.
    few = _FEW_CLIPPED_SHARE * n_rows if worst.reports else 0
    for z in (0, 1):
        # An arm that treats no one, or everyone, is part of the design and no lack of overlap.
        if counts[:, z].all() and clipped[f"p{z}"] > few:
            causes.append(
                f"p{z}, P(A=1|Z={z},X), came near 0 or 1 and was clipped in {clipped[f'p{z}']:,} of {n_rows:,} rows "
                f"({counts[1, z]:,} of that arm's {counts[:, z].sum():,} rows are treated)"
            )
    if causes:
        yield ResultWarning(
            f"Poor overlap: {'; '.join(causes)}. Look at result.diagnostics() (--diagnostics on the command line), and "
            "consider keeping only covariate values at which both arms and both treatments occur.",
            "Poor overlap",
            OverlapWarning,
        )


def _unmeasured_effects(fit: "Fit") -> Warnings:
    if np.median([each.adjustments.effect_unmeasured for each in fit._rounds]) > _MOST_EFFECT_UNMEASURED:
        yield ResultWarning(
            f"The effect differs between {_levels_of(fit.facts)}, many of which have too few treated or untreated "
            "rows to show their own. The estimate may lean toward the levels in which the instrument varies most, or "
            "moves uptake most, and the intervals do not allow for that. Add covariates that tell such levels apart, "
            "or use coarser levels if the instrument is random within them.",
            "Effects that differ between small levels",
        )


def _thin_cells(fit: "Fit") -> Warnings:
    facts = fit.facts
    if facts.instruments:
        return
    needing = [name for name in fit.estimands if ESTIMANDS[name].needs_treated_in_both_arms]
    for z, (untreated, treated) in enumerate(facts.cell_counts.T):
        arm = f"{facts.roles['instrument']}={z}"
        if untreated + treated <= ENOUGH_ROWS:
            cell, n_rows, names = f"the arm {arm}", untreated + treated, list(fit.estimands)
        elif needing and treated <= ENOUGH_ROWS:
            cell, n_rows, names = f"the cell {facts.roles['treatment']}=1, {arm}", treated, needing
        else:
            continue
        yield ResultWarning(
            f"Thin cell: {cell} has only {counted(int(n_rows), 'row')}, on whose mean outcome {listed(names)} "
            f"depend{'s' if len(names) == 1 else ''}. The intervals are rough, and too narrow if the outcome varies "
            "more there than in other rows. Add data, and report the cell's size.",
            "Thin cell",
        )


def _confounding_not_followed(fit: "Fit") -> Warnings:
    size, t, interactions = (
        abs(np.median([getattr(each.adjustments, name) for each in fit._rounds]))
        for name in ("imbalance", "imbalance_t", "unbalanced_interactions")
    )
    if fit.settings.get("known_instrument_probability"):  # no error of the learners is then a bias
        return
    if size > _HARMLESS_BIAS and t > _CLEAR_IMBALANCE:
        cause = (
            f"the learners' errors in the outcome differ between the arms of the instrument, by about {size:.1f} "
            "standard errors, of which only a part could be corrected"
        )
    elif interactions * _ERROR_IN_INTERACTIONS > _HARMLESS_BIAS:
        cause = (
            f"interactions of the covariates confound the instrument by about {interactions:.1f} standard errors. Only "
            "the outcome's model has found them, so any part that it misses is bias"
        )
    else:
        return
    least = " att is the least exposed, as two of its errors largely cancel." if "att" in fit.estimands else ""
    yield ResultWarning(
        f"Bias may remain in {listed(fit.estimands, None)}: {cause}. The intervals do not allow for that.{least} Add "
        'the products and transformations that matter as covariates, or compare a richer library (learners="best").',
        "Confounding that the learners do not follow",
    )


def _direct_effects_of_levels(fit: "Fit") -> Warnings:
    """The targets of wald and single_arm hold each level's direct effect over its own first stage, which is shrunk.

    That of att does not, but its errors in a level multiply. With L levels of m rows that leaves a bias of order 1/m,
    beside a standard error of order 1/√(Lm): the incidental parameters of Neyman and Scott (1948).
    """
    if np.median([each.adjustments.direct_effects_differ for each in fit._rounds]) <= 0.5:
        return
    effects = [name for name in fit.estimands if ESTIMANDS[name].pseudo_outcome]
    names = [name for name in effects if not ESTIMANDS[name].needs_treated_in_both_arms]
    cause = f"the instrument has a direct effect that differs between {_levels_of(fit.facts)}, as does uptake"
    topic = "Direct effects that differ between levels"
    n_levels = max(fit.facts.fixed_effects.values(), default=0)
    if effects and _INCIDENTAL_BIAS * n_levels / np.sqrt(fit.facts.cell_counts.sum()) > _HARMLESS_BIAS:
        yield ResultWarning(
            f"Bias may remain in {listed(effects)}: {cause}. The levels are too small to show their own, and so many "
            "that the bias can exceed the standard error. Add covariates that tell such levels apart, or use coarser "
            "fixed effects.",
            topic,
        )
    elif names:
        yield ResultWarning(
            f"Bias may remain in {listed(names)}: {cause}. They are then not the effect on the treated, and their "
            "intervals may miss even what they estimate. Report att, which allows for direct effects.",
            topic,
        )


def _shrunken_levels(fit: "Fit") -> Warnings:
    if not fit.settings.get("stabilize", True) and fit.facts.fixed_effects:
        yield ResultWarning(
            f"With stabilize=False {_levels_of(fit.facts)} are left to the learners, which shrink their effects. If "
            "the instrument is random only within them, the estimate is biased and its interval does not show it. "
            "Leave stabilize on to adjust for them as fixed effects.",
            "Levels left to the learners",
        )


def _contradicted_probability(fit: "Fit") -> Warnings:
    if not fit.settings.get("known_instrument_probability"):
        return
    for name, where in (("instrument_excess", ""), ("instrument_excess where high", "where it is above its mean, ")):
        excess = fit._estimate(name)
        if excess.p_value < _BEYOND_CHANCE:
            yield ResultWarning(
                f"The data contradict instrument_probability (--instrument-probability): {where}the share with the "
                f"instrument at 1 is {abs(excess.estimate):.3f} {'above' if excess.estimate > 0 else 'below'} it "
                f"(standard error {excess.std_error:.3f}). The standard errors are then wrong, and the estimates may "
                "be. Correct it, check which level counts as 1, or leave it out so that it is fitted.",
                "Contradicted instrument probability",
            )
            return


def _small_sample(fit: "Fit") -> Warnings:
    n_sampled, n_rows = fit.facts.n_sampled, int(fit.facts.cell_counts.sum())
    least = _LEAST_SAMPLE_PER_ROOT_ROW * n_rows**0.5
    if n_sampled is not None and n_sampled < min(least, n_rows):
        yield ResultWarning(
            f"The learners saw {n_sampled:,} of {n_rows:,} rows, so their errors may bias the estimate by more than "
            f"its interval allows for. Raise sample_rows (--sample-rows) well above {least:,.0f}.",
            "Small sample for the learners",
        )


def _rarely_seen(fit: "Fit") -> Warnings:
    for text in fit.facts.source.unseen.warnings if fit.facts.source.unseen else ():
        yield ResultWarning(text, "Outcome rarely seen", OverlapWarning)


CHECKS: list[Callable[["Fit"], Warnings]] = [
    _few_clusters,
    few_clusters_in_arms,
    small_levels,
    levels_in_one_bin,
    seed_matters,
    _weak_first_stage,
    _poor_overlap,
    _rarely_seen,
    implausible,
    _thin_cells,
    _confounding_not_followed,
    _direct_effects_of_levels,
    _unmeasured_effects,
    _shrunken_levels,
    _contradicted_probability,
    _small_sample,
]
