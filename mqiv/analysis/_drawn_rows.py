"""The nuisances row by row, for the quantiles and histograms that no sum can give."""

from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mqiv._method.blocks import Block, Blocks, Extent, Slices
from mqiv._method.jobs import Job, in_one_pass
from mqiv._method.scores import NUISANCES, Vector

T = TypeVar("T")

RANGED = ("g", "pi", "p0", "p1")

# Partitions are the same object from call to call, so they are predicted once. Slices in memory are made afresh.
_DRAWN: "WeakKeyDictionary[Blocks, DrawnRows]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class DrawnRows:
    """The rows of positive weight: all of them in memory, and one in `Blocks.thinning` of each partition."""

    parts: tuple[pd.DataFrame, ...]  # a, z, g, the nuisances and any weights
    extents: dict[str, Extent]  # of those that are `RANGED`, over all such rows

    def __add__(self, other: "DrawnRows") -> "DrawnRows":
        extents = {name: extent + other.extents[name] for name, extent in self.extents.items()}
        return DrawnRows(self.parts + other.parts, extents)

    def __getitem__(self, name: str) -> Vector:
        return np.concatenate([part[name].to_numpy() for part in self.parts])

    @property
    def nuisances(self) -> list[str]:
        return [name for name in NUISANCES if name in self.parts[0]]

    @property
    def weights(self) -> Vector | None:
        return self["weights"] if "weights" in self.parts[0] else None


def _draw(thinning: int, block: Block) -> DrawnRows:
    data, nuisances, counted = block.data, block.fitted.nuisances, np.flatnonzero(block.weights > 0)
    columns = {"a": data.a, "z": data.z, "g": block.rows.g}
    columns |= {name: nuisances[name] for name in NUISANCES if name in nuisances}
    if data.weights is not None:
        columns["weights"] = data.weights
    part = pd.DataFrame({name: values[counted[::thinning]] for name, values in columns.items()}, copy=False)
    return DrawnRows((part,), {name: Extent.of(columns[name][counted]) for name in RANGED})


def drawn_rows(blocks: Blocks) -> DrawnRows:
    if blocks not in _DRAWN:
        _DRAWN[blocks] = blocks.reduce(partial(_draw, blocks.thinning))
    return _DRAWN[blocks]


def drawing_rows(blocks: Blocks, job: Job[T]) -> T:
    """The result of a job that predicts every row. On partitions the rows are drawn on the way, which saves a pass."""
    if isinstance(blocks, Slices) or blocks in _DRAWN:
        return job.run(blocks)
    found, _DRAWN[blocks] = in_one_pass(blocks, [job, Job.of_rows(partial(_draw, blocks.thinning))])
    return cast(T, found)
