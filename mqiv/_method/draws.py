"""Stabilised nuisances for rows in memory: in one draw of the folds, and averaged over several."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mqiv._inputs.data import Data
from mqiv._method.blocks import in_memory, place_rows
from mqiv._method.bounds import Bounds
from mqiv._method.fixed_effects import Strata
from mqiv._method.moments import Moment, estimate_of, everyone
from mqiv._method.scores import Columns, Vector, first_stage_strength
from mqiv._method.stabilizing.fold import FoldRule, Predictions, Training
from mqiv._method.stabilizing.groups import Codes, Flags, Groups
from mqiv._method.stabilizing.levels import comparison_sums, shares_left, with_level_terms
from superlearner import CrossFit, FoldView

MOST_DRAWS = 10
# The variance over seeds that is aimed at, in squared standard errors.
_SEED_VARIANCE = 0.0125
# All draws together may cost about as much as one fit of this many numbers.
_AFFORDABLE_NUMBERS = 600_000
_RARE_UPTAKE = 0.03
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
    n_cells: int

    @classmethod
    def of(
        cls,
        fits: Sequence[Mapping[str, CrossFit]],
        outcomes: Sequence[Vector],
        data: Data,
        known_pi: Vector | None,
        strata: Strata | None,
        bounds: Bounds,
    ) -> "Draw":
        """`fits` has the fit behind each nuisance, for each of `outcomes`."""
        n_folds = int(fits[0]["p0"].folds.max()) + 1
        is_sampled = np.zeros(len(data), dtype=bool)
        for number in range(n_folds):
            is_sampled[fits[0]["p0"].fold(number).training_rows] = True
        weight = np.ones(1) if data.weights is None else data.weights[is_sampled]
        sampling = float(is_sampled.mean()), float(weight @ weight / weight.sum())

        found: list[Columns] = [{} for _ in outcomes]
        floored, n_flagged, rules, n_cells = np.empty(len(data), dtype=bool), Counter[str](), [], 0
        for number in range(n_folds):
            view = fits[0]["p0"].fold(number)
            cells, held_out = _predictions(fits, number, view, data.weights, known_pi, strata)
            groups = _groups(view, outcomes, data, *sampling)
            is_held_out = fits[0]["p0"].folds[_a_row_of_each(view.training_rows, view.training_cells)] == number
            training = Training(cells, groups, view.inner_folds, is_held_out)
            rules.append(
                FoldRule.fit(training, None if strata is None else strata.levels, bounds, known_pi is not None)
            )
            del training, cells, groups

            nuisances, flags = rules[-1].apply(held_out)
            rows, cell_of_row = view.held_out_rows, view.held_out_cells
            for by_row, by_cell in zip(found, nuisances, strict=True):
                place_rows(by_row, {name: values[cell_of_row] for name, values in by_cell.items()}, rows, len(data))
            floored[rows] = flags["floored"][cell_of_row]
            n_flagged.update({name: int(each[cell_of_row].sum()) for name, each in flags.items()})
            n_cells += len(flags["floored"])
        return cls(found, floored, n_flagged, rules, n_cells)


def _a_row_of_each(rows: Codes, cells: Codes) -> Codes:
    found = np.empty(cells.max() + 1, dtype=np.intp)
    found[cells] = rows
    return found


def _predictions(
    fits: Sequence[Mapping[str, CrossFit]],
    number: int,
    view: FoldView,
    weights: Vector | None,
    known_pi: Vector | None,
    strata: Strata | None,
) -> tuple[Predictions, Predictions]:
    """Those for a fold's training cells, and those for its held-out cells."""
    held_out: dict[CrossFit, Vector] = {}

    def predict(fit: CrossFit) -> Vector:
        inner = fit.fold(number).training_predictions()
        # A linear learner extrapolates without limit, so one wild covariate value could carry the estimate.
        low, high = inner[counted].min(axis=0), inner[counted].max(axis=0)
        held_out[fit] = np.clip(fit.fold(number).held_out_predictions(), low, high)
        return np.clip(inner, low, high)

    def of(rows: Codes, predict: Callable[[CrossFit], Vector]) -> Predictions:
        return Predictions.of(
            fits, predict, None if known_pi is None else known_pi[rows], None if strata is None else strata.of_row[rows]
        )

    counted = view.training_cells if weights is None else view.training_cells[weights[view.training_rows] > 0]
    training = of(_a_row_of_each(view.training_rows, view.training_cells), predict)
    return training, of(_a_row_of_each(view.held_out_rows, view.held_out_cells), held_out.__getitem__)


def _groups(
    view: FoldView, outcomes: Sequence[Vector], data: Data, sampled_share: float, design_effect: float
) -> list[Groups]:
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
            design_effect=design_effect,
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


def affordable_draws(n_cells: int, n_columns: int) -> int:
    """Passes over the rows cost their size; solving for the coefficients grows faster with the columns."""
    return max(1, min(MOST_DRAWS, _AFFORDABLE_NUMBERS // max(n_cells * n_columns + 100 * n_columns**2, 1)))


def wanted_draws(data: Data, nuisances: Columns) -> int:
    """One draw's seed variance comes from a weak first stage, a thin arm and few rows. No outcome enters.

    The constants are fitted to the spread over seeds in the study `benchmarks.studies.intervals`.
    """
    strength = estimate_of(in_memory(data, nuisances), Moment.of(first_stage_strength, everyone))
    counts = data.cell_counts
    thinness = min(
        treated * max(1, treated / rows / _RARE_UPTAKE)
        for treated, rows in zip(counts[1], counts.sum(axis=0), strict=True)
        if treated
    )
    variance = 1.2 / max(strength.statistic, 1) ** 2 + 4 / thinness + 3 / counts.sum()
    return min(MOST_DRAWS, math.ceil(variance / _SEED_VARIANCE))
