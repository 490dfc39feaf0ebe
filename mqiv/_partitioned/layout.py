"""Which columns of a partition play each role, and the values of those that are expressions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.columns import is_number
from mqiv._inputs.data import Given, check_roles
from mqiv._inputs.labels import without_blanks
from mqiv._inputs.roles import RoleColumns, Roles, index_levels, names_a_blank
from mqiv._inputs.selection import LISTS, select
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Names
from mqiv._inputs.values import standard
from mqiv._partitioned.formulas import Columns, Formulas
from mqiv._partitioned.passes import Partitions

_ROLES = ("outcome", "treatment", "instrument", "weights", "cluster", *LISTS)
# Under this key of a frame's `attrs`, the command line gives the expressions that it has already read, by their text.
EXPRESSIONS = "mqiv_expressions"


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles by name."""

    names: Given  # columns with no rows
    columns: list[Any]  # those of the frame that are read
    levels: list[str]  # those of its index that are
    numbers: list[Any]  # the columns that the frame declares to be numbers
    formulas: Formulas
    missing: str
    source: Source
    blank_is_missing: frozenset[Any]  # the columns in which an empty text is
    long_integers: frozenset[Any] = frozenset()  # the covariates that hold some, and so may be codes

    @classmethod
    def of(cls, frame: Any, roles: Roles) -> "Layout":
        """Reads no rows."""
        check_roles(roles)
        empty = frame._meta
        levels = index_levels(empty)
        given = {role: _items(getattr(roles, role), role) for role in _ROLES}
        parsed = empty.attrs.get(EXPRESSIONS, {})
        selection = select(given, Names([*empty.columns, *levels, *parsed]), [*levels, *roles.other_outcomes])
        expressions = parsed | selection.expressions
        listed: dict[str, Any] = {role: selection.items[role] or None for role in ("cluster", *LISTS)}
        listed |= {role: items[0] for role, items in given.items() if role not in listed and len(items) == 1}
        found = RoleColumns(pd.DataFrame(columns=[*empty.columns, *levels, *expressions]))
        names = Given.of(found, replace(roles, **listed))

        source = Source.of(empty)
        formulas = Formulas(expressions, source.value_labels)
        for name in formulas.inputs:
            found.look_up(name, "column")  # which refuses a repeated name
        used = [*(column.name for column in (*names.needed, *names.adjusted)), *formulas.inputs]
        stored = [name for name in dict.fromkeys(used) if name not in formulas.nodes]
        columns = [name for name in stored if name not in levels]
        # Dask may cut other columns into other partitions, so outcomes that are to be read together all take the same.
        for other in roles.other_outcomes:
            nodes = select({"outcome": [other]}, Names([*empty.columns, *parsed])).expressions.values()
            columns += [other, *(name for node in nodes for name in node.columns)]
        if roles.other_outcomes:
            columns = [name for name in dict.fromkeys(empty.columns) if name in columns]
        # Until the census says otherwise.
        blank_is_missing = [] if roles.missing == "raise" else stored
        return cls(
            names=names,
            columns=columns,
            levels=[name for name in stored if name in levels],
            numbers=[name for name in columns if is_number(empty[name])],
            formulas=formulas,
            missing=roles.missing,
            source=source,
            blank_is_missing=frozenset(blank_is_missing) - names_a_blank(formulas.nodes.values()),
        )

    def as_stored(self, partition: pd.DataFrame) -> Columns:
        if partition.attrs:
            partition = partition.copy(deep=False)
            partition.attrs = {}  # pandas would copy them all for every column that is asked for
        columns = {name: partition[name] for name in self.columns}
        columns |= {name: partition.index.get_level_values(name).to_series(partition.index) for name in self.levels}
        return {name: standard(column) for name, column in columns.items()}

    def without_blanks(self, stored: Columns) -> Columns:
        return {name: without_blanks(each) if name in self.blank_is_missing else each for name, each in stored.items()}

    def inputs(self, partition: pd.DataFrame) -> Columns:
        """The columns as expressions see them."""
        return self.without_blanks(self.as_stored(partition))

    def given(self, inputs: Columns) -> tuple[Given, Columns]:
        """The column of each role, and the values of the expressions."""
        computed = self.formulas.values(inputs)
        columns = inputs | {text: column.rename(text) for text, column in computed.items()}
        return self.names.each(lambda column: columns[column.name]), computed

    def with_witnesses(self, partitions: Partitions) -> "Layout":
        return replace(self, formulas=self.formulas.with_witnesses(partitions, self.inputs, self.numbers))


def _items(given: Any, role: str) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)  # a set's own order changes from run to run
    items = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(each, str | int | np.integer) for each in items):
        raise DataError(f"With a Dask frame, give {role} by name. Add the values to the frame with .assign().")
    return items
