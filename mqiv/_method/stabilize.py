"""Stabilising the ratios in the scores, with choices made on one fold's training rows alone.

The scores divide differences of fitted ensembles by one another. In turn, the first stage is shrunk toward a constant
odds ratio and floored, and each conditional effect is shrunk toward a constant. Every array here holds the fold's
training cells, followed by its held-out cells.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from mqiv._inputs.data import Data
from mqiv._method.bounds import Bounds, first_stage_floor
from mqiv._method.scores import Vector
from superlearner import FixedEffects

# The squared t statistic that a fitted variation in X must pass before any of it is kept.
_FIRST_STAGE_HURDLE, _EFFECT_HURDLE, _GAP_HURDLE = 1.0, 2.0, 4.0
# The t statistic that a group of rows must show for its own first stage to be believed.
CLEAR_T = 3.0
_SHARE_TIMES_T = 10


def least_selection_share(data: Data) -> float:
    """The share of large data that stabilising must see. Its error, in standard errors, is about 1 / (share × t)."""
    pi, rho = data.mean(data.z), data.mean(data.a)
    std_error = np.sqrt(rho * (1 - rho) / (pi * (1 - pi) * len(data)))
    t = abs(data.mean(data.a, data.z) - data.mean(data.a, ~data.z)) / std_error
    return float(_SHARE_TIMES_T / max(t, _SHARE_TIMES_T))


@dataclass(frozen=True)
class Groups:
    """Training rows that share a cell, A and Z. Every loss here depends on them only through these sums."""

    cell: NDArray[np.intp]
    a: NDArray[np.bool_]
    z: NDArray[np.bool_]
    weight: Vector
    y: Vector  # the weighted mean
    scatter: Vector  # the weighted sum of squares about it
    sampled_share: float  # of the training rows; below 1 on large data
    design_effect: float  # by which unequal weights inflate a variance
    absorbed: FixedEffects | None = None  # of these groups; every regression is then within the levels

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
        columns = keys // 4, keys // 2 % 2 == 1, keys % 2 == 1, weight[keys], mean[keys], scatter[keys]
        return cls(*columns, sampled_share=float(sampled.mean()), design_effect=float(w @ w / w.sum()))

    def take(self, kept: NDArray[np.bool_]) -> "Groups":
        columns = {name: getattr(self, name)[kept] for name in ("cell", "a", "z", "weight", "y", "scatter")}
        return replace(self, absorbed=None, **columns)

    def within(self, cells: NDArray[np.bool_]) -> "Groups":
        """The groups of these cells, which are numbered anew."""
        taken = self.take(cells[self.cell])
        return replace(taken, cell=(np.cumsum(cells) - 1)[taken.cell])

    def own(self, arm0: Vector, arm1: Vector) -> Vector:
        return np.where(self.z, arm1[self.cell], arm0[self.cell])

    def treated(self, absorbed: FixedEffects | None) -> "Groups":
        """The same groups, of which only the treated count."""
        return replace(self, weight=self.weight * self.a, scatter=self.scatter * self.a, absorbed=absorbed)

    def centred(self, values: Vector) -> Vector:
        return values if self.absorbed is None else values - self.absorbed.fitted(values)

    def mean(self, by_cell: Vector) -> float:
        return float(np.average(by_cell[self.cell], weights=self.weight))

    def slope(self, response: Vector, regressor: Vector, y_factor: Vector | float = 0.0) -> tuple[float, float]:
        """The least-squares slope through the origin and its standard error, for a response holding y_factor × Y."""
        whole = self.weight @ regressor**2
        response, regressor = self.centred(response), self.centred(regressor)
        information = self.weight @ regressor**2
        if information <= 1e-12 * whole:
            return 0.0, np.inf
        slope = self.weight @ (response * regressor) / information
        squares = self.weight * (response - slope * regressor) ** 2 + y_factor**2 * self.scatter
        return float(slope), float(np.sqrt(self.design_effect * squares @ regressor**2) / information)


def believed_share(slope: float, std_error: float, hurdle: float) -> float:
    """How much of a fitted variation to keep, given the slope of out-of-fold responses on it (1 if it is all real).

    None, unless the slope stands out from its noise. Then the share tends to the slope as the data grow, erring high:
    shrinking real variation in two nuisances at once would bias the estimate, while keeping noise only widens it.
    """
    if slope <= np.sqrt(hurdle) * std_error:
        return 0.0
    return min(1.0, slope + std_error) * (1 - hurdle * (std_error / slope) ** 2)


def _constant_odds_ratio(p0: Vector, p1: Vector, train: Groups, bounds: Bounds) -> tuple[Vector, Vector, Vector]:
    """p₀ and p₁ from one index of X and an intercept each, and the shape of their difference, with mean 1.

    Where treatment is rare their ratio is then constant, so a thin arm needs nothing of its own rows but their count.
    """
    arms = [train.take(train.z == z) for z in (False, True)]
    shares = [float(np.average(arm.a, weights=arm.weight)) if len(arm.a) else 0.5 for arm in arms]
    information = [arm.weight.sum() * share * (1 - share) + 1e-300 for arm, share in zip(arms, shares, strict=True)]
    logits = [logit(np.clip(bounds.clip(name, p), 1e-12, 1 - 1e-12)) for name, p in (("p0", p0), ("p1", p1))]
    index = np.average(logits, axis=0, weights=information)
    pair = []
    for name, arm, share in zip(("p0", "p1"), arms, shares, strict=True):
        target, own = float(bounds.clip(name, np.array(share))), index[arm.cell]
        if target in (0, 1) or not len(own):
            pair.append(np.full(len(index), target))
            continue
        intercept = logit(target) - np.average(own, weights=arm.weight)
        for _ in range(30):
            p = expit(own + intercept)
            step = arm.weight @ (target - p) / (arm.weight @ (p * (1 - p)) + 1e-300)
            intercept += np.clip(step, -1, 1)
            if abs(step) < 1e-10:
                break
        pair.append(expit(index + intercept))
    shape = np.abs(pair[1] - pair[0])
    if train.mean(shape) < 1e-8:  # its limit as the odds ratio tends to 1
        shape = pair[0] * (1 - pair[0]) + 1e-300
    return pair[0], pair[1], shape / train.mean(shape)


class FirstStage:
    """One fold's π, p₀ and p₁."""

    def __init__(self, pi: Vector, p0: Vector, p1: Vector, train: Groups, bounds: Bounds) -> None:
        self.train, self.bounds = train, bounds
        self.clipped = {"pi": bounds.outside("pi", pi)}
        self.pi = bounds.clip("pi", pi)
        self.z_residual = train.z - self.pi[train.cell]
        self.a_residual = train.a - (self.pi * p1 + (1 - self.pi) * p0)[train.cell]

        base0, base1, shape = _constant_odds_ratio(p0, p1, train, bounds)
        constant, _ = self._uptake_slope(shape)
        lever, contrast = self.z_residual * shape[train.cell], p1 - p0
        variation = contrast - shape * train.slope(self.z_residual * contrast[train.cell], lever)[0]
        calibration = train.slope(self.a_residual - constant * lever, self.z_residual * variation[train.cell])
        self.kept = believed_share(*calibration, _FIRST_STAGE_HURDLE) if np.abs(variation).max() > 1e-9 else 0.0
        self.g = constant * shape + self.kept * variation
        pair = base0 + self.kept * (p0 - base0), base1 + self.kept * (p1 - base1)
        self._floor_first_stage(*pair)

    def share_of_treated(self) -> Vector:
        """P(Z=1 | A=1, X)."""
        return self.pi * self.p1 / (self.pi * self.p1 + (1 - self.pi) * self.p0)

    def _uptake_slope(self, pattern: Vector) -> tuple[float, float]:
        """The first stage as a multiple of `pattern`, with its standard error."""
        return self.train.slope(self.a_residual, self.z_residual * pattern[self.train.cell])

    def _is_clear(self, pattern: Vector) -> bool:
        slope, std_error = self._uptake_slope(pattern)
        return slope > CLEAR_T * std_error

    def _floor_first_stage(self, p0: Vector, p1: Vector) -> None:
        train, pivot = self.train, self.bounds.pivot(self.pi, p0, p1)
        # The scores divide ρ by g, so where few are treated a small first stage does no harm.
        rho = self.pi * p1 + (1 - self.pi) * p0
        self._unit = np.clip(rho / max(train.mean(rho), 1e-12), 1e-3, 1)
        g = self.g / self._unit
        mean, std_error = self._uptake_slope(self._unit)
        size = train.mean(np.abs(g))
        # One sign for all, unless the rows predicted to have the other sign really show it.
        usual = 1.0 if mean >= 0 else -1.0
        unusual = usual * g < 0
        direction = np.where(unusual & self._is_clear(np.where(unusual, -usual, 0.0)), -usual, usual)
        self.floor = self._floor(direction, size, min(std_error, 1.0))
        self.floored = direction * g < self.floor
        floored = np.where(self.floored, direction * self.floor * self._unit, self.g)
        for name, wanted in zip(("p0", "p1"), self.bounds.arms(*pivot, floored), strict=True):
            self.clipped[name] = self.bounds.outside(name, wanted)
        self.p0, self.p1 = self.bounds.uptake(*pivot, floored)
        if size <= std_error:  # the unfloored first stage is pure noise, and no effect can be scaled by it
            self.g = floored
        self.unbounded = self.bounds.arms(*pivot, self.g)
        # Rows with a small first stage hardly count in a joint fit of the effect, so if they can, they get their own.
        weak = direction * g < size / 2
        self.strata = [~weak, weak] if self._is_clear(direction * weak) else [np.ones(len(g), dtype=bool)]

    def _floor(self, direction: Vector, size: float, std_error: float) -> float:
        """The floor for all rows; lowered for as long as the rows below it show a clear first stage of their own."""
        floor, pattern = np.inf, direction * self._unit
        while (lower := first_stage_floor(size, std_error * np.sqrt(self.train.sampled_share))) < floor:
            floor = lower
            size, std_error = self._uptake_slope(pattern * (direction * self.g < floor * self._unit))
            if size <= CLEAR_T * std_error:
                break
        return floor


class OutcomeMeans:
    """One fold's e₀ and e₁, and e₁₀ and e₁₁ if they are among `values`, for the first stage before its bounds.

    `treated` holds the treated training rows, or None if they are too few in an arm to tell the direct effect. `gap` is
    the mean outcome of the treated less that of the untreated.
    """

    def __init__(
        self,
        values: dict[str, Vector],
        first: FirstStage,
        train: Groups,
        treated: Groups | None,
        gap: Vector | None = None,
    ) -> None:
        self.values, self.first, self.train, self.gap = values, first, train, gap
        self.kept: dict[str, float] = {}
        if treated is None:
            self.effect = self._shrink_wald(0.0)
        else:
            arm1_share = first.share_of_treated()
            residual = treated.centred(train.y - train.own(values["e10"], values["e11"]))
            self._shrink_wald(self._direct_effect(treated, residual, arm1_share))
            self.effect = self._shrink_att(residual, arm1_share)

    def at_uptake(self, p0: Vector, p1: Vector) -> dict[str, Vector]:
        """The means at this uptake. What a floor adds must add its effect, or it would pass for a direct effect."""
        v, (before0, before1) = self.values, self.first.unbounded
        return v | {"e0": v["e0"] + self.effect * (p0 - before0), "e1": v["e1"] + self.effect * (p1 - before1)}

    def _direct_effect(self, treated: Groups, residual: Vector, arm1_share: Vector) -> float:
        """φ as one number, if it stands out from its noise."""
        lever, phi = treated.z - arm1_share[treated.cell], (self.values["e11"] - self.values["e10"])[treated.cell]
        slope, std_error = treated.slope(residual + lever * phi, lever, 1.0)
        return (
            slope * (1 - _EFFECT_HURDLE * (std_error / slope) ** 2) if slope**2 > _EFFECT_HURDLE * std_error**2 else 0.0
        )

    def _shrink_wald(self, direct: float) -> Vector:
        """Shrink e₁ − e₀ toward `direct` plus a multiple of g, by moving e₀ and e₁ about their mean."""
        v, train = self.values, self.train
        contrast, constant = self._shrunk(
            "wald", v["e1"] - v["e0"] - direct, train.y - train.own(v["e0"], v["e1"]), 1.0
        )
        self._set_contrast("e0", "e1", contrast + direct, self.first.pi)
        return constant

    def _shrink_att(self, treated_residual: Vector, arm1_share: Vector) -> Vector:
        """Likewise δ* = (e₁ − e₀ − φ)/g, by moving e₁₀ and e₁₁, which rest on the fewest rows."""
        v, train = self.values, self.train
        factor = train.a / train.own(self.first.p0, self.first.p1)
        residual = train.y - train.own(v["e0"], v["e1"]) - factor * treated_residual
        contrast, constant = self._shrunk("att", v["e1"] - v["e0"] - v["e11"] + v["e10"], residual, 1 - factor)
        self._set_contrast("e10", "e11", v["e1"] - v["e0"] - contrast, arm1_share)
        return constant

    def _shrunk(self, name: str, contrast: Vector, residual: Vector, y_factor: Vector | float) -> tuple[Vector, Vector]:
        """g times the effect contrast/g, once that is shrunk toward its stratum's simple model; and that model.

        Nothing is divided by g: the response below has mean (Z − π)·g·effect, given Z and X.
        """
        train, first = self.train, self.first
        response = residual + first.z_residual * contrast[train.cell]
        constants, shares = np.zeros(len(contrast)), np.zeros(len(contrast))
        for stratum in first.strata:
            lever = first.z_residual * stratum[train.cell]
            constant, _ = train.slope(response, lever * first.g[train.cell])
            centre = constant + self._along_gap(response - constant * first.a_residual, lever, y_factor)
            lever *= (contrast - centre * first.g)[train.cell]
            calibration = train.slope(response - centre[train.cell] * first.a_residual, lever, y_factor)
            constants[stratum], shares[stratum] = centre[stratum], believed_share(*calibration, _EFFECT_HURDLE)
        self.kept[name] = train.mean(shares)
        return shares * contrast + (1 - shares) * constants * first.g, constants

    def _along_gap(self, rest: Vector, lever: Vector, y_factor: Vector | float) -> Vector:
        """The effect's variation as a multiple of the gap's, if the instrument bears that out.

        The gap is confounded, but far less noisy than the fitted effect, so it can show variation which that hides.
        """
        train, g = self.train, self.first.g
        if self.gap is None or np.ptp(self.gap) <= 1e-9 * np.abs(self.gap).max():
            return np.zeros(len(g))
        lever = lever * g[train.cell]
        variation = self.gap - train.slope(lever * self.gap[train.cell], lever)[0]
        return variation * believed_share(*train.slope(rest, lever * variation[train.cell], y_factor), _GAP_HURDLE)

    def _set_contrast(self, arm0: str, arm1: str, contrast: Vector, arm1_share: Vector) -> None:
        v = self.values
        change = contrast - (v[arm1] - v[arm0])
        v[arm0], v[arm1] = v[arm0] - arm1_share * change, v[arm1] + (1 - arm1_share) * change
