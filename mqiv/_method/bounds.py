"""Keeping the scores' divisors away from zero: clipping probabilities, and flooring the first stage."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from mqiv._inputs.data import Data
from mqiv._method.scores import Vector

PROBABILITIES = ("pi", "p0", "p1")
# A first stage below this is rounding error, whatever the data.
NUMERICALLY_ZERO = 1e-9
# The floor is at most this share of the typical first stage, so that no row counts more than twice the usual.
_LARGEST_FLOOR_SHARE = 0.5
# It starts to fade once the first stage's t statistic passes (this / that share)², which is 16.
_FLOOR_FADE = 2.0


def safe_logit(p: Vector) -> Vector:
    return logit(np.clip(p, 1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class Bounds:
    """The range allowed to pi, p0 and p1."""

    ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, data: Data, clip: float) -> "Bounds":
        """`clip` from either end, or a tenth of the way to the overall share if that is less.

        A rare treatment is thus not clipped wholesale, and an arm with no treated row keeps p = 0 exactly.
        """
        if not isinstance(clip, float | np.floating) or not 0 < clip < 0.5:
            raise ValueError(f"clip must lie between 0 and 0.5, such as 0.01, not {clip!r}.")
        shares = {"pi": data.mean(data.z), "p0": data.mean(data.a, ~data.z), "p1": data.mean(data.a, data.z)}
        ranges = {}
        for name, share in shares.items():
            low, high = min(clip, share / 10), 1 - min(clip, (1 - share) / 10)
            ranges[name] = (share, share) if share in (0, 1) else (low, high)
        return cls(ranges)

    def clip(self, name: str, values: Vector) -> Vector:
        return np.clip(values, *self.ranges[name])

    def outside(self, name: str, values: Vector) -> NDArray[np.bool_]:
        low, high = self.ranges[name]
        return (values < low - NUMERICALLY_ZERO) | (values > high + NUMERICALLY_ZERO)

    def arms(self, pi: Vector, rho: Vector, g: Vector) -> tuple[Vector, Vector]:
        """p₀ = ρ − πg and p₁ = ρ + (1−π)g; but an arm that treats no one, or everyone, stays where it is."""
        (low0, high0), (low1, high1) = self.ranges["p0"], self.ranges["p1"]
        p0 = np.full(len(g), low0) if low0 == high0 else low1 - g if low1 == high1 else rho - pi * g
        return p0, np.full(len(g), low1) if low1 == high1 else p0 + g

    def uptake(self, pi: Vector, rho: Vector, g: Vector) -> tuple[Vector, Vector]:
        """The `arms`, slid together into range so that their difference stays g if it can."""
        (low0, high0), (low1, high1) = self.ranges["p0"], self.ranges["p1"]
        p0 = np.clip(self.arms(pi, rho, g)[0], np.maximum(low0, low1 - g), np.minimum(high0, high1 - g))
        return self.clip("p0", p0), self.clip("p1", p0 + g)


def first_stage_floor(size: float, std_error: float) -> float:
    """The least |g| to divide by, given the first stage's typical size and the standard error of its mean.

    It is a share of the typical size that falls as n^(-1/4): more slowly than the noise in ĝ, yet to zero.
    """
    size = max(size, std_error, NUMERICALLY_ZERO)
    return size * min(_LARGEST_FLOOR_SHARE, _FLOOR_FADE * np.sqrt(std_error / size))
