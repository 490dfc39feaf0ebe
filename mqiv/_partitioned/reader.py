"""One partition as `Data`, converted as the census decided for all."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.columns import as_numbers
from mqiv._inputs.data import CLUSTER_ROLES, Data, frame_of
from mqiv._inputs.dates import in_days, is_time
from mqiv._inputs.instruments import Instrument
from mqiv._inputs.outcomes import as_seen
from mqiv._inputs.source import Source
from mqiv._partitioned.keys import Keys, label_keys, row_keys
from mqiv._partitioned.layout import Layout


@dataclass(frozen=True)
class Cast:
    """Numbers or times, in the type that suits those of every partition."""

    dtype: np.dtype[Any]

    def __call__(self, column: pd.Series) -> NDArray[Any]:
        if is_time(column):
            return in_days(column)
        if column.hasnans:
            if self.dtype.kind != "f":
                raise _changed(column.name)
            return column.to_numpy(dtype=self.dtype, na_value=np.nan)
        return column.to_numpy(dtype=self.dtype)


@dataclass(frozen=True, eq=False)
class Lookup:
    """What the rules in memory made of each distinct label."""

    keys: Keys  # sorted
    values: Any  # an array or a Categorical

    @classmethod
    def of(cls, labels: pd.Series, values: Any) -> Self:
        keys = label_keys(labels)
        order = np.argsort(keys)
        return cls(keys[order], values[order])

    def __call__(self, column: pd.Series) -> Any:
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        keys = label_keys(pd.Series(labels))
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        if (self.keys[places] != keys).any():
            raise _changed(column.name)
        return self.values[places].take(codes)


def _changed(name: Any) -> DataError:
    return DataError(
        f"The column {name!r} has a value that it lacked in the first pass. The data are read several times, and must "
        "not change: write them to Parquet first, or persist the frame."
    )


@dataclass(frozen=True, eq=False)
class Reader:
    """All that a worker needs to read a partition."""

    layout: Layout
    # By name, for the treatment, the instrument, the covariates, the fixed effects and the placebos.
    conversions: dict[Any, Cast | Lookup]
    mean_weight: float
    source: Source
    instruments: tuple[Instrument, ...]  # as in `Data`

    def read(self, partition: pd.DataFrame, number: int) -> tuple[Data, Keys]:
        """The usable rows of positive weight, and a hash of each that deals it to the sample and to a fold.

        Clusters are hashes of their labels, and not codes from 0.
        """
        layout = self.layout
        given, _ = layout.given(layout.inputs(partition))
        given, _ = given.counted_out()
        kept, _ = given.usable(layout.missing)
        origin = np.arange(len(given.named["outcome"])) if kept is None else np.flatnonzero(kept)
        given, weights = given.rows(kept), None
        if "weights" in given.named:
            weights = as_numbers(given.named["weights"], "weights column")
            if not weights.all():
                given, origin, weights = given.rows(weights > 0), origin[weights > 0], weights[weights > 0]

        named = given.named
        y = as_seen(named["outcome"])
        a, z_columns = self._converted(named["treatment"]), list(map(self._converted, given.instruments.values()))
        clusters = {role: label_keys(named[role]) for role in CLUSTER_ROLES if role in named}
        covariates = [(column.name, self._converted(column)) for column in given.adjusted]
        placebos = [(str(column.name), self._converted(column)) for column in given.placebos]

        hashed = [a, *z_columns] if weights is None else [a, *z_columns, weights]
        hashed += [*clusters.values(), *(getattr(values, "codes", values) for _, values in covariates)]
        keys = row_keys(hashed, [*(values for _, values in placebos), y], number)
        index, groupings = pd.RangeIndex(len(y)), {role: each.view(np.int64) for role, each in clusters.items()}
        data = Data(
            y=y,
            a=a,
            z=np.zeros(len(y), dtype=bool) if self.instruments else z_columns[0],
            covariates=frame_of(covariates, index, "covariates"),
            weights=None if weights is None else weights / self.mean_weight,
            clusters=groupings.get("cluster"),
            roles=given.roles,
            kept=None,
            second_clusters=groupings.get("second_cluster"),
            fixed_effects=tuple(column.name for column in given.fixed),
            placebos=frame_of(placebos, index, "placebos") if placebos else None,
            groupings=tuple(groupings.values()),
            source=self.source,
            origin=origin,
            instruments=self.instruments,
            z_values=np.column_stack(z_columns) if self.instruments else None,
        )
        return data, keys

    def _converted(self, column: pd.Series) -> Any:
        return self.conversions[column.name](column)
