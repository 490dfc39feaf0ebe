"""The first two passes: counting the rows, and drawing those that the learners see."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.columns import as_binary, times_of
from mqiv._inputs.roles import Roles
from mqiv._partitioned.passes import Partitions, task
from mqiv._partitioned.rows import Layout, label_keys, mixed

_SAMPLE_SALT = 1


@dataclass(frozen=True)
class Census:
    n_read: int
    n_dropped: int
    gaps: Counter[Any]  # by column, the rows that it costs
    pairs: Counter[tuple[Any, Any]]  # the rows that count, by their values of the treatment and the instrument
    weight: float
    n_pieces: int  # of clusters: a cluster has one in each partition that it reaches

    @classmethod
    def of(cls, layout: Layout, partition: pd.DataFrame, number: int) -> "Census":
        gaps, (table, weight) = layout.gaps(partition), layout.usable(partition)
        for role in ("treatment", "instrument"):
            if (column := table[getattr(layout, role)]).nunique() > 2:
                as_binary(column, role, None, {})  # which refuses it
        pairs = table.reset_index(drop=True).groupby([layout.treatment, layout.instrument], observed=True).size()
        return cls(
            len(partition),
            int(np.any(list(gaps.values()), axis=0).sum()),
            Counter({name: int(flags.sum()) for name, flags in gaps.items()}),
            Counter(pairs.to_dict()),
            float(weight.sum()),
            0 if layout.cluster is None else table[layout.cluster].nunique(),
        )

    @classmethod
    def added(cls, parts: list["Census"]) -> "Census":
        first, *rest = (vars(each) for each in parts)
        return cls(**{name: sum((each[name] for each in rest), value) for name, value in first.items()})

    @property
    def n_counted(self) -> int:
        return self.pairs.total()

    def ones(self, layout: Layout, roles: Roles) -> tuple[Any, Any]:
        """The values of the treatment and the instrument that count as 1."""
        found = []
        for role, values in zip(("treatment", "instrument"), zip(*self.pairs, strict=True), strict=True):
            column = pd.Series(values, name=getattr(layout, role))
            found.append(values[as_binary(column, role, getattr(roles, f"{role}_level"), {}).argmax()])
        return found[0], found[1]

    def cell_counts(self, ones: tuple[Any, Any]) -> list[list[int]]:
        counts = [[0, 0], [0, 0]]
        for (a, z), count in self.pairs.items():
            counts[int(a == ones[0])][int(z == ones[1])] += count
        return counts


def take_census(partitions: Partitions, layout: Layout) -> Census:
    census: Census = partitions.reduce(partial(Census.of, layout), Census.added)
    if census.n_dropped and layout.missing == "raise":
        columns = "; ".join(f"{name!r}: {count:,}" for name, count in census.gaps.most_common(10))
        raise DataError(
            f"{census.n_dropped:,} of {census.n_read:,} rows have missing or infinite values ({columns}). Fill them "
            'in, drop those rows with missing="drop" (--missing drop on the command line), or keep those that lack '
            'only covariates with missing="keep".'
        )
    if not census.n_counted:
        raise DataError("No rows are left to analyse. Check the data, its missing values and its weights.")
    return census


def _drawn(layout: Layout, seed: int, share: float, partition: pd.DataFrame, number: int) -> pd.DataFrame:
    part = layout.read(partition, number)
    kept = mixed(part.keys, seed, _SAMPLE_SALT) / 2.0**64 <= share
    table = part.table[kept]
    rows = layout.adjusted(table)
    for name in (name for name in layout.needed if name not in rows):
        rows[name] = label_keys(table[name]) if name == layout.cluster else np.asarray(table[name])
    clusters = part.keys[kept] if layout.cluster is None else label_keys(table[layout.cluster])
    return rows.set_axis(pd.MultiIndex.from_arrays([part.keys[kept], clusters]))


def draw_sample(partitions: Partitions, layout: Layout, seed: int, share: float) -> pd.DataFrame:
    """Each row with the chance `share`, so that the order of the file does no harm. The index has its two keys.

    Those are the row's own and its cluster's.
    """
    pieces = partitions.compute(task(list, partitions.each(partial(_drawn, layout, seed, share))))
    sample = pd.concat([each for each in pieces if len(each)] or pieces).sort_index()
    for name in layout.covariates:
        if sample[name].dtype.kind == "O" and times_of(sample[name]) is not None:
            raise DataError(f"The covariate {name!r} holds dates as text. Convert it, as with dask's to_datetime.")
    return sample
