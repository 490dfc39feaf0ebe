"""An outcome that is missing in some rows: the doubly robust transform.

With R = 1 where Y is seen, μ = E(Y | R=1, A, Z, X) and s = P(R=1 | A, Z, X),

    Y* = μ + R·(Y − μ)/s.

It has Y's mean given (A, Z, X) if either μ or s is right, and R is independent of Y given (A, Z, X). Every row stays,
so uptake is still that of the whole sample, which dropping rows would distort.

References
----------
Robins, Rotnitzky and Zhao (1994), "Estimation of regression coefficients when some regressors are not always
observed", Journal of the American Statistical Association 89(427).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mqiv._method.blocks import BLOCK_ROWS
from mqiv._method.fixed_effects import Codes
from mqiv._method.scores import Vector
from mqiv._outcomes.levels import LevelEffects, shrunken_logits, unshrunk_means
from mqiv._outcomes.regressions import Predictors, Regressions
from superlearner import Target


def transform(y: Vector, mean: Vector, probability: Vector, clip: float) -> Vector:
    """Y*, from a `y` that is NaN where it is missing. No probability of being seen counts as less than `clip`."""
    return mean + np.where(np.isnan(y), 0, y - mean) / np.maximum(probability, clip)


@dataclass(frozen=True, eq=False)
class Models:
    """Those of μ and of s in each fold. They hold no rows, so that they can be sent to partitions."""

    mean: tuple[Any, ...]  # of the engine's fold models; empty unless the targets keep them
    probability: tuple[Any, ...]
    mean_levels: LevelEffects
    probability_levels: LevelEffects

    def predict(self, predictors: Predictors, folds: Codes) -> tuple[Vector, Vector]:
        """μ and s for any rows, each from the models of its fold."""
        found, arm = np.empty((2, len(folds))), predictors.arm
        for fold, models in enumerate(zip(self.mean, self.probability, strict=True)):
            own = np.flatnonzero(folds == fold)
            for rows in np.array_split(own, len(own) // BLOCK_ROWS + 1):
                features = predictors.features.iloc[rows]
                found[:, rows] = [model.predict(features)[np.arange(len(rows)), arm[rows]] for model in models]
        return self.with_levels(found[0], found[1], predictors, folds)

    def with_levels(
        self, mean: Vector, probability: Vector, predictors: Predictors, folds: Codes
    ) -> tuple[Vector, Vector]:
        mean = mean + self.mean_levels.at(predictors.levels, folds)
        return mean, self.probability_levels.on_probability(probability, predictors.levels, folds)


def fit_models(
    y: Vector, rows: Regressions, outcome_model: Target, seen_model: Target
) -> tuple[Models, Vector, Vector]:
    """Cross-fit μ and s, and give them for every row too. The two models are targets that lack only their rows."""
    seen = ~np.isnan(y)
    mean, probability = rows.fit(
        {
            "the outcome where it is seen": replace(outcome_model, y=y, subset=seen),
            "the probability of being seen": replace(seen_model, y=seen),
        }
    ).values()
    models = Models(
        mean=mean.models,
        probability=probability.models,
        mean_levels=unshrunk_means(y - mean.predictions, seen, rows),
        probability_levels=shrunken_logits(seen, probability.predictions, np.ones(len(y), dtype=bool), rows),
    )
    return models, *models.with_levels(mean.predictions, probability.predictions, rows.predictors, rows.folds)
