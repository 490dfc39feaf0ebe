"""A pass over the partitions, as a Dask graph."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any
from uuid import uuid4

import pandas as pd

from superlearner import compute_on, require

_FAN_IN = 8


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    return require("dask", "dask").delayed(function, pure=False)(*arguments)


def reduced(tasks: Sequence[Any], combine: Callable[[list[Any]], Any]) -> Any:
    """Combined a few at a time and in a fixed order, so that no worker holds them all and every run adds alike."""
    while len(tasks) > 1:
        tasks = [task(combine, list(tasks[start : start + _FAN_IN])) for start in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


def _call(work: bytes, partition: pd.DataFrame, number: int) -> Any:
    # Each task has its own copy, since not every model bears being used by several threads.
    return pickle.loads(work)(partition, number)


class Partitions:
    """Some columns of a Dask frame, and the cluster that reads them."""

    def __init__(self, frame: Any, columns: Sequence[Any], client: Any) -> None:
        # Chosen once: for other columns Dask may cut the files into other partitions, and so into other folds.
        self._parts, self.client = frame[list(columns)].to_delayed(), client
        self._n_given = len(self._parts)

    def __len__(self) -> int:
        """Those of the frame, also once they are gathered."""
        return self._n_given

    def gathered(self, groups: list[list[int]], join: Callable[[list[pd.DataFrame]], pd.DataFrame]) -> "Partitions":
        """With the partitions of each group joined into one."""
        fewer = copy(self)
        fewer._parts = [
            task(join, [self._parts[number] for number in group]) if len(group) > 1 else self._parts[group[0]]
            for group in groups
        ]
        return fewer

    def each(self, work: Callable[[pd.DataFrame, int], Any]) -> list[Any]:
        """The tasks that call `work` with each partition and its number."""
        # Held by the graph: unlike scattered data, it outlives the worker that has it.
        packed = require("cloudpickle", "dask").dumps(work)
        held = require("dask", "dask").delayed(packed, name=f"work-{uuid4().hex}")
        return [task(_call, held, part, number) for number, part in enumerate(self._parts)]

    def compute(self, graph: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return compute_on(self.client, graph)

    def reduce(self, work: Callable[[pd.DataFrame, int], Any], combine: Callable[[list[Any]], Any]) -> Any:
        return self.compute(reduced(self.each(work), combine))
