"""A random forest of histogram trees, grown by XGBoost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Sample
from superlearner._devices.base import Device
from superlearner._types import Array, Ints, Parts
from superlearner.learners._base import Constant, Learner, Model, Problem, TrainingSet
from superlearner.learners._bins import FEWEST_ROWS, training_rows
from superlearner.learners._xgboost import Trees, finished, new_booster, quantile_matrix

# Folds are too small to grow trees on only if there are many of them, with few rows each.
_ALWAYS_SHARED_PARTS, _FEWEST_PART_ROWS = 10, 30
_MOST_SUBFOREST_ENTRIES = 100_000
_MOST_LEAVES = 400
_LONE_INNER_SAVING = 4
_MOST_BINS = 128  # deep trees spend their time scanning bins


@dataclass(eq=False)
class _Forest(Model):
    groves: list[tuple[float, Model]]  # subforests with their shares, which sum to 1
    binary: bool

    @classmethod
    def predict_many(cls, models: Sequence[Any], design: Design, units: Ints, device: Device) -> list[Array]:
        totals: list[Any] = [0.0] * len(models)
        subforests = list(dict.fromkeys(subforest for model in models for _, subforest in model.groves))
        grown = Trees.predict_each(
            [subforest for subforest in subforests if isinstance(subforest, Trees)], design, units, device
        )
        for subforest in subforests:
            predicted = next(grown) if isinstance(subforest, Trees) else subforest.predict(design, units, device)
            for number, model in enumerate(models):
                for share in (share for share, own in model.groves if own is subforest):
                    totals[number] = totals[number] + share * predicted
        return [np.clip(total, 0.0, 1.0) for total in totals] if models[0].binary else totals


def _default_leaf_rows(rows: float, n_units: int, n_sources: int) -> float:
    """Leaves grow as the root of the rows, and faster if trees would pass a few hundred leaves and cost too much."""
    affordable = rows / _MOST_LEAVES if n_units > _MOST_LEAVES else 0
    return float(max(np.sqrt(rows) / 4, affordable, min(12 / n_sources, rows / 8), 1))


@dataclass(frozen=True)
class RandomForest(Learner):
    """A forest whose trees each grow on a bootstrap sample of one fold.

    The forest of a training set is the union of its folds' trees, so each tree is grown once and serves every fit
    that may see its fold. A binary target is fitted by squared error, so leaves hold proportions.

    Parameters
    ----------
    n_trees : int, default 100
        About how many trees a forest that leaves out one fold has.
    min_leaf_rows : float, optional
        The least rows in a leaf of one tree; by default it grows with the rows.
    feature_fraction : float, default 0.5
        The share of the columns that each split may use.
    max_depth : int, default 12
        The greatest depth of a tree.
    share_trees : bool, default True
        False grows every forest on its whole training set, at several times the cost.
    """

    n_trees: int = 100
    min_leaf_rows: float | None = None
    feature_fraction: float = 0.5
    max_depth: int = 12
    share_trees: bool = True

    name = "random_forest"
    # A tree sees too few rows for a GPU to pay, and there XGBoost would draw the columns of each node in turn.
    libraries = ("xgboost",)

    @property
    def shares_work(self) -> bool:  # type: ignore[override]
        """Whether one task does all training sets of a target, as it does with `share_trees`."""
        return self.share_trees

    def check(self, *, binary: bool, weighted: bool) -> None:
        self._check_ranges(
            n_trees=(1, np.inf), min_leaf_rows=(1e-6, np.inf), feature_fraction=(1e-6, 1.0), max_depth=(1, 30)
        )

    def search_space(self) -> dict[str, Any]:
        return {"min_leaf_rows": (1.0, 200.0, "log"), "feature_fraction": (0.2, 1.0), "share_trees": [True, False]}

    def fit(self, problem: Problem, sets: Sequence[TrainingSet]) -> list[Model]:
        sample, rows = problem.sample, problem.sample.moments().weight
        if rows < FEWEST_ROWS:
            return [Constant(sample.moments(training.parts).mean, parameters={"trees": 0}) for training in sets]
        shared = self.share_trees and (
            sample.n_parts <= _ALWAYS_SHARED_PARTS or rows >= _FEWEST_PART_ROWS * sample.n_parts
        )
        n_sources = sample.n_parts - 1 if shared else 1
        n_trees = -(-self.n_trees // n_sources)
        if shared and len(sets) == 1 and sets[0].only_for_weights:  # no other fit shares these trees
            n_trees = -(-n_trees // _LONE_INNER_SAVING)
        grown: dict[Parts, list[tuple[float, Model]]] = {}
        models: list[Model] = []
        for training in sets:
            sources = [(part,) for part in training.parts] if shared else [training.parts]
            for parts in sources:
                if parts not in grown:
                    grown[parts] = self._subforests(problem, parts, n_trees, n_sources)
            subforests = [subforest for parts in sources for subforest in grown[parts]]
            total = sum(weight for weight, _ in subforests)
            models.append(_Forest([(weight / total, subforest) for weight, subforest in subforests], sample.binary))
        return models

    def _subforests(self, problem: Problem, parts: Parts, n_trees: int, n_sources: int) -> list[tuple[float, Model]]:
        """The trees of these parts. Many rows are dealt to several subforests, to bound a tree's cost."""
        sample, rng = problem.sample.within(parts), problem.rng(parts)
        if not len(sample):
            return []
        n_subforests = min(n_trees, -(-len(sample) // _MOST_SUBFOREST_ENTRIES))
        pieces = [sample]
        if n_subforests > 1:
            pieces = [sample.take(np.sort(each)) for each in np.array_split(rng.permutation(len(sample)), n_subforests)]
        return [
            (piece.moments().weight, self._subforest(problem, piece, round(n_trees / n_subforests), n_sources, rng))
            for piece in pieces
        ]

    def _subforest(
        self, problem: Problem, sample: Sample, n_trees: int, n_sources: int, rng: np.random.Generator
    ) -> Model:
        moments = sample.moments()
        if moments.is_constant:
            return Constant(moments.mean)
        features, rows = training_rows(problem, sample)
        leaf = self.min_leaf_rows or _default_leaf_rows(moments.weight, len(rows.units), n_sources)
        if moments.weight < 2 * leaf:
            return Constant(moments.mean)
        train = quantile_matrix(problem, rows.matrix, most_bins=_MOST_BINS)
        settings = {
            "base_score": 0.0,
            "eta": 1,
            "lambda": 0,
            "max_depth": self.max_depth,
            "min_child_weight": leaf,
            "colsample_bynode": self.feature_fraction,
        }
        booster = new_booster(problem, settings, [train], rng)
        pull = ((moments.mean - rows.y) / moments.scale).astype(np.float32)
        for tree in range(n_trees):
            problem.check_stop()
            # Row counts are drawn here, because XGBoost's own sampling would drop collapsed cells whole. The gradient
            # ignores earlier trees, so each round is an independent regression tree.
            counts = rng.poisson(rows.weight).astype(np.float32)
            booster.boost(train, tree, grad=counts * pull, hess=counts)
        return finished(booster[:n_trees], problem, features, moments.mean, moments.scale / n_trees)
