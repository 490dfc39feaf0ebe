"""Stabilising the ratios in the scores, with choices made on each fold's training rows alone.

The scores divide differences of fitted ensembles by one another. In turn, the first stage is stacked as a contrast
and floored, and each conditional effect is shrunk toward a constant. The nuisances are then rebuilt to match.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.bounds import PROBABILITIES, Bounds, first_stage_floor
from mqiv._method.fit import Adjustments
from mqiv._method.scores import Vector
from superlearner import CrossFit, convex_weights

# The squared t statistic that a fitted variation in X must pass before any of it is kept.
_FIRST_STAGE_HURDLE, _EFFECT_HURDLE = 1.0, 2.0
# The t statistic that a group of rows must show for its own first stage to be believed.
_CLEAR_T = 3.0


@dataclass(frozen=True)
class Groups:
    """Training rows that share a cell, A and Z. Every loss here depends on them only through these sums."""

    cell: NDArray[np.intp]
    a: Vector
    z: NDArray[np.bool_]
    weight: Vector
    y: Vector  # the weighted mean
    scatter: Vector  # the weighted sum of squares about it
    sampled_share: float  # of the training rows; below 1 on large data
    design_effect: float  # by which unequal weights inflate a variance

    @classmethod
    def of(cls, data: Data, cell_of_row: NDArray[np.integer]) -> "Groups":
        sampled = cell_of_row >= 0
        rows = np.flatnonzero(sampled if data.weights is None else sampled & (data.weights > 0))
        key = 4 * cell_of_row[rows].astype(np.intp) + 2 * data.a[rows] + data.z[rows]
        w, y = np.ones(len(rows)) if data.weights is None else data.weights[rows], data.y[rows]
        weight = np.bincount(key, w).astype(float)
        mean = np.bincount(key, w * y) / np.where(weight > 0, weight, 1)
        scatter = np.bincount(key, w * (y - mean[key]) ** 2).astype(float)
        keys = np.flatnonzero(weight)
        columns = keys // 4, (keys // 2 % 2).astype(float), keys % 2 == 1, weight[keys], mean[keys], scatter[keys]
        return cls(*columns, sampled_share=float(sampled.mean()), design_effect=float(w @ w / w.sum()))

    def within(self, cells: NDArray[np.bool_]) -> "Groups":
        kept = cells[self.cell]
        columns = {name: getattr(self, name)[kept] for name in ("a", "z", "weight", "y", "scatter")}
        return replace(self, cell=(np.cumsum(cells) - 1)[self.cell[kept]], **columns)

    def own(self, arm0: Vector, arm1: Vector) -> Vector:
        return np.where(self.z, arm1[self.cell], arm0[self.cell])

    def slope(self, response: Vector, regressor: Vector, y_factor: Vector | float = 0.0) -> tuple[float, float]:
        """The least-squares slope through the origin and its standard error, for a response holding y_factor × Y."""
        information = self.weight @ regressor**2
        if information <= 0:
            return 0.0, np.inf
        slope = self.weight @ (response * regressor) / information
        squares = self.weight * (response - slope * regressor) ** 2 + y_factor**2 * self.scatter
        return float(slope), float(np.sqrt(self.design_effect * squares @ regressor**2) / information)


def _believed_share(slope: float, std_error: float, hurdle: float) -> float:
    """How much of a fitted variation to keep, given the slope of out-of-fold responses on it (1 if it is all real).

    None, unless the slope stands out from its noise. Then the share tends to the slope as the data grow, erring high:
    shrinking real variation in two nuisances at once would bias the estimate, while keeping noise only widens it.
    """
    if slope <= np.sqrt(hurdle) * std_error:
        return 0.0
    return min(1.0, slope + std_error) * (1 - hurdle * (std_error / slope) ** 2)


class Fold:
    """One fold's nuisances over its training cells, followed by its held-out cells. Building it changes `values`."""

    def __init__(self, values: dict[str, Vector], contrasts: Vector, train: Groups, bounds: Bounds) -> None:
        self.values, self.train, self.bounds = values, train, bounds
        self.clipped = {"pi": bounds.outside("pi", values["pi"])}
        self.pi = values["pi"] = bounds.clip("pi", values["pi"])
        self.rho = self.pi * values["p1"] + (1 - self.pi) * values["p0"]
        self.z_residual, self.a_residual = train.z - self.pi[train.cell], train.a - self.rho[train.cell]
        self.kept: dict[str, float] = {}

        self.g = self._stack_first_stage(contrasts)
        self._floor_first_stage()
        if "e0" in values:
            effect = self._shrink_wald()
            if "e10" in values and "e11" in values:
                effect = self._shrink_att()
            # The floor adds uptake, which must add its effect to the outcome, or it would pass for a direct effect.
            added = effect * (values["p1"] - values["p0"] - self.g)
            self._set_contrast("e0", "e1", values["e1"] - values["e0"] + added, self.pi)

    def _uptake_slope(self, pattern: Vector) -> tuple[float, float]:
        """The first stage as a multiple of `pattern`, with its standard error."""
        return self.train.slope(self.a_residual, self.z_residual * pattern[self.train.cell])

    def _is_clear(self, pattern: Vector) -> bool:
        slope, std_error = self._uptake_slope(pattern)
        return slope > _CLEAR_T * std_error

    def _stack_first_stage(self, contrasts: Vector) -> Vector:
        """Stack a constant and the learners' own contrasts by the loss (A − ρ − (Z − π)g)², then shrink."""
        train = self.train
        constant, _ = train.slope(self.a_residual, self.z_residual)
        about_constant = self.a_residual - self.z_residual * constant
        residuals = np.vstack([about_constant, self.a_residual - self.z_residual * contrasts[:, train.cell]])
        weights = convex_weights((residuals * train.weight) @ residuals.T)
        variation = weights[1:] @ contrasts - weights[1:].sum() * constant
        calibration = train.slope(about_constant, self.z_residual * variation[train.cell])
        share = _believed_share(*calibration, _FIRST_STAGE_HURDLE)
        self.kept["first_stage"] = share * float(weights[1:].sum())
        return constant + share * variation

    def _floor_first_stage(self) -> None:
        g, train = self.g, self.train
        mean, std_error = train.slope(self.a_residual, self.z_residual)
        size = float(np.average(np.abs(g[train.cell]), weights=train.weight))
        # One sign for all, unless the rows predicted to have the other sign really show it.
        usual = 1.0 if mean >= 0 else -1.0
        unusual = usual * g < 0
        direction = np.where(unusual & self._is_clear(np.where(unusual, -usual, 0.0)), -usual, usual)
        self.floor = self._floor(direction, size, std_error)
        self.floored = direction * g < self.floor
        floored = np.where(self.floored, direction * self.floor, g)
        for name, wanted in zip(("p0", "p1"), self.bounds.arms(self.pi, self.rho, floored), strict=True):
            self.clipped[name] = self.bounds.outside(name, wanted)
        self.values["p0"], self.values["p1"] = self.bounds.uptake(self.pi, self.rho, floored)
        if size <= std_error:  # the unfloored first stage is pure noise, and no effect can be scaled by it
            self.g = floored
        # Rows with a small first stage hardly count in a joint fit of the effect, so if they can, they get their own.
        weak = direction * g < size / 2
        self.strata = [~weak, weak] if self._is_clear(direction * weak) else [np.ones(len(g), dtype=bool)]

    def _floor(self, direction: Vector, size: float, std_error: float) -> float:
        """The floor for all rows; lowered for as long as the rows below it show a clear first stage of their own."""
        floor = np.inf
        while (lower := first_stage_floor(size, std_error * np.sqrt(self.train.sampled_share))) < floor:
            floor = lower
            size, std_error = self._uptake_slope(direction * (direction * self.g < floor))
            if size <= _CLEAR_T * std_error:
                break
        return floor

    def _shrink_wald(self) -> Vector:
        """Shrink δ = (e₁ − e₀)/g, by moving e₀ and e₁ about their mean. Returns what it was shrunk toward."""
        v, train = self.values, self.train
        contrast, constant = self._shrunk("wald", v["e1"] - v["e0"], train.y - train.own(v["e0"], v["e1"]), 1.0)
        self._set_contrast("e0", "e1", contrast, self.pi)
        return constant

    def _shrink_att(self) -> Vector:
        """Likewise δ* = (e₁ − e₀ − φ)/g, by moving e₁₀ and e₁₁, which rest on the fewest rows."""
        v, train = self.values, self.train
        factor = train.a / train.own(v["p0"], v["p1"])
        residual = train.y - train.own(v["e0"], v["e1"]) - factor * (train.y - train.own(v["e10"], v["e11"]))
        contrast, constant = self._shrunk("att", v["e1"] - v["e0"] - v["e11"] + v["e10"], residual, 1 - factor)
        arm1_share = self.pi * v["p1"] / (self.pi * v["p1"] + (1 - self.pi) * v["p0"])
        self._set_contrast("e10", "e11", v["e1"] - v["e0"] - contrast, arm1_share)
        return constant

    def _shrunk(self, name: str, contrast: Vector, residual: Vector, y_factor: Vector | float) -> tuple[Vector, Vector]:
        """g times the effect contrast/g, once that is shrunk toward its stratum's constant; and that constant.

        Nothing is divided by g: the response below has mean (Z − π)·g·effect, given Z and X.
        """
        train = self.train
        response = residual + self.z_residual * contrast[train.cell]
        constants, shares = np.zeros(len(contrast)), np.zeros(len(contrast))
        for stratum in self.strata:
            lever = self.z_residual * stratum[train.cell]
            constant, _ = train.slope(response, lever * self.g[train.cell])
            regressor = lever * (contrast - constant * self.g)[train.cell]
            calibration = train.slope(response - constant * self.a_residual, regressor, y_factor)
            constants[stratum], shares[stratum] = constant, _believed_share(*calibration, _EFFECT_HURDLE)
        self.kept[name] = float(np.average(shares[train.cell], weights=train.weight))
        return shares * contrast + (1 - shares) * constants * self.g, constants

    def _set_contrast(self, arm0: str, arm1: str, contrast: Vector, arm1_share: Vector) -> None:
        v = self.values
        change = contrast - (v[arm1] - v[arm0])
        v[arm0], v[arm1] = v[arm0] - arm1_share * change, v[arm1] + (1 - arm1_share) * change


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
