"""Cross-fitted regressions on (A, Z, X), which the missing and the censored outcome both need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.data import Data
from mqiv._method.cross_fitting import CrossFitting, Resources
from mqiv._method.fixed_effects import Codes
from mqiv._method.many_values.fitting import visible_instruments
from mqiv._method.nuisances import describe_libraries, refuse_bare_mean, separate_targets
from mqiv._method.scores import Vector
from mqiv._method.variance import N_CELLS
from mqiv._partitioned.keys import label_keys
from superlearner import CrossFit, Target, make_folds

Mask = NDArray[np.bool_]

# The keys of `learners` for the model of being seen or censored, and for that of the outcome or the event.
SEEN, IMPUTATION = "seen", "imputation"


@dataclass(frozen=True, eq=False)
class Predictors:
    """A, the exact Z and X, as the learners get them."""

    features: pd.DataFrame  # X, with the instrument unless that is among the arms
    arms: tuple[Mask, ...]  # A, and Z if it is binary: the engine pools its fits over their combinations
    levels: tuple[NDArray[Any], ...]  # each row's key in each category that has an effect for every level

    @classmethod
    def of(cls, data: Data, covariates: pd.DataFrame, fixed_effects: tuple[Any, ...]) -> "Predictors":
        levels = [label_keys(data.covariates[name]) for name in fixed_effects]
        features = covariates.reset_index(drop=True)
        if not data.instruments:
            return cls(features, (data.a, data.z), tuple(levels))
        # Arms get effects of their own, as levels do, also where they are too many for the learners to see.
        levels += [arm for arm, each in zip(data.arms.T, data.instruments, strict=True) if each.kind == "arms"]
        return cls(pd.concat([features, visible_instruments(data, features)], axis=1), (data.a,), tuple(levels))

    @property
    def arm(self) -> Codes:
        """Each row's column among the predictions of a pooled fit."""
        return np.ravel_multi_index(tuple(each.astype(np.intp) for each in self.arms), [2] * len(self.arms))

    def take(self, rows: Codes) -> "Predictors":
        features = self.features.iloc[rows].reset_index(drop=True)
        return Predictors(features, tuple(arm[rows] for arm in self.arms), tuple(each[rows] for each in self.levels))


@dataclass(frozen=True, eq=False)
class Regressions:
    """The rows of the regressions, and how to fit them."""

    predictors: Predictors
    weights: Vector | None
    counted: Mask  # all but the rows that were set aside, whose outcomes must move nothing
    groups: Codes | None  # rows that are never split between training and validation
    folds: Codes
    seed: int
    stacking: str
    resources: Resources

    @classmethod
    def of(cls, fitting: CrossFitting, seed: int, folds: NDArray[np.integer] | None = None) -> "Regressions":
        """With the estimate's covariates, clusters and options. Its folds are drawn unless they are given."""
        data, options = fitting.data, fitting.options
        predictors = Predictors.of(data, fitting.features(), data.fixed_effects if options.stabilize else ())
        if folds is None:
            # Dealt level by level, a small level's rows each have the others to learn its effect from.
            finest = max((pd.factorize(each)[0] for each in predictors.levels), key=np.max, default=None)
            strata = 2 * data.cells + np.isnan(data.y) if finest is None else finest
            folds = make_folds(len(data), fitting.folds, strata=strata, groups=fitting.whole, random_state=seed)
        return cls(
            predictors,
            data.given_weights,
            data.cells < N_CELLS,
            fitting.whole,
            folds.astype(np.intp),
            seed,
            options.stacking,
            fitting.resources,
        )

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    @property
    def weight(self) -> Vector:
        return np.where(self.counted, 1.0 if self.weights is None else self.weights, 0.0)

    def fit(self, targets: Mapping[str, Target]) -> dict[str, CrossFit]:
        """A target that is not a probability is fitted within the levels, whose effects its predictions then lack."""
        levels = [pd.factorize(each)[0] for each in self.predictors.levels]
        absorbs = levels and not all(target.binary for target in targets.values())
        fitter = self.resources.fitter(
            self.predictors.features,
            sample_weight=self.weights,
            groups=self.groups,
            fixed_effects=np.column_stack(levels) if absorbs else None,
        )
        pooled = {}
        for name, target in targets.items():
            subset = self.counted if target.subset is None else target.subset & self.counted
            pooled[name] = replace(target, subset=subset, pool_over=list(self.predictors.arms))
        fits = fitter.fit(pooled, self.folds, stacking=self.stacking, random_state=self.seed)
        for name, target in pooled.items():
            refuse_bare_mean(name, target, fits[name])
        return fits

    def by_period(self, n_periods: int) -> "Regressions":
        """A row for each person and period, person by person. Each keeps its person's fold and weight."""
        n_people = len(self.folds)
        person = np.repeat(np.arange(n_people), n_periods)
        predictors = self.predictors.take(person)
        if n_periods > 1:
            features, period = predictors.features, pd.Categorical(np.tile(np.arange(n_periods), n_people))
            features.insert(features.shape[1], unused_name("period", features), period)
        return replace(
            self,
            predictors=predictors,
            weights=None if self.weights is None else self.weights[person],
            counted=self.counted[person],
            groups=person if self.groups is None else self.groups[person],
            folds=self.folds[person],
        )

    def over_other_folds(self, values: NDArray[Any], keys: Codes) -> Vector:
        """Keys by folds: the weighted sum of `values` over the key's rows in the other folds."""
        size = (int(keys.max()) + 1) * self.n_folds
        sums = np.bincount(keys * self.n_folds + self.folds, values * self.weight, size).reshape(-1, self.n_folds)
        # Summed afresh for each fold, since a total less the fold's part would leave rounding error in place of 0.
        return np.asarray(sums @ (1 - np.eye(self.n_folds)))


def unused_name(name: str, taken: Any) -> str:
    while name in taken:
        name = f"({name})"
    return name


def without_own_keys(learners: Any) -> Any:
    """The `learners` argument as the estimator's own nuisances take it."""
    if not isinstance(learners, Mapping):
        return learners
    return {key: library for key, library in learners.items() if key not in (SEEN, IMPUTATION)}


def model_of(key: str, like: str, learners: Any, fitting: CrossFitting) -> Target:
    """A target that lacks only its rows. Without a library under `key`, it has that of the nuisance it is `like`."""
    library = learners[key] if isinstance(learners, Mapping) and key in learners else without_own_keys(learners)
    target = separate_targets(fitting.data, fitting.data.y, [like], library, fitting.options.meta)[like]
    fitting.settings["learners"] |= describe_libraries({key: target}, fitting.data.given_weights is not None)
    return replace(target, subset=None)
