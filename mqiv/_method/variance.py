"""The covariance and degrees of freedom of estimates, from each row's influence. Every analysis comes through here.

For one way of clustering the covariance is the delete-one-cluster jackknife's (CR3), with the nuisances held fixed, and
the degrees of freedom are in the manner of Bell and McCaffrey. Several ways are combined by inclusion and exclusion.
Independent rows, and results of version 0.1.0, get the plain sandwich and the normal law.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.scores import Vector

Matrix = NDArray[np.float64]
Codes = NDArray[np.intp]
Way = Codes | None  # None makes each row a cluster

N_CELLS = 4
# A cluster with more leverage than 1 less this is all that an estimate rests on, and cannot be left out.
ALONE = 1e-9
_BLOCK_CLUSTERS = 32_768
_INTERSECTIONS: WeakKeyDictionary[Data, list[tuple[int, Way]]] = WeakKeyDictionary()


class Spread(NamedTuple):
    """How k estimates vary, and how well that is known."""

    covariance: Matrix
    df: Vector | None = None  # None for the normal law
    overlap: Matrix | None = None  # how far two variances come from the same clusters, from 0 to 1; None for all 1


def weighted(values: NDArray[Any], data: Data) -> NDArray[Any]:
    return values if data.weights is None else values * data.weights


def ways(data: Data) -> tuple[Way, ...]:
    """Each way in which errors are clustered."""
    return (data.clusters,) if data.groupings is None else data.groupings or (None,)


def totals(values: NDArray[Any], way: Way) -> Vector:
    """The sum in each cluster."""
    return np.asarray(values if way is None else np.bincount(way, values), dtype=float)


def count_clusters(way: Way, rows: NDArray[np.bool_]) -> int:
    """How many clusters hold one of `rows`."""
    return int(np.count_nonzero(rows if way is None else np.bincount(way[rows])))


def cell_codes(data: Data) -> NDArray[np.int8]:
    """2A + Z, whatever the weight."""
    return 2 * data.a.astype(np.int8) + data.z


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


def freedom_sums(shares: Matrix, importance: Matrix, add: Callable[[Matrix], Any]) -> Matrix:
    """The sums over clusters that `freedom` takes. Those of separate sets of clusters add up.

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


def freedom(sums: Matrix, n_clusters: Any) -> Vector:
    """Satterthwaite's degrees of freedom: G − 1 for clusters that are alike, and fewer as a few hold more of a cell."""
    inverse = sums[0] + np.square(sums[1:]).sum(axis=0)
    return np.asarray(1 / np.clip(inverse, 1 / np.maximum(n_clusters - 1, 1), 1))


def _intersections(data: Data) -> list[tuple[int, Way]]:
    """The clusters that two or more ways share, each with its sign. Those of single rows are taken together."""
    if data not in _INTERSECTIONS:
        groupings = data.groupings or ()
        found: dict[tuple[int, ...], Way] = {(number,): codes for number, codes in enumerate(groupings)}
        terms: list[tuple[int, Way]] = []
        rows = 0
        for size in range(2, len(groupings) + 1):
            for chosen in combinations(range(len(groupings)), size):
                first, last, sign = found[chosen[:-1]], groupings[chosen[-1]], (-1) ** (size + 1)
                codes = None if first is None else pd.factorize(first * (np.int64(last.max()) + 1) + last)[0]
                if codes is None or codes.max() + 1 == len(data):
                    found[chosen], rows = None, rows + sign
                else:
                    found[chosen] = codes
                    terms.append((sign, codes))
        _INTERSECTIONS[data] = [*terms, (rows, None)] if rows else terms
    return _INTERSECTIONS[data]


def over_ways(data: Data, one_way: Callable[[Way, bool], Spread]) -> Spread:
    """Combine `one_way(way, with_df)` over the ways of clustering. No variance is less than any one way gives."""
    parts = [one_way(way, bool(data.groupings)) for way in ways(data)]
    if len(parts) == 1:
        return parts[0]
    added = np.sum([part.covariance for part in parts], axis=0)
    combined = added + sum(sign * one_way(way, False).covariance for sign, way in _intersections(data))
    singles = np.array([np.diag(part.covariance) for part in parts])
    # Each variance is settled alone, so that it does not depend on what else is estimated with it.
    variances = np.maximum(np.diag(combined), singles.max(axis=0))
    covariance = correlation(_at_least(combined, [part.covariance for part in parts]))
    covariance *= np.outer(np.sqrt(variances), np.sqrt(variances))
    each = np.array([part.df for part in parts if part.df is not None])
    if not len(each):
        return Spread(covariance)
    inverse = (np.square(share(singles, variances)) / each).sum(axis=0)
    overlaps = [part.overlap for part in parts if part.overlap is not None]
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


def spread_of_ratios(residuals: Sequence[Vector], denominators: Sequence[NDArray[Any]], data: Data) -> Spread:
    """That of ratios θ = Σw·value / Σw·denominator over all rows, from each value − θ·denominator."""
    influences = [weighted(each, data) for each in residuals]
    sizes = [weighted(each, data) for each in denominators]

    def one_way(way: Way, with_df: bool) -> Spread:
        changes = []
        for influence, size in zip(influences, sizes, strict=True):
            change = totals(influence, way) / (total := size.sum())
            changes.append(change * left_out(totals(size, way) / total) if data.groupings else change)
        products = np.array([[left @ right for right in changes] for left in changes])
        if not data.groupings:
            return Spread(products)
        n_clusters = count_clusters(way, data.cells < N_CELLS)
        covariance = products * jackknife_factor(n_clusters)
        if way is None or not with_df:
            return Spread(covariance)
        cells = cell_codes(data)
        mass = _by_cell(way, cells, data.weights)
        shares = share(mass, mass.sum(axis=1, keepdims=True))
        squares = [np.bincount(cells, np.square(each), N_CELLS)[:, None] for each in influences]
        sums = [freedom_sums(shares, share(each, each.sum()), np.sum) for each in squares]
        return Spread(covariance, freedom(np.transpose(sums), n_clusters))

    return over_ways(data, one_way)


def _by_cell(codes: Codes, cells: NDArray[np.int8], values: NDArray[Any] | None) -> Matrix:
    """Sums of `values`, or counts, with a row for each cell and a column for each code."""
    sums = np.bincount(N_CELLS * codes + cells, values, N_CELLS * (codes.max() + 1))
    return np.asarray(sums, dtype=float).reshape(-1, N_CELLS).T


def spread_of_groups(
    residual: Vector, denominator: NDArray[Any], groups: Codes, data: Data, with_df: bool = True
) -> Spread:
    """That of one ratio within each group."""
    from scipy.sparse import csr_array

    k = int(groups.max()) + 1
    size = weighted(denominator, data)
    scale = np.bincount(groups, size)
    influence, cells = weighted(residual, data) / scale[groups], cell_codes(data)

    def one_way(way: Way, way_has_df: bool) -> Spread:
        # A piece is the part of a cluster that lies in one group.
        pieces, group, cluster = None, groups, groups[:0]
        if way is not None:
            pieces, keys = pd.factorize(way * np.int64(k) + groups)
            cluster, group = np.divmod(keys, k)

        def products(values: Vector) -> Matrix:
            if way is None:
                return np.diag(np.bincount(group, np.square(values)))
            by_cluster = csr_array((values, (cluster, group)))
            return np.asarray((by_cluster.T @ by_cluster).toarray())

        if not data.groupings:
            return Spread(products(totals(influence, pieces)))
        n_clusters = np.bincount(group, totals(data.cells < N_CELLS, pieces) > 0)
        factor = np.sqrt(jackknife_factor(n_clusters))
        covariance = products(totals(influence, pieces) * left_out(totals(size, pieces) / scale[group]))
        covariance *= np.outer(factor, factor)
        if pieces is None or not (with_df and way_has_df):
            return Spread(covariance)
        squares, whole = _by_cell(groups, cells, np.square(influence)), _by_cell(groups, cells, data.weights)
        importance = share(squares, squares.sum(axis=0))
        mass = _by_cell(pieces, cells, data.weights)

        def sums(block: slice) -> Matrix:
            own = group[block]
            shares = share(mass[:, block], whole[:, own])
            return freedom_sums(shares, importance[:, own], lambda values: np.bincount(own, values, k))

        found = [sums(slice(start, start + _BLOCK_CLUSTERS)) for start in range(0, len(group), _BLOCK_CLUSTERS)]
        overlap = correlation(products(mass.sum(axis=0)))
        return Spread(covariance, freedom(np.sum(found, axis=0), n_clusters), overlap)

    return over_ways(data, one_way)
