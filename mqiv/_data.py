"""The checked rows that every later step works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError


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
