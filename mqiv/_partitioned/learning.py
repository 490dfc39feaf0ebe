"""Cross-fitting on the sample, and what the folds' models then predict for the rows of a partition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.data import is_nested
from mqiv._method.cross_fitting import CrossFitting
from mqiv._method.fit import NuisanceReport
from mqiv._method.nuisances import report
from mqiv._method.scores import Vector
from mqiv._partitioned.rows import Keys, Layout, label_keys, mixed
from superlearner import make_folds

Columns = dict[str, Vector]
_FOLD_SALT = 2
# Up to this many, clusters are dealt to the folds evenly. A hash could leave a fold without one.
_MOST_DEALT_CLUSTERS = 10_000
_BLOCK_ROWS = 65_536
# Each prediction's fit and arm. t and u are the outcome's means among the treated and the untreated.
_SOURCES: dict[str, tuple[str, tuple[int, ...]]] = {
    "pi": ("pi", ()),
    **{f"p{z}": (f"p{z}", (z,)) for z in (0, 1)},
    **{f"u{z}": (f"e{z}", (0, z)) for z in (0, 1)},
    **{f"t{z}": (f"e{z}", (1, z)) for z in (0, 1)},
    **{f"e1{z}": (f"e1{z}", (1, z)) for z in (0, 1)},
}


@dataclass(frozen=True, eq=False)
class Predicted:
    """The rows of a partition that count, each with the predictions of its own fold."""

    table: pd.DataFrame
    y: Vector
    a: NDArray[np.bool_]
    z: NDArray[np.bool_]
    weight: Vector  # averages 1 over all partitions
    fold: NDArray[np.intp]
    level: Keys | None  # of the fixed effect
    values: Columns

    def own(self, stem: str) -> Vector:
        """A pair of predictions, in each row's own arm."""
        return np.where(self.z, self.values[f"{stem}1"], self.values[f"{stem}0"])

    @property
    def residual(self) -> Vector:
        """Y less its mean given A, Z and X."""
        return self.y - np.where(self.a, self.own("t"), self.own("u"))


@dataclass(frozen=True, eq=False)
class Folds:
    n_folds: int
    seed: int
    by_cluster: bool
    dealt: pd.Series | None = None  # the fold of each cluster of the sample, by its key

    def of(self, keys: Keys) -> NDArray[np.intp]:
        folds = (mixed(keys, self.seed, _FOLD_SALT) % np.uint64(self.n_folds)).astype(np.intp)
        if self.dealt is None:
            return folds
        place = self.dealt.index.get_indexer(keys)
        return np.where(place < 0, folds, self.dealt.to_numpy()[place])


@dataclass(frozen=True, eq=False)
class Learned:
    """All that a worker needs to predict a partition."""

    layout: Layout
    ones: tuple[Any, Any]
    mean_weight: float
    folds: Folds
    fixed_effect: Any  # its name, or None
    features: pd.Index
    missing_levels: dict[Any, str]  # for each category that has gaps in the sample, the level that they became
    by_level: pd.DataFrame | None  # the features that depend on the level alone, by its key
    models: dict[str, tuple[Any, ...]]  # by nuisance and fold
    known_pi: float | None
    ranges: dict[str, NDArray[np.float64]]  # by prediction and fold, the least and the most in the other folds

    def predict(self, partition: pd.DataFrame, number: int) -> Predicted:
        layout = self.layout
        part = layout.read(partition, number)
        table, x, level = part.table, layout.adjusted(part.table), None
        fold = self.folds.of(label_keys(table[layout.cluster]) if self.folds.by_cluster else part.keys)
        for name, label in self.missing_levels.items():
            x[name] = x[name].astype(object).fillna(label)
        if self.by_level is not None:
            level = label_keys(x[self.fixed_effect])
            looked_up = self.by_level.reindex(level).reset_index(drop=True)
            x = pd.concat([x.drop(columns=[self.fixed_effect]), looked_up], axis=1)
        x = x[self.features]
        values = {name: np.empty(len(x)) for name in self.ranges}
        for each in range(self.folds.n_folds):
            own = np.flatnonzero(fold == each)
            for rows in (own[start : start + _BLOCK_ROWS] for start in range(0, len(own), _BLOCK_ROWS)):
                block, distinct = x.iloc[rows], dict.fromkeys(models[each] for models in self.models.values())
                arms = {model: model.predict(block) for model in distinct}
                for name, column in values.items():
                    fit, arm = _SOURCES[name]
                    predicted = arms[self.models[fit][each]].reshape(-1, *[2] * len(arm))[:, *arm]
                    # A linear learner extrapolates without limit, so one wild covariate value could carry the estimate.
                    column[rows] = np.clip(predicted, *self.ranges[name][each])
        if self.known_pi is not None:
            values["pi"] = np.full(len(x), self.known_pi)
        a, z = (
            (table[name] == one).to_numpy(dtype=bool)
            for name, one in zip((layout.treatment, layout.instrument), self.ones, strict=True)
        )
        return Predicted(table, part.y, a, z, part.weight / self.mean_weight, fold, level, values)


def learn(
    fitting: CrossFitting, keys: pd.Index, layout: Layout, ones: tuple[Any, Any], mean_weight: float
) -> tuple[Learned, Columns, dict[str, NuisanceReport]]:
    """The models, their held-out predictions for the sample, and how the learners did. `keys` is the sample's index."""
    data, seed = fitting.data, fitting.settings["random_state"]
    fixed_effect = _fixed_effect(fitting)
    folds = Folds(fitting.settings["n_folds"], seed, by_cluster=fitting.whole is not None)
    dealt_by = keys.get_level_values(int(folds.by_cluster)).to_numpy()
    if fitting.whole is not None and fitting.whole.max() < _MOST_DEALT_CLUSTERS:
        even = make_folds(len(data), folds.n_folds, strata=data.cells, groups=fitting.whole, random_state=seed)
        folds = replace(folds, dealt=pd.Series(even, dtype=np.intp).groupby(dealt_by).first())
    labels, features = folds.of(dealt_by), fitting.features()
    if not features.columns.is_unique:
        raise DataError(f"A covariate is named like another's mean 'by {fixed_effect}'. Rename it.")
    targets = [{name: replace(each, keep_models=True) for name, each in fitting.targets[0].items()}]
    (fits,) = replace(fitting, folds=labels, targets=targets).fits(fitting.fitter(features), seed)
    values = {name: fits[fit].arm(*arm).predictions for name, (fit, arm) in _SOURCES.items() if fit in fits}
    ranges = {
        name: np.array([np.quantile(column[labels != fold], [0, 1]) for fold in range(folds.n_folds)])
        for name, column in values.items()
    }
    by_level = None
    if fixed_effect is not None:
        levels = label_keys(data.covariates[fixed_effect])
        of_level = [name for name in features if name == fixed_effect or name not in data.covariates]
        by_level = features[of_level].set_axis(levels)[~pd.Index(levels).duplicated()]
    known_pi = None if fitting.known_pi is None else float(fitting.known_pi[0])
    if fitting.known_pi is not None:
        values["pi"] = fitting.known_pi
    gaps = {
        name: column.cat.categories[-1]
        for name, column in data.covariates.items()
        if str(name) in data.source.kept_missing and column.dtype == "category" and not column.cat.ordered
    }
    models = {name: fit.models for name, fit in fits.items()}
    learned = Learned(
        layout, ones, mean_weight, folds, fixed_effect, features.columns, gaps, by_level, models, known_pi, ranges
    )
    return learned, values, {name: report(fit) for name, fit in fits.items() if name in fitting.needed}


def _fixed_effect(fitting: CrossFitting) -> Any:
    data = fitting.data
    if len(data.fixed_effects) > 1:
        raise DataError(
            f"On partitioned data one column can have fixed effects, but {' and '.join(map(repr, data.fixed_effects))} "
            "need them, as does any category of many levels. Join them into one column, or leave one out."
        )
    if any(data.clusters is None or not is_nested(codes, data.clusters) for codes in data.groupings or ()):
        raise DataError(
            f"Many levels of {data.fixed_effects[0]!r} have so few rows or clusters in the sample that errors must be "
            "clustered by level. Give it as the cluster too, raise sample_rows (--sample-rows), or use coarser levels."
        )
    return data.fixed_effects[0] if data.fixed_effects else None
