"""Subgroups on partitioned data: one pass finds the groups, and another scores them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.codes import level_text
from mqiv._inputs.columns import MISSING_LEVEL, is_number
from mqiv._method.scores import ESTIMANDS, Vector
from mqiv._partitioned.passes import Partitions
from mqiv._partitioned.rows import Layout, label_keys, mixed
from mqiv._partitioned.totals import Scoring, Totals, of_rows
from mqiv.analysis._effects import MAX_EFFECTS, distinct_labels
from mqiv.analysis._variables import FEWEST_TREATED, quantiles

# The quantiles that bound the bins are those of about this many rows.
_QUANTILE_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Grouping:
    layout: Layout
    names: list[Any]
    edges: dict[Any, Vector]  # for the columns that are cut, the top of each bin but the last

    def columns(self, table: pd.DataFrame) -> pd.DataFrame:
        found = table[self.names].reset_index(drop=True)
        for name, edges in self.edges.items():
            values = found[name].to_numpy(dtype=float, na_value=np.nan)
            found[name] = np.where(np.isnan(values), np.nan, np.searchsorted(edges, values))
        return found

    def keys(self, table: pd.DataFrame) -> NDArray[np.uint64]:
        keys = np.zeros(len(table), dtype=np.uint64)
        for _, column in self.columns(table).items():
            keys = mixed(keys, 0) ^ label_keys(column)
        return keys

    def distinct(self, partition: pd.DataFrame, number: int) -> pd.DataFrame:
        table, _ = self.layout.usable(partition)
        return _joined([self.columns(table).set_axis(self.keys(table))])

    def label(self, name: Any, value: Any) -> str:
        if pd.isna(value):
            return f"{name}={MISSING_LEVEL}"
        if name not in self.edges:
            return f"{name}={level_text(value)}"
        edges, place = self.edges[name], int(value)
        digits = next(n for n in range(4, 18) if len({f"{each:.{n}g}" for each in edges}) == len(edges))
        ends = [level_text(each if each.is_integer() else float(f"{each:.{digits}g}")) for each in edges.tolist()]
        words = [f"over {ends[place - 1]}" if place else "", f"up to {ends[place]}" if place < len(ends) else ""]
        return f"{name}={' '.join(filter(None, words))}"


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    whole = pd.concat([each for each in tables if len(each)] or tables)
    whole = whole[~whole.index.duplicated()]
    if len(whole) > MAX_EFFECTS:
        raise DataError(
            f"`by` (--subgroups) defines over {MAX_EFFECTS} groups. Cut numbers with bins= (--bins), or cross fewer."
        )
    return whole


def _drawn(layout: Layout, names: list[Any], share: float, partition: pd.DataFrame, number: int) -> pd.DataFrame:
    part = layout.read(partition, number)
    kept = part.keys / 2.0**64 <= share
    return part.table.loc[kept, names].set_axis(part.weight[kept])


def checked_names(by: Any, bins: int | None, layout: Layout) -> list[Any]:
    names, known = list(by) if isinstance(by, list | tuple) else [by], [*layout.covariates, *layout.fixed_effects]
    if not names or not all(isinstance(name, str | int) for name in names) or len(set(names)) < len(names):
        raise DataError("On partitioned data `by` takes the names of covariates or of the fixed effect, each once.")
    for name in (name for name in names if name not in known):
        raise DataError(f"{name!r} is not a covariate of this estimate. {suggestion(name, known) if known else ''}")
    if bins is not None and (not isinstance(bins, int | np.integer) or not 2 <= bins <= MAX_EFFECTS):
        raise ValueError(f"bins must be a whole number from 2 to {MAX_EFFECTS}, not {bins!r}.")
    return names


@dataclass(frozen=True, eq=False)
class Rescoring:
    """What a further pass needs. It lasts as long as the frame and the cluster do."""

    partitions: Partitions
    layout: Layout
    scoring: Scoring
    n_rows: int

    def in_groups(self, by: Any, bins: int | None, estimand: str) -> tuple[list[Any], tuple[str, ...], Totals]:
        """The columns that `by` names, the labels of the groups, and the estimand in each."""
        names, edges = checked_names(by, bins, self.layout), {}
        if bins is not None:
            drawn = self.partitions.reduce(partial(_drawn, self.layout, names, _QUANTILE_ROWS / self.n_rows), pd.concat)
            for name in (name for name in names if name not in self.layout.fixed_effects):
                if is_number(column := drawn[name].dropna()) and column.nunique() > bins:
                    shares, weights = np.arange(1, bins) / bins, column.index.to_numpy()
                    edges[name] = np.unique(quantiles(column.to_numpy(dtype=float), shares, weights))
        grouping = Grouping(self.layout, names, edges)
        groups = self.partitions.reduce(grouping.distinct, _joined).sort_values(names)
        labels = [", ".join(map(grouping.label, names, values)) for values in groups.itertuples(index=False)]
        keys = groups.index.to_numpy()
        scoring = replace(
            self.scoring,
            ratios=[of_rows(ESTIMANDS[estimand].score)],
            n_groups=len(groups),
            group_of=lambda table: pd.Index(keys).get_indexer(grouping.keys(table)),
        )
        totals = scoring.run(self.partitions, self.n_rows)
        _refuse_thin(totals, labels, ESTIMANDS[estimand].needs_treated_in_both_arms)
        return names, distinct_labels(labels, "by"), totals


def _refuse_thin(totals: Totals, labels: list[str], both_arms_treated: bool) -> None:
    counts, remedy = totals.rows.reshape(-1, 2, 2), "Merge it with another group, or use fewer variables."
    units, unit = counts[:, 1].sum(axis=1), "treated rows"
    if totals.clusters is not None:
        units, unit = totals.clusters[:, 1], "clusters with a treated row"
    for label, count, cells in zip(labels, units, counts, strict=True):
        if count < FEWEST_TREATED:
            raise DataError(f"The group {label!r} has {count:.0f} {unit}, and needs {FEWEST_TREATED}. {remedy}")
        if not (cells[1] if both_arms_treated else cells.sum(axis=0)).all():
            raise DataError(
                f"The group {label!r} has no {'treated ' * both_arms_treated}row in one arm of the instrument, so its "
                f"effect is not identified. {remedy}"
            )
