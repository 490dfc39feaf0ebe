"""The rows of a Dask frame for which some conditions hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._inputs.columns import is_number
from mqiv._inputs.doubts import quietly
from mqiv._inputs.expressions import Vector
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Node
from mqiv._inputs.values import standard
from mqiv._partitioned.formulas import Columns, Formulas
from mqiv._partitioned.passes import Partitions
from mqiv._partitioned.tally import Tally


@dataclass(frozen=True, eq=False)
class Chosen:
    """What the conditions made of the rows."""

    n_inside: int
    n_undecided: int
    first_undecided: Any  # the row's label
    tallies: dict[str, Tally]  # of the columns that they name, in the rows inside


@dataclass(frozen=True, eq=False)
class Subset:
    """Conditions, with what a worker needs to apply them."""

    formulas: Formulas
    condition: Node

    @classmethod
    def of(cls, frame: Any, conditions: Sequence[Node], client: Any) -> tuple["Subset", Chosen]:
        """Takes two passes over the columns that the conditions name, and gives their warnings."""
        formulas = Formulas({node.text: node for node in conditions}, Source.of(frame._meta).value_labels)
        subset = cls(formulas, Node("and", "", tuple(conditions)))
        partitions = Partitions(frame, formulas.inputs, client)
        numbers = [name for name in formulas.inputs if is_number(frame._meta[name])]
        subset = replace(subset, formulas=formulas.with_witnesses(partitions, subset._inputs, numbers))
        if witnesses := subset.formulas.witnesses:
            subset.formulas.scope(witnesses).truth(subset.condition)
        return subset, partitions.reduce(subset._count, subset._added)

    def rows_of(self, frame: Any) -> Any:
        return frame.map_partitions(partial(_inside, self), meta=frame._meta, enforce_metadata=False)

    def _inputs(self, partition: pd.DataFrame) -> Columns:
        return {name: standard(partition[name]) for name in self.formulas.inputs}

    def holds(self, partition: pd.DataFrame) -> Vector:
        with quietly():
            return self.formulas.scope(self._inputs(partition)).truth(self.condition)[: len(partition)]

    def _tally(self, column: pd.Series, counts: Any = None) -> Tally:
        if is_number(column):
            return Tally.of_ends(column, self.formulas.labels.get(str(column.name), {}), counts)
        return Tally.of_type(column, with_range=False)

    def _count(self, partition: pd.DataFrame, number: int) -> Chosen:
        holds = self.holds(partition)
        undecided = partition.index[np.isnan(holds)]
        tallies = {name: self._tally(column[holds == 1]) for name, column in self._inputs(partition).items()}
        return Chosen(int((holds == 1).sum()), len(undecided), next(iter(undecided), None), tallies)

    def _added(self, parts: list[Chosen]) -> Chosen:
        stacks = {name: Tally.stacked([part.tallies[name] for part in parts]) for name in self.formulas.inputs}
        return Chosen(
            n_inside=sum(part.n_inside for part in parts),
            n_undecided=sum(part.n_undecided for part in parts),
            first_undecided=next((part.first_undecided for part in parts if part.n_undecided), None),
            tallies={name: self._tally(stack.values, stack.counts) for name, stack in stacks.items()},
        )


def _inside(subset: Subset, partition: pd.DataFrame) -> pd.DataFrame:
    return partition[subset.holds(partition) == 1]
