"""Taking the index, the treatment and each pseudo-outcome about their means given X and any fixed effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mqiv._method.many_values.arm_effects import ArmEffects
from mqiv._method.many_values.cells import CellSums, CellValues, Stage, UnshrunkMeans, by_group, quotient
from mqiv._method.many_values.rows import COMPARISONS, PSEUDO_OUTCOMES, pseudo_outcomes
from mqiv._method.scores import Columns, Vector

# A level's variance of the index is drawn toward that of all levels as if by so many rows, whose own variance would be
# off by about a third.
_PRIOR_ROWS = 20


def predicted_means(outcome: Columns, rho: Vector) -> Columns:
    """E(Ỹ | X), as the learners have it."""
    base, gap = outcome["base"], outcome["gap"]
    return {"att": -(1 - rho) * gap, "wald": base + rho * gap, "single_arm": -(1 - rho) * gap, "direct": base + gap}


def residuals(stage: Stage, outcome: Columns) -> Columns:
    """Each pseudo-outcome less its predicted mean."""
    v = stage.values
    found = pseudo_outcomes(outcome["y"], stage.a, v["p"], outcome["treated_mean"], outcome["base"] + outcome["gap"])
    return {name: found[name] - mean for name, mean in predicted_means(outcome, v["rho"]).items()}


@dataclass(frozen=True, eq=False)
class Centring:
    """The step that centres the index, and gives the levels' means of the residuals."""

    by_cell: CellValues

    @staticmethod
    def sums(stage: Stage) -> pd.DataFrame:
        v, learnt = stage.values, stage.values["learnt_index"]
        columns = {"uptake": stage.a - v["rho"], "learnt": learnt, "learnt_squared": learnt**2}
        for suffix in COMPARISONS:
            mean = v[f"index_mean{suffix}"]
            columns |= {f"mean{suffix}": mean, f"mean_squared{suffix}": mean**2, f"product{suffix}": mean * learnt}
            columns[f"usable{suffix}"] = v[f"usable{suffix}"]
        # Where a row's own fold could not find the effects of its arm and levels, its residuals hold those effects.
        for number, outcome in enumerate(stage.outcomes):
            for name, values in residuals(stage, outcome).items():
                columns[f"{name} {number}"] = v[f"usable{PSEUDO_OUTCOMES[name]}"] * values
        return stage.cell_sums(columns)

    @classmethod
    def fit(cls, cells: CellSums, arms: ArmEffects, n_outcomes: int) -> "Centring":
        """A fold's index is centred with its own effects of the arms.

        Another fold's have seen its treatments, and with many courts that would bias the estimate as many arms do.
        """
        place, found = arms.by_cell.keys.get_indexer(cells.keys), []
        for fold, share in enumerate(arms.share):
            sums = cells.outside(fold)
            values: Columns = {}
            arm_index = arms.by_cell.values["arm_index"][fold, place]
            for suffix in COMPARISONS:
                usable = arms.by_cell.values[f"usable{suffix}"][fold, place]
                # `rest` is the part of the centred index that varies within a cell.
                weight, rest = usable * sums["weight"], usable * (share * sums["learnt"] - sums[f"mean{suffix}"])
                rest_squared = share**2 * sums["learnt_squared"] - 2 * share * sums[f"product{suffix}"]
                rest_squared += sums[f"mean_squared{suffix}"]
                mean = UnshrunkMeans(cells.levels, weight)
                level_mean = mean(rest + weight * arm_index)
                shift = arm_index - level_mean
                squares = usable * rest_squared + 2 * shift * rest + shift**2 * weight
                values |= {
                    f"usable{suffix}": usable * mean.known,
                    f"index{suffix}": level_mean,
                    f"level_variance{suffix}": _level_variances(cells, squares.clip(0), sums["weight"], weight),
                    f"uptake{suffix}": mean(usable * sums["uptake"]),
                }
                of_residuals = UnshrunkMeans(cells.levels, usable * sums[f"usable{suffix}"])
                names = [name for name, comparison in PSEUDO_OUTCOMES.items() if comparison == suffix]
                for key in (f"{name} {number}" for name in names for number in range(n_outcomes)):
                    values[key] = of_residuals(usable * sums[key])
            found.append(values)
        return cls(cells.lookup(found))

    def __call__(self, stage: Stage) -> Stage:
        v, cell = stage.values, self.by_cell.of(stage)
        values: Columns = {}
        for suffix in COMPARISONS:
            centred = v["index"] - v[f"index_mean{suffix}"] - cell[f"index{suffix}"]
            values |= {
                f"usable{suffix}": cell[f"usable{suffix}"],
                f"centred{suffix}": cell[f"usable{suffix}"] * centred,
                f"level_variance{suffix}": cell[f"level_variance{suffix}"],
                f"uptake{suffix}": v["rho"] + cell[f"uptake{suffix}"],
            }
        outcomes = [
            {f"mean_{name}": mean + cell[f"{name} {number}"] for name, mean in predicted_means(each, v["rho"]).items()}
            for number, each in enumerate(stage.outcomes)
        ]
        return stage.adding(values, outcomes)


def _level_variances(cells: CellSums, squares: Vector, weight: Vector, usable_weight: Vector) -> Vector:
    """The mean square of the centred index in each cell's levels: one court's judges differ more than another's."""
    counted = weight * np.all([by_group(codes, usable_weight) > 0 for codes in cells.levels.T], axis=0)
    variance = np.full(len(weight), float(quotient(squares.sum(), counted.sum())))
    for codes in cells.levels.T:
        relative = by_group(codes, quotient(squares, variance))
        variance *= (relative + _PRIOR_ROWS) / (by_group(codes, counted) + _PRIOR_ROWS)
    return variance
