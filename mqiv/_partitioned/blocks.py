"""The partitions of a Dask frame as blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from operator import getitem
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.blocks import Block, Fitted, Pieces, added, dealt, whole_clusters
from mqiv._partitioned.keys import Keys, label_keys
from mqiv._partitioned.passes import Partitions, reduced, task
from mqiv._partitioned.reader import Reader
from mqiv._partitioned.table import PartitionedTable

T = TypeVar("T")
U = TypeVar("U")

# A cluster may span partitions, so its pieces are sent to one task. Each takes about this many.
PIECES_IN_A_TASK = 500_000
# Quantiles are those of about this many rows.
_QUANTILE_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a worker needs to turn a partition into a block."""

    reader: Reader
    fixed_effects: tuple[Any, ...]
    ways: tuple[int, ...]  # which of the clusterings are nested in no other
    fitted: Callable[[Data, Keys], Fitted] = lambda data, keys: Fitted({})
    one_armed: dict[Any, Keys] = field(default_factory=dict)  # by fixed effect, the levels that are set aside

    def read(self, partition: pd.DataFrame, number: int) -> tuple[Data, Keys]:
        data, keys = self.reader.read(partition, number)
        groupings = tuple((data.groupings or ())[way] for way in self.ways)
        for name, levels in self.one_armed.items():
            data = data.setting_aside(np.isin(label_keys(data.covariates[name]), levels))
        return replace(data, fixed_effects=self.fixed_effects, groupings=groupings), keys

    def counted(self, work: Callable[[Block], T], partition: pd.DataFrame, number: int) -> tuple[int, T]:
        data, keys = self.read(partition, number)
        return len(data), work(Block(data, partial(self.fitted, data, keys)))


@dataclass(frozen=True, eq=False)
class PartitionBlocks:
    """Each pass reads the partitions again, so they last as long as the frame and the cluster do."""

    table: PartitionedTable
    reading: Reading

    @property
    def partitions(self) -> Partitions:
        return self.table.partitions

    @property
    def thinning(self) -> int:
        return ceil(self.table.n_rows / _QUANTILE_ROWS)

    def with_fitted(self, fitted: Callable[[Data, Keys], Fitted]) -> "PartitionBlocks":
        return replace(self, reading=replace(self.reading, fitted=fitted))

    def reduce(self, work: Callable[[Block], T], combine: Callable[[list[T]], T] = added) -> T:
        n_rows, found = self.partitions.reduce(partial(self.reading.counted, work), partial(_combined, combine))
        self._refuse_changed(n_rows)
        return found

    def reduce_by_cluster(
        self,
        work: Callable[[Block], tuple[T, list[Pieces]]],
        finish: Callable[[T, list[Pieces]], U],
        by_row: bool = False,
    ) -> tuple[T, U]:
        n_pieces = self.table.n_rows if by_row else self.table.n_cluster_pieces
        n_buckets = max(1, ceil(n_pieces / PIECES_IN_A_TASK))
        each = self.partitions.each(partial(_dealt, partial(self.reading.counted, work), n_buckets))
        sums = reduced([task(getitem, one, 0) for one in each], added)
        buckets = [
            task(partial(_finished, finish, by_row), sums, [task(getitem, one, 1 + number) for one in each])
            for number in range(n_buckets)
        ]
        (n_rows, total), by_cluster = self.partitions.compute(task(tuple, [sums, reduced(buckets, added)]))
        self._refuse_changed(n_rows)
        return total, by_cluster

    def _refuse_changed(self, n_rows: int) -> None:
        if n_rows != (expected := self.table.cell_counts.sum()):
            raise DataError(
                f"The frame had {expected:,} rows that count, and now has {n_rows:,}. It is read several times, so it "
                "must not change: write it to Parquet first, or persist it."
            )


def _combined(combine: Callable[[list[T]], T], parts: list[tuple[int, T]]) -> tuple[int, T]:
    return sum(n_rows for n_rows, _ in parts), combine([found for _, found in parts])


def _dealt(work: Callable[..., Any], n_buckets: int, partition: pd.DataFrame, number: int) -> tuple[Any, ...]:
    """A partition's rows and sums, and then its pieces of clusters, bucket by bucket."""
    n_rows, (sums, ways) = work(partition, number)
    return (n_rows, sums), *dealt(ways, n_buckets)


def _finished(
    finish: Callable[[T, list[Pieces]], U], by_row: bool, sums: tuple[int, T], parts: list[list[Pieces]]
) -> U:
    return finish(sums[1], whole_clusters(parts, by_row))
