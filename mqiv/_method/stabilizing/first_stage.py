"""The first stage g = p₁ − p₀: shrunk toward a constant odds ratio, given the levels' effects, and floored."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from mqiv._method.bounds import Bounds, first_stage_floor, safe_logit
from mqiv._method.scores import Columns, Vector
from mqiv._method.stabilizing.groups import Flags, Groups, Slope, kept_share
from mqiv._method.stabilizing.levels import LevelUptake, Place, TrainingLevels


@dataclass(frozen=True)
class Uptake:
    """π, p₀ and p₁ of some cells or rows."""

    pi: Vector
    p0: Vector
    p1: Vector
    g: Vector  # shrunk, but not floored
    unbounded: tuple[Vector, Vector]  # p₀ and p₁ at that g
    flags: dict[str, Flags]  # which were clipped or floored

    @property
    def arm1_share(self) -> Vector:
        """P(Z=1 | A=1, X)."""
        return self.pi * self.p1 / (self.pi * self.p1 + (1 - self.pi) * self.p0)


@dataclass(frozen=True)
class UptakeResiduals:
    """Z − π and A − ρ in the training groups. The second has mean (Z − π)·g, given Z and X."""

    train: Groups
    z: Vector
    a: Vector

    @classmethod
    def of(cls, predicted: Columns, train: Groups, bounds: Bounds) -> "UptakeResiduals":
        pi = bounds.clip("pi", predicted["pi"])
        rho = pi * predicted["p1"] + (1 - pi) * predicted["p0"]
        return cls(train, train.z - pi[train.cell], train.a - rho[train.cell])

    def first_stage(self, pattern: Vector) -> Slope:
        """The first stage as a multiple of a pattern over the cells."""
        return self.train.slope(self.a, self.z * pattern[self.train.cell])


@dataclass(frozen=True)
class _ConstantOddsRatio:
    """p₀ and p₁ from one index of X and an intercept each.

    Where treatment is rare their ratio is then constant, so a thin arm needs nothing of its own rows but their count.
    """

    bounds: Bounds
    information: list[float]  # by arm, its weight in the index
    shares: list[float]  # treated, by arm
    intercepts: list[float | None]  # None for an arm whose uptake is its share, whatever X

    @classmethod
    def fit(cls, p0: Vector, p1: Vector, train: Groups, bounds: Bounds) -> "_ConstantOddsRatio":
        arms = [train.take(train.z == z) for z in (False, True)]
        information, shares = [], []
        for name, arm in zip(("p0", "p1"), arms, strict=True):
            share = float(np.average(arm.a, weights=arm.weight)) if len(arm.a) else 0.5
            information.append(arm.weight.sum() * share * (1 - share) + 1e-300)
            shares.append(float(bounds.clip(name, np.array(share))))
        index = cls(bounds, information, shares, [])._index(p0, p1)
        intercepts = [_intercept(index[arm.cell], arm.weight, share) for arm, share in zip(arms, shares, strict=True)]
        return cls(bounds, information, shares, intercepts)

    def _index(self, p0: Vector, p1: Vector) -> Vector:
        logits = [safe_logit(self.bounds.clip("p0", p0)), safe_logit(self.bounds.clip("p1", p1))]
        return np.average(logits, axis=0, weights=self.information)

    def apply(self, p0: Vector, p1: Vector) -> list[Vector]:
        index = self._index(p0, p1)
        return [
            np.full(len(index), share) if intercept is None else expit(index + intercept)
            for share, intercept in zip(self.shares, self.intercepts, strict=True)
        ]


def _intercept(index: Vector, weight: Vector, share: float) -> float | None:
    """That at which the mean probability is `share`, by Newton's method."""
    if share in (0, 1) or not len(index):
        return None
    intercept = logit(share) - np.average(index, weights=weight)
    for _ in range(30):
        p = expit(index + intercept)
        step = weight @ (share - p) / (weight @ (p * (1 - p)) + 1e-300)
        intercept += np.clip(step, -1, 1)
        if abs(step) < 1e-10:
            break
    return float(intercept)


def _shape(simple0: Vector, simple1: Vector, is_flat: bool) -> Vector:
    """How g varies under a constant odds ratio; or its limit as that ratio tends to 1."""
    return simple0 * (1 - simple0) + 1e-300 if is_flat else np.abs(simple1 - simple0)


@dataclass(frozen=True)
class _Shrinking:
    """g = size × shape + kept × (the fitted g less its own multiple of the shape)."""

    simple: _ConstantOddsRatio
    is_flat: bool
    size: float
    fitted_size: float
    kept: float

    @classmethod
    def fit(cls, p0: Vector, p1: Vector, residuals: UptakeResiduals, bounds: Bounds) -> "_Shrinking":
        train = residuals.train
        simple = _ConstantOddsRatio.fit(p0, p1, train, bounds)
        simple0, simple1 = simple.apply(p0, p1)
        is_flat = train.mean(np.abs(simple1 - simple0)) < 1e-8
        shape = _shape(simple0, simple1, is_flat)
        size, regressor = residuals.first_stage(shape).estimate, residuals.z * shape[train.cell]
        fitted_size = train.slope(residuals.z * (p1 - p0)[train.cell], regressor).estimate
        variation = p1 - p0 - fitted_size * shape
        calibration = train.slope(residuals.a - size * regressor, residuals.z * variation[train.cell])
        kept = kept_share(calibration) if np.abs(variation).max() > 1e-9 else 0.0
        return cls(simple, is_flat, size, fitted_size, kept)

    def apply(self, p0: Vector, p1: Vector) -> tuple[Vector, Vector, Vector]:
        """g, p₀ and p₁."""
        simple0, simple1 = self.simple.apply(p0, p1)
        shape = _shape(simple0, simple1, self.is_flat)
        g = self.size * shape + self.kept * (p1 - p0 - self.fitted_size * shape)
        return g, simple0 + self.kept * (p0 - simple0), simple1 + self.kept * (p1 - simple1)


def _before_floor(
    predicted: Columns, shrinking: _Shrinking, levels: LevelUptake | None, place: Place | None, bounds: Bounds
) -> tuple[Vector, Vector, Vector]:
    """π, ρ and g: shrunk, and then with the effects of the levels."""
    pi = bounds.clip("pi", predicted["pi"])
    g, p0, p1 = shrinking.apply(predicted["p0"], predicted["p1"])
    if levels is not None and place is not None:
        before0, before1 = bounds.uptake(pi, pi * p1 + (1 - pi) * p0, g)
        moved = levels.apply({"pi": pi, "p0": before0, "p1": before1}, place)
        pi, p0, p1 = bounds.clip("pi", moved["pi"]), moved["p0"], moved["p1"]
        g = g + (p1 - p0) - (before1 - before0)
    return pi, pi * p1 + (1 - pi) * p0, g


def _unit(rho: Vector, mean_rho: float) -> Vector:
    """The scores divide ρ by g, so where few are treated a small first stage does no harm."""
    return np.clip(rho / max(mean_rho, 1e-12), 1e-3, 1)


def _direction(g: Vector, sign: float, keeps_reversed: bool) -> Vector:
    return np.where((sign * g < 0) & keeps_reversed, -sign, sign)


@dataclass(frozen=True)
class FirstStage:
    """One fold's rule for π, p₀ and p₁."""

    bounds: Bounds
    shrinking: _Shrinking
    levels: LevelUptake | None
    mean_rho: float
    sign: float
    keeps_reversed: bool  # whether rows predicted to have the other sign really show it
    floor: float  # of |g|, where ρ is at its mean or above

    @classmethod
    def fit(
        cls,
        predicted: Columns,
        place: Place | None,
        train: Groups,
        where: TrainingLevels | None,
        bounds: Bounds,
        knows_pi: bool,
    ) -> tuple["FirstStage", UptakeResiduals]:
        """The rule, and the training groups' residuals, which are about the levels' effects too."""
        residuals = UptakeResiduals.of(predicted, train, bounds)
        shrinking, levels = _Shrinking.fit(predicted["p0"], predicted["p1"], residuals, bounds), None
        pi, rho, g = _before_floor(predicted, shrinking, None, None, bounds)
        if where is not None:
            p0, p1 = bounds.uptake(pi, rho, g)
            levels = LevelUptake.fit(where, {"pi": pi, "p0": p0, "p1": p1}, train, knows_pi)
            pi, rho, g = _before_floor(predicted, shrinking, levels, place, bounds)
            residuals = UptakeResiduals(train, train.z - pi[train.cell], train.a - rho[train.cell])

        unit = _unit(rho, train.mean(rho))
        mean, std_error = residuals.first_stage(unit)
        typical_size = train.mean(np.abs(g / unit))
        sign = 1.0 if mean >= 0 else -1.0
        keeps_reversed = residuals.first_stage(np.where(sign * g < 0, -sign, 0.0)).is_clear
        direction = _direction(g, sign, keeps_reversed)

        # The floor for all rows is lowered for as long as the rows below it show a clear first stage of their own.
        floor, below = np.inf, Slope(typical_size, min(std_error, 1.0))
        while (lower := first_stage_floor(below.estimate, below.std_error * np.sqrt(train.sampled_share))) < floor:
            floor = lower
            below = residuals.first_stage(direction * unit * (direction * g < floor * unit))
            if not below.is_clear:
                break
        return cls(bounds, shrinking, levels, train.mean(rho), sign, keeps_reversed, floor), residuals

    def apply(self, predicted: Columns, place: Place | None) -> Uptake:
        bounds = self.bounds
        pi, rho, g = _before_floor(predicted, self.shrinking, self.levels, place, bounds)
        direction, least = _direction(g, self.sign, self.keeps_reversed), self.floor * _unit(rho, self.mean_rho)
        flags = {"clipped pi": bounds.outside("pi", predicted["pi"]), "floored": direction * g < least}
        floored = np.where(flags["floored"], direction * least, g)
        for name, wanted in zip(("p0", "p1"), bounds.arms(pi, rho, floored), strict=True):
            flags[f"clipped {name}"] = bounds.outside(name, wanted)
        return Uptake(pi, *bounds.uptake(pi, rho, floored), g, bounds.arms(pi, rho, g), flags)
