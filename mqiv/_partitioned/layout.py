"""Which columns of a partition play each role, and the values of those that are expressions."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import named_values, typed_number
from mqiv._inputs.columns import MAX_LEVELS, is_number
from mqiv._inputs.data import Given, check_roles
from mqiv._inputs.dates import in_days, is_time
from mqiv._inputs.expressions import Scope
from mqiv._inputs.roles import RoleColumns, Roles
from mqiv._inputs.selection import LISTS, select
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Names, Node
from mqiv._inputs.values import standard
from mqiv._partitioned.passes import Partitions
from mqiv._partitioned.tally import Tally, is_quantity, joined

Columns = dict[Any, pd.Series]
_ROLES = ("outcome", "treatment", "instrument", "weights", "cluster", *LISTS)
# Enough of a quantity's values to tell that it is not 0/1, and to show some in a message.
_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles by name.

    What an expression means can depend on a whole column: `town == Bath` is refused if no row has that value, and takes
    "bath" only if none has "Bath". So each partition's expressions are computed together with the same `witnesses`, a
    few rows from all partitions that settle such questions as all rows would.
    """

    names: Given  # columns with no rows
    columns: list[Any]  # those of the frame that are read
    expressions: dict[str, Node]
    missing: str
    source: Source
    witnesses: Columns = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Any, roles: Roles) -> "Layout":
        """Reads no rows."""
        check_roles(roles)
        known = list(frame.columns)
        given = {role: _items(getattr(roles, role), role) for role in _ROLES}
        selection = select(given, Names(known))
        listed: dict[str, Any] = {role: selection.items[role] or None for role in ("cluster", *LISTS)}
        found = RoleColumns(pd.DataFrame(columns=[*known, *selection.expressions]))
        names = Given.of(found, replace(roles, **listed))
        used = [column.name for column in (*names.needed, *names.adjusted)]
        inputs = [name for node in selection.expressions.values() for name in node.columns]
        columns = [name for name in dict.fromkeys([*used, *inputs]) if name not in selection.expressions]
        for name in inputs:
            found.look_up(name, "column")  # which refuses a repeated name
        return cls(names, columns, selection.expressions, roles.missing, Source.of(frame._meta))

    @property
    def inputs(self) -> list[str]:
        """The columns that expressions name."""
        return list(dict.fromkeys(name for node in self.expressions.values() for name in node.columns))

    def stored(self, partition: pd.DataFrame) -> Columns:
        if partition.attrs:
            partition = partition.copy(deep=False)
            partition.attrs = {}  # pandas would copy them all for every column that is asked for
        return {name: standard(partition[name]) for name in self.columns}

    def read(self, partition: pd.DataFrame) -> Columns:
        """The stored columns, and the expressions by their text."""
        columns = self.stored(partition)
        return columns | dict(zip(self.expressions, self._computed(columns, [*self.expressions.values()]), strict=True))

    def given(self, columns: Columns) -> Given:
        return self.names.each(lambda column: columns[column.name])

    def scope(self, columns: Columns, counts: NDArray[np.intp] | None = None) -> Scope:
        """These rows, and after them the witnesses."""
        inputs = {name: columns[name] for name in self.inputs}
        if self.witnesses:
            inputs = {name: joined([column, self.witnesses[name]]) for name, column in inputs.items()}
        index = inputs[self.inputs[0]].index
        if counts is not None:
            counts = np.pad(counts, (0, len(index) - len(counts)))
        inputs = {name: column.set_axis(index) for name, column in inputs.items()}
        return Scope(inputs, index, self.source.value_labels, counts=counts)

    def _computed(self, columns: Columns, nodes: list[Node]) -> list[pd.Series]:
        if not nodes:
            return []
        scope, index = self.scope(columns), columns[self.inputs[0]].index
        if not len(scope.index):
            return [pd.Series(index=index, dtype=float, name=node.text) for node in nodes]
        # The user is told once, after the census, and not by every partition in every pass.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return [scope.column(node, "drop").iloc[: len(index)].set_axis(index) for node in nodes]

    def with_witnesses(self, partitions: Partitions) -> "Layout":
        """Takes a pass if there are expressions, and another for each depth at which they compare a computed value."""
        layout = self
        comparisons = [node for tree in self.expressions.values() for node in _comparisons(tree)]
        for depth in sorted({0, *(_depth(node.parts[0]) for node in comparisons)}) if self.expressions else ():
            asked = [node for node in comparisons if _depth(node.parts[0]) <= depth]
            found = partitions.reduce(partial(layout._witnesses_in, asked), partial(layout._fewer, asked))
            layout = replace(layout, witnesses=found)
        return layout

    def _witnesses_in(self, comparisons: list[Node], partition: pd.DataFrame, number: int) -> Columns:
        return self._telling_rows(comparisons, self.stored(partition))

    def _fewer(self, comparisons: list[Node], parts: list[Columns]) -> Columns:
        return self._telling_rows(comparisons, {name: joined([part[name] for part in parts]) for name in self.inputs})

    def _telling_rows(self, comparisons: list[Node], columns: Columns) -> Columns:
        places = [_telling(columns[name], []) for name in self.inputs]
        for node in comparisons:
            subject = node.parts[0]
            values = columns[subject.text] if subject.operation == "column" else self._computed(columns, [subject])[0]
            places.append(_telling(values, [value.text for value in node.values]))
        rows = np.unique(np.concatenate(places))
        return {name: columns[name].iloc[rows] for name in self.inputs}


def _items(given: Any, role: str) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)  # a set's own order changes from run to run
    items = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(each, str | int | np.integer) for each in items):
        raise DataError(f"With a Dask frame, give {role} by name. Add the values to the frame with .assign().")
    return items


def _comparisons(node: Node) -> Iterator[Node]:
    if node.values:
        yield node
    for part in node.parts:
        yield from _comparisons(part)


def _depth(node: Node) -> int:
    """How many passes must go before this can be computed: one for its columns, and those of its comparisons."""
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
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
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


def too_many_labels(name: Any) -> DataError:
    return DataError(
        f"The column {name!r} looks like an ID: it has more than {MAX_LEVELS:,} levels, which is the limit on "
        "partitioned data. Leave it out, group its levels, or convert it if it holds numbers or dates as text."
    )
