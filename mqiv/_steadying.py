"""Steadying the ratios in the scores, with choices made on each fold's training rows alone.

The scores divide differences of separately fitted ensembles by one another. In turn, the first stage is stacked as a
contrast and floored, and each conditional effect is shrunk toward a constant. The nuisances are then rebuilt to match.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mqiv._bounds import Bounds, first_stage_floor
from mqiv._data import Data
from mqiv._scores import Vector
from superlearner import convex_weights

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
            effect = self._steady_wald()
            if "e10" in values and "e11" in values:
                effect = self._steady_att()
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

    def _steady_wald(self) -> Vector:
        """Shrink δ = (e₁ − e₀)/g, by moving e₀ and e₁ about their mean. Returns what it was shrunk toward."""
        v, train = self.values, self.train
        contrast, constant = self._shrunk("wald", v["e1"] - v["e0"], train.y - train.own(v["e0"], v["e1"]), 1.0)
        self._set_contrast("e0", "e1", contrast, self.pi)
        return constant

    def _steady_att(self) -> Vector:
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
