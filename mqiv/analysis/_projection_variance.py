"""The design matrix of a projection, and the covariance of its coefficients.

Leaving out a cluster changes a ratio by a number over a number, which `moments` handles. It changes the coefficients
by (M − M_g)⁻¹u_g, where M is Σw·A·bbᵀ, M_g the cluster's part of it, and u_g its total of w·b(γ − A·bᵀβ). The rest
follows the same formulas, in `variance`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._method.blocks import Block, Blocks, Pieces
from mqiv._method.moments import Totals
from mqiv._method.scores import Score, Vector
from mqiv._method.variance import (
    ALONE,
    N_CELLS,
    Matrix,
    Spread,
    cell_codes,
    clusterings,
    correlation,
    degrees_of_freedom,
    jackknife_factor,
    left_out,
    over_ways,
    satterthwaite_sums,
    share,
)

_VALUES_IN_A_RUN = 500_000  # of the design matrix, which is never held whole
# At most so many clusters, those with the most leverage, are left out by solving a system of equations each.
_MOST_SOLVED = 2_000

Places = NDArray[np.intp]


@dataclass(frozen=True)
class Term:
    """A variable, or the indicator that its code equals `code`."""

    label: str
    variable: int  # its place among the user's
    code: int | None
    centre: float  # among the treated, as is the scale
    scale: float


@dataclass(frozen=True, eq=False)
class Design:
    """b: an intercept and the standardised terms."""

    terms: list[Term]
    values: Callable[[Block], list[Vector]]  # of the variables

    @property
    def size(self) -> int:
        return len(self.terms) + 1

    @property
    def run_length(self) -> int:
        return _VALUES_IN_A_RUN // self.size

    def matrix(self, values: Sequence[Vector] | Matrix, rows: slice | Places) -> Matrix:
        """Terms by rows."""
        chosen = [each[rows] for each in values]
        b = np.ones((self.size, len(chosen[0])))
        for place, term in enumerate(self.terms, start=1):
            column = chosen[term.variable] if term.code is None else chosen[term.variable] == term.code
            b[place] = (column - term.centre) / term.scale
        return b

    def runs(self, values: Sequence[Vector] | Matrix) -> Iterator[tuple[slice, Matrix]]:
        """The matrix, some rows at a time."""
        for start in range(0, len(values[0]), self.run_length):
            rows = slice(start, start + self.run_length)
            yield rows, self.matrix(values, rows)

    def to_original_units(self) -> Matrix:
        matrix = np.diag([1.0, *(1 / term.scale for term in self.terms)])
        matrix[0, 1:] = [-term.centre / term.scale for term in self.terms]
        return matrix


def spread_of_coefficients(
    blocks: Blocks, design: Design, score: Score, gram: Matrix, beta: Vector, like: Totals
) -> Spread:
    """In the variables' own units. The errors are clustered as in `like`, any totals of the same rows."""
    # In the terms `whiten @ b`, M is the identity.
    whiten = np.linalg.inv(np.linalg.cholesky(gram))
    loadings = design.to_original_units() @ whiten.T
    # A result of version 0.1.0 keeps its plain sandwich.
    is_corrected = any(spread.df is not None for _, spread in like.clustered)

    def work(block: Block) -> tuple[dict[str, Matrix], list[Pieces]]:
        """A row's mass in a coefficient, w times the square of its loading, does what its weight does in a ratio."""
        data, weights, values = block.data, block.weights, design.values(block)
        residual, cells, ways = weights * score(block.rows), cell_codes(data), clusterings(data)
        products, (mass, variance) = np.zeros_like(gram), np.zeros((2, N_CELLS, design.size))
        for rows, b in design.runs(values):
            residual[rows] -= weights[rows] * data.a[rows] * (beta @ b)
            white = whiten @ b
            if ways:
                in_cell, squares = np.eye(N_CELLS)[:, cells[rows]], np.square(loadings @ white)
                mass += in_cell * weights[rows] @ squares.T
                variance += in_cell * np.square(residual[rows]) @ squares.T
            else:
                influence = white * residual[rows]
                products += influence @ influence.T
        columns = np.array([residual, weights, *values]) if ways else np.empty(0)
        pieces = [Pieces(labels.astype(np.int64), cells.astype(np.intp), columns) for _, labels in ways]
        return {"products": products, "mass": mass, "variance": variance}, pieces

    def finish(sums: dict[str, Matrix], ways: list[Pieces]) -> list[dict[str, Any]]:
        return [_Clusters(design, whiten, loadings, rows, is_corrected).sums(sums) for rows in ways]

    sums, by_way = blocks.reduce_by_cluster(work, finish, by_row=bool(like.clustered))
    if not by_way:
        return Spread(loadings @ sums["products"] @ loadings.T)
    spreads = []
    for (size, _), found in zip(like.clustered, by_way, strict=True):
        spread, n_clusters = Spread(loadings @ found["products"] @ loadings.T), found["n_clusters"]
        if is_corrected:
            df = degrees_of_freedom(found["satterthwaite"], n_clusters)
            spread = Spread(spread.covariance * jackknife_factor(n_clusters), df, correlation(found["overlap"]))
        spreads.append((size, spread))
    return over_ways(spreads)


class _Clusters:
    """The rows of some whole clusters, and the change in the whitened coefficients from leaving out each."""

    def __init__(self, design: Design, whiten: Matrix, loadings: Matrix, rows: Pieces, is_corrected: bool) -> None:
        self.design, self.whiten, self.loadings, self.is_corrected = design, whiten, loadings, is_corrected
        self.cluster, self.cells = pd.factorize(rows.cluster)[0], rows.group
        self.residual, self.weights, self.values = rows.sums[0], rows.sums[1], rows.sums[2:]
        self.treated = self.weights * (self.cells >= 2)
        leverage = np.zeros(len(self.cells))
        for run, b in design.runs(self.values) if is_corrected else ():
            leverage[run] = self.treated[run] * np.square(whiten @ b).sum(axis=0)
        self.leverage = np.bincount(self.cluster, leverage).astype(float)  # the trace of each M_g

    def sums(self, of_all_rows: dict[str, Matrix]) -> dict[str, Any]:
        """What these clusters add to the jackknife and to its degrees of freedom."""
        size, variance = self.design.size, of_all_rows["variance"]
        importance = share(variance, variance.sum(axis=0))[..., None]
        products, overlap = np.zeros((2, size, size))
        satterthwaite: Any = 0.0
        for changes, mass in self._changes():
            held, shares = mass.sum(axis=0), share(mass, of_all_rows["mass"][..., None])
            products += changes @ changes.T
            overlap += held @ held.T
            satterthwaite += satterthwaite_sums(shares, importance, lambda values: values.sum(axis=-1))
        n_clusters = len(np.unique(self.cluster[self.weights > 0]))
        return {"products": products, "overlap": overlap, "satterthwaite": satterthwaite, "n_clusters": n_clusters}

    def _changes(self) -> Iterator[tuple[Matrix, Matrix]]:
        """Some clusters at a time: their changes (terms by clusters) and masses (cells by terms by clusters)."""
        step, sizes = max(self.design.run_length // (2 * N_CELLS), 1), np.bincount(self.cluster)
        n_treated = np.bincount(self.cluster, self.treated > 0)
        is_solved = (sizes > step) | ((self.leverage > self.design.size / _MOST_SOLVED) & (n_treated > 1))
        # The rows in the order of their clusters, with those that are solved last.
        order = np.argsort(self.cluster + len(sizes) * is_solved[self.cluster])

        light_sizes, light_leverage = sizes[~is_solved], self.leverage[~is_solved]
        ends = np.cumsum(light_sizes)
        starts = ends - light_sizes
        cuts = [*np.flatnonzero(np.diff(starts // step, prepend=-1)), len(light_sizes)]
        for first, last in pairwise(cuts):
            rows = order[starts[first] : ends[last - 1]]
            yield self._light(rows, light_sizes[first:last], light_leverage[first:last])

        bounds = light_sizes.sum() + np.cumsum([0, *sizes[is_solved]])
        solved = [self._solved(order[start:end]) for start, end in pairwise(bounds)]
        for first in range(0, len(solved), step):
            changes, masses = zip(*solved[first : first + step], strict=True)
            yield np.stack(changes, axis=-1), np.stack(masses, axis=-1)

    def _mass(self, rows: Places, white: Matrix) -> Matrix:
        return np.square(self.loadings @ white) * self.weights[rows]

    def _light(self, rows: Places, sizes: Places, leverage: Vector) -> tuple[Matrix, Matrix]:
        """u + M_g·u/(1 − trace M_g): exact with one treated row, and otherwise off by less than the trace squared."""
        white, starts = self.whiten @ self.design.matrix(self.values, rows), np.cumsum(sizes) - sizes
        changes = np.add.reduceat(white * self.residual[rows], starts, axis=1)
        if self.is_corrected:
            fitted = self.treated[rows] * np.einsum("ij,ij->j", white, np.repeat(changes, sizes, axis=1))
            changes += np.add.reduceat(white * fitted, starts, axis=1) * left_out(leverage)
        mass, cells = self._mass(rows, white), self.cells[rows]
        return changes, np.array([np.add.reduceat(mass * (cells == cell), starts, axis=1) for cell in range(N_CELLS)])

    def _solved(self, cluster: Places) -> tuple[Vector, Matrix]:
        size, run_length = self.design.size, self.design.run_length
        total, rest, mass = np.zeros(size), np.eye(size), np.zeros((N_CELLS, size))
        for start in range(0, len(cluster), run_length):
            rows = cluster[start : start + run_length]
            white = self.whiten @ self.design.matrix(self.values, rows)
            total += white @ self.residual[rows]
            rest -= white * self.treated[rows] @ white.T
            mass += np.eye(N_CELLS)[:, self.cells[rows]] @ self._mass(rows, white).T
        if not self.is_corrected:
            return total, mass
        if self.leverage[self.cluster[cluster[0]]] < 1 - ALONE:
            return np.asarray(np.linalg.solve(rest, total), dtype=float), mass
        # In some direction the cluster may be all that there is, and cannot be left out.
        spectrum, axes = np.linalg.eigh(rest)
        return axes @ (left_out(1 - spectrum) * (total @ axes)), mass
