"""How far the estimate rests on interactions that the outcome's model alone has found.

The estimate is right if either π or the outcome's mean is. Interactions are what learners follow worst, and a 0/1
instrument shows them far less than an outcome does. If the part of the outcome's mean that is not additive in X still
differs between the arms after weighting by π, then π has missed them, and any error in that part is bias.
"""

import numpy as np

from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.groups import CLEAR_T, LevelEffects
from mqiv._method.stabilizing.offsets import RowSample
from mqiv._method.variance import share

# A covariate's additive part is a broken line in its normal score, with these knots.
_KNOTS = (-1.0, 0.0, 1.0)
# With fewer rows for each additive term, those would take up the interactions too.
_ROWS_PER_TERM = 5
_LEAST_T = 2.0


def unbalanced_interactions(sample: RowSample, y: Vector, nuisances: Columns) -> float:
    """That difference, in standard errors of an estimate on all rows; 0 if chance explains it.

    `nuisances` are the held-out ones of every row.
    """
    data, rows = sample.data, sample.rows
    if sample.features is None:
        return 0.0
    points, point = sample.features.points(data.covariates.iloc[rows])
    curved = points[:, [len(np.unique(column)) > 2 for column in points.T]]
    if _ROWS_PER_TERM * (points.shape[1] + len(_KNOTS) * curved.shape[1]) > len(rows):
        return 0.0
    terms = np.column_stack([np.ones(len(points)), points, *(np.maximum(curved - knot, 0) for knot in _KNOTS)])

    weight, z = np.ones(len(rows)) if data.weights is None else data.weights[rows], data.z[rows]
    pi, p0, p1, e0, e1 = (nuisances[name][rows] for name in ("pi", "p0", "p1", "e0", "e1"))
    mean = e0 + pi * (e1 - e0)
    mean -= np.average(mean, weights=weight)
    gram, moments = terms.T * np.bincount(point, weight) @ terms, terms.T @ np.bincount(point, weight * mean)
    interactions = mean - (terms @ np.linalg.lstsq(gram, moments, rcond=1e-10)[0])[point]

    instrument, residual = z - pi, y[rows] - np.where(z, e1, e0)
    if sample.strata is not None:
        levels = LevelEffects(sample.strata.levels, sample.strata.of_row[rows], weight)
        instrument, residual, interactions = (
            each - levels.fitted(each)[levels.stratum] for each in (instrument, residual, interactions)
        )
    # The treatment's own effect is no part of the estimate's noise.
    uptake: Vector = data.a[rows] - np.where(z, p1, p0)
    residual -= uptake * share(weight * uptake @ residual, weight * uptake @ uptake)
    std_error = np.linalg.norm(weight * instrument * residual) * np.sqrt(len(rows) / sample.n_all_rows)
    if not std_error:
        return 0.0
    by_row = weight * instrument * interactions / std_error
    size, noise = abs(float(by_row.sum())), float(np.linalg.norm(by_row))
    if size <= _LEAST_T * noise:
        return 0.0
    # The noise of a sample does not carry over to the rows outside it.
    return max(size - CLEAR_T * noise * np.sqrt(1 - len(rows) / sample.n_all_rows), 0.0)
