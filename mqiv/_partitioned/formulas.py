"""Expressions and conditions, computed a partition at a time with the meaning that they have on all rows."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.codes import Labels, named_values, typed_number
from mqiv._inputs.columns import MAX_LEVELS, is_number
from mqiv._inputs.dates import in_days, is_time
from mqiv._inputs.doubts import quietly
from mqiv._inputs.expressions import Scope
from mqiv._inputs.syntax import Node
from mqiv._partitioned.passes import Partitions
from mqiv._partitioned.tally import Tally, is_quantity, joined, too_many_labels

Columns = dict[Any, pd.Series]
ColumnsOf = Callable[[pd.DataFrame], Columns]
# Enough of a quantity's values to tell that it is not 0/1, and to show some in a message.
_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class Formulas:
    """The trees of some expressions, by their text.

    What one means can depend on a whole column: `town == Bath` is refused if no row has that value, and takes "bath"
    only if none has "Bath". So each partition is computed together with the same `witnesses`, a few rows from all
    partitions that settle such questions as all rows would.
    """

    nodes: dict[str, Node]
    labels: Mapping[str, Labels]
    witnesses: Columns = field(default_factory=dict)

    @property
    def inputs(self) -> list[str]:
        """The columns that the expressions name."""
        return list(dict.fromkeys(name for node in self.nodes.values() for name in node.columns))

    def scope(self, columns: Columns, counts: NDArray[np.intp] | None = None) -> Scope:
        """These rows, and after them the witnesses."""
        inputs = {name: columns[name] for name in self.inputs}
        if self.witnesses:
            inputs = {name: joined([column, self.witnesses[name]]) for name, column in inputs.items()}
        index = inputs[self.inputs[0]].index
        if counts is not None:
            counts = np.pad(counts, (0, len(index) - len(counts)))
        inputs = {name: column.set_axis(index) for name, column in inputs.items()}
        return Scope(inputs, index, self.labels, counts=counts)

    def values(self, columns: Columns) -> Columns:
        """Each expression in the rows of a partition."""
        return {text: self._value(columns, node) for text, node in self.nodes.items()}

    def _value(self, columns: Columns, node: Node) -> pd.Series:
        scope, index = self.scope(columns), columns[self.inputs[0]].index
        if not len(scope.index):
            return pd.Series(index=index, dtype=float, name=node.text)
        with quietly():
            return scope.column(node, "drop").iloc[: len(index)].set_axis(index)

    def with_witnesses(self, partitions: Partitions, read: ColumnsOf, numbers: Collection[Any]) -> Self:
        """Arithmetic on the columns that are `numbers` needs none.

        Anything else takes a pass for each depth at which values are compared, which is seldom more than one.
        """
        trees = [part for node in self.nodes.values() for part in node.computed]
        labelled = list(dict.fromkeys(name for tree in trees for name in tree.columns if name not in numbers))
        comparisons = [node for tree in trees for node in _comparisons(tree)]
        depths = {_depth(node.parts[0]) for node in comparisons}
        if labelled:
            depths.add(0)
        formulas = self
        for depth in sorted(depths):
            asked = [node for node in comparisons if _depth(node.parts[0]) <= depth]
            choose = partial(formulas._telling_rows, labelled, asked)
            found = partitions.reduce(partial(_in_partition, read, choose), choose)
            formulas = replace(formulas, witnesses=found)
        if formulas.witnesses:
            # So that a refusal reads the same in every run, and not as the first partition to fail would word it.
            formulas.values(formulas.witnesses)
        return formulas

    def _telling_rows(self, labelled: list[str], comparisons: list[Node], parts: list[Columns]) -> Columns:
        columns = {name: joined([part[name] for part in parts]) for name in self.inputs}
        places = [_telling(columns[name], []) for name in labelled]
        for node in comparisons:
            subject = node.parts[0]
            values = columns[subject.text] if subject.operation == "column" else self._value(columns, subject)
            places.append(_telling(values, [value.text for value in node.values]))
        rows = np.unique(np.concatenate(places))
        return {name: columns[name].iloc[rows] for name in self.inputs}

    def column_doubts(
        self, tallies: Mapping[str, Tally], but: Collection[str] = (), measured: Collection[str] = ()
    ) -> list[str]:
        """As `Scope.column_doubts`, from a tally of the ends of each input."""
        doubts = []
        for name in (name for name in self.inputs if name not in but):
            values, counts = tallies[name].values, tallies[name].counts
            scope = Scope({name: values}, values.index, self.labels, counts=counts)
            doubts += scope.column_doubts([*self.nodes.values()], set(self.inputs) - {name}, measured)
        return doubts


def _in_partition(
    read: ColumnsOf, choose: Callable[[list[Columns]], Columns], partition: pd.DataFrame, number: int
) -> Columns:
    return choose([read(partition)])


def _comparisons(node: Node) -> Iterator[Node]:
    if node.values:
        yield node
    for part in node.parts:
        yield from _comparisons(part)


def _depth(node: Node) -> int:
    """0 for a column. What is computed lies deeper than its columns, and than all that it compares."""
    if node.operation == "column":
        return 0
    return 1 + max((_depth(each.parts[0]) for each in _comparisons(node)), default=0)


def _telling(column: pd.Series, typed: list[str]) -> NDArray[np.intp]:
    """The places of a row for each label; or of a quantity's ends, its precision and the values that are `typed`."""
    distinct = Tally.of(column.reset_index(drop=True)).values.dropna()
    if not is_quantity(distinct):
        if len(distinct) > MAX_LEVELS:
            raise too_many_labels(column.name)
        return distinct.index.to_numpy()
    if len(distinct) <= _FEW_VALUES:
        return distinct.index.to_numpy()
    places = [*distinct.index[:_FEW_VALUES], distinct.idxmin(), distinct.idxmax()]
    with quietly(), np.errstate(all="ignore"):
        if is_number(distinct):
            # Whether the numbers were once of 32 bits.
            numbers = distinct.astype(float)
            places += [(numbers.astype(np.float32) != numbers).idxmax(), (numbers * 64 % 1 > 0).idxmax()]
        for text in typed:
            places += list(distinct.index[_near(text, distinct)])
    return np.array(places)


def _near(text: str, distinct: pd.Series) -> NDArray[np.bool_]:
    """The values that `text` could name, at either precision."""
    if (number := typed_number(text)) is None:
        return distinct.isin(named_values(text, distinct, {}) if is_time(distinct) else []).to_numpy()
    if is_time(distinct):
        return in_days(distinct) == number
    return (distinct == number).to_numpy(dtype=bool) | (distinct.astype(float) == float(np.float32(number))).to_numpy()
