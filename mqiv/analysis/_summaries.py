"""Summaries of a column that add up over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._method.blocks import Blocks
from mqiv._method.moments import Values, by_place
from mqiv._method.scores import Vector


@dataclass(frozen=True)
class MeanAndVariance:
    """Of weighted values. They are taken about one that occurs, so that a constant has a variance of exactly 0.

    References
    ----------
    Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance", for the sum of two.
    """

    weight: float = 0.0
    origin: float = 0.0
    offset: float = 0.0  # of the mean from the origin
    squares: float = 0.0  # about the mean

    @classmethod
    def of(cls, values: Vector, weights: Vector) -> "MeanAndVariance":
        """Missing values are left out."""
        counts = (weights > 0) & ~np.isnan(values)
        if not counts.any():
            return cls()
        values, weights = values[counts], weights[counts]
        shifted, weight = values - values[0], float(weights.sum())
        offset = float(weights @ shifted) / weight
        return cls(weight, float(values[0]), offset, float(weights @ np.square(shifted - offset)))

    def __add__(self, other: "MeanAndVariance") -> "MeanAndVariance":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean_about(self.origin) - self.offset
        squares = self.squares + other.squares + gap**2 * self.weight * other.weight / weight
        return MeanAndVariance(weight, self.origin, self.offset + gap * other.weight / weight, squares)

    def mean_about(self, origin: float = 0.0) -> float:
        return self.origin - origin + self.offset

    @property
    def variance(self) -> float:
        return self.squares / self.weight


def sums_by_level(column: pd.Series, values: Sequence[NDArray[Any]]) -> pd.DataFrame:
    """A row for each level that occurs, the missing one too, and a column for each of `values`."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    sums = [np.bincount(codes, each, len(levels)) for each in values]
    return pd.DataFrame(np.transpose(sums), index=levels, dtype=float)


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """By level: a category's own order, or else ascending, with the missing one last."""
    ranks = pd.factorize(table.index, sort=True, use_na_sentinel=False)[0]
    return table.iloc[np.argsort(ranks)]


def mean_over_splits(splits: Sequence[Blocks], values: Sequence[Values]) -> Values:
    """Each row's mean of its `values` in the splits, for the blocks of the first. Only rows in memory have several."""
    if len(splits) == 1:
        return values[0]
    whole = sum(blocks.reduce(each, np.concatenate) for blocks, each in zip(splits, values, strict=True))
    return by_place(np.asarray(whole) / len(splits))
