"""The baseline: one scikit-learn stack for each target and outer fold."""

import sys
import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.typing import NDArray
from pygam import LinearGAM, LogisticGAM, l, s
from pygam.terms import TermList
from pygam.utils import OptimizationError
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor, StackingClassifier, StackingRegressor
from sklearn.linear_model import ElasticNetCV, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from benchmarks.kit.measure import measured
from benchmarks.kit.record import usable_cores
from benchmarks.kit.workloads import N_FOLDS, SEED, Run, Target

N_SPLINES = 10


def _terms(X: NDArray[np.float64]) -> TermList:
    """A spline for each column, but a slope for a binary one, where a spline would only cost time."""
    levels = [len(np.unique(column)) for column in X.T]
    return TermList(*(s(j, n_splines=N_SPLINES) if count > 2 else l(j) for j, count in enumerate(levels) if count > 1))


class _Gam(BaseEstimator):
    """pyGAM for scikit-learn. `clone` drops a pyGAM model's terms, so the model is built inside `fit`."""

    def _fit(self, family: Any, X: Any, y: Any) -> Self:
        X = np.asarray(X, dtype=float)
        self.range_ = X.min(axis=0), X.max(axis=0)
        self.model_ = family(_terms(X)).fit(X, y)
        return self

    def _mean(self, X: Any) -> NDArray[np.float64]:
        # A distant extrapolation comes back from pyGAM as NaN.
        return self.model_.predict_mu(np.clip(np.asarray(X, dtype=float), *self.range_))


class GamRegressor(RegressorMixin, _Gam):
    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(LinearGAM, X, y)

    def predict(self, X: Any) -> NDArray[np.float64]:
        return self._mean(X)


class GamClassifier(ClassifierMixin, _Gam):
    def fit(self, X: Any, y: Any) -> Self:
        self.classes_, coded = np.unique(y, return_inverse=True)
        return self._fit(LogisticGAM, X, coded)

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        probability = self._mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> NDArray[Any]:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def xgboost_learner(binary: bool) -> Any:
    family = XGBClassifier if binary else XGBRegressor
    return family(n_estimators=200, max_depth=4, learning_rate=0.05, n_jobs=usable_cores(), random_state=SEED)


def stack(binary: bool) -> Any:
    """The fits run in turn and each has every core, through its own threads or BLAS's, so none is oversubscribed."""
    shared: dict[str, Any] = {"n_jobs": usable_cores(), "random_state": SEED}
    forest = RandomForestClassifier if binary else RandomForestRegressor
    lightgbm = LGBMClassifier if binary else LGBMRegressor
    learners = [
        ("elastic_net", make_pipeline(StandardScaler(), LogisticRegression() if binary else ElasticNetCV())),
        ("random_forest", forest(n_estimators=100, min_samples_leaf=20, max_features=0.5, **shared)),
        ("xgboost", xgboost_learner(binary)),
        ("lightgbm", lightgbm(n_estimators=200, num_leaves=15, learning_rate=0.05, verbose=-1, **shared)),
        ("pygam", GamClassifier() if binary else GamRegressor()),
    ]
    return (StackingClassifier if binary else StackingRegressor)(learners, cv=5)


def _fit_and_predict(model: Any, X: Any, y: Any, held_out: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    model.fit(X, y)
    predictions = model.predict_proba(held_out)[:, 1] if is_classifier(model) else model.predict(held_out)
    return predictions, time.perf_counter() - start


def extrapolate(seconds: Sequence[float], training_rows: Sequence[int]) -> float:
    """The time of all of one target's stacks, given the first few `seconds` and every stack's training rows."""
    return sum(seconds) * sum(training_rows) / sum(training_rows[: len(seconds)])


def run(covariates: pd.DataFrame, targets: dict[str, Target], folds: Any, timed_folds: int = N_FOLDS) -> Run:
    """Fit the stacks of the first `timed_folds` outer folds. The other folds' rows are left NaN."""
    X = covariates.to_numpy(dtype=float)
    predictions = {name: np.full(len(X), np.nan) for name in targets}
    seconds: dict[str, list[float]] = {name: [] for name in targets}
    without_pygam = 0
    with measured() as cost:
        for name, target in targets.items():
            for fold in range(timed_folds):
                test = folds == fold
                # cv=5 does not shuffle, so sorted rows would handicap the stack.
                train = np.random.default_rng(SEED).permutation(np.flatnonzero(target.subset & ~test))
                inputs = X[train], target.y[train], X[test]
                try:
                    predictions[name][test], spent = _fit_and_predict(stack(target.binary), *inputs)
                except OptimizationError:
                    # pyGAM diverges where the classes separate. A user would drop it; the failed try is not charged.
                    without_pygam += 1
                    model = stack(target.binary).set_params(pygam="drop")
                    predictions[name][test], spent = _fit_and_predict(model, *inputs)
                seconds[name].append(spent)
                print(f"baseline: {name}, fold {fold}: {spent:.1f} s", file=sys.stderr)
    rows = {name: [int(np.sum(t.subset & (folds != fold))) for fold in range(N_FOLDS)] for name, t in targets.items()}
    figures = cost | {
        "seconds": sum(extrapolate(seconds[name], rows[name]) for name in targets),
        "extrapolated": timed_folds < N_FOLDS,
        "stacks_timed": timed_folds * len(targets),
        "stacks": N_FOLDS * len(targets),
        "stacks_without_pygam": without_pygam,
        "stack_seconds": seconds,
        "training_rows": rows,
    }
    return Run(figures, predictions)
