"""The one rule that spends a library's effort. It reads sizes, stated costs and trial fits, and never a clock.

Costs are in cross-validated runs of one boosting learner on all rows. A library's `effort` is the cost of the learners
that it tries. As the data grow, a shrinking part of that goes on, so time grows more slowly than the rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from superlearner._stacking.meta import convex_weights
from superlearner._types import Floats

# A boosting fit takes time in proportion to (rows + 4,000)·(columns + 2): its trees and gradients cost something too.
_FIXED_ROWS, _FIXED_COLUMNS = 4000, 2
# The work up to which all that is tried may go on: 2,000 rows by 10 columns.
_SMALL_WORK = 72_000
# One set of weights needs a third of the fits of five nested ones, and its predictions are the product.
_UNNESTED_EFFORT = 4
# The sample of a trial is the geometric mean of all rows and of so many numbers, but at least so many rows.
_TRIAL_NUMBERS, _FEWEST_TRIAL_ROWS = 50_000, 3000
# What the whole budget must gain, in summed squared error over its mean: chi-squared, for a useless learner.
_PRICE = 4.0
# Of two learners whose gains are this close, the earlier goes on. Folds then tend to agree, and share their fits.
# On a sample the first place has a wider margin: trees, which come first, gain most from the other rows.
_NEARLY_AS_GOOD, _NEARLY_AS_GOOD_ON_A_SAMPLE = 0.9, 0.5


@dataclass(frozen=True)
class Budget:
    tried: float  # the summed cost of the learners that get a trial fit
    kept: float  # and of those that may go on
    trial_share: float  # of the rows

    @classmethod
    def of(cls, effort: float, n_rows: int, n_columns: int, nested: bool) -> "Budget":
        width = n_columns + _FIXED_COLUMNS
        tried = effort if nested else _UNNESTED_EFFORT * effort
        kept = tried * min(_SMALL_WORK / ((n_rows + _FIXED_ROWS) * width), 1) ** (1 / 3)
        share = max(np.sqrt(n_rows * _TRIAL_NUMBERS / width), _FEWEST_TRIAL_ROWS) / n_rows
        # A trial on all rows is one of the fits that a winner needs anyway, so a sample pays only if it is under half.
        return cls(tried, kept, float(share) if share < 0.5 else 1.0)

    def entrants(self, costs: Mapping[str, float]) -> list[str]:
        """The learners that get a trial fit: the first, and the next ones while their costs add up to `tried`."""
        totals = np.cumsum(list(costs.values()))
        return list(costs)[: max(1, int(np.count_nonzero(totals <= self.tried + 1e-9)))]

    def winners(self, residual_gram: Floats, rows: float, costs: Sequence[float]) -> list[int]:
        """Those that go on, beside the learners of no cost.

        They are added one at a time, by how much each lowers the risk of the convex ensemble. One must gain its share
        of the price of the whole budget, and at least half of its cost must be left, unless it is the first.
        """

        def risk(members: list[int]) -> float:
            gram = residual_gram[np.ix_(members, members)]
            weights = convex_weights(gram)
            return float(weights @ gram @ weights)

        free = [each for each, cost in enumerate(costs) if not cost]
        chosen = [] if free else [int(np.diag(residual_gram).argmin())]
        while True:
            left = self.kept - sum(costs[each] for each in chosen) if chosen else np.inf
            before, gains = risk(free + chosen), {}
            for each, cost in enumerate(costs):
                if each not in free + chosen and cost / 2 <= left:
                    gain = rows * (before - risk([*free, *chosen, each])) / (before + 1e-300)
                    if gain > _PRICE * min(cost / self.kept, 1):
                        gains[each] = gain
            if not gains:
                return chosen
            margin = _NEARLY_AS_GOOD if chosen or self.trial_share == 1 else _NEARLY_AS_GOOD_ON_A_SAMPLE
            chosen.append(next(each for each, gain in gains.items() if gain >= margin * max(gains.values())))
