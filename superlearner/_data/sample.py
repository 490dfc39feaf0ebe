"""A target's training data, as the learners see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from superlearner._types import Floats, Ints, Mask, Parts

# Rows are dealt to slices at random, groups whole. Early stopping and tuning hold slices out.
N_SLICES = 8
UNBOUNDED = -np.inf, np.inf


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

    The engine makes it. The contract is `unit`, `part`, `slice`, `weight`, `y`, `scatter`, `binary`, `within`, `take`,
    `squared_error` and ``len(sample)``, the number of entries. Other members serve the built-in learners, and may
    change.

    Attributes
    ----------
    unit : numpy.ndarray
        Each entry's unit in the `Design`.
    part : numpy.ndarray
        Its part: a fold, or a piece of one. Training sets are made of whole parts.
    slice : numpy.ndarray
        Its slice, from 0 to 7, dealt at random with groups whole. Early stopping and tuning hold slices out.
    weight : numpy.ndarray
        Its weight: positive, and on the scale of row counts.
    y : numpy.ndarray
        Its weighted mean outcome.
    scatter : numpy.ndarray or None
        Its weighted sum of squares about `y`; None if entries are rows.
    binary : bool
        Whether the target is a probability.
    n_parts : int
        The number of parts.
    given_weight : numpy.ndarray or None
        The user's own weights, for the user's own estimators.
    n_factors : int
        Always 0 for a learner of your own. The built-in ones fit pooled arms, and find an entry's arm in this many of
        the lowest bits of `unit`.
    group : numpy.ndarray or None
        Each row's group, if there are groups and entries are rows.
    nonnegative : bool
        Whether the engine raises negative predictions to 0.
    label : numpy.ndarray or None
        Each row's class, if there are more than two and entries are rows.
    own_class : int
        The class that `y` then indicates.
    is_share : bool
        Whether the engine also lowers predictions above 1 to 1.
    """

    unit: Ints
    part: Ints
    slice: Ints
    weight: Floats
    y: Floats
    scatter: Floats | None
    binary: bool
    n_parts: int
    given_weight: Floats | None = None
    n_factors: int = 0
    group: Ints | None = None
    nonnegative: bool = False
    label: Ints | None = None
    own_class: int = 0
    is_share: bool = False

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def limits(self) -> tuple[float, float]:
        """The range within which the engine holds predictions."""
        return (0.0 if self.nonnegative else -np.inf), (1.0 if self.is_share else np.inf)

    @property
    def arm(self) -> Ints:
        """Each entry's arm in a pooled fit."""
        return self.unit & ((1 << self.n_factors) - 1)

    def take(self, entries: Any) -> "Sample":
        """Select entries.

        Parameters
        ----------
        entries : array or slice
            Positions, a mask or a slice.

        Returns
        -------
        Sample
            Those entries alone.
        """
        arrays = ("unit", "part", "slice", "weight", "y", "scatter", "given_weight", "group", "label")
        taken = {name: values[entries] for name in arrays if (values := getattr(self, name)) is not None}
        return replace(self, **taken)

    def in_parts(self, parts: Parts) -> Mask:
        """Mark the entries of some parts.

        Parameters
        ----------
        parts : tuple of int
            The parts, usually `TrainingSet.parts`.

        Returns
        -------
        numpy.ndarray
            A mask of the entries.
        """
        wanted = np.zeros(self.n_parts, dtype=bool)
        wanted[list(parts)] = True
        return wanted[self.part]

    def within(self, parts: Parts) -> "Sample":
        """Select the entries of some parts.

        Parameters
        ----------
        parts : tuple of int
            The parts, usually `TrainingSet.parts`.

        Returns
        -------
        Sample
            Those entries alone.
        """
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
        """The total weight, weighted mean and sum of squares of the rows.

        Parameters
        ----------
        parts : tuple of int, optional
            The parts to count; by default, all.

        Returns
        -------
        Moments
            With `weight`, `mean` and `squares`, which are 0 if the parts are empty.
        """
        chosen = slice(None) if parts is None else list(parts)
        weight, mean, squares = (each[chosen] for each in self.part_moments)
        total = weight.sum()
        if total == 0:
            return Moments(0.0, 0.0, 0.0)
        overall = weight @ mean / total
        return Moments(float(total), float(overall), float(squares.sum() + weight @ (mean - overall) ** 2))

    def squared_error(self, predictions: Floats) -> float:
        """The mean squared error over the rows, given a prediction for each entry.

        Parameters
        ----------
        predictions : numpy.ndarray
            One for each entry.

        Returns
        -------
        float
            The weighted mean, with the scatter within entries.
        """
        within = 0.0 if self.scatter is None else self.scatter.sum()
        return float(((self.weight * (self.y - predictions) ** 2).sum() + within) / self.weight.sum())
