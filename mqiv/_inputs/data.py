"""The checked rows that every later step works on, and how they are made from a user's columns."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import doubt_about, level_text
from mqiv._inputs.columns import (
    as_binary,
    as_covariate,
    as_fixed_effect,
    as_numbers,
    as_placebo,
    as_weights,
    is_number,
    unusable,
)
from mqiv._inputs.roles import RoleColumns, Roles
from mqiv._inputs.source import Source

_UNKNOWN = Source()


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
    second_clusters: NDArray[np.intp] | None = None  # of two-way clusters; `roles` then has "second_cluster"
    fixed_effects: tuple[Any, ...] = ()  # the covariates whose levels each get an effect of their own
    placebos: pd.DataFrame | None = None  # numbers, with the index of `covariates`
    # Codes from 0 for each way in which errors are clustered: the user's clusters, and small levels of fixed effects.
    # None in a result of version 0.1.0, whose errors are by `clusters` and have no small-sample correction.
    groupings: tuple[NDArray[np.intp], ...] | None = None
    source: Source = _UNKNOWN

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_dropped(self) -> int:
        return 0 if self.kept is None else len(self.kept) - len(self)

    @property
    def n_read(self) -> int:
        """The rows before the subset was taken and any were dropped."""
        return len(self) + self.n_dropped + self.source.n_outside_subset + self.source.n_undecided

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def cells(self) -> NDArray[np.int8]:
        """Each row's (A, Z) cell as 2A + Z, or 4 where its weight is 0."""
        cells = 2 * self.a.astype(np.int8) + self.z
        return cells if self.weights is None else np.where(self.weights > 0, cells, np.int8(4))

    @property
    def cell_counts(self) -> NDArray[np.intp]:
        """The rows with a positive weight, by A and Z."""
        return np.bincount(self.cells, minlength=5)[:4].reshape(2, 2)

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


def prepare(table: Any, roles: Roles, reserved: Iterable[Any] = ()) -> Data:
    """Check and convert the columns of each role. Nothing is fitted. No wildcard takes a `reserved` column."""
    if roles.missing not in ("raise", "drop", "keep"):
        raise ValueError(f'missing must be "raise", "drop" or "keep", not {roles.missing!r}.')
    for role in ("outcome", "treatment", "instrument"):
        if getattr(roles, role) is None:
            raise DataError(f"The {role} is not given. Pass {role}= as a column name or an array.")
    found = RoleColumns(table)
    roles = found.written_out(roles, reserved)
    given = {role: getattr(roles, role) for role in ("outcome", "treatment", "instrument", "weights")}
    named = {role: found.column(value, role) for role, value in given.items() if value is not None}
    named |= dict(zip(("cluster", "second_cluster"), found.clusters(roles.cluster), strict=False))
    features = found.several(roles.covariates, "covariate", "x")
    fixed = found.several(roles.fixed_effects, "fixed effect", "fixed_effect")
    placebos = found.several(roles.placebos, "placebo", "placebo")
    _refuse_copies(named)
    source = found.source.about(each.name for each in (*named.values(), *features, *fixed, *placebos))

    index = pd.RangeIndex(len(named["outcome"])) if found.index is None else found.index
    kept, dropped = _usable_rows([*named.values(), *placebos], [*features, *fixed], index, roles.missing)
    if kept is not None:
        index = index[kept]
    if not len(index):
        raise DataError("No rows are left to analyse. Check the data and its missing values.")

    def rows(column: pd.Series) -> pd.Series:
        return (column if kept is None else column[kept]).set_axis(index)

    named = {role: rows(column) for role, column in named.items()}
    clusters = {role: pd.factorize(named[role])[0] for role in ("cluster", "second_cluster") if role in named}
    features, fixed = list(map(rows, features)), list(map(rows, fixed))
    covariates, dates = _covariates(features, fixed, index)
    labels = {role: source.value_labels.get(str(column.name), {}) for role, column in named.items()}
    data = Data(
        y=as_numbers(named["outcome"], "outcome"),
        a=as_binary(named["treatment"], "treatment", roles.treatment_level, labels["treatment"]),
        z=as_binary(named["instrument"], "instrument", roles.instrument_level, labels["instrument"]),
        covariates=covariates,
        weights=as_weights(named["weights"]) if "weights" in named else None,
        clusters=clusters.get("cluster"),
        roles=dict.fromkeys([*given, "cluster"]) | {role: str(column.name) for role, column in named.items()},
        kept=kept,
        second_clusters=clusters.get("second_cluster"),
        fixed_effects=tuple(column.name for column in fixed),
        placebos=_frame([(str(c.name), as_placebo(rows(c))) for c in placebos], index, "placebos")
        if placebos
        else None,
        groupings=coarsest(list(clusters.values())),
    )
    flags = {"treatment": data.a, "instrument": data.z}
    source = replace(
        source,
        dropped_missing=dropped,
        kept_missing={str(each.name): int(each.isna().sum()) for each in (*features, *fixed) if each.hasnans},
        levels={role: pair for role, each in flags.items() if (pair := _meanings(named[role], each, source))},
        dates=dates,
        doubts=(*source.doubts, *_doubts(data, named, source, found.doubts(kept))),
    )
    data = replace(data, source=source)
    _refuse_recoded_roles(data)
    for role, codes in clusters.items():
        if not np.ptp(codes[data.cells < 4]):
            raise DataError(
                f"The cluster {data.roles[role]!r} is the same in every row that counts. Errors need several clusters."
            )
    return data


def _doubts(data: Data, named: dict[str, pd.Series], source: Source, of_expressions: list[str]) -> list[str]:
    """Warn of codes that are about to be averaged."""
    averaged = [("outcome", named["outcome"].name, data.y)]
    averaged += [] if data.placebos is None else [("placebo", k, v.to_numpy()) for k, v in data.placebos.items()]
    if "weights" in named and str(name := named["weights"].name) in source.value_labels:
        averaged.append(("weights column", name, as_numbers(named["weights"], "weights column")))
    doubts = of_expressions + [
        f"The {role} {name!r} {doubt}"
        for role, name, values in averaged
        if (doubt := doubt_about(name, values, source.value_labels.get(str(name), {}), is_averaged=True))
    ]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return doubts


def _meanings(column: pd.Series, flags: NDArray[np.bool_], source: Source) -> tuple[str, str] | None:
    """What 0 and 1 stand for, unless it is just that."""
    values = column.iloc[[flags.argmin(), flags.argmax()]].tolist()
    labels = [source.value_label(column.name, value) for value in values]
    if values == [0, 1] and not any(labels):
        return None
    zero, one = (label or level_text(value) for label, value in zip(labels, values, strict=True))
    return zero, one


def is_nested(inner: NDArray[np.intp], outer: NDArray[np.intp]) -> bool:
    """Whether each group of `inner` lies within one group of `outer`. Both are codes from 0."""
    outer_of = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of[inner] = outer
    return bool(np.array_equal(outer_of[inner], outer))


def coarsest(groupings: list[NDArray[np.intp]]) -> tuple[NDArray[np.intp], ...]:
    """The groupings that are nested in no other: clustering by those allows for the rest."""
    kept: list[NDArray[np.intp]] = []
    for codes in groupings:
        if not any(is_nested(codes, other) for other in kept):
            kept = [*(other for other in kept if not is_nested(other, codes)), codes]
    return tuple(kept)


def _frame(columns: list[tuple[Any, Any]], index: pd.Index, what: str) -> pd.DataFrame:
    if len(dict(columns)) < len(columns):
        raise DataError(f"The {what} have repeated names. Rename or remove the repeats.")
    frame = pd.DataFrame(dict(columns), index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    return frame


def _covariates(
    features: list[pd.Series], fixed: list[pd.Series], index: pd.Index
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The covariates, then the fixed effects, which may be named among both; and the names of the dates."""
    others = [each for each in features if not any(each.name == f.name and each.equals(f) for f in fixed)]
    columns = [*map(as_covariate, others), *((as_fixed_effect(each), False) for each in fixed)]
    frame = _frame([(column.name, column.reset_index(drop=True)) for column, _ in columns], index, "covariates")
    return frame, tuple(str(column.name) for column, is_date in columns if is_date)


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
    for name, placebo in () if data.placebos is None else data.placebos.items():
        others = [("outcome", data.y), ("treatment", data.a), ("instrument", data.z)]
        others += [(f"covariate {key!r}", column) for key, column in data.covariates.items() if is_number(column)]
        if role := next((role for role, values in others if _in_one_order(placebo, values)), ""):
            raise DataError(f"The placebo {name!r} is the {role} over again, so it can test nothing. Leave it out.")


def _in_one_order(first: Any, second: Any) -> bool:
    """Whether each is an increasing function of the other. The first rows nearly always settle it."""

    def ranks(values: Any, n: int | None) -> NDArray[np.intp]:
        return np.unique(np.asarray(values)[:n], return_inverse=True)[1]

    return all(np.array_equal(ranks(first, n), ranks(second, n)) for n in (100, None))


def _usable_rows(
    needed: list[pd.Series], adjusted: list[pd.Series], index: pd.Index, missing: str
) -> tuple[NDArray[np.bool_] | None, dict[str, int]]:
    """Which rows stay, unless all do, and how many each column costs. Only `adjusted` columns may keep a gap."""
    bad = np.zeros(len(index), dtype=bool)
    counts, dropped = {}, {}
    for column in needed if missing == "keep" else [*needed, *adjusted]:
        if (flags := unusable(column)).any():
            bad |= flags
            dropped[str(column.name)] = int(flags.sum())
            counts[column.name] = f"{column.name!r}: {flags.sum():,}, first in row {index[flags][:1].tolist()[0]!r}"
    for column in adjusted if missing == "keep" else ():
        if (flags := unusable(column) & column.notna().to_numpy() & ~bad).any():
            raise DataError(
                f"The covariate {column.name!r} is infinite in {flags.sum():,} row(s), first in row "
                f"{index[flags][:1].tolist()[0]!r}. Correct those values, or make them missing."
            )
    if not counts:
        return None, {}
    problem = (
        f"{bad.sum():,} of {len(bad):,} rows have missing or infinite values ({'; '.join([*counts.values()][:10])})."
    )
    if missing == "raise":
        remedy = 'Fill them in, or drop those rows with missing="drop" (--missing drop on the command line).'
        if any(column.hasnans for column in adjusted):
            remedy += ' To keep the rows that lack only covariates, use missing="keep" (--missing keep).'
        raise DataError(f"{problem} {remedy}")
    if missing == "keep":
        warnings.warn(f"{problem} They were dropped: only covariates and fixed effects may be missing.", stacklevel=2)
    return ~bad, dropped
