"""Effects for the levels of a category that has too many for one column each."""

import numpy as np

from superlearner._types import Floats


def level_penalty(total: Floats, information: Floats, variance: float | None) -> float:
    """The k for which total / (information + k) are the levels' empirical-Bayes effects.

    `total` holds each level's summed residuals and `information` its weight. `variance` is the residuals' overall
    variance, or None on the logit scale, where the noise variance is 1.
    """
    seen = information > 0
    between, n_levels, weight = (total[seen] ** 2 / information[seen]).sum(), seen.sum(), information.sum()
    if variance is None:
        signal, noise = (between - n_levels) / max(weight, 1e-12), 1.0
    else:
        signal = min((between - n_levels * variance) / max(weight - n_levels, 1), 0.999 * variance)
        noise = variance - signal
    return float(noise / signal) if signal > 0 else np.inf
