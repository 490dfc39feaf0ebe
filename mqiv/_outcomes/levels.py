"""The effects of the levels of fixed effects in those regressions, each fold's from the other folds' rows.

The transforms' bias is a product of the two models' errors, and shrinking both would make those err together. So the
outcome's level effects are left unshrunk, and their error has mean 0. Those on being seen are divided by, and shrunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from mqiv._method.fixed_effects import Codes
from mqiv._method.scores import Vector
from mqiv._method.stabilizing.levels import LogitEffects, TrainingLevels
from mqiv._method.variance import Matrix, share
from mqiv._outcomes.regressions import Mask, Regressions

# Backfitting ends in one sweep for nested categories. For crossed ones, these leave far less than the effects' noise.
_SWEEPS = 10


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """Tables that hold no rows, so that they serve any partition."""

    labels: list[pd.Index]  # for each category
    effects: list[Matrix]  # for each category, folds by its levels; a last column serves levels that were not met

    def at(self, levels: Sequence[NDArray[Any]], folds: Codes) -> Vector:
        total = np.zeros(len(folds))
        for labels, effects, own in zip(self.labels, self.effects, levels, strict=True):
            total += effects[folds, labels.get_indexer(own)]
        return total

    def on_probability(self, probability: Vector, levels: Sequence[NDArray[Any]], folds: Codes) -> Vector:
        return expit(logit(probability) + self.at(levels, folds)) if self.labels else probability


def _without_effects(rows: Regressions) -> tuple[LevelEffects, list[Codes]]:
    """Tables of zeros, and each row's level in each category."""
    factorized = [pd.factorize(each) for each in rows.predictors.levels]
    labels = [pd.Index(each) for _, each in factorized]
    effects = LevelEffects(labels, [np.zeros((rows.n_folds, len(each) + 1)) for each in labels])
    return effects, [codes for codes, _ in factorized]


def unshrunk_means(residual: Vector, counted: Mask, rows: Regressions) -> LevelEffects:
    """Least squares on the `counted` rows. A level with none of them takes the effects of the coarser categories."""
    found, codes = _without_effects(rows)
    coarsest_first = sorted(zip(codes, found.effects, strict=True), key=lambda pair: pair[0].max())
    for fold in range(rows.n_folds if codes else 0):
        weight = rows.weight * (counted & (rows.folds != fold))
        left = np.where(counted, residual, 0)
        found.effects[0][fold] = mean = np.average(left, weights=weight)
        left -= mean
        for level, effects in coarsest_first * (_SWEEPS if len(codes) > 1 else 1):
            step = share(np.bincount(level, weight * left), np.bincount(level, weight))
            effects[fold, :-1] += step
            left -= step[level]
    return found


def shrunken_logits(flags: Mask, probability: Vector, counted: Mask, rows: Regressions) -> LevelEffects:
    """Empirical-Bayes effects on the logit of the `probability` of `flags`, among the `counted` rows."""
    found, codes = _without_effects(rows)
    for fold in range(rows.n_folds if codes else 0):
        link, weight = logit(probability), rows.weight * counted * (rows.folds != fold)
        training = TrainingLevels(np.column_stack(codes), np.arange(len(flags)), rows.folds, rows.folds != fold)
        for level, effects in zip(codes, found.effects, strict=True):
            model = LogitEffects.of(training, level, level.max() + 1, flags, link, weight)
            effects[fold, :-1] = model.fitted(link, weight)
            link = link + effects[fold, level]
    return found
