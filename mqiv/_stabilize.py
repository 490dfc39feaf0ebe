"""From the engine's cross-fits to stabilised nuisances for every row, fold by fold."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mqiv._bounds import PROBABILITIES, Bounds
from mqiv._data import Data
from mqiv._records import Adjustments
from mqiv._scores import Vector
from mqiv._steadying import Fold, Groups
from superlearner import CrossFit

_SHARE_TIMES_T = 10


def _by_learner(fit: CrossFit, fold: int) -> Vector:
    return np.hstack([fit.inner_predictions(fold), fit.held_out_predictions(fold)])


def _ensemble(fit: CrossFit, fold: int) -> Vector:
    held_out = fit.cell_predictions[fit.cells.held_out(fold)]
    return np.concatenate([fit.learner_weights(fold) @ fit.inner_predictions(fold), held_out])


def _contrasts(p0: CrossFit, p1: CrossFit, fold: int) -> Vector:
    """Each learner's own p₁ − p₀, or the ensembles' if the two arms have different learners."""
    if p0.learners == p1.learners:
        return _by_learner(p1, fold) - _by_learner(p0, fold)
    shared = [name for name in p0.learners if name in p1.learners]
    arm0, arm1 = (_by_learner(fit, fold)[[fit.learners.index(name) for name in shared]] for fit in (p0, p1))
    return np.vstack([arm1 - arm0, _ensemble(p1, fold) - _ensemble(p0, fold)])


def _within_training_range(values: Vector, train: Groups) -> Vector:
    """A linear learner extrapolates without limit, so one wild covariate value could otherwise carry the estimate."""
    training = values[..., train.cell]
    return np.clip(values, training.min(axis=-1, keepdims=True), training.max(axis=-1, keepdims=True))


def least_selection_share(data: Data) -> float:
    """The share of large data that stabilising must see. Its error, in standard errors, is about 1 / (share × t)."""
    pi, rho = data.mean(data.z), data.mean(data.a)
    std_error = np.sqrt(rho * (1 - rho) / (pi * (1 - pi) * len(data)))
    t = abs(data.mean(data.a, data.z) - data.mean(data.a, ~data.z)) / std_error
    return float(_SHARE_TIMES_T / max(t, _SHARE_TIMES_T))


def stabilized(
    fits: Mapping[str, CrossFit], known_pi: Vector | None, data: Data, bounds: Bounds
) -> tuple[pd.DataFrame, Adjustments]:
    """The nuisances for every row, and what was done to them."""
    cells = fits["p0"].cells
    scored_of_row = cells.scored_of_row()
    groups = Groups.of(data, scored_of_row)
    rows_in_cell = np.bincount(cells.of_row)
    if known_pi is not None:
        pi_of_cell, pi_of_scored = np.empty(len(cells)), np.empty(scored_of_row.max() + 2)
        pi_of_cell[cells.of_row], pi_of_scored[scored_of_row] = known_pi, known_pi
    by_cell = {name: np.empty(len(cells)) for name in dict.fromkeys(["pi", *fits])}
    clipped, floored, floors, kept = dict.fromkeys(PROBABILITIES, 0), 0, [], []
    for number in range(cells.plan.n_folds):
        training, held_out = cells.scored_for(number), cells.held_out(number)
        train, tail = groups.within(training), slice(int(training.sum()), None)
        values = {name: _within_training_range(_ensemble(fit, number), train) for name, fit in fits.items()}
        if known_pi is not None:
            values["pi"] = np.concatenate([pi_of_scored[:-1][training], pi_of_cell[held_out]])
        contrasts = _within_training_range(_contrasts(fits["p0"], fits["p1"], number), train)
        fold = Fold(values, contrasts, train, bounds)
        for name, column in by_cell.items():
            column[held_out] = values[name][tail]
        for name, flags in fold.clipped.items():
            clipped[name] += int(rows_in_cell[held_out][flags[tail]].sum())
        floored += int(rows_in_cell[held_out][fold.floored[tail]].sum())
        floors.append(fold.floor)
        kept.append(fold.kept)
    columns = {name: by_cell.pop(name)[cells.of_row] for name in list(by_cell)}
    shares = {name: float(np.mean([each[name] for each in kept])) for name in kept[0]}
    return pd.DataFrame(columns, index=data.covariates.index, copy=False), Adjustments(
        clipped, floored, float(np.mean(floors)), shares
    )
