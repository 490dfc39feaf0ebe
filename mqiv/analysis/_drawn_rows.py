"""The nuisances row by row, for the quantiles and histograms that no sum can give."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._method.blocks import Block, Blocks, Extent, Slices
from mqiv._method.jobs import Job, in_one_pass
from mqiv._method.scores import NUISANCES, Vector

T = TypeVar("T")

# Those of an instrument with many values follow a binary one's. A result has one kind or the other.
_PREDICTIONS = (*NUISANCES, "rho", "p", "treated_mean")
_CHANCES = ("pi", "p0", "p1", "rho", "p")

# Partitions are the same object from call to call, so they are predicted once. Slices in memory are made afresh.
_DRAWN: "WeakKeyDictionary[Blocks, DrawnRows]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class DrawnRows:
    """The rows of positive weight: all of them in memory, and one in `Blocks.thinning` of each partition."""

    parts: tuple[pd.DataFrame, ...]  # the `predictions_of` each block, and any weights
    extents: dict[str, Extent]  # of g and the chances, over all such rows

    def __add__(self, other: "DrawnRows") -> "DrawnRows":
        extents = {name: extent + other.extents[name] for name, extent in self.extents.items()}
        return DrawnRows(self.parts + other.parts, extents)

    def __getitem__(self, name: str) -> Vector:
        return np.concatenate([part[name].to_numpy() for part in self.parts])

    @property
    def nuisances(self) -> list[str]:
        return [name for name in _PREDICTIONS if name in self.parts[0]]

    @property
    def weights(self) -> Vector | None:
        return self["weights"] if "weights" in self.parts[0] else None


def predictions_of(block: Block) -> dict[str, NDArray[Any]]:
    """A, Z, g and the predictions that the scores use."""
    data, nuisances = block.data, block.fitted.nuisances
    columns: dict[str, NDArray[Any]] = {"a": data.a, "z": data.z, "g": block.rows.g}
    if not data.instruments:
        return columns | {name: nuisances[name] for name in NUISANCES if name in nuisances}
    columns |= {"rho": block.rows.rho, "p": block.rows.p}
    if "usable_net" in nuisances:  # the rows in which the direct effect is compared
        columns |= {"treated_mean": block.rows.treated_mean, "is_compared": nuisances["usable_net"] > 0}
    return columns


def _draw(thinning: int, block: Block) -> DrawnRows:
    data, columns, counted = block.data, predictions_of(block), np.flatnonzero(block.weights > 0)
    ranged = [name for name in ("g", *_CHANCES) if name in columns]
    if data.weights is not None:
        columns["weights"] = data.weights
    part = pd.DataFrame({name: values[counted[::thinning]] for name, values in columns.items()}, copy=False)
    return DrawnRows((part,), {name: Extent.of(columns[name][counted]) for name in ranged})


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
