"""The baseline: one scikit-learn stack for each target and outer fold."""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from pygam.utils import OptimizationError
from sklearn.base import is_classifier
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor, StackingClassifier, StackingRegressor
from sklearn.linear_model import ElasticNetCV, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from benchmarks._arithmetic import extrapolate
from benchmarks._measure import measured
from benchmarks._record import usable_cores
from benchmarks._workloads import N_FOLDS, SEED, Run, Target
from benchmarks.adapters.pygam_wrapper import GamClassifier, GamRegressor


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
