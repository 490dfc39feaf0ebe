"""P-values that are adjusted for the number of outcomes.

References
----------
Romano and Wolf (2016), "Efficient computation of adjusted p-values for resampling-based stepdown multiple testing",
Statistics and Probability Letters 113.
"""

import numpy as np

from mqiv._method.inference import Joint
from mqiv._method.scores import Vector
from mqiv.analysis._effects import bootstrap_sizes


def adjusted_p_values(joint: Joint, n_draws: int, random_state: int) -> Vector:
    """To reject each hypothesis whose value is below α rejects any true one with a probability of at most α.

    From the smallest p-value up, each |t| is compared with the largest of itself and the later ones in the multiplier
    bootstrap. A |t| with finite degrees of freedom first becomes the normal one that has its p-value.
    """
    from scipy.special import ndtri

    p_values = np.array([each.p_value for each in joint.estimates])
    order = np.argsort(p_values, kind="stable")
    ascending = p_values[order]
    sizes = -ndtri(ascending / 2)
    n_larger = np.zeros(len(order))
    for draws in bootstrap_sizes(joint.covariance, n_draws, random_state):
        largest_left = np.maximum.accumulate(draws[:, order[::-1]], axis=1)[:, ::-1]
        n_larger += (largest_left >= sizes).sum(axis=0)
    # The true value lies between the p-value and Holm's. Held to those, one beyond the draws' reach is not 0.
    n_left = np.arange(len(order), 0, -1)
    holm = np.minimum(n_left * ascending, 1)
    found = np.clip((n_larger + 1) / (n_draws + 1), ascending, holm)
    return np.maximum.accumulate(found)[np.argsort(order)]
