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
from mqiv._method.facts import Facts
from mqiv._method.fit import Fit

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
        if count := int((unusable(column) & (column.notna() if is_allowed else True)).sum()):
            raise DataError(
                f"{column.name!r} in `{argument}` has {count:,} missing or infinite values. "
                "Fill them in, give those rows a level of their own, or leave them out of the estimate."
            )
        columns.append(column)
    return columns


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


def levels_of(values: Any, data: Data) -> tuple[NDArray[np.intp], list[Any]]:
    """Codes from 0, and the levels in order. A level that occurs only in rows of weight 0 is merged into the first."""
    codes, levels = pd.factorize(values, sort=True)
    if data.weights is None:
        return codes, levels.tolist()
    present = np.bincount(codes, data.weights) > 0
    return np.where(present, np.cumsum(present) - 1, 0)[codes], levels[present].tolist()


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


def quantile_bins(values: NDArray[Any], n_bins: int, weights: NDArray[np.float64] | None) -> NDArray[np.intp]:
    """Codes from 0 of at most `n_bins` bins of about equal weight, none of them empty. Ties stay together."""
    tops = np.unique(quantiles(values, np.arange(1, n_bins + 1) / n_bins, weights))
    return np.searchsorted(tops[:-1], values)


def treated_counts(
    groups: NDArray[np.intp], label: Callable[[int], str], data: Data, both_arms_treated: bool
) -> NDArray[np.intp]:
    """Rows and treated rows of each group (k by 2), after refusing a group that cannot have an effect of its own."""
    n_groups, cells = int(groups.max()) + 1, data.cells
    counts = np.bincount(5 * groups + cells, minlength=5 * n_groups).reshape(n_groups, 5)[:, :4].reshape(-1, 2, 2)
    treated, n_clusters = (cells == 2) | (cells == 3), []
    for clusters in (data.clusters, data.second_clusters):
        if clusters is not None:
            pairs = pd.unique(clusters[treated] * n_groups + groups[treated])
            n_clusters.append(np.bincount(pairs % n_groups, minlength=n_groups))
    refuse_thin(counts, np.min(n_clusters, axis=0) if n_clusters else None, label, data.roles, both_arms_treated)
    return np.column_stack([counts.sum(axis=(1, 2)), counts[:, 1].sum(axis=1)])


def refuse_thin(
    counts: NDArray[np.intp],
    n_treated_clusters: NDArray[np.intp] | None,
    label: Callable[[int], str],
    roles: Mapping[str, Any],
    both_arms_treated: bool,
) -> None:
    """Refuse a group that cannot have an effect of its own. `counts` has the rows by group, A and Z."""
    units, unit = counts[:, 1].sum(axis=1), "treated rows"
    if n_treated_clusters is not None:
        units, unit = n_treated_clusters, "clusters with a treated row"
    remedy = "Merge it with another group, or use fewer variables."
    if (small := np.flatnonzero(units < FEWEST_TREATED)).size:
        others = f" ({small.size - 1:,} more groups are too small as well)" if small.size > 1 else ""
        raise DataError(
            f"The group {label(small[0])!r} has {units[small[0]] or 'no'} {unit}, and an effect on the treated needs "
            f"at least {FEWEST_TREATED}{others}. {remedy}"
        )
    by_arm = counts[:, 1] if both_arms_treated else counts.sum(axis=1)
    if (empty := np.argwhere(by_arm == 0)).size:
        group, z = empty[0]
        raise DataError(
            f"The group {label(group)!r} has no {'treated ' * both_arms_treated}row with "
            f"{roles['instrument']}={z}, so its effect is not identified. {remedy}"
        )
