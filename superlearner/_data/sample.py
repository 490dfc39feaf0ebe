"""A target's training data, as the learners see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from superlearner._types import Floats, Ints, Mask, Parts

# Rows are dealt to slices at random, groups whole. Early stopping and tuning hold slices out.
N_SLICES = 8


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: float
    squares: float  # weighted sum of squares about the mean

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.squares / self.weight))

    @property
    def is_constant(self) -> bool:
        return self.scale <= 1e-12 * abs(self.mean)


@dataclass(frozen=True, eq=False)
class Sample:
    """Entries that each stand for one row, or for all rows that share a unit, a part and a slice.

    Squared and log loss depend on such rows only through their weight, mean and scatter.
    """

    unit: Ints
    part: Ints
    slice: Ints
    weight: Floats  # positive, and on the scale of row counts
    y: Floats  # the weighted mean
    scatter: Floats | None  # the weighted sum of squares about `y`; None if entries are rows
    binary: bool
    n_parts: int
    given_weight: Floats | None = None  # the user's own weights, for the user's own estimators

    def __len__(self) -> int:
        return len(self.unit)

    def take(self, entries: Any) -> "Sample":
        arrays = ("unit", "part", "slice", "weight", "y", "scatter", "given_weight")
        taken = {name: values[entries] for name in arrays if (values := getattr(self, name)) is not None}
        return replace(self, **taken)

    def in_parts(self, parts: Parts) -> Mask:
        wanted = np.zeros(self.n_parts, dtype=bool)
        wanted[list(parts)] = True
        return wanted[self.part]

    def within(self, parts: Parts) -> "Sample":
        return self.take(np.flatnonzero(self.in_parts(parts)))

    @cached_property
    def part_moments(self) -> tuple[Floats, Floats, Floats]:
        """Each part's weight, mean and sum of squares, from its own rows alone."""
        part = self.part.astype(np.intp)

        def total(values: Floats) -> Floats:
            return np.bincount(part, values, self.n_parts).astype(float)

        weight = total(self.weight)
        divisor = np.where(weight > 0, weight, 1)
        mean = total(self.weight * self.y) / divisor
        mean += total(self.weight * (self.y - mean[part])) / divisor  # removes the first sum's rounding error
        squares = total(self.weight * (self.y - mean[part]) ** 2)
        return weight, mean, squares if self.scatter is None else squares + total(self.scatter)

    def moments(self, parts: Parts | None = None) -> Moments:
        chosen = slice(None) if parts is None else list(parts)
        weight, mean, squares = (each[chosen] for each in self.part_moments)
        total = weight.sum()
        if total == 0:
            return Moments(0.0, 0.0, 0.0)
        overall = weight @ mean / total
        return Moments(float(total), float(overall), float(squares.sum() + weight @ (mean - overall) ** 2))

    def squared_error(self, predictions: Floats) -> float:
        """The mean squared error over the rows, given a prediction for each entry."""
        within = 0.0 if self.scatter is None else self.scatter.sum()
        return float(((self.weight * (self.y - predictions) ** 2).sum() + within) / self.weight.sum())
