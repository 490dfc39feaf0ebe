"""The best linear projection of the conditional effect among the treated."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._method.blocks import evaluate
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.fit import Fit
from mqiv._method.inference import Joint
from mqiv._method.scores import Vector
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
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, MAX_EFFECTS, Effects, distinct_labels, pool_effects
from mqiv.analysis._in_memory import cluster_totals, count_clusters, weighted
from mqiv.analysis._variables import FEWEST_TREATED, levels_of, treated_counts, value_text, variables

_BLOCK_VALUES = 500_000
# The share of a term's variance that the terms before it must leave unexplained.
_COLLINEAR = 1e-9
# At most so many clusters, those with the most leverage, are left out by solving a system of equations each.
_MOST_SOLVED = 2_000

Block = slice | NDArray[np.intp]


def projection(
    fit: Fit, on: Any, *, estimand: str = "att", level: float = 0.95, n_draws: int = DRAWS, random_state: int = 0
) -> Effects:
    """The best linear approximation of the effect among the treated, as `Result.projection` gives it.

    β = (ΣA·bbᵀ)⁻¹ Σbγ, with influence M⁻¹b(γ − A·bᵀβ), where b holds an intercept and the terms of `on`.

    Parameters
    ----------
    fit : mqiv.Result
        The estimate to analyse.
    on : str, callable, array, list, dict or frame
        What `by` takes in `subgroups`. An intercept is added, and a category is measured against its first level.
    estimand : str, default "att"
        Which of the result's estimands to analyse.
    level : float, default 0.95
        The confidence level.
    n_draws : int, default 100000
        The draws of the multiplier bootstrap behind the simultaneous intervals.
    random_state : int, default 0
        The seed of that bootstrap.

    Returns
    -------
    Effects
        One coefficient for each term.
    """
    data, score = fit.data, score_of(fit, estimand, "The projection")
    columns = variables(on, data, "on")
    both_arms_treated = ESTIMANDS[estimand].needs_treated_in_both_arms
    terms = [term for column in columns for term in _terms(column, data, both_arms_treated)]
    labels = distinct_labels(["intercept", *(term.label for term in terms)], "on")
    _refuse_too_many(len(labels), data)
    design = _Design(terms, data)
    gram = design.gram()
    inverse, units = _inverse(gram, labels), design.to_original_units()
    splits = []
    for split in fit.splits:
        gamma = evaluate(score, data, split.nuisances)
        beta = inverse @ design.totals(weighted(gamma, data))
        jackknife, ways = _Jackknife(design, gram, gamma, beta), clusterings(data)
        spreads = [(size, jackknife.one_way(pd.factorize(each)[0], bool(data.groupings))) for size, each in ways]
        splits.append(Joint(units @ beta, *over_ways(spreads or [(1, jackknife.one_way(None, False))])))
    title = f"Best linear projection of {estimand} on {', '.join(column.name for column in columns)}"
    slopes = np.eye(len(labels))[1:]
    return pool_effects(title, estimand, labels, splits, slopes, level, n_draws, random_state)


@dataclass(frozen=True, eq=False)
class _Term:
    """A numeric column, or the indicator that a column of codes equals `code`."""

    label: str
    source: NDArray[Any]
    code: int | None
    centre: float  # among the treated, as is the scale
    scale: float

    def standardised(self, rows: Block) -> Vector:
        values = self.source[rows] if self.code is None else self.source[rows] == self.code
        return (values - self.centre) / self.scale


def _terms(column: pd.Series, data: Data, both_arms_treated: bool) -> list[_Term]:
    if column.dtype.kind in "mMc":
        raise DataError(f"{column.name!r} has type {column.dtype}. Convert it to numbers, such as days since a date.")
    if is_number(column):
        values = column.to_numpy(dtype=float)
        seen = values[weighted(data.a, data) > 0]
        if seen.min() == seen.max():
            raise DataError(f"{column.name!r} is constant among the treated, like the intercept. Leave it out.")
        ends = (float(seen.min()), float(seen.max()))
        if np.isin(seen, ends).all():
            # An indicator compares two groups, so each must support an effect.
            names = [f"{column.name}={value_text(end, column.name, data)}" for end in ends]
            treated_counts((values == ends[1]).astype(np.intp), names.__getitem__, data, both_arms_treated)
        centre = data.mean(values, data.a)
        return [_Term(column.name, values, None, centre, np.sqrt(data.mean(np.square(values - centre), data.a)))]
    codes, levels = levels_of(column, data)
    if not 1 < len(levels) <= MAX_EFFECTS:
        raise DataError(
            f"{column.name!r} has {len(levels):,} level(s), and a category needs from 2 to {MAX_EFFECTS}. "
            "Leave it out, or regroup it."
        )
    names = [f"{column.name}={value_text(level, column.name, data)}" for level in levels]
    treated_counts(codes, names.__getitem__, data, both_arms_treated)
    totals = np.bincount(codes, weighted(data.a, data))
    shares = totals / totals.sum()
    return [_Term(names[j], codes, j, shares[j], np.sqrt(shares[j] * (1 - shares[j]))) for j in range(1, len(names))]


def _refuse_too_many(n_terms: int, data: Data) -> None:
    treated = weighted(data.a, data) > 0
    units = min(count_clusters(way, treated) for way in (data.clusters, data.second_clusters))
    if n_terms > MAX_EFFECTS or units < max(FEWEST_TREATED, 2 * n_terms):
        raise DataError(
            f"`on` (--projection) gives {n_terms:,} terms for {units:,} treated "
            f"{'rows' if data.clusters is None else 'clusters'}. "
            f"A projection takes at most {MAX_EFFECTS} terms, and needs two of those a term and {FEWEST_TREATED} in "
            "all. Use fewer terms."
        )


@dataclass(frozen=True, eq=False)
class _Design:
    """The standardised design matrix, built a block of rows at a time so that it is never held whole."""

    terms: list[_Term]
    data: Data

    @property
    def step(self) -> int:
        """The rows in a block."""
        return _BLOCK_VALUES // (len(self.terms) + 1)

    def block(self, rows: Block) -> Matrix:
        """The terms-by-rows matrix."""
        values = [term.standardised(rows) for term in self.terms]
        return np.array([np.ones_like(values[0]), *values])

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, len(self.data), self.step):
            yield (rows := slice(start, start + self.step)), self.block(rows)

    def gram(self) -> Matrix:
        """Σw·A·bbᵀ."""
        weights = weighted(self.data.a, self.data)
        return np.asarray(sum((b * weights[rows]) @ b.T for rows, b in self.blocks()))

    def totals(self, values: Vector) -> Vector:
        return np.asarray(sum(b @ values[rows] for rows, b in self.blocks()))

    def to_original_units(self) -> Matrix:
        matrix = np.diag([1.0, *(1 / term.scale for term in self.terms)])
        matrix[0, 1:] = [-term.centre / term.scale for term in self.terms]
        return matrix


class _Jackknife:
    """The change in the coefficients from leaving out each cluster: (M − M_g)⁻¹ times its total of w·b(γ − A·bᵀβ).

    It works with terms in which M is the identity. A row's mass in a coefficient, w times the square of its loading,
    takes the place that its weight has in a ratio.
    """

    def __init__(self, design: _Design, gram: Matrix, gamma: Vector, beta: Vector) -> None:
        self.design, self.data, self.k = design, design.data, len(beta)
        data = design.data
        self.whiten = np.linalg.inv(np.linalg.cholesky(gram))
        self.loadings = design.to_original_units() @ self.whiten.T
        self.weights = np.broadcast_to(1.0, len(data)) if data.weights is None else data.weights
        self.cells, self.treated = cell_codes(data), weighted(data.a, data)
        self.residual, self.leverage = np.empty(len(data)), np.zeros(len(data))
        # By cell and coefficient.
        self.mass, variance = np.zeros((2, N_CELLS, self.k))
        for rows, b in design.blocks():
            self.residual[rows] = residual = self.weights[rows] * (gamma[rows] - data.a[rows] * (beta @ b))
            if not data.groupings:
                continue
            white, in_cell = self.whiten @ b, np.eye(N_CELLS)[:, self.cells[rows]]
            self.leverage[rows] = self.treated[rows] * np.einsum("ij,ij->j", white, white)
            squares = np.square(self.loadings @ white)
            self.mass += in_cell * self.weights[rows] @ squares.T
            variance += in_cell * np.square(residual) @ squares.T
        self.importance = share(variance, variance.sum(axis=0))

    def one_way(self, way: NDArray[np.intp] | None, with_df: bool) -> Spread:
        is_corrected = bool(self.data.groupings)
        products, overlap, sums = np.zeros((self.k, self.k)), np.zeros((self.k, self.k)), []
        if way is None:
            for rows, b in self.design.blocks():
                changes = self.whiten @ b * (self.residual[rows] * left_out(self.leverage[rows]))
                products += changes @ changes.T
        for changes, mass in () if way is None else self._clusters(way, is_corrected):
            products += changes @ changes.T
            if with_df:
                held, shares = mass.sum(axis=0), share(mass, self.mass[..., None])
                overlap += held @ held.T
                sums.append(satterthwaite_sums(shares, self.importance[..., None], lambda values: values.sum(axis=-1)))
        n_clusters = count_clusters(way, self.weights > 0)
        covariance = self.loadings @ products @ self.loadings.T * (jackknife_factor(n_clusters) if is_corrected else 1)
        if not with_df:
            return Spread(covariance)
        return Spread(covariance, degrees_of_freedom(np.sum(sums, axis=0), n_clusters), correlation(overlap))

    def _mass(self, rows: Block, white: Matrix) -> Matrix:
        return np.square(self.loadings @ white) * self.weights[rows]

    def _clusters(self, way: NDArray[np.intp], is_corrected: bool) -> Iterator[tuple[Matrix, Matrix]]:
        """Changes, terms by clusters, and masses, cells by terms by clusters, some clusters at a time."""
        step, sizes, leverage = (
            max(self.design.step // (2 * N_CELLS), 1),
            np.bincount(way),
            cluster_totals(self.leverage, way),
        )
        is_heavy = (leverage > self.k / _MOST_SOLVED) & (np.bincount(way, self.treated > 0) > 1)
        is_solved = (sizes > step) | (is_heavy & is_corrected)
        # The solved clusters come last.
        order = np.argsort(way + len(sizes) * is_solved[way])
        light = sizes[~is_solved & (sizes > 0)]
        ends = np.cumsum(light)
        starts, light_leverage = ends - light, leverage[~is_solved & (sizes > 0)]
        cuts = [*np.flatnonzero(np.diff(starts // step, prepend=-1)), len(light)]
        for first, last in pairwise(cuts):
            rows = order[starts[first] : ends[last - 1]]
            yield self._light(rows, light[first:last], light_leverage[first:last] if is_corrected else None)
        heavy = [
            self._solved(order[start:end], is_corrected)
            for start, end in pairwise(light.sum() + np.cumsum([0, *sizes[is_solved]]))
        ]
        for first in range(0, len(heavy), step):
            changes, masses = zip(*heavy[first : first + step], strict=True)
            yield np.stack(changes, axis=-1), np.stack(masses, axis=-1)

    def _light(self, rows: NDArray[np.intp], sizes: NDArray[np.intp], leverage: Vector | None) -> tuple[Matrix, Matrix]:
        """u + M_g·u/(1 − trace M_g): exact with one treated row, and otherwise off by less than the trace squared."""
        white, starts = self.whiten @ self.design.block(rows), np.cumsum(sizes) - sizes
        changes = np.add.reduceat(white * self.residual[rows], starts, axis=1)
        if leverage is not None:
            fitted = self.treated[rows] * np.einsum("ij,ij->j", white, np.repeat(changes, sizes, axis=1))
            changes += np.add.reduceat(white * fitted, starts, axis=1) * left_out(leverage)
        mass, cells = self._mass(rows, white), self.cells[rows]
        return changes, np.array([np.add.reduceat(mass * (cells == cell), starts, axis=1) for cell in range(N_CELLS)])

    def _solved(self, cluster: NDArray[np.intp], is_corrected: bool) -> tuple[Vector, Matrix]:
        total, rest, mass = np.zeros(self.k), np.eye(self.k), np.zeros((N_CELLS, self.k))
        for start in range(0, len(cluster), self.design.step):
            rows = cluster[start : start + self.design.step]
            white = self.whiten @ self.design.block(rows)
            total += white @ self.residual[rows]
            rest -= white * self.treated[rows] @ white.T
            mass += np.eye(N_CELLS)[:, self.cells[rows]] @ self._mass(rows, white).T
        if not is_corrected:
            return total, mass
        if self.leverage[cluster].sum() < 1 - ALONE:
            return np.asarray(np.linalg.solve(rest, total), dtype=float), mass
        spectrum, axes = np.linalg.eigh(rest)
        return axes @ (left_out(1 - spectrum) * (total @ axes)), mass


def _inverse(gram: Matrix, labels: tuple[str, ...]) -> Matrix:
    left = gram / gram[0, 0]
    for j, label in enumerate(labels):
        if left[j, j] < _COLLINEAR:
            slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
            others = ", ".join(repr(labels[i]) for i in np.flatnonzero(np.abs(slopes) > 1e-6)[:10])
            raise DataError(
                f"Among the treated, the term {label!r} is collinear with {others}. Leave one of them out, "
                "or centre a variable before taking its powers."
            )
        left = left - np.outer(left[j], left[j]) / left[j, j]
    return np.asarray(np.linalg.inv(gram), dtype=float)
