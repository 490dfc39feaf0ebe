"""Least squares on the levels of the fixed effects, from sums over the rows that share all their levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.blocks import Block, summed
from mqiv._method.variance import Matrix, share
from superlearner import FixedEffects


def _levels(data: Data) -> pd.Index:
    """Whole numbers on which all blocks agree. A category has the same codes in each."""
    codes = []
    for name in data.fixed_effects:
        column = data.covariates[name]
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        codes.append(column.cat.codes.to_numpy() if is_category else pd.util.hash_array(column.to_numpy()))
    return pd.MultiIndex.from_arrays(codes) if len(codes) > 1 else pd.Index(codes[0])


def sums_within_levels(block: Block, seen: NDArray[np.bool_], columns: Sequence[NDArray[Any]]) -> pd.DataFrame:
    """The weight of the rows `seen`, and then their weighted sum of each column."""
    weights = block.weights * seen
    values = [weights, *(weights * np.where(seen, each, 0.0) for each in columns)]
    return summed(pd.DataFrame(np.transpose(values), index=_levels(block.data)))


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The fitted values of some columns, for each combination of levels."""

    levels: pd.Index
    fitted: Matrix  # combinations by columns

    @classmethod
    def of(cls, sums: pd.DataFrame) -> "LevelFit":
        """From the `sums_within_levels` of all blocks."""
        weight, totals = sums.to_numpy()[:, 0], sums.to_numpy()[:, 1:]
        effects = FixedEffects(sums.index.to_frame(index=False), weight)
        return cls(sums.index, effects.fitted(share(totals, weight[:, None])))

    def at(self, block: Block) -> Matrix:
        """Columns by rows."""
        return self.fitted[self.levels.get_indexer(_levels(block.data))].T
