"""Inner predictions made when they are asked for, where all folds' at once would take too much memory."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from superlearner._devices.base import CPU
from superlearner._execution.resources import return_freed_memory
from superlearner._execution.threads import single_threaded
from superlearner._stacking.ensemble import Ensemble
from superlearner._types import Floats

_BLOCK = 1 << 19


class InnerModels:
    """The inner fits of one target."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._cells, self._design, self._n_threads = ensemble.cells, ensemble.context.design, ensemble.context.n_threads
        self._models, self._limits = ensemble.models, ensemble.sample.limits

    def predict(self, fold: int, weights: Mapping[str, float]) -> Floats:
        """The weighted sum of these learners' predictions, for the scored cells in a fold's training data."""
        cells, inner = self._cells, self._cells.plan.stages[fold].inner
        by_part, total = cells.units_by_part(), np.zeros(cells.n_scored[list(inner)].sum())

        @single_threaded()
        def add(part: int, out: Floats) -> None:
            for start in range(0, len(out), _BLOCK):
                block = slice(start, min(start + _BLOCK, len(out)))
                for name, weight in weights.items():
                    values = self._models[name, inner[part]].predict(self._design, by_part[part][block], CPU)
                    out[block] += weight * np.clip(values, *self._limits)

        with single_threaded(), ThreadPoolExecutor(self._n_threads) as threads:
            list(threads.map(add, inner, np.split(total, np.cumsum(cells.n_scored[list(inner)])[:-1])))
        return_freed_memory()
        return total
