"""A fold's training rows as sums, the regression that every step runs on them, and the rule for shrinking."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mqiv._method.scores import Vector
from superlearner import FixedEffects

Codes = NDArray[np.integer]
Flags = NDArray[np.bool_]

# The t statistic that some rows must show to be treated apart from the rest: given the other sign or a lower floor, or
# their levels' own slopes. Those are steps and no matter of degree, so chance must seldom take them.
CLEAR_T = 3.0


class Slope(NamedTuple):
    estimate: float
    std_error: float

    @property
    def is_clear(self) -> bool:
        return self.estimate > CLEAR_T * self.std_error


def james_stein(slope: Slope, least_t2: float = 1.0) -> float:
    """The positive-part James–Stein factor, 1 − 1/t². It is the one rule by which anything here is shrunk.

    References
    ----------
    Efron and Morris (1973), "Stein's estimation rule and its competitors: an empirical Bayes approach".
    """
    if slope.estimate**2 <= least_t2 * slope.std_error**2:
        return 0.0
    return 1 - least_t2 * (slope.std_error / slope.estimate) ** 2


def kept_share(calibration: Slope) -> float:
    """How much of a fitted variation to keep, given the slope of out-of-fold responses on it (1 if it is all real).

    The share tends to the slope as the data grow, erring high by a standard error: shrinking real variation in two
    nuisances at once would bias the estimate, while keeping noise only widens it.
    """
    if calibration.estimate <= 0:
        return 0.0
    return min(1.0, calibration.estimate + calibration.std_error) * james_stein(calibration)


class LevelEffects:
    """Unshrunk effects of the levels of the fixed effects, by weighted least squares on some groups.

    A **stratum** is a combination of levels, one of each fixed effect. `levels` is strata by fixed effects.
    """

    def __init__(self, levels: Codes, stratum: Codes, weight: Vector) -> None:
        self.stratum, self._weight = stratum, weight
        self._total = np.bincount(stratum, weight, len(levels))
        self._effects = FixedEffects(levels, self._total)

    def fitted(self, values: Vector) -> Vector:
        """The sum of each stratum's effects, given a value for each group."""
        sums = np.bincount(self.stratum, self._weight * values, len(self._total))
        return self._effects.fitted(sums / np.where(self._total > 0, self._total, 1))

    def known(self) -> Flags:
        """For each stratum, whether the groups determine the sum of its effects."""
        return self._effects.estimable()


@dataclass(frozen=True)
class Groups:
    """Training rows that share a cell of predictions, A and Z. Every loss depends on them only through these sums."""

    cell: Codes
    a: Flags
    z: Flags
    weight: Vector
    y: Vector  # the weighted mean
    scatter: Vector  # the weighted sum of squares about it
    sampled_share: float  # of the training rows; below 1 on large data in memory
    design_effect: float  # by which unequal weights inflate a variance
    absorbed: LevelEffects | None = None  # every regression is then within the levels

    def take(self, kept: Flags) -> "Groups":
        columns = {name: getattr(self, name)[kept] for name in ("cell", "a", "z", "weight", "y", "scatter")}
        return replace(self, absorbed=None, **columns)

    def own(self, arm0: Vector, arm1: Vector) -> Vector:
        """Each group's value in its own arm, from values by cell."""
        return np.where(self.z, arm1[self.cell], arm0[self.cell])

    def treated(self, absorbed: LevelEffects | None) -> "Groups":
        """The same groups, of which only the treated count."""
        return replace(self, weight=self.weight * self.a, scatter=self.scatter * self.a, absorbed=absorbed)

    def centred(self, values: Vector) -> Vector:
        if self.absorbed is None:
            return values
        return values - self.absorbed.fitted(values)[self.absorbed.stratum]

    def mean(self, by_cell: Vector) -> float:
        return float(np.average(by_cell[self.cell], weights=self.weight))

    def slope(self, response: Vector, regressor: Vector, y_factor: Vector | float = 0.0) -> Slope:
        """The least-squares slope through the origin, with White's standard error.

        `y_factor` is the multiple of Y that the response holds, by which Y's scatter within a group enters the error.
        """
        return self.instrumented(response, regressor, regressor, y_factor)

    def instrumented(
        self, response: Vector, regressor: Vector, instrument: Vector, y_factor: Vector | float = 0.0
    ) -> Slope:
        """The same by instrumental variables. There is no slope unless the regressor rises with the instrument."""
        whole, is_own = self.weight @ instrument**2, regressor is instrument
        response, instrument = self.centred(response), self.centred(instrument)
        regressor = instrument if is_own else self.centred(regressor)
        information = self.weight @ (regressor * instrument)
        if information <= 1e-12 * whole:
            return Slope(0.0, np.inf)
        slope = self.weight @ (response * instrument) / information
        squares = self.weight * (response - slope * regressor) ** 2 + y_factor**2 * self.scatter
        return Slope(float(slope), float(np.sqrt(self.design_effect * squares @ instrument**2) / information))
