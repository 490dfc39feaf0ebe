"""The best linear projection of the conditional effect among the treated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Data
from mqiv._method.fit import Fit
from mqiv._method.inference import evaluate, weighted
from mqiv._method.scores import ESTIMANDS, Vector
from mqiv.analysis._base import score_of
from mqiv.analysis._effects import DRAWS, MAX_EFFECTS, Effects, distinct_labels, pool_effects
from mqiv.analysis._joint import Joint, Matrix
from mqiv.analysis._variables import FEWEST_TREATED, level_text, levels_of, treated_counts, variables

_BLOCK_VALUES = 500_000
# The share of a term's variance that the terms before it must leave unexplained.
_COLLINEAR = 1e-9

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
    inverse = _inverse(design.gram(), labels)
    splits = []
    for split in fit.splits:
        gamma = evaluate(score, data, split.nuisances)
        beta = inverse @ design.totals(weighted(gamma, data))
        standardised = Joint(beta, inverse @ design.residual_products(gamma, beta) @ inverse)
        splits.append(standardised.transform(design.to_original_units()))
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
            names = [f"{column.name}={level_text(end)}" for end in ends]
            treated_counts((values == ends[1]).astype(np.intp), names.__getitem__, data, both_arms_treated)
        centre = data.mean(values, data.a)
        return [_Term(column.name, values, None, centre, np.sqrt(data.mean(np.square(values - centre), data.a)))]
    codes, levels = levels_of(column, data)
    if not 1 < len(levels) <= MAX_EFFECTS:
        raise DataError(
            f"{column.name!r} has {len(levels):,} level(s), and a category needs from 2 to {MAX_EFFECTS}. "
            "Leave it out, or regroup it."
        )
    names = [f"{column.name}={level_text(level)}" for level in levels]
    treated_counts(codes, names.__getitem__, data, both_arms_treated)
    totals = np.bincount(codes, weighted(data.a, data))
    shares = totals / totals.sum()
    return [_Term(names[j], codes, j, shares[j], np.sqrt(shares[j] * (1 - shares[j]))) for j in range(1, len(names))]


def _refuse_too_many(n_terms: int, data: Data) -> None:
    treated = weighted(data.a, data) > 0
    units = int(treated.sum()) if data.clusters is None else np.count_nonzero(np.bincount(data.clusters[treated]))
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

    def _blocks(self, order: NDArray[np.intp] | None = None) -> Iterator[tuple[Block, Matrix]]:
        """Blocks of rows, each with its terms-by-rows matrix."""
        step = _BLOCK_VALUES // (len(self.terms) + 1)
        for start in range(0, len(self.data), step):
            rows: Block = slice(start, start + step) if order is None else order[start : start + step]
            values = [term.standardised(rows) for term in self.terms]
            yield rows, np.array([np.ones_like(values[0]), *values])

    def gram(self) -> Matrix:
        """Σw·A·bbᵀ."""
        weights = weighted(self.data.a, self.data)
        return np.asarray(sum((b * weights[rows]) @ b.T for rows, b in self._blocks()))

    def totals(self, values: Vector) -> Vector:
        return np.asarray(sum(b @ values[rows] for rows, b in self._blocks()))

    def residual_products(self, gamma: Vector, beta: Vector) -> Matrix:
        """Σuuᵀ over rows or clusters, where u is the unit's total of w·b(γ − A·bᵀβ)."""
        data, clusters = self.data, self.data.clusters
        products = np.zeros((len(beta), len(beta)))
        # In cluster order only the last cluster of a block can be unfinished; its total is carried to the next block.
        carried, carried_cluster = np.zeros(len(beta)), 0
        for rows, b in self._blocks(None if clusters is None else np.argsort(clusters)):
            units = b * (
                (gamma[rows] - data.a[rows] * (beta @ b)) * (1 if data.weights is None else data.weights[rows])
            )
            if clusters is not None:
                ids = np.append(carried_cluster, clusters[rows])
                starts = np.flatnonzero(np.diff(ids, prepend=-1))
                units = np.add.reduceat(np.column_stack([carried, units]), starts, axis=1)
                units, carried, carried_cluster = units[:, :-1], units[:, -1], ids[-1]
            products += units @ units.T
        return products + np.outer(carried, carried)

    def to_original_units(self) -> Matrix:
        matrix = np.diag([1.0, *(1 / term.scale for term in self.terms)])
        matrix[0, 1:] = [-term.centre / term.scale for term in self.terms]
        return matrix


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
