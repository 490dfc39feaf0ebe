"""Which categories get fixed effects, and what their levels can tell."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data

Codes = NDArray[np.intp]


def level_codes(data: Data, name: Any) -> tuple[Codes, pd.Index]:
    """Each row's level of a covariate, from 0 in order of appearance, and the levels."""
    codes, levels = pd.factorize(data.covariates[name])
    return codes, pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)


def cells_by_level(data: Data, codes: Codes) -> NDArray[np.intp]:
    """Levels by A by Z: the rows with a positive weight."""
    size = int(codes.max()) + 1
    return np.bincount(5 * codes + data.cells, minlength=5 * size).reshape(size, 5)[:, :4].reshape(size, 2, 2)


def uninformative_levels(data: Data) -> pd.DataFrame:
    """The levels of the fixed effects that lack a comparison, indexed by (variable, level).

    `lacks` is "instrument" where only one arm occurs, so that the level tells nothing, and "treated" where one arm has
    no treated row, so that it tells nothing of the direct effect.
    """
    found = []
    for name in data.fixed_effects:
        codes, levels = level_codes(data, name)
        counts = cells_by_level(data, codes)
        rows, both_arms = counts.sum(axis=(1, 2)), counts.sum(axis=1).all(axis=1)
        lacking = np.flatnonzero((rows > 0) & ~counts[:, 1].all(axis=1))
        lacks = np.where(both_arms[lacking], "treated", "instrument")
        found += zip([str(name)] * len(lacking), levels[lacking], rows[lacking].tolist(), lacks.tolist(), strict=True)
    return pd.DataFrame(found, columns=["variable", "level", "n_rows", "lacks"]).set_index(["variable", "level"])
