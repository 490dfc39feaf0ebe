"""Ratios of sums over rows, with their joint covariance. Every estimate and test comes through `totals`.

A moment's estimate is θ = Σw·numerator / Σw·denominator, and a row's influence on it is w·(numerator − θ·denominator)
over Σw·denominator. Independent rows get the plain sandwich and the normal law; clusters get the jackknife and degrees
of freedom of `variance`. It all takes one pass over the blocks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._method.blocks import Block, Blocks, Extent, Pieces, added
from mqiv._method.inference import Estimate, Joint
from mqiv._method.jobs import Job
from mqiv._method.scores import Score, Vector
from mqiv._method.thin_cells import CellNoise
from mqiv._method.variance import (
    N_CELLS,
    Matrix,
    Spread,
    cell_codes,
    cell_products,
    clusterings,
    correlation,
    degrees_of_freedom,
    jackknife_factor,
    left_out,
    over_ways,
    satterthwaite_sums,
    share,
)

Values = Callable[[Block], NDArray[Any]]  # one for each row of a block


def treated(block: Block) -> NDArray[np.bool_]:
    return block.data.a


def everyone(block: Block) -> Vector:
    return np.ones(len(block.data))


@dataclass(frozen=True)
class Moment:
    """A numerator and a denominator for each row."""

    numerator: Values
    denominator: Values = treated
    score: Score | None = None  # if the numerator is one, and of which placebo; thin cells are then allowed for
    placebo: str | None = None

    @classmethod
    def of(cls, score: Score, denominator: Values = treated, placebo: str | None = None) -> "Moment":
        """A score of the outcome, or of a placebo in its place."""
        return cls(lambda block: score(block.rows_of(placebo)), denominator, score, placebo)


@dataclass(frozen=True)
class Grouping:
    """Groups of rows, within each of which the moments are estimated."""

    n_groups: int = 1
    codes: Values = lambda block: np.zeros(len(block.data), dtype=np.intp)  # from 0


@dataclass(frozen=True, eq=False)
class Totals:
    """The estimates of some moments in each group, with all that their covariance needs."""

    names: tuple[str, ...]
    values: Vector  # group by group, each with its moments
    rowwise: Matrix  # the covariance if the rows were independent
    clustered: list[tuple[int, Spread]]  # by each of `variance.clusterings`
    n_rows: NDArray[np.intp]  # those with a positive weight, by group and (A, Z) cell
    n_treated_clusters: NDArray[np.intp] | None = None  # by group, the fewest in any way of clustering
    thin_cells: Matrix | None = None  # the covariance that they cannot show, to add
    other: Any = None  # what else was summed in the same pass
    # Without groups, for each single way of clustering: its clusters, and the most that one adds to each variance.
    largest_cluster: tuple[tuple[int, Vector], ...] = ()

    def joint(self, *names: str, clustered: bool = True, groups: Sequence[int] | None = None) -> Joint:
        """The named moments, or else all, in each of `groups`, or else of all."""
        chosen = [self.names.index(name) for name in names or self.names]
        groups = range(len(self.values) // len(self.names)) if groups is None else groups
        places = [group * len(self.names) + each for group in groups for each in chosen]
        if clustered and self.clustered:
            spread = over_ways([(size, each.take(places)) for size, each in self.clustered])
        else:
            spread = Spread(self.rowwise).take(places)
        if self.thin_cells is not None:
            spread = spread._replace(covariance=spread.covariance + self.thin_cells[np.ix_(places, places)])
        return Joint(self.values[places], *spread)


def totals(
    blocks: Blocks,
    moments: Mapping[str, Moment],
    grouping: Grouping | None = None,
    other: Callable[[Block], Any] | None = None,
) -> Totals:
    """Estimate each moment in each group. The results of `other` on the blocks are added up on the way."""
    return totals_job(moments, grouping, other).run(blocks)


def totals_job(
    moments: Mapping[str, Moment], grouping: Grouping | None = None, other: Callable[[Block], Any] | None = None
) -> Job[Totals]:
    """`totals`, to be run with other jobs in one pass."""
    summing = _Summing(list(moments.values()), grouping or Grouping())

    def work(block: Block) -> tuple[tuple[_RowSums, Any], list[Pieces]]:
        sums, ways = zip(*(summing.of_block(part) for part in block.in_slices()), strict=True)
        pieces = [Pieces.joined(way) for way in zip(*ways, strict=True)]
        return (added(sums), other and other(block)), pieces

    def finish(found: tuple[_RowSums, Any], ways: list[Pieces]) -> list[dict[str, Any]]:
        return [_cluster_sums(found[0], pieces) for pieces in ways]

    return Job(work, finish, partial(_totals_of, tuple(moments)))


def _totals_of(names: tuple[str, ...], found: tuple["_RowSums", Any], by_way: list[dict[str, Any]]) -> Totals:
    from scipy.linalg import block_diag

    sums, others = found
    scale, k = sums.denominators, len(names)
    squares = sums.products[:, :, :k, :k].sum(axis=1)
    rowwise = block_diag(*share(squares, scale[:, :, None] * scale[:, None, :]))
    missing = np.zeros_like(squares)
    for places, noise in sums.noise.items():
        missing[:, *np.ix_(places, places)] = noise.missing_products()
    thin_cells = block_diag(*share(missing, scale[:, :, None] * scale[:, None, :])) if missing.any() else None
    clustered = [(size, _spread(each, k, sums.is_corrected)) for size, each in zip(sums.n_ways, by_way, strict=True)]
    single_ways = [each for size, each in zip(sums.n_ways, by_way, strict=True) if size == 1]
    n_treated = np.min([each["n_treated"] for each in single_ways], axis=0).astype(np.intp) if single_ways else None
    largest = []
    for each in single_ways if len(sums.first) == 1 else ():
        n_clusters = int(each["n_clusters"][0])
        factor = jackknife_factor(n_clusters) if sums.is_corrected else 1
        largest.append((n_clusters, factor * np.square([extent.high for extent in each["changes"]])))
    return Totals(
        names, sums.ratios.ravel(), rowwise, clustered, sums.n_rows, n_treated, thin_cells, others, tuple(largest)
    )


def estimate_of(blocks: Blocks, moment: Moment) -> Estimate:
    return totals(blocks, {"": moment}).joint().estimates[0]


def by_place(values: NDArray[Any]) -> Values:
    """Values that are given for every row of a table in memory."""
    return lambda block: values[block.place]


@dataclass(frozen=True, eq=False)
class _RowSums:
    """Sums over rows, by group and (A, Z) cell.

    The columns are the k weighted numerators and then the distinct denominators. In `products` each numerator is taken
    about its ratio in these rows, so that no precision is lost where a ratio is large beside its standard error.
    """

    denominator_of: NDArray[np.intp]  # each moment's column
    first: Vector  # groups by columns
    products: Vector  # groups by cells by columns by columns
    weight: Vector  # groups by cells
    n_rows: NDArray[np.intp]  # groups by cells
    noise: dict[tuple[int, ...], CellNoise]  # for each outcome, by the places of its scores
    n_ways: tuple[int, ...]  # of each of the `clusterings`
    is_corrected: bool  # a result of version 0.1.0 keeps its plain sandwich

    @property
    def denominators(self) -> Matrix:
        return self.first[:, self.denominator_of]

    @property
    def ratios(self) -> Matrix:
        return _ratios(self.first, self.denominator_of)

    def _products_about(self, ratios: Matrix) -> Vector:
        k, shift = len(self.denominator_of), (ratios - self.ratios)[:, None, :]
        products = self.products.copy()
        products[:, :, :k, :] -= shift[..., None] * products[:, :, self.denominator_of, :]
        products[:, :, :, :k] -= shift[:, :, None, :] * products[:, :, :, self.denominator_of]
        return products

    def __add__(self, other: "_RowSums") -> "_RowSums":
        first = self.first + other.first
        ratios = _ratios(first, self.denominator_of)
        return _RowSums(
            denominator_of=self.denominator_of,
            first=first,
            products=self._products_about(ratios) + other._products_about(ratios),
            weight=self.weight + other.weight,
            n_rows=self.n_rows + other.n_rows,
            noise=added([self.noise, other.noise]),
            n_ways=self.n_ways,
            is_corrected=self.is_corrected,
        )


def _ratios(first: Matrix, denominator_of: NDArray[np.intp]) -> Matrix:
    return share(first[:, : len(denominator_of)], first[:, denominator_of])


class _Summing:
    """The work on one block."""

    def __init__(self, moments: Sequence[Moment], grouping: Grouping) -> None:
        denominators = list(dict.fromkeys(moment.denominator for moment in moments))
        self.columns = [*(moment.numerator for moment in moments), *denominators]
        self.denominator_of = np.array([len(moments) + denominators.index(moment.denominator) for moment in moments])
        self.grouping = grouping
        self.scores: dict[str | None, dict[int, Score]] = {}  # by outcome and place
        for place, moment in enumerate(moments):
            if moment.score is not None:
                self.scores.setdefault(moment.placebo, {})[place] = moment.score

    def of_block(self, block: Block) -> tuple[_RowSums, list[Pieces]]:
        data, weights, n_groups = block.data, block.weights, self.grouping.n_groups
        group, cell, ways = self.grouping.codes(block), cell_codes(data), clusterings(data)
        values = np.array([weights * column(block) for column in self.columns])
        pieces = []
        if ways:
            weight_in_cells = [weights * (cell == each) for each in range(N_CELLS)]
            pieces = [Pieces.of(labels, group, [*values, *weight_in_cells]) for _, labels in ways]

        key, shape = N_CELLS * group + cell, (n_groups, N_CELLS)
        if n_groups == 1:
            first = values.sum(axis=1)[None]
        else:
            first = np.array([np.bincount(group, each, n_groups) for each in values], dtype=float).T
        noise = {}
        has_cells = bool(self.scores) and not data.instruments and block.fitted.allows_for_thin_cells
        for placebo, scores in self.scores.items() if has_cells else ():
            rows, own = block.rows_of(placebo), values[list(scores)]
            noise[tuple(scores)] = CellNoise.of(rows, list(scores.values()), own, weights, key, n_groups)
        for place, (ratios, column) in enumerate(
            zip(_ratios(first, self.denominator_of).T, self.denominator_of, strict=True)
        ):
            values[place] -= ratios[group] * values[column]
        sums = _RowSums(
            denominator_of=self.denominator_of,
            first=first,
            products=cell_products(values, key, n_groups),
            weight=np.bincount(key, weights, n_groups * N_CELLS).reshape(shape).astype(float),
            n_rows=np.bincount(key[weights > 0], minlength=n_groups * N_CELLS).reshape(shape),
            noise=noise,
            n_ways=tuple(size for size, _ in ways),
            is_corrected=data.groupings is not None,
        )
        return sums, pieces


def _cluster_sums(sums: _RowSums, pieces: Pieces) -> dict[str, Any]:
    """What some whole clusters add to the jackknife and to its degrees of freedom."""
    from scipy.sparse import csr_array

    group, cluster = pieces.group, pd.factorize(pieces.cluster)[0]
    (n_groups, k), cell_weights = sums.ratios.shape, pieces.sums[-N_CELLS:]

    def by_group(values: Any) -> Vector:
        return np.asarray(np.bincount(group, values, n_groups), dtype=float)

    def products(columns: Matrix) -> Matrix:
        """Of k columns in each group, over the clusters."""
        if n_groups == 1:
            return columns @ columns.T
        places = np.tile(cluster, k), (k * group + np.arange(k)[:, None]).ravel()
        by_cluster = csr_array((columns.ravel(), places), shape=(len(cluster), n_groups * k))
        return np.asarray((by_cluster.T @ by_cluster).toarray())

    changes = np.empty((k, len(group)))
    for moment, column in enumerate(sums.denominator_of):
        size, whole = pieces.sums[column], sums.first[group, column]
        changes[moment] = share(pieces.sums[moment] - sums.ratios[group, moment] * size, whole)
        if sums.is_corrected:
            changes[moment] *= left_out(share(size, whole))

    variances = np.einsum("gcii->icg", sums.products[:, :, :k, :k]).clip(0)
    importance = share(variances, variances.sum(axis=1, keepdims=True))
    shares = share(cell_weights, sums.weight[group].T)
    return {
        "products": products(changes),
        "changes": [Extent.of(np.abs(each)) for each in changes],
        "satterthwaite": np.stack([satterthwaite_sums(shares, each[:, group], by_group) for each in importance], -1),
        "overlap": products(np.tile(cell_weights.sum(axis=0), (k, 1))) if n_groups > 1 else None,
        "n_clusters": by_group(cell_weights.any(axis=0)),
        "n_treated": by_group(cell_weights[2:].any(axis=0)),
    }


def _spread(sums: dict[str, Any], k: int, is_corrected: bool) -> Spread:
    if not is_corrected:
        return Spread(sums["products"])
    n_clusters = np.repeat(sums["n_clusters"], k)
    factor = np.sqrt(jackknife_factor(n_clusters))
    return Spread(
        covariance=sums["products"] * np.outer(factor, factor),
        df=degrees_of_freedom(sums["satterthwaite"].reshape(-1, len(n_clusters)), n_clusters),
        overlap=None if sums["overlap"] is None else correlation(sums["overlap"]),
    )
