"""Ratios of the scores' sums over all partitions, with their covariance: `mqiv._method.variance`, from totals."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mqiv._errors import DataError
from mqiv._method.scores import LEVEL_TERMS, NUISANCES, Rows, Score
from mqiv._method.variance import N_CELLS, correlation, freedom, freedom_sums, jackknife_factor, left_out, share
from mqiv._partitioned.learning import Predicted
from mqiv._partitioned.passes import Partitions, added, reduced, summed, task
from mqiv._partitioned.rows import label_keys
from mqiv._partitioned.stabilizing import FLAGS, Predict
from mqiv.analysis._joint import Joint

Array = NDArray[np.float64]
Sums = dict[str, Any]
# A score, and whether its sum is divided by that of the treated rather than by that of all rows.
Ratio = tuple[Callable[[Rows, Predicted], Array], bool]
# A cluster may span partitions, so its pieces are sent to one task. Each takes about this many.
PIECES_IN_A_TASK = 500_000
EXTREME_PI = 0.02


def of_rows(score: Score, among_treated: bool = True) -> Ratio:
    return lambda rows, _: score(rows), among_treated


def _add(parts: list[Sums]) -> Sums:
    return {name: sum(each[name] for each in parts) for name in parts[0]}


@dataclass(frozen=True, eq=False)
class Totals:
    joint: Joint  # group by group, each with its ratios
    rows: Array  # by group and (A, Z) cell
    flags: dict[str, int]
    clusters: Array | None  # by group, those that hold: any row, a treated one, each arm, and each arm's treated


@dataclass(frozen=True, eq=False)
class Scoring:
    """One pass that estimates each of `ratios` in each group."""

    predict: Predict
    ratios: list[Ratio]
    cluster: Any
    n_buckets: int
    n_groups: int = 1
    group_of: Callable[[pd.DataFrame], NDArray[np.intp]] | None = None

    def _score(self, partition: pd.DataFrame, number: int) -> tuple[Any, ...]:
        """The partition's sums, and then its pieces of clusters, bucket by bucket."""
        rows = self.predict(partition, number)
        v, n = rows.values, len(rows.y)
        given = {name: v.get(name, np.broadcast_to(np.nan, n)) for name in NUISANCES}
        r = Rows(rows.y, rows.a.astype(float), rows.z, **given, **{name: v[name] for name in LEVEL_TERMS if name in v})
        # The scores, then the two denominators.
        values = np.column_stack([*(score(r, rows) for score, _ in self.ratios), r.a, np.ones(n)])
        values *= rows.weight[:, None]
        group = np.zeros(n, np.intp) if self.group_of is None else self.group_of(rows.table)
        cell = 2 * rows.a + rows.z
        key, width, size = N_CELLS * group + cell, values.shape[1], N_CELLS * self.n_groups
        first, second = np.zeros((size, width)), np.zeros((size, width, width))
        for each, places in pd.Series(key).groupby(key).indices.items():
            own = values[places]
            first[each], second[each] = own.sum(axis=0), np.einsum("ij,ik->jk", own, own)
        sums = {
            "first": first.reshape(-1, N_CELLS, width),
            "second": second.reshape(-1, N_CELLS, width, width),
            "rows": np.bincount(key, minlength=size).reshape(-1, N_CELLS),
            "flags": np.array([*(v[name].sum() for name in FLAGS), (np.abs(r.pi - 0.5) > 0.5 - EXTREME_PI).sum()]),
        }
        if self.cluster is None:
            return (sums,)
        table = pd.DataFrame(np.column_stack([values, np.eye(N_CELLS)[cell] * rows.weight[:, None]]), copy=False)
        index = pd.MultiIndex.from_arrays([label_keys(rows.table[self.cluster]), group], names=["cluster", "group"])
        pieces = summed(table.set_axis(index)).reset_index()
        bucket = pieces["cluster"].to_numpy() % np.uint64(self.n_buckets)
        return sums, *(pieces[bucket == each] for each in range(self.n_buckets))

    def run(self, partitions: Partitions, n_rows: int) -> Totals:
        scored = partitions.each(self._score)
        denominators = np.array([-2 if among_treated else -1 for _, among_treated in self.ratios])
        sums = reduced([task(getitem, each, 0) for each in scored], _add)
        buckets = [
            task(_spread, [task(getitem, each, 1 + number) for each in scored], sums, denominators)
            for number in range(0 if self.cluster is None else self.n_buckets)
        ]
        found, spread = partitions.compute(task(tuple, [sums, reduced(buckets, _add) if buckets else None]))
        if found["rows"].sum() != n_rows:
            raise DataError(
                f"The frame had {n_rows:,} rows that count, and now has {found['rows'].sum():,}. It is read several "
                "times, so it must not change: write it to Parquet first, or persist it."
            )
        flags = dict(zip((*FLAGS, "extreme pi"), found["flags"].tolist(), strict=True))
        theta, scale, squares = _ratios(found, denominators)
        if spread is None:
            from scipy.linalg import block_diag

            covariance = block_diag(*(squares.sum(axis=1) * share(1, scale[:, :, None] * scale[:, None])))
            return Totals(Joint(theta.ravel(), covariance), found["rows"], flags, None)
        counts = np.repeat(spread["clusters"][:, 0], theta.shape[1])
        factor = np.sqrt(jackknife_factor(counts))
        df = freedom(spread["freedom"].reshape(-1, theta.size), counts)
        overlap = correlation(spread["overlap"]) if self.n_groups > 1 else None
        joint = Joint(theta.ravel(), spread["products"] * np.outer(factor, factor), df, overlap)
        return Totals(joint, found["rows"], flags, spread["clusters"])


def n_buckets(n_pieces: int) -> int:
    return max(1, ceil(n_pieces / PIECES_IN_A_TASK))


def _ratios(sums: Sums, denominators: NDArray[np.intp]) -> tuple[Array, Array, Array]:
    """By group: the ratios, their denominators, and for each cell the products of the rows' influences."""
    first, k = sums["first"].sum(axis=1), len(denominators)
    scale = first[:, denominators]
    theta = share(first[:, :k], scale)
    influence = np.tile(np.eye(k, k + 2), (len(theta), 1, 1))
    influence[:, np.arange(k), denominators] = -theta
    return theta, scale, np.einsum("gik,gckl,gjl->gcij", influence, sums["second"], influence, optimize=True)


def _spread(parts: list[pd.DataFrame], sums: Sums, denominators: NDArray[np.intp]) -> Sums:
    """What one bucket of whole clusters adds to the jackknife and to its degrees of freedom."""
    pieces = added([each.set_index(["cluster", "group"]) for each in parts])
    cluster, group = pd.factorize(pieces.index.get_level_values(0))[0], pieces.index.get_level_values(1).to_numpy()
    values, mass = np.hsplit(pieces.to_numpy(), [-N_CELLS])
    theta, scale, squares = _ratios(sums, denominators)
    (n_groups, k), size = theta.shape, values[:, denominators]
    change = share(values[:, :k] - theta[group] * size, scale[group]) * left_out(share(size, scale[group]))

    def products(columns: Array) -> Array:
        if n_groups == 1:
            return np.asarray(np.einsum("ij,ik->jk", columns, columns))
        width = columns.shape[1]
        places = np.repeat(cluster, width), (width * group[:, None] + np.arange(width)).ravel()
        by_cluster = csr_array((columns.ravel(), places), shape=(len(cluster), n_groups * width))
        return np.asarray((by_cluster.T @ by_cluster).toarray())

    def by_group(values: Any) -> Array:
        return np.asarray(np.bincount(group, values, n_groups), dtype=float)

    variances = np.einsum("gcii->icg", squares).clip(0)
    importance = share(variances, variances.sum(axis=1, keepdims=True))
    shares = share(mass, sums["first"][group, :, -1]).T
    holds = [mass[:, cells].any(axis=1) for cells in ([0, 1, 2, 3], [2, 3], [0, 2], [1, 3], [2], [3])]
    return {
        "products": products(change),
        "freedom": np.stack([freedom_sums(shares, each[:, group], by_group) for each in importance], axis=-1),
        "overlap": products(np.repeat(values[:, -1:], k, axis=1)),
        "clusters": np.column_stack([by_group(each) for each in holds]),
    }
