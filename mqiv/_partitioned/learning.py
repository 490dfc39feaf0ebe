"""Cross-fitting on the sample, and what the folds' models then predict for the rows of a partition."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.data import Data
from mqiv._method.blocks import BLOCK_ROWS
from mqiv._method.cross_fitting import CrossFitting
from mqiv._method.fit import NuisanceReport
from mqiv._method.fixed_effects import Codes
from mqiv._method.nuisances import report
from mqiv._method.scores import Vector
from mqiv._method.stabilizing.fold import Predictions
from mqiv._method.stabilizing.interactions import unbalanced_interactions
from mqiv._method.stabilizing.offsets import Corrections, Ranges, RowSample, with_offset
from mqiv._method.stabilizing.outcome_means import arm_mean
from mqiv._partitioned.keys import Keys, label_keys, mixed
from superlearner import CrossFit, make_folds

_FOLD_SALT = 2
# Up to this many, clusters are dealt to the folds evenly. A hash could leave a fold without one.
_MOST_DEALT_CLUSTERS = 10_000


@dataclass(frozen=True, eq=False)
class Folds:
    """The fold of any row, from a hash of the row or of its cluster."""

    n_folds: int
    seed: int
    way: int | None  # the clustering whose clusters stay whole
    dealt: pd.Series | None = None  # the fold of each cluster of the sample, by its key

    @classmethod
    def for_sample(cls, fitting: CrossFitting, cluster_keys: tuple[Keys, ...]) -> "Folds":
        data, whole, seed = fitting.data, fitting.whole, fitting.settings["random_state"]
        way = None if whole is None else 0 if whole is data.clusters else 1
        folds = cls(fitting.settings["n_folds"], seed, way)
        if whole is None or way is None or whole.max() >= _MOST_DEALT_CLUSTERS:
            return folds
        even = make_folds(len(data), folds.n_folds, strata=data.cells, groups=whole, random_state=seed)
        return replace(folds, dealt=pd.Series(even, dtype=np.intp).groupby(cluster_keys[way]).first())

    def of(self, row_keys: Keys, cluster_keys: tuple[Any, ...]) -> Codes:
        keys = row_keys if self.way is None else cluster_keys[self.way].view(np.uint64)
        folds = (mixed(keys, self.seed, _FOLD_SALT) % np.uint64(self.n_folds)).astype(np.intp)
        if self.dealt is None:
            return folds
        place = self.dealt.index.get_indexer(keys)
        return np.where(place < 0, folds, self.dealt.to_numpy()[place])


@dataclass(frozen=True, eq=False)
class Features:
    """Any rows' covariates, as the learners got those of the sample."""

    names: pd.Index
    by_level: dict[Any, pd.DataFrame]  # for each fixed effect, the features that depend on the level alone, by its key

    @classmethod
    def of(cls, sample: Data, features: pd.DataFrame) -> "Features":
        if not features.columns.is_unique:
            raise DataError("A covariate is named like another's mean by a fixed effect, 'x by site'. Rename it.")
        return cls(features.columns, _by_level(sample, features))

    def __call__(self, data: Data) -> pd.DataFrame:
        tables = [data.covariates.drop(columns=list(self.by_level))]
        for name, table in self.by_level.items():
            tables.append(table.reindex(label_keys(data.covariates[name])).set_axis(data.covariates.index))
        return pd.concat(tables, axis=1)[self.names]


@dataclass(frozen=True, eq=False)
class Learned:
    """The folds' models. They hold no rows."""

    folds: Folds
    features: Features
    models: list[list[dict[str, Any]]]  # by fold, outcome and nuisance
    corrections: list[Corrections]  # by fold
    known_pi: float | None
    interactions: float  # `unbalanced_interactions` in the sample

    def predictions(self, data: Data, keys: Keys) -> Iterator[tuple[int, Codes, Predictions]]:
        """Some rows of one fold at a time: the fold, the rows' positions, and their corrected predictions."""
        features, fold_of_row = self.features(data), self.folds.of(keys, (data.clusters, data.second_clusters))
        for fold, corrections in enumerate(self.corrections):
            # One piece even if it has no rows, so that an empty partition has the same columns as the others.
            own = np.flatnonzero(fold_of_row == fold)
            for rows in np.array_split(own, len(own) // BLOCK_ROWS + 1):
                predicted = self._predicted(fold, features.iloc[rows])
                offsets = corrections.offsets(predicted, outcomes_of(data), data, rows)
                held = corrections.ranges.held(predicted)
                yield fold, rows, replace(held, outcomes=list(map(with_offset, held.outcomes, offsets)))

    def _predicted(self, fold: int, features: pd.DataFrame) -> Predictions:
        known_pi = None if self.known_pi is None else np.full(len(features), self.known_pi)
        return Predictions.of(self.models[fold], lambda model: model.predict(features), known_pi, None)


def learn(
    fitting: CrossFitting, keys: Keys, cluster_keys: tuple[Keys, ...], n_all_rows: int
) -> tuple[Learned, Predictions, dict[str, NuisanceReport]]:
    """The models, their held-out predictions for the sample, and how the learners did."""
    folds, features = Folds.for_sample(fitting, cluster_keys), fitting.features()
    of_any_rows = Features.of(fitting.data, features)
    labels = folds.of(keys, cluster_keys)
    targets = [{name: replace(target, keep_models=True) for name, target in each.items()} for each in fitting.targets]
    fits = replace(fitting, folds=labels, targets=targets).fits(fitting.fitter(features), folds.seed)

    held_out = {fit: _by_row(fit) for by_nuisance in fits for fit in by_nuisance.values()}
    predicted, data = Predictions.of(fits, held_out.__getitem__, fitting.known_pi, None), fitting.data
    sample, models, corrections = RowSample.of(data, fitting.strata, data.cells < 4, n_all_rows), [], []
    for fold in range(folds.n_folds):
        models.append([{name: fit.models[fold] for name, fit in by_nuisance.items()} for by_nuisance in fits])
        ranges = Ranges.of(predicted, (labels != fold) & (data.cells < 4), fitting.known_pi is not None)
        places = np.flatnonzero(labels[sample.rows] != fold)
        rows = sample.rows[places]
        corrections.append(
            Corrections.fit(
                ranges, sample, places, outcomes_of(data), predicted.take(rows), labels[rows], fitting.bounds
            )
        )
    known_pi = None if fitting.known_pi is None else float(fitting.known_pi[0])
    uptake = {name: fitting.bounds.clip(name, values) for name, values in predicted.uptake.items()}
    means = {f"e{z}": arm_mean(predicted.outcomes[0], z, uptake[f"p{z}"]) for z in (0, 1)}
    interactions = unbalanced_interactions(sample, data.y, uptake | means)
    learned = Learned(folds, of_any_rows, models, corrections, known_pi, interactions)
    reports = {name: report(fit) for name, fit in fits[0].items() if name in fitting.needed}
    return learned, predicted, reports


def outcomes_of(data: Data) -> list[Vector]:
    """The outcome, and then each placebo."""
    return [data.y] if data.placebos is None else [data.y, *(each.to_numpy() for _, each in data.placebos.items())]


def _by_row(fit: CrossFit) -> Vector:
    """The held-out predictions, rows by arms."""
    views = [fit.fold(number) for number in range(len(fit.models))]
    values = np.concatenate([view.held_out_predictions()[view.held_out_cells] for view in views])
    return values[np.argsort(np.concatenate([view.held_out_rows for view in views]))]


def _by_level(data: Data, features: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    found = {}
    for name in data.fixed_effects:
        means = [each for each in features if each not in data.covariates and each.endswith(f" by {name}")]
        own = [name] if name in features else []
        levels = pd.Index(label_keys(data.covariates[name]))
        found[name] = features[[*own, *means]].set_axis(levels)[~levels.duplicated()]
    return found
