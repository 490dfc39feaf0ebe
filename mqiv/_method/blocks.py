"""Blocks of rows: slices of a table in memory, or the partitions of a Dask frame.

Everything that is computed from the rows is written once, as work on one block whose results add up.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.many_values.rows import ManyValuedRows
from mqiv._method.scores import Columns, Rows, Score, Vector

T = TypeVar("T")
U = TypeVar("U")
Flags = NDArray[np.bool_]

# Small enough for a score's temporaries to stay in the processor's cache.
BLOCK_ROWS = 32_768


@dataclass(frozen=True, eq=False)
class Fitted:
    """The nuisances of some rows, as the scores take them."""

    nuisances: Columns
    placebos: dict[str, Columns] = field(default_factory=dict)  # for each, the nuisances with it as the outcome
    # Which rows were "floored", and on partitions "clipped pi" and so on. Saved results do not keep them.
    flags: dict[str, Flags] = field(default_factory=dict)
    allows_for_thin_cells: bool = True  # results of versions before 0.3.0 keep their standard errors


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows. On partitions their nuisances cost a prediction, so those are found only if they are asked for."""

    data: Data
    find_fitted: Callable[[], Fitted]
    place: slice | None = None  # in the whole table, if that is in memory

    @cached_property
    def fitted(self) -> Fitted:
        return self.find_fitted()

    @cached_property
    def rows(self) -> Rows:
        return self._with_outcome(self.data.y, self.fitted.nuisances)

    @cached_property
    def placebo_rows(self) -> dict[str, Rows]:
        """The rows with each placebo in the place of the outcome."""
        data = self.data
        if data.placebos is None:
            return {}
        return {
            name: self._with_outcome(data.placebos[name].to_numpy(), nuisances)
            for name, nuisances in self.fitted.placebos.items()
        }

    def _with_outcome(self, y: Vector, nuisances: Columns) -> Rows:
        kind = ManyValuedRows if self.data.instruments else Rows
        return kind.of(y, self.data.a, self.data.z, nuisances)

    def rows_of(self, placebo: str | None) -> Rows:
        return self.rows if placebo is None else self.placebo_rows[placebo]

    @cached_property
    def weights(self) -> Vector:
        return np.ones(len(self.data)) if self.data.weights is None else self.data.weights

    def in_slices(self) -> Iterable["Block"]:
        """A partition can be large. Work that holds many columns at once takes it a slice at a time."""
        return [self] if len(self.data) <= BLOCK_ROWS else Slices(self.data, self.fitted)


def added(parts: Sequence[Any]) -> Any:
    """The sum of like things, entry by entry through dicts, lists and tuples. Tables are matched by their index."""
    first = parts[0]
    if first is None or len(parts) == 1:
        return first
    if isinstance(first, dict):
        return {key: added([part[key] for part in parts]) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(added(each) for each in zip(*parts, strict=True))
    if isinstance(first, pd.DataFrame):
        return summed(pd.concat([part for part in parts if len(part)] or [first]))
    return sum(parts[1:], first)


def summed(table: pd.DataFrame) -> pd.DataFrame:
    """The sums of the rows that share an index."""
    return table.groupby(level=list(range(table.index.nlevels)), dropna=False, observed=True, sort=False).sum()


@dataclass(frozen=True)
class Extent:
    """The least and the greatest of some values. The sum of two covers both."""

    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, values: NDArray[Any]) -> "Extent":
        return cls(float(values.min()), float(values.max())) if len(values) else cls()

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(min(self.low, other.low), max(self.high, other.high))

    @property
    def is_constant(self) -> bool:
        return self.low >= self.high


@dataclass(frozen=True, eq=False)
class Pieces:
    """Sums over the rows that share a cluster and a group."""

    cluster: NDArray[np.int64]
    group: NDArray[np.intp]
    sums: Vector  # columns by pieces

    @classmethod
    def of(cls, cluster: NDArray[Any], group: NDArray[np.intp], columns: Sequence[NDArray[Any]] | Vector) -> "Pieces":
        """The arguments have a value for each row, or for each of some smaller pieces."""
        codes, clusters = pd.factorize(cluster)
        n_groups = int(group.max(initial=0)) + 1
        keys = np.arange(len(clusters))
        if n_groups > 1:
            codes, keys = pd.factorize(codes * n_groups + group)
        sums = np.array([np.bincount(codes, column, len(keys)) for column in columns], dtype=float)
        return cls(clusters[keys // n_groups].astype(np.int64), keys % n_groups, sums)

    @classmethod
    def joined(cls, parts: Sequence["Pieces"], by_row: bool = False) -> "Pieces":
        """With `by_row` each piece is one row, and stays so."""
        if len(parts) == 1:
            return parts[0]
        clusters = np.concatenate([part.cluster for part in parts])
        groups = np.concatenate([part.group for part in parts])
        sums = np.hstack([part.sums for part in parts])
        return cls(clusters, groups, sums) if by_row else cls.of(clusters, groups, sums)

    def take(self, kept: NDArray[Any]) -> "Pieces":
        return Pieces(self.cluster[kept], self.group[kept], self.sums[:, kept])

    def dealt(self, n_buckets: int) -> list["Pieces"]:
        """Into buckets, a cluster always into the same."""
        bucket = self.cluster % n_buckets
        ends = np.cumsum(np.bincount(bucket, minlength=n_buckets))
        return [self.take(places) for places in np.split(np.argsort(bucket, kind="stable"), ends[:-1])]


def dealt(ways: list[Pieces], n_buckets: int) -> list[list[Pieces]]:
    """For each bucket, a block's pieces in each way of clustering."""
    by_way = [pieces.dealt(n_buckets) for pieces in ways]
    return [[buckets[number] for buckets in by_way] for number in range(n_buckets)]


def whole_clusters(bucket: Sequence[list[Pieces]], by_row: bool) -> list[Pieces]:
    """For each way of clustering, the pieces that all blocks dealt to one bucket."""
    return [Pieces.joined(way, by_row) for way in zip(*bucket, strict=True)]


class Blocks(Protocol):
    """All the rows of an estimate, with the nuisances of one split."""

    @property
    def thinning(self) -> int:
        """A quantile needs rows, and not sums. It may take one row in so many, which keeps them few enough to hold."""

    def reduce(self, work: Callable[[Block], T], combine: Callable[[list[T]], T] = added) -> T:
        """The results of `work` on every block, combined in a fixed order."""

    def reduce_by_cluster(
        self,
        work: Callable[[Block], tuple[T, list[Pieces]]],
        finish: Callable[[T, list[Pieces]], U],
        by_row: bool = False,
    ) -> tuple[T, U]:
        """Sums over rows, and sums over whole clusters, which may span blocks.

        `work` gives a block's sums, and its pieces for each way of clustering. `finish` gets the sums of all blocks and
        the pieces of some whole clusters, and its results are `added`. With `by_row` the pieces are single rows, for
        what no sum over a cluster tells; all of them must then be moved.
        """


@dataclass(frozen=True, eq=False)
class Slices:
    """Blocks of a table in memory."""

    data: Data
    fitted: Fitted
    thinning: int = 1

    def __iter__(self) -> Iterator[Block]:
        for start in range(0, len(self.data), BLOCK_ROWS):
            place = slice(start, start + BLOCK_ROWS)
            yield Block(_rows_of(self.data, place), partial(_rows_of, self.fitted, place), place)

    def reduce(self, work: Callable[[Block], T], combine: Callable[[list[T]], T] = added) -> T:
        return combine([work(block) for block in self])

    def reduce_by_cluster(
        self,
        work: Callable[[Block], tuple[T, list[Pieces]]],
        finish: Callable[[T, list[Pieces]], U],
        by_row: bool = False,
    ) -> tuple[T, U]:
        sums, pieces, n_buckets = [], [], len(self.data) // BLOCK_ROWS + 1
        for block in self:
            found, ways = work(block)
            sums.append(found)
            pieces.append(dealt(ways, n_buckets))
        total = added(sums)
        return total, added([finish(total, whole_clusters(bucket, by_row)) for bucket in zip(*pieces, strict=True)])

    def values(self, score: Score) -> Vector:
        """A score's value in every row."""
        return np.concatenate([score(block.rows) for block in self])


def _rows_of(whole: Any, place: slice) -> Any:
    """Some rows of a `Data` or a `Fitted`, as views."""
    if isinstance(whole, Data | Fitted):
        # `kept` is about the rows as they were given.
        names = [each.name for each in fields(whole) if each.name != "kept"]
        return replace(whole, **{name: _rows_of(getattr(whole, name), place) for name in names})
    if isinstance(whole, np.ndarray):
        return whole[place]
    if isinstance(whole, pd.DataFrame | pd.Series):
        return whole.iloc[place]
    if isinstance(whole, dict):
        return {key: _rows_of(each, place) for key, each in whole.items()}
    if isinstance(whole, tuple) and whole and isinstance(whole[0], np.ndarray):
        return tuple(each[place] for each in whole)
    return whole


def place_rows(
    whole: dict[str, NDArray[Any]], part: Mapping[str, NDArray[Any]], rows: NDArray[np.integer], n_rows: int
) -> None:
    """Write the columns of some rows into those of all rows."""
    for name, values in part.items():
        if name not in whole:
            whole[name] = np.empty(n_rows, dtype=values.dtype)
        whole[name][rows] = values


def columns_of(frame: pd.DataFrame | Mapping[str, Vector]) -> Columns:
    return {name: np.asarray(values) for name, values in frame.items()}


def in_memory(data: Data, nuisances: pd.DataFrame | Mapping[str, Vector] | None = None) -> Slices:
    return Slices(data, Fitted({} if nuisances is None else columns_of(nuisances)))


def evaluate(score: Score, data: Data, nuisances: pd.DataFrame | Mapping[str, Vector]) -> Vector:
    """A score's value in every row of a table in memory."""
    return in_memory(data, nuisances).values(score)
