"""What is known of a sample before anything is fitted: its roles, counts and ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._inputs.source import Source
from mqiv._method.blocks import Block, Blocks, Extent, Pieces, in_memory
from mqiv._method.fixed_effects import cells_by_level, clustered_levels, level_codes
from mqiv._method.many_values.arms import Arms, as_two_arms, counts_by_arm
from mqiv._method.variance import N_CELLS

Counts = NDArray[np.intp]


@dataclass(frozen=True)
class Variable:
    """The values of an outcome or a placebo, in the rows that have a positive weight and in which it is seen."""

    extent: Extent
    treated_extent: Extent
    n_ones: Counts  # by A and Z
    n_other_values: int  # than 0 and 1

    @classmethod
    def of(cls, values: NDArray[np.float64], cells: NDArray[np.int8]) -> "Variable":
        counted = (cells < N_CELLS) & ~np.isnan(values)
        values, cells = values[counted], cells[counted]
        n_ones = np.bincount(cells[values == 1], minlength=N_CELLS).reshape(2, 2)
        n_other_values = int(np.count_nonzero(values) - n_ones.sum())
        return cls(Extent.of(values), Extent.of(values[cells >= 2]), n_ones, n_other_values)

    def __add__(self, other: "Variable") -> "Variable":
        return Variable(
            *(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def is_binary(self) -> bool:
        return not self.n_other_values


@dataclass(frozen=True)
class ClusterCounts:
    """How many clusters have rows that count, and how many hold each arm of the instrument and its treated rows."""

    total: int
    in_arm: tuple[int, ...] = ()
    treated_in_arm: tuple[int, ...] = ()


def levels_table(rows: Sequence[tuple[str, Any, int, str]] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=["variable", "level", "n_rows", "lacks"]).set_index(["variable", "level"])


@dataclass(frozen=True, eq=False)
class Facts:
    """The record of a sample that checks, tables and the report read, wherever its rows are."""

    roles: dict[str, str | None]  # as `Data.roles`
    source: Source
    covariates: tuple[Any, ...]  # the names, with those of the fixed effects
    n_rows: int
    n_dropped: int
    cell_counts: Counts  # the rows with a positive weight, by A and Z
    outcome: Variable | None  # None in a partitioned result of version 0.2.0
    placebos: dict[str, Variable] = field(default_factory=dict)
    clusters: dict[str, ClusterCounts] = field(default_factory=dict)  # by "cluster" and "second_cluster"
    fixed_effects: dict[Any, int] = field(default_factory=dict)  # each one's number of levels
    uninformative_levels: pd.DataFrame = field(default_factory=levels_table)  # as `Result.uninformative_levels`
    clustered_levels: tuple[str, ...] = ()  # fixed effects by which errors are clustered, though no one asked for it
    n_set_aside: int = 0  # rows in levels with one arm, which `cell_counts` leaves out
    n_partitions: int | None = None  # None in memory
    n_sampled: int | None = None  # on partitions, the rows that the learners saw
    instruments: tuple[Arms, ...] = ()  # unless there is one, and it is binary; Z is then 0 in every cell

    @property
    def n_read(self) -> int:
        """The rows before the subset was taken and any were dropped."""
        return self.n_rows + self.n_dropped + self.source.n_outside_subset + self.source.n_undecided

    def n_clusters(self, role: str = "cluster") -> int | None:
        return self.clusters[role].total if role in self.clusters else None

    @classmethod
    def in_memory(cls, data: Data) -> "Facts":
        return replace(cls.of(in_memory(data), data), clustered_levels=clustered_levels(data))

    @classmethod
    def of(cls, blocks: Blocks, like: Data) -> "Facts":
        """The counts of all `blocks`, with the roles and the source of `like`. Nothing is predicted."""
        roles = [role for role in ("cluster", "second_cluster") if like.roles.get(role) is not None]
        fixed_effects = like.fixed_effects
        sums, by_way = blocks.reduce_by_cluster(lambda block: _count(block, fixed_effects), _count_clusters)
        clusters = {
            role: ClusterCounts(total) if like.instruments else ClusterCounts(total, tuple(arms[:2]), tuple(arms[2:]))
            for role, (total, *arms) in zip(roles, by_way, strict=False)
        }
        if like.instruments:
            sums["levels"] = {name: as_two_arms(counts) for name, counts in sums["levels"].items()}
        # The rows by cell, and then those that were set aside.
        levels = {name: counts.join(sums["set aside"][name]) for name, counts in sums["levels"].items()}
        return cls(
            roles=like.roles,
            source=like.source,
            covariates=tuple(like.covariates),
            n_rows=sums["n_rows"],
            n_dropped=like.n_dropped,
            n_set_aside=sums["n_set_aside"],
            cell_counts=sums["cell_counts"],
            outcome=sums["outcome"],
            placebos=sums["placebos"],
            clusters=clusters,
            fixed_effects={name: int(counts.any(axis=1).sum()) for name, counts in levels.items()},
            uninformative_levels=_uninformative(levels),
            instruments=Arms.of(like, sums["arms"]),
        )


def _count(block: Block, fixed_effects: tuple[Any, ...]) -> tuple[dict[str, Any], list[Pieces]]:
    data, cells = block.data, block.data.cells
    levels, lost_by_level = {}, {}
    set_aside = np.zeros(len(data), dtype=bool) if data.set_aside is None else data.set_aside > 0
    for name in fixed_effects:
        codes, labels = level_codes(data, name)
        if data.instruments:
            levels[name] = counts_by_arm(data, labels.to_numpy()[codes])
        else:
            levels[name] = pd.DataFrame(cells_by_level(data, codes).reshape(-1, N_CELLS), labels)
        lost = np.bincount(codes[set_aside], minlength=len(labels))
        lost_by_level[name] = pd.DataFrame({"n_rows": lost}, labels)
    placebos = {} if data.placebos is None else dict(data.placebos.items())
    sums = {
        "n_rows": len(data),
        "n_set_aside": int(set_aside.sum()),
        "cell_counts": data.cell_counts,
        "outcome": Variable.of(data.seen, cells),
        "placebos": {name: Variable.of(column.to_numpy(), cells) for name, column in placebos.items()},
        "levels": levels,
        "set aside": lost_by_level,
        "arms": Arms.count(data),
    }
    ways = [labels for labels in (data.clusters, data.second_clusters) if labels is not None]
    one_group = np.zeros(len(data), dtype=np.intp)
    return sums, [Pieces.of(labels, one_group, [cells == each for each in range(N_CELLS)]) for labels in ways]


def _count_clusters(_: Any, ways: list[Pieces]) -> list[list[int]]:
    found = []
    for pieces in ways:
        untreated, treated = (pieces.sums > 0).reshape(2, 2, -1)
        in_arm = untreated | treated
        found.append([int(in_arm.any(axis=0).sum()), *in_arm.sum(axis=1).tolist(), *treated.sum(axis=1).tolist()])
    return found


def _uninformative(levels: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """`lacks` is "instrument" where only one arm occurs, and "treated" where one arm has no treated row."""
    found: list[tuple[str, Any, int, str]] = []
    for name, table in levels.items():
        counts, set_aside = table.to_numpy()[:, :N_CELLS].reshape(-1, 2, 2), table.to_numpy()[:, N_CELLS]
        rows, both_arms = counts.sum(axis=(1, 2)) + set_aside, counts.sum(axis=1).all(axis=1)
        for place in np.flatnonzero((rows > 0) & ~counts[:, 1].all(axis=1)):
            lacks = "treated" if both_arms[place] else "instrument"
            found.append((str(name), table.index[place], int(rows[place]), lacks))
    return levels_table(found)
