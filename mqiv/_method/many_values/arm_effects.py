"""What each arm adds to the learners' p_Z and e₁Z, from the sums of the other folds.

The bias of the estimate is a product of the errors in p_Z and e₁Z. With a few hundred rows to a judge, neither error is
small. So e₁Z gets unshrunk effects, whose errors have mean 0 and owe nothing to those of p_Z, and the product then has
mean 0. The effects on p_Z are shrunk, which makes it a better instrument and a steadier divisor.

The arms of a continuous instrument are bins of its values. Their effects only mend what the learners have missed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mqiv._method.many_values.arms import LARGE_ARM_SHARE, is_thin
from mqiv._method.many_values.cells import (
    CellSums,
    CellValues,
    Codes,
    Flags,
    Stage,
    UnshrunkMeans,
    by_group,
    quotient,
)
from mqiv._method.many_values.level_slopes import level_slopes
from mqiv._method.scores import Columns, Vector

_NEWTON_STEPS = 10
_LEAST_PROBABILITY = 1e-6


def log_odds(p: Vector) -> Vector:
    return np.asarray(logit(np.clip(p, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))


def logistic_slope(p: Vector) -> Vector:
    """p(1 − p), by which a shift in the log odds moves a probability."""
    inside = np.clip(p, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return inside * (1 - inside)


@dataclass(frozen=True, eq=False)
class ArmEffects:
    """The step that gives each row p_Z, e₁Z and the instrument's index s."""

    by_cell: CellValues
    share: Vector  # by fold, how much is kept of the learners' effect of Z on uptake

    @staticmethod
    def sums(stage: Stage) -> pd.DataFrame:
        a, v = stage.a, stage.values
        effect = v["learnt_uptake"] - v["typical_uptake"]
        counted = quotient(np.ones(len(a)), stage.weight)  # so that its weighted sum counts rows
        columns = {
            "rows": counted,
            "treated_rows": a * counted,
            "squared_weight": stage.weight,
            "a": a,
            "untreated": 1 - a,
            "typical": v["typical_uptake"],
            "slope": logistic_slope(v["typical_uptake"]),
            "effect": effect,
            "effect_squared": effect**2,
            "effect_by_residual": effect * (a - v["typical_uptake"]),
        }
        for number, each in enumerate(stage.outcomes):
            treated, every = a * (each["y"] - each["treated_mean"]), each["y"] - each["base"] - a * each["gap"]
            columns |= {f"treated {number}": treated, f"treated_squared {number}": treated**2}
            columns |= {f"every {number}": every, f"every_squared {number}": every**2}
            columns[f"every_by_a {number}"] = every * a
            columns[f"untreated {number}"] = (1 - a) * (each["y"] - each["untreated_mean"])
        return stage.cell_sums(columns)

    @classmethod
    def fit(cls, cells: CellSums, n_outcomes: int) -> "ArmEffects":
        folds = range(cells.n_folds)
        trusting = [_uptake_effects(cells, cells.outside(fold), share=1) for fold in folds]
        doubting = [_uptake_effects(cells, cells.outside(fold), share=0) for fold in folds]
        shares, compared = _learners_shares(cells, trusting, doubting), _among_several_arms(cells)
        found = []
        for fold, share in enumerate(shares):
            sums = cells.outside(fold)
            values = {name: share * each + (1 - share) * doubting[fold][name] for name, each in trusting[fold].items()}
            in_level = UnshrunkMeans(cells.levels, sums["weight"])
            among_treated = UnshrunkMeans(np.hstack([cells.arms, cells.levels]), sums["a"])
            among_untreated = UnshrunkMeans(np.hstack([cells.arms, cells.levels]), sums["untreated"])
            for number in range(n_outcomes):
                gap = _level_gaps(cells, sums, in_level, number)
                values[f"gap {number}"] = gap
                values[f"base {number}"] = in_level(sums[f"every {number}"] - gap * sums["a"])
                values[f"treated {number}"] = _treated_effects(cells, sums, among_treated, number)
                # No estimand needs this. Where an arm has no untreated row to tell its effect, its level's stands in.
                of_untreated = among_untreated(sums[f"untreated {number}"])
                values[f"untreated {number}"] = np.where(among_untreated.known, of_untreated, values[f"base {number}"])
            values["usable"] = 1.0 * (compared & in_level.known)
            values["usable_net"] = values["usable"] * (among_treated.known & ~_in_thin_arm(cells, sums))
            found.append(values)
        return cls(cells.lookup(found), shares)

    def __call__(self, stage: Stage) -> Stage:
        v, cell = stage.values, self.by_cell.of(stage)
        share, effect = self.share[stage.fold], v["learnt_uptake"] - v["typical_uptake"]
        learnt_index = effect / logistic_slope(v["typical_uptake"])
        values = {
            "log_odds": log_odds(v["typical_uptake"] + share * effect) + cell["of_levels"] + cell["of_arms"],
            "typical_uptake": expit(log_odds(v["typical_uptake"]) + cell["of_levels"]),
            "learnt_index": learnt_index,
            "index": share * learnt_index + cell["arm_index"],
            **{name: cell[name] for name in ("usable", "usable_net")},
        }
        outcomes = [
            {
                "treated_mean": each["treated_mean"] + cell[f"treated {number}"],
                "untreated_mean": each["untreated_mean"] + cell[f"untreated {number}"],
                "base": each["base"] + cell[f"base {number}"],
                "gap": each["gap"] + cell[f"gap {number}"],
            }
            for number, each in enumerate(stage.outcomes)
        ]
        return stage.adding(values, outcomes)


def _uptake_effects(cells: CellSums, sums: Columns, share: float) -> Columns:
    """The effects of levels and of arms on the log odds of treatment, beyond a share of the learners' effect of Z."""
    start = log_odds(quotient(sums["typical"] + share * sums["effect"], sums["weight"]))
    of_levels, of_arms, arm_index = np.zeros((3, len(start)))
    for codes in cells.levels.T:
        of_levels += _shrunken_effects(codes, start + of_levels, sums)
    # Several instruments need not add up, so their combinations come last.
    for codes in [*cells.arms.T, cells.combinations] if cells.arms.shape[1] > 1 else cells.arms.T:
        before = start + of_levels + of_arms
        effects = _shrunken_effects(codes, before, sums)
        of_arms += effects
        # The index is linear in uptake, since on the log odds an arm that treats few would outweigh all others.
        change = sums["weight"] * (expit(before + effects) - expit(before))
        arm_index += quotient(by_group(codes, change), by_group(codes, sums["slope"]))
    # The first stage may be stronger in some levels than in others.
    p = expit(start + of_levels + of_arms)
    in_levels = expit(log_odds(sums["typical"].sum() / sums["weight"].sum()) + of_levels)
    noise = _design_effect(sums) * np.average(p * (1 - p), weights=sums["weight"])
    for codes in cells.levels.T:
        residuals = sums["a"] - sums["weight"] * p
        slope, uptake = level_slopes(codes, _arms_uptake(cells, sums), sums["weight"], residuals, noise, shrunk=True)
        of_arms += np.clip(slope * uptake / logistic_slope(p), -1, 1)
        arm_index += slope * uptake / logistic_slope(in_levels)
    return {"of_levels": of_levels, "of_arms": of_arms, "arm_index": arm_index}


def _design_effect(sums: Columns) -> float:
    return float(sums["squared_weight"].sum() / sums["weight"].sum())


def _arms_uptake(cells: CellSums, sums: Columns) -> Vector:
    """The share treated in each cell's arm, summed over the instruments: a rough index that no level enters."""
    shares = [quotient(by_group(arm, sums["a"]), by_group(arm, sums["weight"])) for arm in cells.arms.T]
    return np.asarray(np.sum(shares, axis=0))


def _noise(sums: Columns, squares: Vector, explained: Vector, n_rows: float, n_effects: int) -> float:
    """The variance of a response about its fitted effects."""
    return _design_effect(sums) * float(squares.sum() - explained.sum()) / max(n_rows - n_effects, 1)


def _treated_effects(cells: CellSums, sums: Columns, among_treated: UnshrunkMeans, number: int) -> Vector:
    """What arms and levels add to e₁Z, with each level's own direct effect if those differ."""
    totals = sums[f"treated {number}"]
    effects = among_treated(totals)
    noise = _noise(sums, sums[f"treated_squared {number}"], effects * totals, sums["a"].sum(), among_treated.n_effects)
    for codes in cells.levels.T:
        left = totals - effects * sums["a"]
        slope, uptake = level_slopes(codes, _arms_uptake(cells, sums), sums["a"], left, noise, shrunk=False)
        effects = effects + slope * uptake
    # The arms' own means must stay unshrunk.
    return effects + among_treated(totals - effects * sums["a"])


def _level_gaps(cells: CellSums, sums: Columns, in_level: UnshrunkMeans, number: int) -> Vector:
    """What levels add to the gap between the treated and the untreated, if they differ in it."""
    every, treated = sums[f"every {number}"], sums[f"every_by_a {number}"]
    means, gap = in_level(every), np.zeros(len(every))
    noise = _noise(sums, sums[f"every_squared {number}"], means * every, sums["weight"].sum(), in_level.n_effects)
    # Each cell's treated rows, and then each cell's untreated.
    a, weight = np.repeat([1.0, 0.0], len(gap)), np.append(sums["a"], sums["untreated"])
    left = np.append(treated, every - treated) - weight * np.tile(means, 2)
    for codes in cells.levels.T:
        slope, centred = level_slopes(np.tile(codes, 2), a, weight, left, noise, shrunk=False)
        gap, left = gap + slope[: len(gap)], left - weight * slope * centred
    return gap


def _shrunken_effects(codes: Codes, start: Vector, sums: Columns) -> Vector:
    """Each cell's empirical-Bayes effect of its group, on the log odds.

    The variance of the effects is by moments. It is at least its own standard error, so that arms which differ by no
    more than chance still give an instrument, which the first stage then shows to be weak.
    """
    weight, p = sums["weight"], expit(start)
    information = np.bincount(codes, weight * p * (1 - p))
    noise = np.bincount(codes, sums["squared_weight"] * p * (1 - p))
    excess = np.square(np.bincount(codes, sums["a"] - weight * p)).sum() - noise.sum()
    variance = max(excess, np.sqrt(2 * noise @ noise)) / (information @ information)
    penalty = noise.sum() / information.sum() / variance
    effects = np.zeros(len(information))
    for _ in range(_NEWTON_STEPS):
        p = expit(start + effects[codes])
        score = np.bincount(codes, sums["a"] - weight * p) - penalty * effects
        effects += np.clip(score / (np.bincount(codes, weight * p * (1 - p)) + penalty), -1, 1)
    return effects[codes]


def _learners_shares(cells: CellSums, trusting: list[Columns], doubting: list[Columns]) -> Vector:
    """For each fold, the mix of two predictions of A that does best in the other folds.

    One trusts the learners' effect of Z, and the other has the arms' effects alone. Where the first stage is weak, most
    of what flexible learners make of Z is noise.
    """
    s = cells.by_fold
    slope = quotient(s["slope"], s["weight"])
    trusted, doubted = (slope * np.array([each["arm_index"] for each in folds]) for folds in (trusting, doubting))
    # The two predictions differ by `effect` + `gap`, and the second leaves the residual A − typical − `doubted`.
    gap, residual = trusted - doubted, s["a"] - s["typical"] - s["weight"] * doubted
    products = (s["effect_by_residual"] - doubted * s["effect"] + gap * residual).sum(axis=1)
    squares = (s["effect_squared"] + 2 * gap * s["effect"] + gap**2 * s["weight"]).sum(axis=1)
    return np.clip(quotient(products.sum() - products, squares.sum() - squares), 0, 1)


def _among_several_arms(cells: CellSums) -> Flags:
    """Which cells lie in levels that hold more than one arm."""
    seen = cells.by_fold["weight"].any(axis=0)
    arms = pd.Series(cells.combinations).where(seen)
    by_level = [arms.groupby(codes).transform("nunique").to_numpy() > 1 for codes in cells.levels.T]
    return np.asarray(np.all(by_level, axis=0))


def _in_thin_arm(cells: CellSums, sums: Columns) -> Flags:
    """Which cells lie in an arm that has too few treated rows.

    Small arms are judged by the training rows alone: to go by the rows' own treatments, in many arms, would bring the
    confounding back. A large arm is judged by all rows, so that the folds make the same comparison.
    """
    whole = {name: cells.by_fold[name].sum(axis=0) for name in ("treated_rows", "rows")}

    def judged(arm: Codes, by: Columns) -> Flags:
        treated, rows = by["treated_rows"].round(), by["rows"].round()
        return is_thin(by_group(arm, treated), by_group(arm, rows), treated.sum() / rows.sum())

    thin = np.zeros(len(cells.keys), dtype=bool)
    for arm in cells.arms.T:
        is_large = by_group(arm, whole["rows"]) > LARGE_ARM_SHARE * whole["rows"].sum()
        thin |= np.where(is_large, judged(arm, whole), judged(arm, sums))
    return thin
