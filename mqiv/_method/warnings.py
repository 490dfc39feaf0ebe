"""Warnings of a weak first stage, of poor overlap, and of choices that the data do not bear."""

import warnings
from collections.abc import Iterable

import numpy as np

from mqiv._errors import OverlapWarning, WeakFirstStageWarning
from mqiv._method import scores
from mqiv._method.bounds import NUMERICALLY_ZERO
from mqiv._method.fit import Fit, Split
from mqiv._method.inference import Estimate, evaluate, ratio

_WEAK_F = 10
_EXTREME_PI = 0.02
MOST_BORROWED_SHARE = 0.05
FEW_CLIPPED_SHARE = 0.005
_MOST_LEVEL_SPREAD, _MOST_EFFECT_UNMEASURED = 0.5, 0.25
_BEYOND_CHANCE = 1e-4


def warn_of_weaknesses(fit: Fit) -> None:
    for message, category in (
        (weak_overall(fit.first_stage_strength) or _weak_in_part(fit) or _uneven_in_levels(fit), WeakFirstStageWarning),
        (_poor_overlap(fit), OverlapWarning),
        (_unmeasured_effects(fit), UserWarning),
        (_shrunken_levels(fit), UserWarning),
        (_contradicted_probability(fit), UserWarning),
    ):
        if message:
            warnings.warn(message, category, stacklevel=4)


def weak_overall(strength: Estimate) -> str | None:
    if strength.statistic >= np.sqrt(_WEAK_F):
        return None
    return (
        f"Weak first stage: the instrument moves uptake by {strength.estimate:.4f} (standard error "
        f"{strength.std_error:.4f}, F = {max(strength.statistic, 0.0) ** 2:.1f}, below {_WEAK_F}). The usual "
        "intervals may mislead; report the weak-instrument-robust set, result.robust_set() (--robust-set on the "
        "command line)."
    )


def _borrowed_share(fit: Fit, split: Split) -> float:
    """The share of the estimate that floored rows take from other rows, less its standard error.

    A row's own effect enters with the weight g/ĝ, so a floor near its true first stage does no harm.
    """
    data, nuisances = fit.data, split.nuisances
    rho = evaluate(lambda rows: rows.rho, data, nuisances)
    size = np.abs(evaluate(lambda rows: rows.g, data, nuisances)) / np.clip(rho / data.mean(rho), 1e-3, 1)
    floored = size <= np.partition(size, split.adjustments.floored - 1)[split.adjustments.floored - 1]
    share = ratio(floored * evaluate(scores.first_stage_shortfall, data, nuisances), data.a, data)
    return share.estimate - share.std_error


def _weak_in_part(fit: Fit) -> str | None:
    worst = max(fit.splits, key=lambda split: split.adjustments.floored)
    floored = worst.adjustments.floored
    if floored <= MOST_BORROWED_SHARE * len(fit.data) or _borrowed_share(fit, worst) <= MOST_BORROWED_SHARE:
        return None
    return (
        f"Weak first stage in part of the sample: it is near 0, and was floored, in {floored:,} of "
        f"{len(fit.data):,} rows. Their effect is largely taken from the other rows, and the intervals do not "
        "allow for that. Estimate without them, or report result.robust_set() (--robust-set on the command line), "
        "which gives them little weight."
    )


def _uneven_in_levels(fit: Fit) -> str | None:
    spread = float(np.median([split.adjustments.level_spread for split in fit.splits]))
    return uneven_in_levels(spread, fit.data.fixed_effects)


def uneven_in_levels(spread: float, names: Iterable[str]) -> str | None:
    """`spread` is the standard deviation of the levels' first stages that their rows do not show, over their mean."""
    if spread <= _MOST_LEVEL_SPREAD:
        return None
    return (
        "Weak first stage in part of the sample: it differs between the levels of "
        f"{', '.join(map(repr, names))} by {spread:.0%} of its mean more than their rows can show, so "
        "in some it is near 0 or reversed. If the effect differs between them too, the estimate is biased, and the "
        "intervals do not allow for that. Add covariates that tell such levels apart, or report result.robust_set() "
        "(--robust-set on the command line), which weights the levels by their first stage."
    )


def _unmeasured_effects(fit: Fit) -> str | None:
    if np.median([split.adjustments.effect_unmeasured for split in fit.splits]) <= _MOST_EFFECT_UNMEASURED:
        return None
    return (
        f"The effect differs between the levels of {', '.join(map(repr, fit.data.fixed_effects))}, many of which have "
        "too few treated or untreated rows to show their own. The estimate may lean toward the levels in which the "
        "instrument varies most, or moves uptake most, and the intervals do not allow for that. Add covariates that "
        "tell such levels apart, or use coarser levels if the instrument is random within them."
    )


def _poor_overlap(fit: Fit) -> str | None:
    worst = max(fit.splits, key=lambda split: sum(split.adjustments.clipped.values()))
    clipped, counts, n_rows = worst.adjustments.clipped, fit.data.cell_counts, len(fit.data)
    pi, causes = worst.nuisances["pi"].to_numpy(), []
    extreme = int(np.count_nonzero((pi < _EXTREME_PI) | (pi > 1 - _EXTREME_PI)))
    if clipped["pi"] or extreme > 0.01 * n_rows:
        causes.append(
            f"pi, P(Z=1|X), runs from {pi.min():.3f} to {pi.max():.3f}, is within {_EXTREME_PI} of 0 or 1 in "
            f"{extreme:,} of {n_rows:,} rows, and was clipped in {clipped['pi']:,}"
        )
    # A few fitted values beyond the bounds are noise, which clipping has mended; a supplied one may be a mistake.
    few = FEW_CLIPPED_SHARE * n_rows if worst.reports else 0
    # An arm that treats no one, or everyone, is part of the design and no lack of overlap.
    causes += [
        f"p{z}, P(A=1|Z={z},X), came near 0 or 1 and was clipped in {clipped[f'p{z}']:,} of {n_rows:,} rows "
        f"({counts[1, z]:,} of that arm's {counts[:, z].sum():,} rows are treated)"
        for z in (0, 1)
        if counts[:, z].all() and clipped[f"p{z}"] > few
    ]
    if not causes:
        return None
    return (
        f"Poor overlap: {'; '.join(causes)}. Look at result.diagnostics() (--diagnostics on the command line), and "
        "consider keeping only covariate values at which both arms and both treatments occur."
    )


def contradicted_probability(excess: Estimate, where: str = "") -> str | None:
    """`excess` is the mean of Z − π, for a π that the user gave."""
    if not excess.p_value < _BEYOND_CHANCE:
        return None
    return (
        f"The data contradict instrument_probability (--instrument-probability): {where}the share with the instrument "
        f"at 1 is {abs(excess.estimate):.3f} {'above' if excess.estimate > 0 else 'below'} it (standard error "
        f"{excess.std_error:.3f}). The standard errors are then wrong, and the estimates may be. Correct it, check "
        "which level counts as 1, or leave it out so that it is fitted."
    )


def _contradicted_probability(fit: Fit) -> str | None:
    if not fit.settings.get("known_instrument_probability"):
        return None
    data, nuisances = fit.data, fit.splits[0].nuisances
    excess, pi = evaluate(scores.instrument_excess, data, nuisances), nuisances["pi"].to_numpy()
    if message := contradicted_probability(ratio(excess, 1.0, data)):
        return message
    high = pi > data.mean(pi) + NUMERICALLY_ZERO
    if not data.mean(high):
        return None
    return contradicted_probability(ratio(high * excess, high, data), "where it is above its mean, ")


def _shrunken_levels(fit: Fit) -> str | None:
    if fit.settings.get("stabilize", True) or not fit.splits[0].reports or not fit.data.fixed_effects:
        return None
    return (
        f"With stabilize=False the levels of {', '.join(map(repr, fit.data.fixed_effects))} are left to the learners, "
        "which shrink their effects. If the instrument is random only within them, the estimate is biased and its "
        "interval does not show it. Leave stabilize on to adjust for them as fixed effects."
    )
