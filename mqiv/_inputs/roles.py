"""Finding each role's column in a user's table or arrays."""

from collections.abc import Iterable, Iterator, KeysView, Mapping, Set
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.expressions import Scope
from mqiv._inputs.labels import Blanks, without_blanks
from mqiv._inputs.selection import LISTS, select
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Names, Node
from mqiv._inputs.values import standard

MAX_COVARIATES = 2_000
# One column may play any of these roles at once.
_COMPATIBLE = {"covariate", "fixed effect", "cluster"}
_SINGLE = ("outcome", "treatment", "instrument", "weights", "cluster", "event")
_MANY = (*LISTS, "instrument")


@dataclass(frozen=True, eq=False)
class Roles:
    """Which column, by name or as values, plays each role, and how to read them."""

    outcome: Any
    treatment: Any
    instrument: Any
    covariates: Any = None
    weights: Any = None
    cluster: Any = None
    treatment_level: Any = None
    instrument_level: Any = None
    missing: str = "raise"
    fixed_effects: Any = None
    placebos: Any = None
    event: Any = None
    missing_outcome: str | None = None
    weight_kind: str | None = None
    other_outcomes: tuple[Any, ...] = ()  # names or expressions, whose columns no wildcard or range may take
    instrument_kind: Any = None


@dataclass(frozen=True, eq=False)
class NamedValues:
    """A column that is given by its values, under a name that they do not carry."""

    name: Any
    values: Any


def is_dask_frame(table: Any) -> bool:
    return hasattr(type(table), "to_delayed") and hasattr(type(table), "columns")


def column_names(table: Any) -> list[Any]:
    """The columns of a pandas or Polars frame, an Arrow table or a dict of arrays."""
    if isinstance(table, Mapping):
        return list(table)
    if is_dask_frame(table):
        raise DataError("Only mqiv.estimate takes a Dask frame, as its data. Here, pass its .compute().")
    if hasattr(table, "collect") and not hasattr(table, "__len__"):
        raise DataError(f"A {type(table).__name__} holds no rows yet. Pass its .collect().")
    for attribute in ("column_names", "columns"):
        if hasattr(table, attribute):
            return list(getattr(table, attribute))
    raise DataError(
        f"Expected a pandas or Polars frame, an Arrow table or a dict of arrays, not {type(table).__name__}. "
        "To pass arrays, leave out `data` and give them as outcome=, treatment= and instrument=."
    )


def column_values(table: Any, given: Any, role: str) -> Any:
    """The column that `given` names, or `given` itself if it is not text."""
    return RoleColumns(table).look_up(given, role) if isinstance(given, str) else given


def index_levels(table: Any) -> list[str]:
    """The named levels of a pandas frame's index, as a panel has them. A column of the same name comes first."""
    names = list(table.index.names) if isinstance(table, pd.DataFrame) else []
    return [name for name in names if isinstance(name, str) and names.count(name) == 1 and name not in table.columns]


def names_a_blank(nodes: Iterable[Node]) -> set[str]:
    """The columns that are compared with "", where the user takes that for a value."""
    found = set()
    for node in nodes:
        if any(not value.text.strip() for value in node.values):
            found.update(node.parts[0].columns)
        found |= names_a_blank(node.parts)
    return found


def blank_doubts(blanks: Mapping[Any, Blanks], nodes: Iterable[Node], missing: str) -> list[str]:
    """About the texts in each column that may mean missing, but were taken as labels."""
    names = sorted(blanks.keys() - names_a_blank(nodes), key=str)
    return [doubt for name in names for doubt in blanks[name].doubts(name, missing)]


def _is_name(given: Any) -> bool:
    return isinstance(given, str | int | np.integer)


def _identity(values: Any) -> Any:
    """The same for two views of one array, as from asking a frame twice for a column's values."""
    return (values.ctypes.data, values.strides) if isinstance(values, np.ndarray) else id(values)


class RoleColumns:
    """Collects the columns of the roles, and sees that they describe the same rows."""

    def __init__(self, table: Any, missing: str = "raise") -> None:
        self.source = Source.of(table)
        if isinstance(table, pd.DataFrame) and table.attrs:
            table = table.copy(deep=False)
            table.attrs = {}  # pandas would copy them all for every column that is asked for
        self.table = table
        self.missing = missing
        self.levels = index_levels(table)
        self.known = [] if table is None else [*column_names(table), *self.levels]
        self.index: pd.Index | None = table.index if isinstance(table, pd.DataFrame) else None
        self.length: int | None = None if self.index is None else len(self.index)
        self.roles_of: dict[Any, list[str]] = {}
        self.expressions: dict[str, Node] = {}
        self.computed: dict[str, pd.Series] = {}
        self.inputs: dict[str, pd.Series] = {}  # the columns that expressions name
        self.blanks: dict[Any, Blanks] = {}

    def written_out(self, roles: Roles, reserved: Iterable[Any]) -> Roles:
        """The roles with formulas, wildcards and ranges as their names. Expressions are now known by text."""
        if self.table is None:
            return roles
        given = {role: self._items(getattr(roles, role), role in _MANY) for role in (*_SINGLE, *LISTS)}
        # A column that is given by its values may still be one of the table's.
        reserved = [*reserved, *self.levels, *(getattr(getattr(roles, role), "name", None) for role in _SINGLE)]
        selection = select(given, Names(self.known), [*reserved, *roles.other_outcomes])
        self.expressions = selection.expressions
        for name in (name for node in self.expressions.values() for name in node.columns):
            self.inputs[name] = self._series(self.look_up(name, "column"), f"column {name!r}", name)
        if self.expressions:
            index = pd.RangeIndex(self.length) if self.index is None else self.index
            scope = Scope({k: v.set_axis(index) for k, v in self.inputs.items()}, index, self.source.value_labels)
            self.computed = {text: scope.column(node, roles.missing).array for text, node in self.expressions.items()}
        changes: dict[str, Any] = {role: selection.items[role] for role in LISTS if given[role]}
        if (clusters := selection.items["cluster"]) and isinstance(roles.cluster, str):
            changes["cluster"] = clusters if len(clusters) > 1 else clusters[0]
        elif clusters:
            changes["cluster"] = clusters
        return replace(roles, **changes)

    def _items(self, given: Any, takes_many: bool) -> list[Any]:
        """The items of a role that is given by texts, and none for one that is given by its values."""
        if isinstance(given, str):
            return [given]
        if takes_many and isinstance(given, Iterator | KeysView):
            return list(given)
        if takes_many and isinstance(given, Set):
            return sorted(given, key=str)
        if not isinstance(given, list | tuple | pd.Index) or (len(given) > 2 and not takes_many):
            return []
        n_rows = length_hint(self.table[self.known[0]]) if self.length is None and self.known else self.length
        return list(given) if len(given) != n_rows and any(isinstance(each, str) for each in given) else []

    def doubts(self, kept: NDArray[np.bool_] | None) -> list[str]:
        """About the expressions and the codes behind them, in the rows that stay."""
        columns = {name: column if kept is None else column[kept] for name, column in self.inputs.items()}
        index = next((column.index for column in columns.values()), pd.Index([]))
        return Scope(columns, index, self.source.value_labels).doubts(list(self.expressions.values()))

    def column(self, given: Any, role: str, name: Any = None) -> pd.Series:
        if isinstance(given, NamedValues):
            return self.column(given.values, role, given.name)
        if _is_name(given):
            name, values = given, self.look_up(given, role)
            self._claim(name, role)
        else:
            values = given
            if name is None:
                name = given.name if isinstance(given, pd.Series) and given.name is not None else role
            if isinstance(given, list | tuple) and 0 < len(given) < 10 and all(map(self._is_known, given)):
                raise DataError(f"The {role} takes one column, not the list {given!r}. Give one name or one array.")
            self._claim(("array", _identity(given)), role, given)
        return self._series(values, role, name)

    def _is_known(self, given: Any) -> bool:
        return isinstance(given, str) and (given in self.known or given in self.computed)

    def several(self, given: Any, role: str, stem: str) -> list[pd.Series]:
        """The columns of a role that takes any number. Those without a name are numbered after `stem`."""
        named = [] if given is None else self._split(given, role, stem)
        if len(named) > MAX_COVARIATES:
            raise DataError(f"There are {len(named):,} {role}s; the limit is {MAX_COVARIATES:,}. Choose fewer.")
        return [self.column(values, role, name) for name, values in named]

    def clusters(self, given: Any) -> list[pd.Series]:
        """No column, one, or the two of two-way clusters."""
        is_list = isinstance(given, list | tuple) and len(given) != self.length and len(given) < 10
        if given is not None and not (is_list or hasattr(given, "columns") or getattr(given, "ndim", 1) == 2):
            return [self.column(given, "cluster")]
        columns = self.several(given, "cluster", "cluster")
        if len(columns) > 2:
            raise DataError(f"Errors can be clustered in one way or two, not {len(columns)}. Give at most two columns.")
        return columns

    def instruments(self, given: Any) -> list[pd.Series]:
        """One column, or several: a list of names or columns, a frame or a matrix."""
        is_list = isinstance(given, list | tuple | pd.Index) and self._lists_columns(given)
        if not (is_list or hasattr(given, "columns") or getattr(given, "ndim", 1) == 2):
            return [self.column(given, "instrument")]
        if not (columns := self.several(given, "instrument", "instrument")):
            raise DataError("The list of instruments is empty. Give at least one column.")
        return columns

    def _split(self, given: Any, role: str, stem: str) -> list[tuple[Any, Any]]:
        """Each column as its name (None if it brings its own) and its values or column name."""
        if _is_name(given) or isinstance(given, pd.Series):
            given = [given]
        elif isinstance(given, Iterator | KeysView):
            given = list(given)
        elif isinstance(given, Set):
            given = sorted(given, key=str)  # a set's own order changes from run to run
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            names = column_names(given)
            if len(set(names)) < len(names):
                raise DataError(f"The {role}s have repeated column names. Rename or remove the repeats.")
            return [(name, given[name]) for name in names]
        if hasattr(given, "toarray") or not hasattr(given, "__len__"):
            raise DataError(
                f"The {role}s must be column names, a frame or a dense array, not {type(given).__name__}. "
                "Give a category as one column, not one-hot."
            )
        if self._lists_columns(given):
            return [
                (None if _is_name(each) or getattr(each, "name", None) is not None else f"{stem}{j + 1}", each)
                for j, each in enumerate(given)
            ]
        if hasattr(given, "__cuda_array_interface__"):
            given = given.get()
        # Rows given as lists may mix numbers and text, and a masked array must keep its mask.
        matrix = np.array(given, dtype=object) if isinstance(given, list | tuple) else given
        matrix = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
        if len(matrix) != self.length:
            raise DataError(
                f"The {role}s have shape {matrix.shape}, but the other columns have {self.length:,} rows. "
                f"Give one row for each, and one column for each {role}."
            )
        return [(f"{stem}{j + 1}", column) for j, column in enumerate(matrix.reshape(len(matrix), -1).T)]

    def _lists_columns(self, given: Any) -> bool:
        """Whether the items are names and whole columns, rather than rows."""
        if isinstance(given, list | tuple) and any(isinstance(each, pd.Series) for each in given):
            return True
        if len(given) == self.length:
            names = [*self.known, *self.computed]
            return len(given) <= len(names) and all(_is_name(each) and each in names for each in given)
        if isinstance(given, list | tuple) and any(np.shape(each) == (self.length,) for each in given):
            return True
        return all(isinstance(each, str) or (self.table is not None and _is_name(each)) for each in given)

    def look_up(self, name: Any, role: str) -> Any:
        if self.table is None:
            raise DataError(f"The {role} is given as the name {name!r}, but there is no data. Pass data, or arrays.")
        if name in self.computed:
            return self.computed[name]
        if name not in self.known:
            raise DataError(f"The {role} {name!r} is not a column of the data. {suggestion(name, self.known)}")
        if self.known.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or remove all but one.")
        if name in self.levels:
            return self.table.index.get_level_values(name).to_series(self.table.index)
        return self.table[name]

    def _claim(self, key: Any, role: str, array: Any = None) -> None:
        for other in self.roles_of.setdefault(key, []):
            if other == role or not {other, role} <= _COMPATIBLE:
                subject = f"The column {key!r}" if array is None else "One array"
                raise DataError(f"{subject} is given in two roles: {other} and {role}. Use each column once.")
        self.roles_of[key].append(role)

    def _series(self, values: Any, role: str, name: Any) -> pd.Series:
        if isinstance(values, pd.Series):
            if self.index is not None and not values.index.equals(self.index):
                raise DataError(
                    f"The index of the {role} disagrees with that of the other columns. "
                    "Align them, or pass plain arrays to match rows by position."
                )
            self.index = values.index
        elif hasattr(values, "to_pandas"):
            values = values.to_pandas() if hasattr(values, "columns") else standard(values)
        elif hasattr(values, "__cuda_array_interface__"):
            values = values.get()
        if np.ndim(values) != 1:
            raise DataError(f"The {role} must be one column, but its shape is {np.shape(values)}.")
        if self.length is not None and len(values) != self.length:
            raise DataError(
                f"The {role} has length {len(values):,}, but the other columns have {self.length:,} rows. "
                "Give one value for each row."
            )
        self.length = len(values)
        column = standard(values).reset_index(drop=True).rename(name)
        if name in self.computed or name in names_a_blank(self.expressions.values()):
            return column
        self.blanks[name] = Blanks.of(column)
        return without_blanks(column) if self.blanks[name].are_missing(self.missing) else column
