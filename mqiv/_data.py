"""From a user's table or arrays to checked arrays."""

from collections.abc import Iterator, KeysView, Mapping, Set
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._columns import as_binary, as_covariate, as_numbers, as_weights, is_number, unusable
from mqiv._errors import DataError, suggestion

MAX_COVARIATES = 2_000


@dataclass(frozen=True, eq=False)
class Data:
    """The rows of an analysis."""

    y: NDArray[np.float64]
    a: NDArray[np.bool_]
    z: NDArray[np.bool_]
    covariates: pd.DataFrame  # numbers and categories; carries the user's index, also when it has no columns
    weights: NDArray[np.float64] | None  # the positive ones average 1
    clusters: NDArray[np.intp] | None  # codes from 0
    roles: dict[str, str | None]  # the column names of outcome, treatment, instrument, weights and cluster
    kept: NDArray[np.bool_] | None  # which of the given rows these are, if any were dropped

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_dropped(self) -> int:
        return 0 if self.kept is None else len(self.kept) - len(self)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def cells(self) -> NDArray[np.int8]:
        """Each row's (A, Z) cell as 2A + Z, or 4 where its weight is 0."""
        cells = 2 * self.a.astype(np.int8) + self.z
        return cells if self.weights is None else np.where(self.weights > 0, cells, np.int8(4))

    def mean(self, values: NDArray[Any], where: NDArray[np.bool_] | None = None) -> float:
        """The weighted mean of one value a row."""
        rows = slice(None) if where is None else where
        return float(np.average(values[rows], weights=None if self.weights is None else self.weights[rows]))

    def align(self, values: Any, what: str) -> Any:
        """Values given for every row, before or after dropping, cut to the rows analysed."""
        is_pandas = isinstance(values, pd.Series | pd.DataFrame)
        values = values if is_pandas else np.asarray(values)
        if self.kept is not None and len(values) == len(self.kept):
            values = values[self.kept]
        if len(values) != len(self):
            raise DataError(f"{what} has {len(values):,} rows, but the data have {len(self):,}. Give one for each row.")
        if is_pandas and not values.index.equals(self.covariates.index):
            raise DataError(
                f"The index of {what} disagrees with the data's. Reindex it, or pass plain arrays to match by position."
            )
        return values


def column_names(table: Any) -> list[Any]:
    """The columns of a pandas or Polars frame, an Arrow table or a dict of arrays."""
    if isinstance(table, Mapping):
        return list(table)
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
    return _Gatherer(table).look_up(given, role) if isinstance(given, str) else given


def _is_name(given: Any) -> bool:
    return isinstance(given, str | int | np.integer)


def _identity(values: Any) -> Any:
    """The same for two views of one array, as from asking a frame twice for a column's values."""
    return (values.ctypes.data, values.strides) if isinstance(values, np.ndarray) else id(values)


class _Gatherer:
    """Collects the columns of the roles, and sees that they describe the same rows."""

    def __init__(self, table: Any) -> None:
        self.table = table
        self.known = [] if table is None else column_names(table)
        self.index: pd.Index | None = table.index if isinstance(table, pd.DataFrame) else None
        self.length: int | None = None if self.index is None else len(self.index)
        self.role_of: dict[Any, str] = {}

    def column(self, given: Any, role: str, name: Any = None) -> pd.Series:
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
        return self._series(values, role).rename(name)

    def _is_known(self, given: Any) -> bool:
        return isinstance(given, str) and given in self.known

    def covariates(self, given: Any) -> list[pd.Series]:
        named = [] if given is None else self._split(given)
        if len(named) > MAX_COVARIATES:
            raise DataError(f"There are {len(named):,} covariates; the limit is {MAX_COVARIATES:,}. Choose fewer.")
        return [self.column(values, "covariate", name) for name, values in named]

    def _split(self, given: Any) -> list[tuple[Any, Any]]:
        """Each covariate as its name (None if it brings its own) and its values or column name."""
        if _is_name(given) or isinstance(given, pd.Series):
            given = [given]
        elif isinstance(given, Iterator | KeysView):
            given = list(given)
        elif isinstance(given, Set):
            given = sorted(given, key=str)  # a set's own order changes from run to run
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            names = column_names(given)
            if len(set(names)) < len(names):
                raise DataError("The covariates have repeated column names. Rename or remove the repeats.")
            return [(name, given[name]) for name in names]
        if hasattr(given, "toarray") or not hasattr(given, "__len__"):
            raise DataError(
                f"The covariates must be column names, a frame or a dense array, not {type(given).__name__}. "
                "Give a category as one column, not one-hot."
            )
        if self._lists_columns(given):
            return [
                (None if _is_name(each) or getattr(each, "name", None) is not None else f"x{j + 1}", each)
                for j, each in enumerate(given)
            ]
        if hasattr(given, "__cuda_array_interface__"):
            given = given.get()
        # Rows given as lists may mix numbers and text, and a masked array must keep its mask.
        matrix = np.array(given, dtype=object) if isinstance(given, list | tuple) else given
        matrix = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
        if len(matrix) != self.length:
            raise DataError(
                f"The covariates have shape {matrix.shape}, but the other columns have {self.length:,} rows. "
                "Give one row for each, and one column for each covariate."
            )
        return [(f"x{j + 1}", column) for j, column in enumerate(matrix.reshape(len(matrix), -1).T)]

    def _lists_columns(self, given: Any) -> bool:
        """Whether the items are names and whole columns, rather than rows."""
        if isinstance(given, list | tuple) and any(isinstance(each, pd.Series) for each in given):
            return True
        if len(given) == self.length:
            return len(given) <= len(self.known) and all(_is_name(each) and each in self.known for each in given)
        if isinstance(given, list | tuple) and any(np.shape(each) == (self.length,) for each in given):
            return True
        return all(isinstance(each, str) or (self.table is not None and _is_name(each)) for each in given)

    def look_up(self, name: Any, role: str) -> Any:
        if self.table is None:
            raise DataError(f"The {role} is given as the name {name!r}, but there is no data. Pass data, or arrays.")
        if name not in self.known:
            raise DataError(f"The {role} {name!r} is not a column of the data. {suggestion(name, self.known)}")
        if self.known.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or remove all but one.")
        return self.table[name]

    def _claim(self, key: Any, role: str, array: Any = None) -> None:
        if key in self.role_of:
            subject = f"The column {key!r}" if array is None else "One array"
            raise DataError(f"{subject} is given in two roles: {self.role_of[key]} and {role}. Use each column once.")
        self.role_of[key] = role

    def _series(self, values: Any, role: str) -> pd.Series:
        if isinstance(values, pd.Series):
            if self.index is not None and not values.index.equals(self.index):
                raise DataError(
                    f"The index of the {role} disagrees with that of the other columns. "
                    "Align them, or pass plain arrays to match rows by position."
                )
            self.index = values.index
        elif hasattr(values, "to_pandas"):
            values = values.to_pandas()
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
        return pd.Series(values).reset_index(drop=True)


def prepare(
    table: Any,
    *,
    outcome: Any,
    treatment: Any,
    instrument: Any,
    covariates: Any = None,
    weights: Any = None,
    cluster: Any = None,
    treatment_level: Any = None,
    instrument_level: Any = None,
    missing: str = "raise",
) -> Data:
    """Check and convert the columns of each role. Nothing is fitted."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", not {missing!r}.')
    given = {"outcome": outcome, "treatment": treatment, "instrument": instrument}
    for role, value in given.items():
        if value is None:
            raise DataError(f"The {role} is not given. Pass {role}= as a column name or an array.")
    given |= {"weights": weights, "cluster": cluster}
    gatherer = _Gatherer(table)
    named = {role: gatherer.column(value, role) for role, value in given.items() if value is not None}
    features = gatherer.covariates(covariates)
    _refuse_copies(named)

    index = pd.RangeIndex(len(named["outcome"])) if gatherer.index is None else gatherer.index
    kept = _usable_rows([*named.values(), *features], index, missing)
    if kept is not None:
        index = index[kept]
    if not len(index):
        raise DataError("No rows are left to analyse. Check the data and its missing values.")

    def rows(column: pd.Series) -> pd.Series:
        return (column if kept is None else column[kept]).set_axis(index)

    named = {role: rows(column) for role, column in named.items()}
    converted = {column.name: as_covariate(rows(column)).reset_index(drop=True) for column in features}
    if len(converted) < len(features):
        raise DataError("The covariates have repeated names. Rename or remove the repeats.")
    frame = pd.DataFrame(converted, index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    data = Data(
        y=as_numbers(named["outcome"], "outcome"),
        a=as_binary(named["treatment"], "treatment", treatment_level),
        z=as_binary(named["instrument"], "instrument", instrument_level),
        covariates=frame,
        weights=as_weights(named["weights"]) if "weights" in named else None,
        clusters=pd.factorize(named["cluster"])[0] if "cluster" in named else None,
        roles={role: str(named[role].name) if role in named else None for role in given},
        kept=kept,
    )
    _refuse_recoded_roles(data)
    if data.clusters is not None and not np.ptp(data.clusters[data.cells < 4]):
        raise DataError(
            f"The cluster {data.roles['cluster']!r} is the same in every row that counts. Errors need several clusters."
        )
    return data


def _refuse_copies(named: dict[str, pd.Series]) -> None:
    """A frame gives a new Series each time that a column is asked for."""
    for (role, column), (other_role, other) in combinations(named.items(), 2):
        if column.name == other.name and column.equals(other):
            raise DataError(
                f"The column {column.name!r} is given in two roles: {role} and {other_role}. Use each column once."
            )


def _refuse_recoded_roles(data: Data) -> None:
    """A covariate that copies Y, or is A or Z in any coding, leaves nothing to compare."""
    for name, column in data.covariates.items():
        values = (column if is_number(column) else column.cat.codes).to_numpy()
        same = {"outcome": is_number(column) and values[0] == data.y[0] and np.array_equal(values, data.y)}
        for role, flags in (("treatment", data.a), ("instrument", data.z)):
            yes, no = values[flags.argmax()], values[flags.argmin()]
            # The first rows nearly always settle it.
            same[role] = all(np.array_equal(values[:n], np.where(flags[:n], yes, no)) for n in (100, None))
        for role, is_same in same.items():
            if is_same and (values != values[0]).any():
                raise DataError(
                    f"The covariate {name!r} is the {role} over again, so one column is in two roles. Leave it out."
                )


def _usable_rows(columns: list[pd.Series], index: pd.Index, missing: str) -> NDArray[np.bool_] | None:
    bad = np.zeros(len(index), dtype=bool)
    counts = []
    for column in columns:
        flags = unusable(column)
        if flags.any():
            bad |= flags
            counts.append(f"{column.name!r}: {flags.sum():,}, first in row {index[flags][:1].tolist()[0]!r}")
    if counts and missing == "raise":
        raise DataError(
            f"{bad.sum():,} of {len(bad):,} rows have missing or infinite values ({'; '.join(counts[:10])}). "
            'Fill them in, or drop those rows with missing="drop" (--missing drop on the command line).'
        )
    return ~bad if counts else None
