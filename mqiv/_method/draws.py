"""How many draws of the folds the nuisances are averaged over."""

import math

import pandas as pd

from mqiv._inputs.data import Data
from mqiv._method.inference import evaluate, ratio
from mqiv._method.scores import Vector, first_stage_strength

MOST_DRAWS = 10
# The variance over seeds that is aimed at, in squared standard errors.
_SEED_VARIANCE = 0.0125
# All draws together may cost about as much as one fit of this many numbers.
_AFFORDABLE_NUMBERS = 600_000
_RARE_UPTAKE = 0.03


def affordable_draws(n_cells: int, n_columns: int) -> int:
    """Passes over the rows cost their size; solving for the coefficients grows faster with the columns."""
    return max(1, min(MOST_DRAWS, _AFFORDABLE_NUMBERS // max(n_cells * n_columns + 100 * n_columns**2, 1)))


def wanted_draws(data: Data, nuisances: dict[str, Vector]) -> int:
    """One draw's seed variance comes from a weak first stage, a thin arm and few rows. No outcome enters.

    The constants are fitted to the spread over seeds in the study `benchmarks.studies.intervals`.
    """
    strength = ratio(evaluate(first_stage_strength, data, pd.DataFrame(nuisances, copy=False)), 1.0, data)
    counts = data.cell_counts
    thinness = min(
        (
            treated * max(1, treated / rows / _RARE_UPTAKE)
            for treated, rows in zip(counts[1], counts.sum(axis=0), strict=True)
            if treated
        ),
    )
    variance = 1.2 / max(strength.statistic, 1) ** 2 + 4 / thinness + 3 / counts.sum()
    return min(MOST_DRAWS, math.ceil(variance / _SEED_VARIANCE))
