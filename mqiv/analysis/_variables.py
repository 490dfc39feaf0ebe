"""The variables that a user names or passes to an analysis, and the groups that they define."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import unusable
from mqiv._inputs.data import Data
from mqiv._inputs.dates import DAY, Clock
from mqiv._inputs.roles import column_names
from mqiv._method.blocks import Block
from mqiv._method.estimands import ESTIMANDS
from mqiv._method.facts import Facts
from mqiv._method.fit import Fit
from mqiv._method.moments import Grouping, Totals
from mqiv._method.variance import Matrix
from mqiv._wording import counted

# With fewer, a standard error is itself too noisy for an interval.
FEWEST_TREATED = 10


@dataclass(frozen=True, eq=False)
class Variables:
    """What a user gave an analysis, as columns of any block."""

    names: list[str]
    columns: Callable[[Block], list[pd.Series]]

    @classmethod
    def of(cls, given: Any, fit: Fit, argument: str, may_lack: bool = False) -> "Variables":
        """Covariates may be named anywhere. Values for each row need the rows in memory."""
        listed = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        if fit.facts.n_partitions is None or not listed or not all(isinstance(each, str | int) for each in listed):
            whole = variables(given, fit.data, argument, may_lack)
            return cls([each.name for each in whole], lambda block: [each.iloc[block.place] for each in whole])
        names = [covariate_name(name, fit.facts.covariates) for name in listed]
        for name in () if may_lack else names:
            _refuse_missing(fit.facts.source.kept_missing.get(str(name), 0), str(name), argument)
        return cls(list(map(str, names)), lambda block: [block.data.covariates[name] for name in names])


def variables(given: Any, data: Data, argument: str, may_lack: bool = False) -> list[pd.Series]:
    """Named columns for the rows analysed, from covariate names, arrays, Series, or a table or dict of them.

    With `may_lack`, the covariates' own missing values pass.
    """
    if isinstance(given, pd.DataFrame):
        named = list(given.items())
    elif isinstance(given, Mapping) or hasattr(given, "columns"):
        named = [(name, given[name]) for name in column_names(given)]
    elif isinstance(given, list | tuple | pd.Index) and 2 * len(given) < len(data):  # else it lists values
        named = [(None, each) for each in given]
    elif np.ndim(given) == 2:
        named = [(None, column) for column in np.asarray(given).T]
    else:
        named = [(None, given)]
    if not named or given is None:
        raise DataError(f"`{argument}` is empty. Give covariate names, or one value for each row.")
    columns = []
    for number, (name, values) in enumerate(named, start=1):
        column = (
            data.covariates[covariate_name(values, list(data.covariates))]
            if np.ndim(values) == 0
            else _aligned(values, data, argument)
        )
        name = name if name is not None else column.name
        column = column.rename(f"v{number}" if name is None or name == "" else str(name))
        is_allowed = may_lack and column.name in data.source.kept_missing
        _refuse_missing(int((unusable(column) & (column.notna() if is_allowed else True)).sum()), column.name, argument)
        columns.append(column)
    return columns


def _refuse_missing(count: int, name: Any, argument: str) -> None:
    if count:
        raise DataError(
            f"{name!r} in `{argument}` has {count:,} missing or infinite values. "
            "Fill them in, give those rows a level of their own, or leave them out of the estimate."
        )


def covariate_name(name: Any, known: Sequence[Any]) -> Any:
    """A flag holds only text, so a covariate that is named by a number is found by its digits too."""
    if name in known:
        return name
    for each in known:
        if str(each) == name:
            return each
    hint = suggestion(name, known) if known else "It has none."
    raise DataError(
        f"{name!r} is not a covariate of this estimate. {hint} For a function of the covariates, pass its "
        "values: one for each row."
    )


def _aligned(values: Any, data: Data, argument: str) -> pd.Series:
    if np.ndim(values) != 1:
        raise DataError(f"Each entry of `{argument}` must be one column, but one has the shape {np.shape(values)}.")
    if isinstance(values, pd.Series):
        return data.align(values, f"`{argument}`").infer_objects()
    column = values.to_pandas() if hasattr(values, "to_pandas") else pd.Series(values)
    return column.iloc[data.align(np.arange(len(column)), f"`{argument}`")].infer_objects()


def value_text(value: Any, name: str, data: Data | Facts, labelled: bool = True) -> str:
    """A covariate's value as its owner knows it: by its label, or as a date."""
    if name in data.source.dates and isinstance(value, float):
        return level_text(Clock("1970-01-01", DAY).times([value]).iloc[0].round("s"))
    return (labelled and data.source.value_label(name, value)) or level_text(value)


def quantiles(values: NDArray[Any], shares: Any, weights: NDArray[np.float64] | None) -> NDArray[Any]:
    """Quantiles that count each row by its weight, and are values that occur."""
    if weights is not None:
        values, weights = values[weights > 0], weights[weights > 0]
    return np.quantile(values, shares, method="inverted_cdf", weights=weights)


def bin_edges(values: NDArray[Any], n_bins: int, weights: NDArray[np.float64] | None) -> NDArray[Any]:
    """The tops of all but the last of at most `n_bins` bins of about equal weight. Ties stay together."""
    if not len(values):
        return values
    return np.unique(quantiles(values, np.arange(1, n_bins + 1) / n_bins, weights))[:-1]


def treated_units(found: Totals, facts: Facts) -> tuple[NDArray[np.intp], str]:
    """In each group, how many independent treated rows or clusters there are; and which of the two."""
    if facts.clusters and found.n_treated_clusters is not None:
        return found.n_treated_clusters, "cluster"
    return found.n_rows.reshape(-1, 2, 2)[:, 1].sum(axis=1), "row"


@dataclass(frozen=True, eq=False)
class InstrumentRanges:
    """By group, the least and greatest value of each instrument with many values, in the rows that are compared."""

    low: Matrix  # groups by instruments
    high: Matrix

    @classmethod
    def of(cls, grouping: Grouping, estimand: str, block: Block) -> "InstrumentRanges | None":
        if (values := block.data.z_values) is None:
            return None
        rows = (block.weights > 0) & (block.rows.weight != 0)
        if ESTIMANDS[estimand].needs_treated_in_both_arms:
            rows &= block.data.a
        groups, low = grouping.codes(block)[rows], np.full((grouping.n_groups, values.shape[1]), np.inf)
        high = -low
        np.minimum.at(low, groups, values[rows])
        np.maximum.at(high, groups, values[rows])
        return cls(low, high)

    def __add__(self, other: "InstrumentRanges") -> "InstrumentRanges":
        return InstrumentRanges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def thin_groups(found: Totals, facts: Facts, estimand: str) -> dict[int, str]:
    """The groups that cannot have an effect of their own, each with the reason, in words to follow its name.

    `found` has the `InstrumentRanges` as its other sums.
    """
    needs_treated = ESTIMANDS[estimand].needs_treated_in_both_arms
    counts, (units, unit) = found.n_rows.reshape(-1, 2, 2), treated_units(found, facts)
    by_arm = counts[:, 1] if needs_treated else counts.sum(axis=1)
    reasons = {}
    for group, n_units in enumerate(units.tolist()):
        if n_units < FEWEST_TREATED:
            held = counted(n_units, "treated row") if unit == "row" else f"{counted(n_units, unit)} with a treated row"
            held = held if n_units else "no treated rows"
            reasons[group] = f"has {held}, and an effect needs at least {FEWEST_TREATED} treated {unit}s"
        elif facts.instruments:
            if not (found.other.low[group] < found.other.high[group]).any():
                rows = "treated rows" if needs_treated else "rows"
                reasons[group] = f"has no {rows} that differ in the instrument, so its effect is not identified"
        elif not by_arm[group].all():
            row = "treated row" if needs_treated else "row"
            arm = f"{facts.roles['instrument']}={by_arm[group].argmin()}"
            reasons[group] = f"has no {row} with {arm}, so its effect is not identified"
    return reasons


def refuse_thin(reasons: Mapping[int, str], labels: Sequence[str]) -> None:
    if reasons:
        (group, reason), *others = reasons.items()
        more = f" ({counted(len(others), 'more group')} can have no effect either)" if others else ""
        remedy = "Merge it with another group, or use fewer variables."
        raise DataError(f"The group {labels[group]!r} {reason}{more}. {remedy}")
