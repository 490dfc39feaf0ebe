"""The checked rows that every later step works on, and how they are made from a user's columns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import doubt_about, level_text
from mqiv._inputs.columns import (
    as_binary,
    as_codes,
    as_covariate,
    as_fixed_effect,
    as_numbers,
    as_placebo,
    as_weights,
    is_number,
    label_doubts,
)
from mqiv._inputs.counts import as_counts, check_weight_kind, hint_of_counts
from mqiv._inputs.doubts import collected, warn
from mqiv._inputs.gaps import Gaps, usable_rows
from mqiv._inputs.instruments import Instrument, as_instruments, checked_kinds, is_binary, merging_doubts
from mqiv._inputs.outcomes import Loss, as_event, as_follow_up, as_seen, check_missing_outcome, filled
from mqiv._inputs.roles import RoleColumns, Roles, blank_doubts
from mqiv._inputs.source import Source

_UNKNOWN = Source()
_SINGLE_ROLES = ("outcome", "treatment", "instrument", "weights")
_OPTIONAL_ROLES = ("event",)
CLUSTER_ROLES = ("cluster", "second_cluster")


@dataclass(frozen=True, eq=False)
class Data:
    """The rows of an analysis."""

    y: NDArray[np.float64]
    a: NDArray[np.bool_]
    z: NDArray[np.bool_]  # all False if the instrument is not binary; see `instruments`
    covariates: pd.DataFrame  # numbers and categories; carries the user's index, also when it has no columns
    weights: NDArray[np.float64] | None  # the positive ones average 1
    clusters: NDArray[np.intp] | None  # codes from 0
    roles: dict[str, str | None]  # the column names of outcome, treatment, instrument, weights and cluster
    kept: NDArray[np.bool_] | None  # which of the given rows these are, if any were dropped
    second_clusters: NDArray[np.intp] | None = None  # of two-way clusters; `roles` then has "second_cluster"
    fixed_effects: tuple[Any, ...] = ()  # the covariates whose levels each get an effect of their own
    placebos: pd.DataFrame | None = None  # numbers, with the index of `covariates`
    # Codes from 0 for each way in which errors are clustered: the user's clusters; in 0.2.0 also small levels.
    # None in a result of version 0.1.0, whose errors are by `clusters` and have no small-sample correction.
    groupings: tuple[NDArray[np.intp], ...] | None = None
    source: Source = _UNKNOWN
    # Of an outcome that is seen in part, its values with NaN where they are not. `y` then holds the Y* that stands in.
    observed: NDArray[np.float64] | None = None
    event: NDArray[np.bool_] | None = None  # only as it is read, while `y` is still the time to it or to censoring
    origin: NDArray[np.intp] | None = None  # each row's place in its table of counts, or among its partition's rows
    instruments: tuple[Instrument, ...] = ()  # unless there is one, and it is binary
    z_values: NDArray[np.float64] | None = None  # rows by those: an arm's number from 0, or a continuous one's value
    # The weight that each row lost because its level has only one arm of the instrument. `weights` is 0 there.
    set_aside: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def seen(self) -> NDArray[np.float64]:
        """The outcome as it was observed, with NaN where it was not. Its range and its events are told from this."""
        return self.y if self.observed is None else self.observed

    @property
    def given_weights(self) -> NDArray[np.float64] | None:
        """The weights before any rows were set aside."""
        if self.set_aside is None or self.weights is None:
            return self.weights
        return None if self.roles["weights"] is None else self.weights + self.set_aside

    def setting_aside(self, rows: NDArray[np.bool_]) -> "Data":
        """The same rows, of which these count for nothing."""
        weights = np.ones(len(self)) if self.weights is None else self.weights
        before = 0.0 if self.set_aside is None else self.set_aside
        return replace(self, weights=weights * ~rows, set_aside=before + weights * rows)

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

    @property
    def arms(self) -> NDArray[np.intp]:
        """Rows by instruments: the arm, or the bin of a continuous one."""
        if self.z_values is None:
            return self.z.astype(np.intp)[:, None]
        return np.column_stack([each.arm_of(z) for each, z in zip(self.instruments, self.z_values.T, strict=True)])

    def mean(self, values: NDArray[Any], where: NDArray[np.bool_] | None = None) -> float:
        """The weighted mean of one value a row."""
        rows = slice(None) if where is None else where
        return float(np.average(values[rows], weights=None if self.weights is None else self.weights[rows]))

    def align(self, values: Any, what: str) -> Any:
        """Values given for every row, before or after dropping, cut to the rows analysed."""
        is_pandas = isinstance(values, pd.Series | pd.DataFrame)
        values = values if is_pandas else np.asarray(values)
        if self.origin is not None and len(values) == self.source.n_table_rows:
            values = values.take(self.origin, axis=0)
        elif self.kept is not None and len(values) == len(self.kept):
            values = values[self.kept]
        if len(values) != len(self):
            raise DataError(f"{what} has {len(values):,} rows, but the data have {len(self):,}. Give one for each row.")
        if is_pandas and not values.index.equals(self.covariates.index):
            raise DataError(
                f"The index of {what} disagrees with the data's. Reindex it, or pass plain arrays to match by position."
            )
        return values


@dataclass(frozen=True, eq=False)
class Given:
    """The columns of each role, not yet converted for it."""

    named: dict[str, pd.Series]  # by role, for those that have one column; further instruments are "instrument 2"...
    features: list[pd.Series]  # the covariates that are not also fixed effects
    fixed: list[pd.Series]
    placebos: list[pd.Series]
    keeps_unseen: bool  # whether a row stays though it lacks the outcome
    counted_by: str | None  # the name of the weights, if they are counts of rows

    @classmethod
    def of(cls, found: RoleColumns, roles: Roles) -> "Given":
        """`roles` are written out."""
        single = {role: getattr(roles, role) for role in (*_SINGLE_ROLES, *_OPTIONAL_ROLES)}
        named = {}
        for role, value in single.items():
            if role == "instrument":
                named[role], *further = found.instruments(value)
                named |= {f"instrument {number}": column for number, column in enumerate(further, 2)}
                checked_kinds(roles.instrument_kind, 1 + len(further))
            elif value is not None:
                named[role] = found.column(value, role)
        named |= dict(zip(CLUSTER_ROLES, found.clusters(roles.cluster), strict=False))
        features = found.several(roles.covariates, "covariate", "x")
        fixed = found.several(roles.fixed_effects, "fixed effect", "fixed_effect")
        placebos = found.several(roles.placebos, "placebo", "placebo")
        _refuse_copies(named)
        features = [each for each in features if not any(each.name == f.name and each.equals(f) for f in fixed)]
        counted_by = str(named["weights"].name) if roles.weight_kind == "counts" else None
        return cls(named, features, fixed, placebos, roles.missing_outcome == "weight", counted_by)

    @property
    def needed(self) -> list[pd.Series]:
        """The columns without which a row is of no use."""
        return [*self.named.values(), *self.placebos]

    @property
    def adjusted(self) -> list[pd.Series]:
        return [*self.features, *self.fixed]

    @property
    def instruments(self) -> dict[str, pd.Series]:
        return {role: column for role, column in self.named.items() if role.startswith("instrument")}

    @property
    def roles(self) -> dict[str, str | None]:
        """As `Data.roles`."""
        names = {role: str(column.name) for role, column in self.named.items() if role not in self.instruments}
        names["instrument"] = ", ".join(str(column.name) for column in self.instruments.values())
        if self.counted_by is not None:
            return dict.fromkeys([*_SINGLE_ROLES, "cluster"]) | names | {"weights": None, "counts": self.counted_by}
        return dict.fromkeys([*_SINGLE_ROLES, "cluster"]) | names

    def each(self, change: Callable[[pd.Series], pd.Series]) -> "Given":
        """With the same change made to every column."""
        named = {role: change(column) for role, column in self.named.items()}
        features, fixed, placebos = (list(map(change, each)) for each in (self.features, self.fixed, self.placebos))
        return replace(self, named=named, features=features, fixed=fixed, placebos=placebos)

    def rows(self, kept: NDArray[np.bool_] | None) -> "Given":
        return self if kept is None else self.each(lambda column: column[kept])

    def counted_out(self) -> tuple["Given", NDArray[np.intp] | None]:
        """A table of counts as the rows that it stands for, with the place in it of each. Any other, as it is."""
        if self.counted_by is None:
            return self, None
        named = dict(self.named)
        counts = as_counts(named.pop("weights"))
        origin = np.repeat(np.arange(len(counts)), counts)
        return replace(self, named=named).each(lambda column: column.iloc[origin]), origin

    def usable(self, missing: str) -> tuple[NDArray[np.bool_] | None, Gaps]:
        """Which rows stay, unless all do."""
        outcome, *others = self.needed
        if self.keeps_unseen:
            outcome = filled(outcome)
        kept, gaps = usable_rows([outcome, *others], self.adjusted, outcome.index, missing)
        return kept, replace(gaps, in_outcome=kept is not None and outcome.hasnans and "event" not in self.named)

    def loss(self, missing: str) -> Loss:
        """The rows that are dropped only because they lack the outcome."""
        if missing == "raise" or self.keeps_unseen or "event" in self.named:
            return Loss()
        kept, _ = replace(self, keeps_unseen=True).usable(missing)
        columns = [self.named[role] for role in ("outcome", "treatment", "instrument")]
        return Loss.of(*(column if kept is None else column[kept] for column in columns))


def check_roles(roles: Roles) -> None:
    """Refuse what is wrong whatever the data."""
    if roles.missing not in ("raise", "drop", "keep"):
        raise ValueError(f'missing must be "raise", "drop" or "keep", not {roles.missing!r}.')
    for role in ("outcome", "treatment", "instrument"):
        if getattr(roles, role) is None:
            raise DataError(f"The {role} is not given. Pass {role}= as a column name or an array.")
    check_missing_outcome(roles.missing_outcome, roles.event)
    check_weight_kind(roles.weight_kind, roles.weights)


def prepare(table: Any, roles: Roles, reserved: Iterable[Any] = ()) -> Data:
    """Check and convert the columns of each role. Nothing is fitted. No wildcard takes a `reserved` column."""
    with collected() as doubts:
        data = _converted(table, roles, reserved)
    check_rows(data)
    return replace(data, source=data.source.with_doubts(doubts))


def _converted(table: Any, roles: Roles, reserved: Iterable[Any]) -> Data:
    check_roles(roles)
    found = RoleColumns(table, roles.missing)
    roles = found.written_out(roles, reserved)
    given = Given.of(found, roles)
    source = found.source.about(each.name for each in (*given.needed, *given.adjusted))

    whole_index = pd.RangeIndex(len(given.named["outcome"])) if found.index is None else found.index
    given, origin = given.each(lambda column: column.set_axis(whole_index)).counted_out()
    kept, gaps = given.usable(roles.missing)
    gaps.tell(roles.missing)
    loss = Loss() if kept is None else given.loss(roles.missing)
    given = given.rows(kept)
    if origin is not None and kept is not None:
        origin = origin[kept]

    named, index = given.named, given.named["outcome"].index
    clusters = {role: as_codes(named[role]) for role in CLUSTER_ROLES if role in named}
    covariates, dates = _covariates(given, index)
    y = as_follow_up(named["outcome"]) if "event" in named else as_seen(named["outcome"])
    flags, levels = binary_roles(named, roles, source)
    instruments: tuple[Instrument, ...] = ()
    z_values = None
    if "instrument" not in flags:
        instruments, numbers = as_instruments(list(given.instruments.values()), roles, source)
        z_values = np.column_stack(numbers)
    placebos = [(str(column.name), as_placebo(column)) for column in given.placebos]
    data = Data(
        y=y,
        a=flags["treatment"],
        z=flags.get("instrument", np.zeros(len(y), dtype=bool)),
        covariates=covariates,
        weights=as_weights(named["weights"]) if "weights" in named else None,
        clusters=clusters.get("cluster"),
        roles=given.roles,
        kept=kept,
        second_clusters=clusters.get("second_cluster"),
        fixed_effects=tuple(column.name for column in given.fixed),
        placebos=frame_of(placebos, index, "placebos") if placebos else None,
        groupings=coarsest(list(clusters.values())),
        instruments=instruments,
        z_values=z_values,
        origin=origin,
        event=as_event(named["event"]) if "event" in named else None,
    )
    doubts = blank_doubts(found.blanks, found.expressions.values(), roles.missing)
    doubts += label_doubts([*(named[role] for role in clusters), *given.fixed])
    analysed = kept if origin is None else np.isin(np.arange(len(whole_index)), origin)
    doubts += found.doubts(analysed)
    if not instruments and named["instrument"].name in found.expressions:
        inputs = {name: column if analysed is None else column[analysed] for name, column in found.inputs.items()}
        doubts += merging_doubts(named["instrument"].name, found.expressions, inputs)
    doubts += loss.warnings(named["outcome"].name)
    averaged = [Averaged("outcome", named["outcome"].name, y)]
    averaged += [Averaged("placebo", name, values) for name, values in placebos]
    if "weights" in named:
        averaged.append(Averaged("weights column", named["weights"].name, as_numbers(named["weights"], "weights")))
        if roles.weight_kind is None:
            doubts += hint_of_counts(named["weights"], given.needed + given.adjusted, len(y), averaged[-1].values.sum())
    source = replace(
        source,
        n_table_rows=None if origin is None else len(whole_index),
        dropped_missing=gaps.counts,
        kept_missing={str(each.name): int(each.isna().sum()) for each in given.adjusted if each.hasnans},
        levels=levels,
        dates=dates,
    )
    warn_of_codes(averaged, source, doubts)
    return replace(data, source=source)


def check_rows(data: Data) -> None:
    """Refuse what shows only when the converted columns stand side by side."""
    _refuse_recoded_roles(data)
    for role, codes in zip(CLUSTER_ROLES, (data.clusters, data.second_clusters), strict=True):
        if codes is not None and not np.ptp(codes[data.cells < 4]):
            raise DataError(
                f"The cluster {data.roles[role]!r} is the same in every row that counts. Errors need several clusters."
            )


class Averaged(NamedTuple):
    """A column whose values are taken as quantities. With `counts`, each value stands for that many rows."""

    role: str
    name: Any
    values: NDArray[np.float64]
    counts: NDArray[np.intp] | None = None


def warn_of_codes(averaged: list[Averaged], source: Source, others: list[str]) -> None:
    """Warn of codes that are about to be averaged, and of the `others`."""
    doubts = list(others)
    for role, name, values, counts in averaged:
        labels = source.value_labels.get(str(name), {})
        if role == "weights column" and not labels:
            continue  # 999 is a weight like any other
        if doubt := doubt_about(name, values, labels, is_averaged=True, counts=counts):
            doubts.append(f"The {role} {name!r} {doubt}")
    for doubt in doubts:
        warn(doubt)


def binary_roles(
    named: dict[str, pd.Series], roles: Roles, source: Source
) -> tuple[dict[str, NDArray[np.bool_]], dict[str, tuple[str, str]]]:
    """Where the treatment and a binary instrument are 1; and what 0 and 1 stand for, unless it is just that."""
    flags, levels = {}, {}
    for role, level in (("treatment", roles.treatment_level), ("instrument", roles.instrument_level)):
        column = named[role]
        if role == "instrument" and ("instrument 2" in named or not is_binary(column)):
            continue
        flags[role] = as_binary(column, role, level, source.value_labels.get(str(column.name), {}))
        values = column.iloc[[flags[role].argmin(), flags[role].argmax()]].tolist()
        labels = [source.value_label(column.name, value) for value in values]
        if values != [0, 1] or any(labels):
            zero, one = (label or level_text(value) for label, value in zip(labels, values, strict=True))
            levels[role] = zero, one
    return flags, levels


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


def frame_of(columns: list[tuple[Any, Any]], index: pd.Index, what: str) -> pd.DataFrame:
    if len(dict(columns)) < len(columns):
        raise DataError(f"The {what} have repeated names. Rename or remove the repeats.")
    frame = pd.DataFrame(dict(columns), index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    return frame


def _covariates(given: Given, index: pd.Index) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The covariates, then the fixed effects; and the names of the dates."""
    columns = [*map(as_covariate, given.features), *((as_fixed_effect(each), False) for each in given.fixed)]
    frame = frame_of([(column.name, column.reset_index(drop=True)) for column, _ in columns], index, "covariates")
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
        if data.z_values is not None:
            same["instrument"] = any(_in_one_order(values, z) for z in data.z_values.T)
        for role, is_same in same.items():
            if is_same and (values != values[0]).any():
                raise DataError(
                    f"The covariate {name!r} is the {role} over again, so one column is in two roles. Leave it out."
                )
    for name, placebo in () if data.placebos is None else data.placebos.items():
        others = [("outcome", data.y), ("treatment", data.a)]
        others += [("instrument", z) for z in ([data.z] if data.z_values is None else data.z_values.T)]
        others += [(f"covariate {key!r}", column) for key, column in data.covariates.items() if is_number(column)]
        if role := next((role for role, values in others if _in_one_order(placebo, values)), ""):
            raise DataError(f"The placebo {name!r} is the {role} over again, so it can test nothing. Leave it out.")


def _in_one_order(first: Any, second: Any) -> bool:
    """Whether each is an increasing function of the other. The first rows nearly always settle it."""

    def ranks(values: Any, n: int | None) -> NDArray[np.intp]:
        return np.unique(np.asarray(values)[:n], return_inverse=True)[1]

    return all(np.array_equal(ranks(first, n), ranks(second, n)) for n in (100, None))
