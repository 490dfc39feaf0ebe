"""How a slope differs between the levels of fixed effects: the first stage, the direct effect or the treated's gap.

If sites with a stronger first stage also have larger effects, an estimate that ignored both would lean toward them.
"""

import numpy as np

from mqiv._method.many_values.cells import Codes, by_group, quotient
from mqiv._method.scores import Vector

# Slopes are followed once their spread is so many squared standard errors beyond chance.
_LEAST_T_SQUARED = 4.0
# A slope that is meant to be unshrunk is still drawn in as if by so many rows, lest a small level give a wild one.
_STEADYING_ROWS = 1.0


def level_slopes(
    codes: Codes, x: Vector, weight: Vector, totals: Vector, noise: float, shrunk: bool
) -> tuple[Vector, Vector]:
    """For each cell, its level's slope on x less the common one, and its x less the level's mean.

    `totals` are the cells' weighted sums of a response whose variance is `noise`. Slopes that are `shrunk`, by
    empirical Bayes, predict best. The others have errors of mean 0, which the outcome's side of the bias needs.
    """
    centred = x - quotient(by_group(codes, weight * x), by_group(codes, weight))
    information, products = np.bincount(codes, weight * centred**2), np.bincount(codes, centred * totals)
    seen = information > 1e-12 * information.max(initial=0)
    df = np.count_nonzero(seen) - 1
    if df < 1 or noise <= 0:
        return np.zeros(len(x)), centred
    products = seen * (products - information * products.sum() / information.sum())
    # Cochran's Q, less what chance gives it.
    excess = (products[seen] ** 2 / information[seen]).sum() / noise - df
    if excess <= np.sqrt(_LEAST_T_SQUARED * 2 * df):
        return np.zeros(len(x)), centred
    ridge = information.sum() / excess if shrunk else _STEADYING_ROWS * information.sum() / weight.sum()
    believed = 1 - _LEAST_T_SQUARED * 2 * df / excess**2
    return (believed * products / (information + ridge))[codes], centred
