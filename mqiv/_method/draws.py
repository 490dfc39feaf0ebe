"""Stabilised nuisances for rows in memory: in one draw of the folds, and averaged over several."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mqiv._inputs.data import Data
from mqiv._method.blocks import in_memory, place_rows
from mqiv._method.bounds import Bounds
from mqiv._method.fixed_effects import Strata
from mqiv._method.moments import Moment, estimate_of, everyone
from mqiv._method.scores import Columns, Vector, first_stage_strength
from mqiv._method.stabilizing.fold import FoldRule, Predictions, Training
from mqiv._method.stabilizing.groups import Codes, Flags, Groups
from mqiv._method.stabilizing.interactions import unbalanced_interactions
from mqiv._method.stabilizing.levels import comparison_sums, shares_left, with_level_terms
from mqiv._method.stabilizing.offsets import Corrections, Ranges, RowSample, with_offset
from superlearner import CrossFit, FoldView

Fits = Sequence[Mapping[str, CrossFit]]

MOST_DRAWS = 10  # enough to take the largest usual spread over seeds, 0.3 standard errors, to 0.1
# The variance over seeds that is aimed at, in squared standard errors.
_SEED_VARIANCE = 0.0125
# One draw's variance over seeds, times the first stage's F.
SEED_VARIANCE_TIMES_F = 1.2
# All draws together take at most this many rows, which bounds their time and memory.
_MOST_ROWS_IN_ALL = 2_000_000
# Below this uptake in an arm, the spread over seeds comes from its count of treated rows.
_RARE_UPTAKE = 0.03
# One over the error, in standard errors, that stabilising on a sample of the rows may add.
_SHARE_TIMES_T = 10


def least_selection_share(data: Data) -> float:
    """The share of large data that stabilising must see. Its error, in standard errors, is about 1 / (share × t)."""
    pi, rho = data.mean(data.z), data.mean(data.a)
    std_error = np.sqrt(rho * (1 - rho) / (pi * (1 - pi) * len(data)))
    t = abs(data.mean(data.a, data.z) - data.mean(data.a, ~data.z)) / std_error
    return float(_SHARE_TIMES_T / max(t, _SHARE_TIMES_T))


@dataclass(frozen=True, eq=False)
class Draw:
    """One draw of the folds."""

    outcomes: list[Columns]  # for each, every row's nuisances, with the means of its levels still apart
    floored: Flags
    n_flagged: Counter[str]  # rows that were clipped or floored
    rules: list[FoldRule]
    corrections: list[Corrections]


@dataclass(eq=False)
class Stabilizer:
    """What the draws of the folds share."""

    data: Data
    outcomes: Sequence[Vector]  # the outcome, and then each placebo
    known_pi: Vector | None
    strata: Strata | None
    bounds: Bounds
    _sample: RowSample | None = None

    def draw(self, fits: Fits) -> Draw:
        """`fits` has for each outcome the fit behind each nuisance."""
        n_rows, uptake = len(self.data), fits[0]["p0"]
        if self._sample is None:
            # Any two folds have all the training rows between them.
            predicted = np.zeros(n_rows, dtype=bool)
            predicted[uptake.fold(0).training_rows] = predicted[uptake.fold(1).training_rows] = True
            self._sample = RowSample.of(self.data, self.strata, predicted, int(self.data.cell_counts.sum()))

        found: list[Columns] = [{} for _ in self.outcomes]
        floored, n_flagged, rules, corrections = np.empty(n_rows, dtype=bool), Counter[str](), [], []
        for number in range(int(uptake.folds.max()) + 1):
            view = uptake.fold(number)
            rule, correction = self._choices(fits, number, view, self._sample)
            rows, cell = view.held_out_rows, view.held_out_cells
            held_out = self._predictions(fits, partial(_held_out, number), rows, cell)
            nuisances, flags = rule.apply(correction.ranges.held(held_out))
            offsets = correction.offsets(held_out.take(cell), self.outcomes, self.data, rows)
            for by_row, by_cell, offset in zip(found, nuisances, offsets, strict=True):
                own = {name: values[cell] for name, values in by_cell.items()}
                place_rows(by_row, with_offset(own, offset), rows, n_rows)
            floored[rows] = flags["floored"][cell]
            n_flagged.update({name: int(each[cell].sum()) for name, each in flags.items()})
            rules.append(rule)
            corrections.append(correction)
        return Draw(found, floored, n_flagged, rules, corrections)

    def interactions(self, nuisances: Columns) -> float:
        """`unbalanced_interactions`, once the draws are made."""
        assert self._sample is not None
        return unbalanced_interactions(self._sample, self.outcomes[0], nuisances)

    def _predictions(self, fits: Fits, predict: Callable[[CrossFit], Vector], rows: Codes, cell: Codes) -> Predictions:
        """Those of some cells, given their rows and each row's cell."""
        a_row = _a_row_of_each(rows, cell)
        known_pi = None if self.known_pi is None else self.known_pi[a_row]
        return Predictions.of(fits, predict, known_pi, None if self.strata is None else self.strata.of_row[a_row])

    def _choices(self, fits: Fits, number: int, view: FoldView, sample: RowSample) -> tuple[FoldRule, Corrections]:
        """All that a fold takes from its training rows."""
        rows, cell = view.training_rows, view.training_cells
        is_held_out = fits[0]["p0"].folds[_a_row_of_each(rows, cell)] == number
        n_training = len(self.data) - (0 if is_held_out.any() else len(view.held_out_rows))
        groups = _groups(view, self.outcomes, self.data, len(rows) / n_training)
        cells = self._predictions(fits, lambda fit: fit.fold(number).training_predictions(), rows, cell)
        ranges = Ranges.of(cells, groups[0].cell, self.known_pi is not None)
        cells = replace(ranges.held(cells), inner_fold=view.inner_folds)
        levels = None if self.strata is None else self.strata.levels
        rule = FoldRule.fit(Training(cells, groups, is_held_out), levels, self.bounds, self.known_pi is not None)

        cell_of_row = np.full(len(self.data), -1, dtype=cell.dtype)
        cell_of_row[rows] = np.where(is_held_out[cell], -1, cell)
        places = np.flatnonzero(cell_of_row[sample.rows] >= 0)
        sampled = cell_of_row[sample.rows[places]]
        predicted, inner_fold = cells.take(sampled), view.inner_folds[sampled]
        return rule, Corrections.fit(ranges, sample, places, self.outcomes, predicted, inner_fold, self.bounds)


def _held_out(fold: int, fit: CrossFit) -> Vector:
    return fit.fold(fold).held_out_predictions()


def _a_row_of_each(rows: Codes, cells: Codes) -> Codes:
    found = np.empty(cells.max() + 1, dtype=np.intp)
    found[cells] = rows
    return found


def _groups(view: FoldView, outcomes: Sequence[Vector], data: Data, sampled_share: float) -> list[Groups]:
    rows = view.training_rows
    key = 4 * view.training_cells.astype(np.intp) + 2 * data.a[rows] + data.z[rows]
    w = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    weight = np.bincount(key, w).astype(float)
    keys = np.flatnonzero(weight)
    found = []
    for outcome in outcomes:
        y = outcome[rows]
        mean = np.bincount(key, w * y) / np.where(weight > 0, weight, 1)
        scatter = np.bincount(key, w * (y - mean[key]) ** 2).astype(float)
        groups = Groups(
            cell=keys // 4,
            a=keys // 2 % 2 == 1,
            z=keys % 2 == 1,
            weight=weight[keys],
            y=mean[keys],
            scatter=scatter[keys],
            sampled_share=sampled_share,
            design_effect=float(w @ w / w.sum()),
        )
        found.append(groups)
    return found


def averaged(draws: Sequence[Columns], data: Data) -> Columns:
    """Each row's nuisances, as the scores take them: its mean over the draws of the folds, none of which saw it.

    Only draws that agree with most on the sign of the row's first stage count, since the others would cancel it.
    """
    values = draws[0]
    if len(draws) > 1:
        signs = np.array([np.sign(each["p1"] - each["p0"]) for each in draws])
        agrees = signs == np.sign(signs.sum(axis=0) + signs[0] / 2)
        values = {name: _mean(draws, name, agrees) for name in values}
    if "level known" not in values:
        return values
    return with_level_terms(values, shares_left(comparison_sums(values, data)))


def _mean(draws: Sequence[Columns], name: str, agrees: Flags) -> Vector:
    """A level's mean counts only in the draws that know it."""
    known, counted = f"{name.partition(' ')[0]} known", agrees
    if known in draws[0]:
        counted = agrees & np.array([each[known] > 0 for each in draws])
    shares, first = counted / np.maximum(counted.sum(axis=0), 1), draws[0][name]
    # About the first draw, so that a value which all share stays exact.
    mean = first + sum(share * (each[name] - first) for share, each in zip(shares, draws, strict=True))
    return np.where(counted.any(axis=0), 1.0 if name == known else mean, 0.0)


def wanted_draws(data: Data, nuisances: Columns, levels: Codes | None) -> int:
    """One draw's seed variance comes from a weak first stage, a thin arm, few rows and small levels. No outcome enters.

    `levels` is rows by fixed effects. A level's effect is learnt from those of its rows that the draw puts in other
    folds. The constants are fitted to the spread over seeds in the study `benchmarks.studies.intervals`.
    """
    strength = estimate_of(in_memory(data, nuisances), Moment.of(first_stage_strength, everyone))
    counts = data.cell_counts
    thinness = min(
        treated * max(1, treated / rows / _RARE_UPTAKE)
        for treated, rows in zip(counts[1], counts.sum(axis=0), strict=True)
        if treated
    )
    variance = SEED_VARIANCE_TIMES_F / max(strength.statistic, 1) ** 2 + 4 / thinness + 3 / counts.sum()
    if levels is not None:
        n_levels = sum(len(np.unique(each)) for each in levels[data.cells < 4].T)
        variance += 0.75 * n_levels / counts.sum()
    return max(1, min(MOST_DRAWS, _MOST_ROWS_IN_ALL // len(data), math.ceil(variance / _SEED_VARIANCE)))
