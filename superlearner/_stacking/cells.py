"""Rows that must get the same prediction, because they share their features and their fold."""

from copy import copy

import numpy as np
import pandas as pd

from superlearner._data.sample import N_SLICES, Sample
from superlearner._stacking.plan import Plan
from superlearner._types import Floats, Ints, Mask

# Nested weights are chosen on this many cells, unless the plan asks for more: it bounds their memory.
SCORED_CELLS = 400_000
# A target fitted on a small subset gets further cells of its own, up to this many in a part.
_FEWEST_SCORED_OF_A_TARGET = 10_000


class Cells:
    """The cells of one split, numbered part by part. Without collapsing, each row is a cell.

    Predictions are made for cells; `of_row` spreads them over the rows. Each part starts with its scored cells, a
    random sample of it (all of it, unless the data are large) on which the ensemble weights are chosen.
    """

    n_factors = 0
    unpooled: "Cells | None" = None

    def __init__(
        self, plan: Plan, folds: Ints, unit_of_row: Ints | None, groups: Ints | None, used: Mask | None, seed: int
    ) -> None:
        rng = np.random.default_rng([seed, 1])
        self.plan, self.folds = plan, folds
        self._slice = _deal(rng, N_SLICES, len(folds), groups, used)
        self._part = folds
        if plan.parts_per_fold > 1:
            self._part = folds * plan.parts_per_fold + _deal(rng, plan.parts_per_fold, len(folds), groups, used)
        self._unit_of_row = unit_of_row
        if unit_of_row is None:
            found, unit, part = None, np.arange(len(folds)), self._part
        else:
            found, keys = pd.factorize(unit_of_row.astype(np.int64) * plan.n_parts + self._part)
            unit, part = np.divmod(keys, plan.n_parts)
        rank = 3 * part.astype(np.min_scalar_type(3 * plan.n_parts))
        if plan.nested and (enough := SCORED_CELLS / len(unit)) < 1:
            draws = rng.random(len(unit))
            rank = rank + (draws > enough) + (draws > max(enough, plan.least_scored_share))
        order = np.argsort(rank, kind="stable")
        number = np.empty(len(order), dtype=np.int32)
        number[order] = np.arange(len(order))
        counts = np.bincount(rank, minlength=3 * plan.n_parts).reshape(-1, 3)
        self.of_row: Ints = number if found is None else number[found]
        self._unit: Ints = unit[order].astype(np.int32)
        self.starts: Ints = np.concatenate([[0], np.cumsum(counts.sum(axis=1))])
        self.n_scored: Ints = counts[:, :2].sum(axis=1)
        self.n_enough: Ints = counts[:, 0]  # the first of the scored cells, which would do for the weights

    def __len__(self) -> int:
        return len(self._unit)

    def in_every_arm(self, arm_of_row: Ints, n_factors: int) -> "Cells":
        """The cells of a pooled target: each of these once for each arm, the arm in the lowest bits of its number."""
        pooled, n_arms = copy(self), 1 << n_factors
        pooled.n_factors, pooled.starts, pooled.n_scored = n_factors, self.starts * n_arms, self.n_scored * n_arms
        pooled.n_enough = self.n_enough * n_arms
        pooled.unpooled, pooled.of_row = self, (self.of_row * n_arms + arm_of_row).astype(np.int32)
        pooled._unit = np.add.outer(self._unit * n_arms, np.arange(n_arms, dtype=np.int32)).ravel()
        return pooled

    def units_by_part(self) -> list[Ints]:
        return np.split(self._unit, self.starts[1:-1])

    def held_out(self, fold: int) -> slice:
        """The cells of a fold."""
        parts = self.plan.stages[fold].held_out
        return slice(int(self.starts[parts[0]]), int(self.starts[parts[-1] + 1]))

    def scored_of_row(self) -> Ints:
        """Each row's place among the scored cells of all parts, or -1 if its cell is not scored."""
        place = np.full(len(self), -1, dtype=np.int32)
        cells = np.concatenate([start + np.arange(n) for start, n in zip(self.starts, self.n_scored, strict=False)])
        place[cells] = np.arange(len(cells))
        return place[self.of_row]

    def scored_for(self, fold: int) -> Mask:
        """Which scored cells lie in the training data of a fold."""
        return np.repeat([part in self.plan.stages[fold].inner for part in range(self.plan.n_parts)], self.n_scored)

    def scored_positions(self, cell_of_entry: Ints, counts: Ints) -> list[Ints]:
        """For each part, the positions in it of the cells that choose the weights of a target with these entries.

        They are the part's first so many, and more if the target has few entries among those.
        """
        present = np.zeros(len(self), dtype=bool)
        present[cell_of_entry] = True
        positions: list[Ints] = []
        for cells, common in zip(np.split(present, self.starts[1:-1]), counts, strict=True):
            lacking = _FEWEST_SCORED_OF_A_TARGET - int(np.count_nonzero(cells[:common]))
            further = common + np.flatnonzero(cells[common:]) if lacking > 0 else np.arange(0)
            positions.append(np.concatenate([np.arange(common), further[:: max(1, len(further) // max(lacking, 1))]]))
        return positions

    def sample(
        self,
        rows: Ints,
        y: Floats,
        weight: Floats | None,
        binary: bool,
        given_weight: Floats | None = None,
        groups: Ints | None = None,
    ) -> Sample:
        """One entry for each of `rows`."""
        return Sample(
            unit=self._unit[self.of_row[rows]],
            part=self._part[rows],
            slice=self._slice[rows],
            weight=np.broadcast_to(1.0, len(rows)) if weight is None else weight[rows],
            y=y if len(rows) == len(y) else y[rows],
            scatter=None,
            binary=binary,
            n_parts=self.plan.n_parts,
            given_weight=None if given_weight is None else given_weight[rows],
            n_factors=self.n_factors,
            group=None if groups is None else groups[rows],
        )

    def collapsed_sample(self, rows: Ints, y: Floats, weight: Floats | None, binary: bool) -> tuple[Sample, Ints]:
        """The smallest sample that stands for `rows`, and the cell of each entry."""
        if self._unit_of_row is None:
            return self.sample(rows, y, weight, binary), self.of_row[rows]
        key = self.of_row[rows].astype(np.intp) * N_SLICES + self._slice[rows]
        values, w = y[rows], np.ones(len(rows)) if weight is None else weight[rows]
        total = np.bincount(key, w).astype(float)
        entries = np.flatnonzero(total)
        mean = np.bincount(key, w * values) / np.where(total > 0, total, 1)
        scatter = np.bincount(key, w * (values - mean[key]) ** 2).astype(float)
        cell, slices = np.divmod(entries, N_SLICES)
        part = np.searchsorted(self.starts, cell, side="right") - 1
        columns = self._unit[cell], part, slices, total[entries], mean[entries], scatter[entries]
        return Sample(*columns, binary, self.plan.n_parts, n_factors=self.n_factors), cell


def _deal(rng: np.random.Generator, n_labels: int, n_rows: int, groups: Ints | None, used: Mask | None) -> Ints:
    """A random label for each row, the same within a group, drawn as if unused rows were not there."""
    if used is not None:
        labels = np.zeros(n_rows, dtype=np.int8)
        used_groups = None if groups is None else pd.factorize(groups[used])[0]
        labels[used] = _deal(rng, n_labels, int(used.sum()), used_groups, None)
        return labels
    draws = rng.integers(n_labels, size=n_rows, dtype=np.int8)
    return draws if groups is None else draws[groups]
