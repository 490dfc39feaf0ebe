"""Results that cannot be true, or that rest on one row or cluster; and the part of an interval that is possible."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mqiv._errors import ResultWarning
from mqiv._method.estimands import ESTIMANDS, main_estimand
from mqiv._method.facts import Facts
from mqiv._method.moments import Totals
from mqiv._wording import listed, percentage, rounded

if TYPE_CHECKING:
    from mqiv._method.fit import Fit

_MOST = 0.5  # of the variance
# Of ten clusters that are alike, one holds most of the variance in one sample out of 14. So a cluster must also stand
# out far beyond chance; the totals of real clusters have longer tails than the normal law.
_BEYOND_CHANCE = 1e-4
_ROUNDING = 1e-9  # of the outcome's range
_LOGARITHM = re.compile(r"\b(ln|log|log2|log10|log1p|asinh)\s*\(")


def is_never_negative(facts: Facts) -> bool:
    """By its nature, as far as can be told. The sign of a logarithm depends on the units."""
    is_logarithm = _LOGARITHM.search(str(facts.roles["outcome"]))
    return facts.outcome is not None and facts.outcome.extent.low >= 0 and not is_logarithm


def possible_effects(fit: "Fit") -> tuple[float, float] | None:
    """The effects that leave the untreated mean of the treated within the outcome's bounds, if it has any.

    Those are 0, and also 1 for a chance or a share. The mean of the treated is taken as it is in the sample.
    """
    outcome = fit.facts.outcome
    if outcome is None or outcome.extent.is_constant or not is_never_negative(fit.facts):
        return None
    mean = fit._estimate("treated_mean").estimate
    return mean - 1 if outcome.extent.high <= 1 else -inf, mean


def possible_intervals(fit: "Fit", level: float) -> dict[str, tuple[float, float] | None]:
    """Of each effect of the treatment on a bounded outcome, the part of its interval that is possible, if any is."""
    found: dict[str, tuple[float, float] | None] = {}
    if bounds := possible_effects(fit):
        for name, estimate in fit.estimates.items():
            if ESTIMANDS[name].pseudo_outcome:
                low, high = estimate.interval(level)
                low, high = max(low, bounds[0]), min(high, bounds[1])
                found[name] = (low, high) if low <= high else None
    return found


def implausible(fit: "Fit") -> Iterator[ResultWarning]:
    if (outcome := fit.facts.outcome) is None:
        return
    if outcome.extent.is_constant:
        yield ResultWarning(
            f"The outcome {fit.facts.roles['outcome']!r} is {outcome.extent.low:.10g} in every row, so every effect "
            "is 0 and no interval means anything. Check its definition, and the rows that were chosen.",
            "Constant outcome",
        )
        return
    yield from _impossible_mean(fit, outcome.extent.low, outcome.extent.high)
    yield from _one_holds_most(fit)


def _impossible_mean(fit: "Fit", lowest: float, highest: float) -> Iterator[ResultWarning]:
    """Only of the main estimand: beside the ATT, the others are expected to fail if there is a direct effect."""
    name = main_estimand(fit.estimands)
    effect, slack = fit.estimates[name], _ROUNDING * (highest - lowest)
    untreated = fit._estimate("treated_mean").estimate - effect.estimate
    if not ESTIMANDS[name].pseudo_outcome or lowest - slack <= untreated <= highest + slack:
        return
    precision = min(effect.std_error or inf, highest - lowest)
    ends = [f"{end:,.0f}" if end.is_integer() else rounded(end, precision, [untreated]) for end in (lowest, highest)]
    mean = rounded(untreated, precision, beside=[float(end.replace(",", "")) for end in ends])
    low, high = fit._joint("treated_mean", name).transform([[1, -1]]).estimates[0].interval()
    cause = "The estimate may be that far off by chance, or an assumption may fail."
    if high < lowest or low > highest:
        cause = "That is beyond chance at the 5% level, so an assumption seems to fail."
    yield ResultWarning(
        f"Impossible estimate: by {name}, the treated would have a mean {fit.facts.roles['outcome']!r} of {mean} "
        f"without treatment, though in the data it runs only from {ends[0]} to {ends[1]}. {cause} Do not report the "
        "estimate without its interval.",
        "Impossible estimate",
    )


def _one_holds_most(fit: "Fit") -> Iterator[ResultWarning]:
    # An estimate that is exactly 0 has only rounding error for a variance.
    names = [name for name, each in fit.estimates.items() if each.std_error]
    shares = {name: float(np.median([_largest_share(totals, name) for totals in fit._totals])) for name in names}
    if not (held := {name: share for name, share in shares.items() if share > _MOST}):
        return
    unit = "cluster" if fit._totals[0].clustered else "row"
    parts = listed([f"{percentage(share, beside=[_MOST])} for {name}" for name, share in held.items()], None)
    yield ResultWarning(
        f"One {unit} holds most of the variance: {parts}. The estimate leans on it, and the interval may mislead. "
        "Look for an error or an extreme weight among the most influential rows of result.diagnostics() "
        f"(--diagnostics on the command line), and report the estimate without that {unit} too.",
        f"One {unit} sways the estimate",
    )


def _largest_share(totals: Totals, name: str) -> float:
    """Of an estimand's variance, the share of one row, or of one cluster if chance does not explain it."""
    # An outlier raises the floor of thin cells too, which must not hide it.
    variance = replace(totals, thin_cells=None).joint(name).covariance[0, 0]
    if not variance:
        return 0.0
    if not totals.clustered:
        return float(totals.other["largest row"][name] ** 2 / variance)
    place, shares = totals.names.index(name), [0.0]
    one_way = [spread.covariance[place, place] for size, spread in totals.clustered if size == 1]
    for (n_clusters, squares), own_variance in zip(totals.largest_cluster, one_way, strict=True):
        if own_variance and _chance_of_share(squares[place] / own_variance, n_clusters) < _BEYOND_CHANCE:
            shares.append(squares[place] / variance)
    return float(max(shares))


def _chance_of_share(share: float, n: int) -> float:
    """That one of n normal values holds this share of their squares about their mean.

    References
    ----------
    Grubbs (1950), "Sample criteria for testing outlying observations".
    """
    from scipy.special import stdtr

    if n < 3:
        return 1.0
    left = n - 1 - n * share
    return float(2 * n * stdtr(n - 2, -np.sqrt((n - 2) * n * share / left))) if left > 0 else 0.0
