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
class _Ensemble:
    """One pooled fit's model in one fold, with the range of the other folds' predictions in each arm."""

    model: Any
    low: Vector
    high: Vector

    def predict(self, features: pd.DataFrame) -> Vector:
        return np.clip(self.model.predict(features), self.low, self.high)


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
    ensembles: list[list[dict[str, _Ensemble]]]  # by fold, outcome and nuisance
    known_pi: float | None

    def predictions(self, data: Data, keys: Keys) -> Iterator[tuple[int, Codes, Predictions]]:
        """Some rows of one fold at a time: the fold, the rows' positions, and their predictions by its models."""
        features, fold_of_row = self.features(data), self.folds.of(keys, (data.clusters, data.second_clusters))
        for fold, ensembles in enumerate(self.ensembles):
            # One piece even if it has no rows, so that an empty partition has the same columns as the others.
            own = np.flatnonzero(fold_of_row == fold)
            for rows in np.array_split(own, len(own) // BLOCK_ROWS + 1):
                yield fold, rows, self._predicted(ensembles, features.iloc[rows])

    def _predicted(self, ensembles: list[dict[str, _Ensemble]], features: pd.DataFrame) -> Predictions:
        known_pi = None if self.known_pi is None else np.full(len(features), self.known_pi)
        return Predictions.of(ensembles, lambda ensemble: ensemble.predict(features), known_pi, None)


def learn(
    fitting: CrossFitting, keys: Keys, cluster_keys: tuple[Keys, ...]
) -> tuple[Learned, Predictions, dict[str, NuisanceReport]]:
    """The models, their held-out predictions for the sample, and how the learners did."""
    folds, features = Folds.for_sample(fitting, cluster_keys), fitting.features()
    of_any_rows = Features.of(fitting.data, features)
    labels = folds.of(keys, cluster_keys)
    targets = [{name: replace(target, keep_models=True) for name, target in each.items()} for each in fitting.targets]
    fits = replace(fitting, folds=labels, targets=targets).fits(fitting.fitter(features), folds.seed)

    held_out = {fit: _by_row(fit) for by_nuisance in fits for fit in by_nuisance.values()}
    ensembles = []
    for fold in range(folds.n_folds):
        others = {fit: values[labels != fold] for fit, values in held_out.items()}
        own = {fit: _Ensemble(fit.models[fold], each.min(axis=0), each.max(axis=0)) for fit, each in others.items()}
        ensembles.append([{name: own[fit] for name, fit in by_nuisance.items()} for by_nuisance in fits])
    known_pi = None if fitting.known_pi is None else float(fitting.known_pi[0])
    learned = Learned(folds, of_any_rows, ensembles, known_pi)
    reports = {name: report(fit) for name, fit in fits[0].items() if name in fitting.needed}
    return learned, Predictions.of(fits, held_out.__getitem__, fitting.known_pi, None), reports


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
