"""The formulas for the covariance and the degrees of freedom of clustered estimates.

For one way of clustering the covariance is that of the delete-one-cluster jackknife (CR3), with the nuisances held
fixed. Several ways are combined by inclusion and exclusion.

References
----------
Bell and McCaffrey (2002), "Bias reduction in standard errors for linear regression with multi-stage samples".
Cameron, Gelbach and Miller (2011), "Robust inference with multiway clustering".
MacKinnon, Nielsen and Webb (2023), "Fast and reliable jackknife and bootstrap methods for cluster-robust inference".
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.scores import Vector

Matrix = NDArray[np.float64]

N_CELLS = 4  # of treatment by instrument, numbered 2A + Z
# A cluster with more leverage than 1 less this is all that an estimate rests on, and cannot be left out.
ALONE = 1e-9


class Spread(NamedTuple):
    """How k estimates vary, and how well that is known."""

    covariance: Matrix
    df: Vector | None = None  # None for the normal law
    overlap: Matrix | None = None  # how far two variances come from the same clusters, from 0 to 1; None for all 1

    def take(self, places: Sequence[int]) -> "Spread":
        square = np.ix_(places, places)
        df = None if self.df is None else self.df[list(places)]
        return Spread(self.covariance[square], df, None if self.overlap is None else self.overlap[square])


def clusterings(data: Data) -> list[tuple[int, NDArray[Any]]]:
    """Each row's cluster in every term of the inclusion and exclusion, with the term's number of ways.

    The single ways come first. A result of version 0.1.0 has only its `clusters`.
    """
    ways = data.groupings
    if ways is None:
        ways = () if data.clusters is None else (data.clusters,)
    terms = []
    for size in range(1, len(ways) + 1):
        for first, *others in combinations(ways, size):
            for labels in others:
                # A hash, since a pair of clusters must get the same label in every block.
                first = pd.util.hash_array(first).view(np.int64) ^ labels
            terms.append((size, first))
    return terms


def cell_codes(data: Data) -> NDArray[np.int8]:
    """2A + Z, whatever the weight."""
    return 2 * data.a.astype(np.int8) + data.z


def cell_products(columns: Matrix, key: NDArray[np.intp], n_groups: int) -> Matrix:
    """The sums of the columns' products: groups by cells by columns by columns. `key` is group × 4 + cell."""
    products = np.zeros((n_groups * N_CELLS, len(columns), len(columns)))
    counts = np.bincount(key)
    order, ends = np.argsort(key.astype(np.min_scalar_type(len(products))), kind="stable"), np.cumsum(counts)
    for each in np.flatnonzero(counts):
        own = columns.take(order[ends[each] - counts[each] : ends[each]], axis=1)
        products[each] = own @ own.T
    return products.reshape(n_groups, N_CELLS, len(columns), len(columns))


def share(part: Any, whole: Any) -> NDArray[np.float64]:
    """part / whole, and 0 where the whole is."""
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole != 0)


def correlation(covariance: Matrix) -> Matrix:
    """A coordinate with no variance gets a row and a column of zeros."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    errors = np.where(errors > 0, errors, 1.0)
    return covariance / np.outer(errors, errors)


def left_out(leverage: Vector) -> Vector:
    """1/(1 − leverage), which turns a cluster's influence into the change from leaving it out."""
    rest = 1 - leverage
    return 1 / np.where(np.abs(rest) < ALONE, 1.0, rest)


def jackknife_factor(n_clusters: Any) -> Any:
    """(G − 1)/G."""
    return 1 - 1 / np.maximum(n_clusters, 2)


def satterthwaite_sums(shares: Matrix, importance: Matrix, add: Callable[[Matrix], Any]) -> Matrix:
    """The sums over clusters that `degrees_of_freedom` takes. Those of separate sets of clusters add up.

    Rows are taken to be independent, with a mean and a variance for each (A, Z) cell. The first axis of both arrays is
    the cell: `shares` has each cluster's share of the cell, and `importance` the cell's share of the variance. `add`
    sums over the clusters.
    """
    held = importance * shares
    variance, fitted = held.sum(axis=0), (held * shares).sum(axis=0)
    rest = np.maximum(1 - share(fitted, variance), 1e-4)
    roots = shares * np.sqrt(importance / rest)
    pairs = combinations_with_replacement(range(N_CELLS), 2)
    between = [add(roots[c] * roots[d]) * np.sqrt(1 + (c != d)) for c, d in pairs]
    return np.array([add(np.square(variance) - np.square(fitted / rest)), *between])


def degrees_of_freedom(sums: Matrix, n_clusters: Any) -> Vector:
    """Satterthwaite's: G − 1 for clusters that are alike, and fewer as a few hold more of a cell."""
    inverse = sums[0] + np.square(sums[1:]).sum(axis=0)
    return np.asarray(1 / np.clip(inverse, 1 / np.maximum(n_clusters - 1, 1), 1))


def over_ways(terms: Sequence[tuple[int, Spread]]) -> Spread:
    """Combine the spreads by each of the `clusterings`. No variance is less than any one way gives."""
    ways = [spread for size, spread in terms if size == 1]
    if len(ways) == 1:
        return ways[0]
    combined = np.sum([(-1) ** (size + 1) * spread.covariance for size, spread in terms], axis=0)
    singles = np.array([np.diag(way.covariance) for way in ways])
    # Each variance is settled alone, so that it does not depend on what else is estimated with it.
    variances = np.maximum(np.diag(combined), singles.max(axis=0))
    covariance = correlation(_at_least(combined, [way.covariance for way in ways]))
    covariance *= np.outer(np.sqrt(variances), np.sqrt(variances))
    each = np.array([way.df for way in ways if way.df is not None])
    if not len(each):
        return Spread(covariance)
    inverse = (np.square(share(singles, variances)) / each).sum(axis=0)
    overlaps = [way.overlap for way in ways if way.overlap is not None]
    df = 1 / np.clip(inverse, 1 / each.max(axis=0), 1 / each.min(axis=0))
    return Spread(covariance, df, np.max(overlaps, axis=0) if overlaps else None)


def _at_least(matrix: Matrix, floors: Sequence[Matrix]) -> Matrix:
    """`matrix`, raised in every direction in which it falls short of a floor, whatever the units and the order."""
    total = np.sum(floors, axis=0)
    if not np.isfinite(total).all():
        return matrix
    errors = np.sqrt(np.maximum(np.diag(total), 0))
    spectrum, axes = np.linalg.eigh(correlation(total))
    kept = spectrum > 1e-12
    whiten = (axes[:, kept] / np.sqrt(spectrum[kept])).T * share(1.0, errors)
    restore = errors[:, None] * axes[:, kept] * np.sqrt(spectrum[kept])
    raised = white = whiten @ matrix @ whiten.T
    for floor in floors:
        shortfall, directions = np.linalg.eigh(whiten @ floor @ whiten.T - white)
        raised = raised + directions * np.maximum(shortfall, 0) @ directions.T
    return np.asarray(restore @ raised @ restore.T)
