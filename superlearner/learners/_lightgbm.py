"""Gradient boosting through LightGBM."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from superlearner._data.design import Design
from superlearner._data.sample import Moments
from superlearner._devices.base import CPU, Device
from superlearner._types import Array, Ints
from superlearner.learners._base import Model, Problem
from superlearner.learners._bins import MOST_BINS, Features, TreeRows
from superlearner.learners._boosting import Boosting, Run

_FIXED = {
    # LightGBM's own row counts know nothing of weights, so only the summed hessian limits a leaf.
    "min_data_in_leaf": 0,
    "min_data_in_bin": 1,
    "max_bin": MOST_BINS + 1,
    "feature_pre_filter": False,
    "enable_bundle": False,
    "use_missing": False,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbosity": -1,
}


def _dataset(problem: Problem, features: Features, rows: TreeRows) -> Any:
    """LightGBM's form of the rows. Binning costs as much as 25 rounds, so if it can it is cut from all units'."""
    import lightgbm

    design = problem.design

    def binned(matrix: Any, reference: Any = None) -> Any:
        labels = np.zeros(len(matrix), dtype=np.float32)
        return lightgbm.Dataset(matrix.astype(np.float32), labels, reference, params=_FIXED).construct()

    cuts = design.cached(("lightgbm cuts", features.bins.n_factors), lambda: binned(features.bins.every_bin()))
    if features.bins.wide or features.bins.n_factors:
        dataset = binned(rows.matrix, cuts)
    else:
        whole = design.cached("lightgbm", lambda: binned(features.matrix(design, np.arange(len(design)), CPU), cuts))
        dataset = whole.subset([])
        dataset.used_indices = rows.units  # already sorted; subset() would sort them again, as a Python list
        dataset.construct()
    return dataset.set_label(rows.y).set_weight(rows.weight).set_init_score(rows.margin)


@dataclass(eq=False)
class _Trees(Model):
    booster: Any
    rounds: int
    features: Features
    shift: float
    factor: float
    raw: bool = False  # it gives the logit

    def predict(self, design: Design, units: Ints, device: Device) -> Array:
        blocks = np.split(units, range(1 << 18, len(units), 1 << 18))
        matrices = (self.features.matrix(design, block, device).astype(np.float32) for block in blocks)
        output = [
            self.booster.predict(matrix, num_iteration=self.rounds, raw_score=self.raw, num_threads=1)
            for matrix in matrices
        ]
        return self.shift + self.factor * np.concatenate(output)


@dataclass(frozen=True)
class LightGBM(Boosting):
    """LightGBM's leaf-wise boosting, always on the CPU. It shares the settings of `XGBoost`, but for `num_leaves`.

    Parameters
    ----------
    learning_rate : float or None, default 0.06
        The shrinkage of each round's tree. None is 0.1 on small data, rising to 0.3 on large.
    max_rounds : int, default 1000
        The most rounds; with ``early_stopping=False``, exactly so many.
    min_leaf_rows : float, default 20
        The least weight in a leaf, in rows.
    l1 : float, optional
        The lasso penalty on leaf values, in standard deviations of the target. By default it applies to a continuous
        target only.
    l2 : float, default 5.0
        The ridge penalty on leaf values.
    feature_fraction : float, default 1.0
        The share of the columns that each split may use.
    early_stopping : bool, default True
        Whether to choose the rounds on held-out training rows. A final fit takes them from its inner fits.
    num_leaves : int, default 15
        The most leaves in a tree.
    row_fraction : float, default 1.0
        The share of the rows that each tree is grown on. Collapsed rows are never sampled.
    from_additive : bool, optional
        Whether the trees start from an additive model, and learn what it leaves. By default they do in a pooled fit
        whose library has no linear learner or GAM.
    extra_trees : bool, default False
        Whether each split tries just one random threshold a column, which gives a smoother fit.
    """

    num_leaves: int = 15
    extra_trees: bool = field(default=False, kw_only=True)

    name = "lightgbm"
    libraries = ("lightgbm",)
    _continuous_l1 = 3.0

    def check(self, *, binary: bool, weighted: bool) -> None:
        super().check(binary=binary, weighted=weighted)
        self._check_ranges(num_leaves=(2, 131_072))

    def search_space(self) -> dict[str, Any]:
        return super().search_space() | {"num_leaves": (2, 255, "log")}

    def _start(
        self, problem: Problem, features: Features, rows: Sequence[TreeRows], moments: Moments, rng: np.random.Generator
    ) -> Run:
        import lightgbm

        binary = problem.sample.binary
        settings = {
            "objective": "cross_entropy" if binary else "l2",
            "learning_rate": self.learning_rate,
            "num_leaves": self.num_leaves,
            "min_sum_hessian_in_leaf": self._least_hessian(moments, binary),
            "min_gain_to_split": 1e-6,
            "lambda_l1": self._l1_penalty(moments, binary),
            "lambda_l2": self.l2,
            "feature_fraction_bynode": self.feature_fraction,
            "bagging_fraction": self._row_share(problem),
            "bagging_freq": 1,
            "extra_trees": self.extra_trees,
            "max_delta_step": 4 if binary else 0,
            "seed": int(rng.integers(2**31)),
            **_FIXED,
        }
        train = _dataset(problem, features, rows[0])
        booster = lightgbm.Booster(settings, train)
        for each in rows[1:]:
            booster.add_valid(_dataset(problem, features, each), "validation")

        def model(rounds: int) -> Model:
            shift, factor = (0.0, 1.0) if binary else (moments.mean, moments.scale)
            trees = lightgbm.Booster(model_str=booster.model_to_string(num_iteration=rounds))
            return _Trees(trees, rounds, features, shift, factor, problem.start is not None)

        return Run(lambda number: booster.update(), lambda: float(booster.eval_valid()[0][2]), model)
