"""Reading one partition: its usable rows, and the hashes that deal them to the sample and the folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import as_numbers, is_number, unusable
from mqiv._inputs.dates import as_times, in_days
from mqiv._inputs.roles import Roles
from mqiv._inputs.selection import select
from mqiv._inputs.syntax import Names
from mqiv._method.scores import Vector

Keys = NDArray[np.uint64]
_NUMBERS_AS_OBJECTS = ("decimal", "boolean", "integer", "floating", "mixed-integer-float")


def label_keys(column: pd.Series) -> Keys:
    """A hash of each label that does not depend on how a partition stores it: 7 is 7.0, and a category its value."""
    codes, labels = pd.factorize(column)
    values = np.asarray(labels)
    if values.dtype.kind == "O":
        values = np.asarray(pd.Series(values).infer_objects())
    if values.dtype.kind == "f":
        values = values.astype(float)
        is_whole = (values == np.round(values)) & (np.abs(values) < 2**63)
        values = np.where(is_whole, np.where(is_whole, values, 0).astype(np.int64), values.view(np.int64))
    elif values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]").view(np.int64)
    values = values.astype(np.int64 if values.dtype.kind in "biu" else object)
    return np.append(pd.util.hash_array(values, categorize=False), np.uint64(2**63))[codes]


def mixed(keys: Keys, *salts: int) -> Keys:
    """Other hashes of the same things, unrelated to `keys` and to those of other salts."""
    return np.asarray(pd.util.hash_array(keys ^ np.random.SeedSequence(salts).generate_state(1, np.uint64)))


@dataclass(frozen=True, eq=False)
class Part:
    """The rows of a partition that count."""

    table: pd.DataFrame
    y: Vector
    weight: Vector
    keys: Keys  # one for each row, whatever the order of the rows in the partition


@dataclass(frozen=True)
class Layout:
    """The column of each role."""

    outcome: Any
    treatment: Any
    instrument: Any
    weights: Any
    cluster: Any
    covariates: tuple[Any, ...]
    fixed_effects: tuple[Any, ...]
    missing: str

    @classmethod
    def of(cls, frame: Any, roles: Roles) -> "Layout":
        if roles.missing not in ("raise", "drop", "keep"):
            raise ValueError(f'missing must be "raise", "drop" or "keep", not {roles.missing!r}.')
        known, names = list(frame.columns), {}
        for role in ("outcome", "treatment", "instrument", "weights", "cluster", "covariates", "fixed_effects"):
            given = getattr(roles, role)
            items = [] if given is None else list(given) if isinstance(given, list | tuple | pd.Index) else [given]
            if not all(isinstance(each, str | int) for each in items):
                raise DataError(f"With a Dask frame, give {role} by name. Add the values to the frame with .assign().")
            if role in ("outcome", "treatment", "instrument") and not items:
                raise DataError(f"The {role} is not given. Pass {role}= as a column name.")
            if role not in ("covariates", "fixed_effects") and len(items) > 1:
                raise DataError(f"On partitioned data the {role} is one column, not {len(items)}. Give one.")
            names[role] = items
        selection = select(names, Names(known))
        for text in selection.expressions:
            raise DataError(
                f"On partitioned data a role cannot be an expression such as {text!r}. Add it as a column first, "
                "with .assign() on a Dask frame."
            )
        for role, items in selection.items.items():
            for name in (each for each in items if each not in known):
                raise DataError(f"{name!r}, given as {role}, is not a column of the data. {suggestion(name, known)}")
        *single, covariates, fixed = (selection.items[role] for role in names)
        outcome, treatment, instrument, weights, cluster = (each[0] if each else None for each in single)
        own = [name for name in (outcome, treatment, instrument, weights) if name is not None]
        for name in (name for name in own if [*own, cluster, *covariates, *fixed].count(name) > 1):
            raise DataError(f"The column {name!r} is given in two roles. Use each column once.")
        return cls(outcome, treatment, instrument, weights, cluster, tuple(covariates), tuple(fixed), roles.missing)

    @property
    def needed(self) -> list[Any]:
        every = self.outcome, self.treatment, self.instrument, self.weights, self.cluster
        return [name for name in every if name is not None]

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys([*self.needed, *self.covariates, *self.fixed_effects]))

    def gaps(self, partition: pd.DataFrame) -> dict[Any, NDArray[np.bool_]]:
        """For each column that costs rows, which."""
        names = self.needed if self.missing == "keep" else self.columns
        return {name: flags for name in names if (flags := unusable(partition[name])).any()}

    def usable(self, partition: pd.DataFrame) -> tuple[pd.DataFrame, Vector]:
        """The rows without gaps and with a positive weight, and their weights."""
        if gaps := self.gaps(partition):
            partition = partition[~np.any(list(gaps.values()), axis=0)]
        if self.weights is None:
            return partition, np.ones(len(partition))
        weight = as_numbers(partition[self.weights], "weights column")
        if (weight < 0).any():
            raise DataError(f"Weights must not be negative, but {self.weights!r} holds {weight.min():g}. Correct it.")
        return partition[weight > 0], weight[weight > 0]

    def read(self, partition: pd.DataFrame, number: int) -> Part:
        table, weight = self.usable(partition)
        y, keys = as_numbers(table[self.outcome], "outcome"), np.zeros(len(table), dtype=np.uint64)
        for name in self.columns:
            column = table[name]
            values = column.to_numpy(dtype=float, na_value=np.nan) if is_number(column) else label_keys(column)
            keys = pd.util.hash_array(keys ^ values.view(np.uint64))
        # Rows that are alike in every column are still dealt one by one.
        repeat = pd.Series(keys).groupby(keys, sort=False).cumcount().to_numpy().astype(np.uint64)
        return Part(table, y, weight, mixed(keys + repeat, number))

    def adjusted(self, table: pd.DataFrame) -> pd.DataFrame:
        """The covariates and fixed effects, in a form that is the same in every partition."""
        columns = {name: _comparable(table[name]) for name in self.covariates}
        columns |= {name: label_keys(table[name]) for name in self.fixed_effects}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _comparable(column: pd.Series) -> Any:
    if is_number(column) or column.dtype.kind == "b":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if not column.notna().any() and column.dtype.kind == "O":
        return np.full(len(column), np.nan)
    if (times := as_times(column)) is not None:
        return in_days(times)
    if getattr(column.dtype, "ordered", False):
        return column.array
    codes, levels = pd.factorize(column)
    if pd.api.types.is_object_dtype(column) and pd.api.types.infer_dtype(levels) in _NUMBERS_AS_OBJECTS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.array([*map(level_text, levels), np.nan], dtype=object)[codes]
