"""The variance that a thin cell of treatment and instrument cannot show.

The sandwich takes a cell's variance from its own residuals. If five treated rows all lack the event it is 0, just when
their mean is furthest off. So a cell's variance has a floor: that of all rows with the same treatment, times a share
that falls from 1 to 0 as the cell grows large enough to measure its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mqiv._method.scores import Rows, Score, Vector
from mqiv._method.variance import N_CELLS, Matrix, cell_products, share

# The rows that a cell needs to measure its own variance. The relative variance of a sample variance grows with the
# kurtosis, so a long tail needs more; for a rare event the second figure comes to 15 expected events.
ENOUGH_ROWS, _ROWS_PER_KURTOSIS = 20, 15


@dataclass(frozen=True)
class CellNoise:
    """Sums by group and (A, Z) cell, for the scores of one outcome. Those of separate blocks add up."""

    powers: Vector  # Σw, the rows, Σw·residual² and Σw·residual⁴, by groups by cells
    loadings: Vector  # groups by cells by scores by scores: the products of w times each score's multiple of Y

    @classmethod
    def of(
        cls, rows: Rows, scores: Sequence[Score], values: Matrix, weights: Vector, key: NDArray[np.intp], n_groups: int
    ) -> "CellNoise":
        """`values` has each score times the weights, and `key` each row's group × 4 + cell."""
        shape = n_groups, N_CELLS
        treated_residual = rows.p * rows.treated_residual
        residual = np.where((rows.a == 1) & np.isfinite(treated_residual), treated_residual, rows.outcome_residual)
        squares = np.square(np.nan_to_num(residual))
        with np.errstate(over="ignore"):  # past 1e77 the kurtosis is lost, and taken as normal
            terms = [weights, weights > 0, weights * squares, weights * squares**2]
        powers = [np.bincount(key, each, n_groups * N_CELLS).reshape(shape) for each in terms]

        # The scores are linear in Y, so one step shows their multiples of it.
        step = float(np.abs(rows.y).max(initial=0)) or 1.0
        moved = replace(rows, y=rows.y + step)
        multiples = (np.array([weights * score(moved) for score in scores]) - values) / step
        return cls(np.array(powers, dtype=float), cell_products(multiples, key, n_groups))

    def __add__(self, other: "CellNoise") -> "CellNoise":
        return CellNoise(self.powers + other.powers, self.loadings + other.loadings)

    def missing_products(self) -> Vector:
        """By group, what to add to the products of the rows' influences."""
        weight, counts, second, fourth = self.powers.reshape(4, -1, 2, 2)

        def pooled(sums: Vector) -> Vector:
            return share(sums.sum(axis=(0, 2), keepdims=True), weight.sum(axis=(0, 2), keepdims=True))

        with np.errstate(over="ignore", invalid="ignore"):
            kurtosis = np.nan_to_num(share(pooled(fourth), pooled(second) ** 2))
        n_rows = counts.copy()
        # An untreated row counts as much as any in its arm, so it is the arm's rows that must be enough.
        n_rows[:, 0] += n_rows[:, 1]
        enough = np.maximum(ENOUGH_ROWS, _ROWS_PER_KURTOSIS * (kurtosis - 2))
        floor = (1 - n_rows / enough) * pooled(second)
        missing = np.maximum(floor - share(second, weight), 0)
        return np.einsum("gc,gcij->gij", missing.reshape(-1, N_CELLS), self.loadings)
