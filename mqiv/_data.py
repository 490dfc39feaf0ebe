"""From a user's table or arrays to checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._columns import as_binary, as_covariate, as_numbers, as_weights, unusable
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
            self._claim(("array", id(given)), role, given)
        return self._series(values, role).rename(name)

    def covariates(self, given: Any) -> list[pd.Series]:
        if given is None:
            return []
        if _is_name(given):
            given = [given]
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            names = column_names(given)
            if len(set(names)) < len(names):
                raise DataError("The covariates have repeated column names. Rename or remove the repeats.")
            named = [(name, given[name]) for name in names]
        elif isinstance(given, pd.Series):
            named = [(None, given)]
        elif isinstance(given, list | tuple | pd.Index) and all(isinstance(name, str) for name in given):
            named = [(None, name) for name in given]
        elif isinstance(given, list | tuple) and all(isinstance(column, pd.Series) for column in given):
            named = [(f"x{j + 1}" if column.name is None else None, column) for j, column in enumerate(given)]
        elif self.table is not None and len(given) <= len(self.known) and all(map(_is_name, given)):
            named = [(None, name) for name in given]
        else:
            matrix = np.asarray(given)
            named = [(f"x{j + 1}", column) for j, column in enumerate(matrix.reshape(len(matrix), -1).T)]
        if len(named) > MAX_COVARIATES:
            raise DataError(f"There are {len(named):,} covariates; the limit is {MAX_COVARIATES:,}. Choose fewer.")
        return [self.column(values, "covariate", name) for name, values in named]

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
    _refuse_copies(named, features)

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
    if data.n_clusters == 1:
        raise DataError(
            f"The cluster {data.roles['cluster']!r} is the same in every row. Errors need several clusters."
        )
    return data


def _refuse_copies(named: dict[str, pd.Series], features: list[pd.Series]) -> None:
    """Roles given as arrays have no names to compare, and a covariate that copies Y, A or Z leaves nothing to learn."""
    for role in ("outcome", "treatment", "instrument"):
        for feature in features:
            if (
                feature.iloc[:50].equals(named[role].iloc[:50])
                and feature.equals(named[role])
                and feature.nunique() > 1
            ):
                raise DataError(
                    f"The covariate {feature.name!r} equals the {role}, so one column is in two roles. Leave it out."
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
