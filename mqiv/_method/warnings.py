"""Warnings of a weak first stage and of poor overlap."""

import warnings

import numpy as np

from mqiv._errors import OverlapWarning, WeakFirstStageWarning
from mqiv._method.fit import Fit, first_stage_f

_WEAK_F = 10
_EXTREME_PI = 0.02
_MOST_FLOORED_SHARE = 0.05


def warn_of_weaknesses(fit: Fit) -> None:
    strength = fit.first_stage_strength
    if strength.statistic < np.sqrt(_WEAK_F):
        warnings.warn(
            f"Weak first stage: the instrument moves uptake by {strength.estimate:.4f} (standard error "
            f"{strength.std_error:.4f}, F = {first_stage_f(fit):.1f}, below {_WEAK_F}). The usual "
            "intervals may mislead; report the weak-instrument-robust set, result.robust_set() (--robust-set on the "
            "command line).",
            WeakFirstStageWarning,
            stacklevel=4,
        )
    elif (floored := max(split.adjustments.floored for split in fit.splits)) > _MOST_FLOORED_SHARE * len(fit.data):
        warnings.warn(
            f"Weak first stage in part of the sample: it is near 0, and was floored, in {floored:,} of "
            f"{len(fit.data):,} rows. Their effect is largely taken from the other rows, and the intervals do not "
            "allow for that. Estimate without them, or report result.robust_set() (--robust-set on the command line), "
            "which gives them little weight.",
            WeakFirstStageWarning,
            stacklevel=4,
        )
    worst = max(fit.splits, key=lambda split: sum(split.adjustments.clipped.values()))
    pi = worst.nuisances["pi"].to_numpy()
    extreme = int(np.count_nonzero((pi < _EXTREME_PI) | (pi > 1 - _EXTREME_PI)))
    clipped = worst.adjustments.clipped
    # An arm that treats no one, or everyone, is part of the design and no lack of overlap.
    counts = fit.data.cell_counts
    varying = ["pi", *(f"p{z}" for z in (0, 1) if counts[:, z].all())]
    if any(clipped[name] for name in varying) or extreme > 0.01 * len(pi):
        warnings.warn(
            f"Poor overlap: P(Z=1|X) runs from {pi.min():.3f} to {pi.max():.3f}, and is within {_EXTREME_PI} of 0 or 1 "
            f"in {extreme:,} of {len(pi):,} rows. Rows clipped: "
            f"{', '.join(f'{name} {count:,}' for name, count in clipped.items())}. Look at result.diagnostics() "
            "(--diagnostics on the command line), and consider keeping only covariate values at which both arms and "
            "both treatments occur.",
            OverlapWarning,
            stacklevel=4,
        )
