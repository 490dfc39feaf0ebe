"""Stabilising with choices made on all rows, which pin a weak first stage down as the sample cannot.

Rows of one fold and arm whose predictions are alike form a cell, and one pass sums them. A fold's choices are then
those of `mqiv._method.stabilize` on the other folds' cells. Each row keeps its own predictions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._method.bounds import PROBABILITIES, Bounds
from mqiv._method.scores import Vector
from mqiv._method.stabilize import FirstStage, Groups, OutcomeMeans
from mqiv._partitioned.learning import Columns, Predicted
from mqiv._partitioned.passes import Partitions, added, summed
from mqiv._partitioned.pi_step import PiStep

Predict = Callable[[pd.DataFrame, int], Predicted]
FLAGS = (*(f"clipped {name}" for name in PROBABILITIES), "floored")
# The most bins along each of `_axes`.
_BINS = (8, 4, 4, 4, 2)


def _axes(v: Columns) -> list[Vector]:
    """What the choices turn on: the first stage, uptake, the two contrasts of the outcome, and the instrument."""
    e0, e1 = (v[f"p{z}"] * v[f"t{z}"] + (1 - v[f"p{z}"]) * v[f"u{z}"] for z in (0, 1))
    return [v["p1"] - v["p0"], v["p0"] + v["p1"], e1 - e0, e1 - e0 - v["t1"] + v["t0"], v["pi"]]


def _sums(rows: Predicted, edges: list[Vector]) -> pd.DataFrame:
    places = [np.searchsorted(each, axis) for each, axis in zip(edges, _axes(rows.values), strict=True)]
    keys = {"fold": rows.fold, "bin": np.ravel_multi_index(places, _BINS), "z": rows.z, "a": rows.a}
    w, residual = rows.weight, rows.residual
    columns: dict[str, Any] = rows.values | {
        "y": rows.y,
        "residual": residual,
        "square": residual**2,
        "w": w,
        "weight": 1.0,
    }
    table = pd.DataFrame({name: w * values for name, values in columns.items()}, copy=False)
    return summed(table.set_axis(pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))))


@dataclass(frozen=True, eq=False)
class Stabilizer:
    groups: Groups
    cells: Columns  # the mean predictions of each cell
    fold_of_cell: Vector
    bounds: Bounds
    pi_step: PiStep | None

    @classmethod
    def fit(
        cls, partitions: Partitions, predict: Predict, sample: Columns, bounds: Bounds, pi_step: PiStep | None
    ) -> "Stabilizer":
        """`sample` has the predictions for the sample, which place the bins. The same pass fits `pi_step`."""
        edges = [np.quantile(axis, np.arange(1, n) / n) for axis, n in zip(_axes(sample), _BINS, strict=True)]

        def of_partition(partition: pd.DataFrame, number: int) -> tuple[pd.DataFrame, Any]:
            rows = predict(partition, number)
            return _sums(rows, edges), pi_step.sums(rows) if pi_step else 0

        sums, products = partitions.reduce(
            of_partition, lambda found: (added([each[0] for each in found]), sum(each[1] for each in found))
        )
        by_cell = sums.groupby(level=["fold", "bin", "z"])
        cells, weight = by_cell.sum(), sums["weight"].to_numpy()
        groups = Groups(
            cell=by_cell.ngroup().to_numpy(),
            a=sums.index.get_level_values("a").to_numpy(dtype=bool),
            z=sums.index.get_level_values("z").to_numpy(dtype=bool),
            weight=weight,
            y=sums["y"].to_numpy() / weight,
            scatter=np.maximum(sums["square"] - sums["residual"] ** 2 / weight, 0).to_numpy(),
            sampled_share=1.0,
            design_effect=float(sums["w"].sum() / weight.sum()),
        )
        means = {name: (cells[name] / cells["weight"]).to_numpy() for name in sample}
        folds, pi_step = cells.index.get_level_values("fold").to_numpy(), pi_step and pi_step.fitted(products)
        return cls(groups, pi_step.apply(means, folds) if pi_step else means, folds, bounds, pi_step)

    def apply(self, rows: Predicted) -> Predicted:
        """The rows with the nuisances as the scores take them, and with `FLAGS` for what was done to each."""
        names = ["pi", "p0", "p1", "e0", "e1", *(name for name in ("e10", "e11") if name in self.cells), *FLAGS]
        found = {name: np.empty(len(rows.y), dtype=bool if name in FLAGS else float) for name in names}
        values = self.pi_step.apply(rows.values, rows.fold) if self.pi_step else rows.values
        for fold in np.unique(rows.fold):
            own, training = rows.fold == fold, self.fold_of_cell != fold
            train = self.groups.within(training)
            v = {name: np.append(cells[training], values[name][own]) for name, cells in self.cells.items()}
            first = FirstStage(v["pi"], v["p0"], v["p1"], train, self.bounds)
            means: Columns = {name: v[name] for name in ("e10", "e11") if name in v}
            treated = train.treated(None) if len(means) == 2 else None
            means |= {f"e{z}": p * v[f"t{z}"] + (1 - p) * v[f"u{z}"] for z, p in enumerate(first.unbounded)}
            gap = v["t0"] - v["u0"] + first.share_of_treated() * (v["t1"] - v["u1"] - v["t0"] + v["u0"])
            done = OutcomeMeans(means, first, train, treated, gap).at_uptake(first.p0, first.p1)
            done |= {"pi": first.pi, "p0": first.p0, "p1": first.p1}
            flags = dict(zip(FLAGS, [*(first.clipped[name] for name in PROBABILITIES), first.floored], strict=True))
            for name, column in (done | flags).items():
                found[name][own] = column[training.sum() :]
        return replace(rows, values=found)
