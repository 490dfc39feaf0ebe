"""AutoGluon with two LightGBMs, CatBoost, XGBoost, a random forest and extra trees, bagged over five folds."""

from tempfile import TemporaryDirectory

from autogluon.tabular import TabularPredictor

from benchmarks.kit.measure import measured
from benchmarks.kit.real_tables import Split
from benchmarks.kit.workloads import N_FOLDS, Run

SECONDS = 70
_MODELS = {
    "GBM": [{}, {"extra_trees": True, "ag_args": {"name_suffix": "XT"}}],
    "CAT": {},
    "XGB": {},
    "RF": {},
    "XT": {},
}


def run(split: Split) -> Run:
    kind, metric = ("binary", "log_loss") if split.binary else ("regression", "mean_squared_error")
    with TemporaryDirectory() as folder:
        predictor = TabularPredictor("target_", kind, metric, path=f"{folder}/models", verbosity=0)
        with measured() as cost:
            predictor.fit(
                split.X.assign(target_=split.y.astype(int) if split.binary else split.y),
                hyperparameters=_MODELS,
                num_bag_folds=N_FOLDS,
                time_limit=SECONDS,
                ag_args_ensemble={"fold_fitting_strategy": "sequential_local"},
            )
        predicted = predictor.predict_proba(split.X_test)[1] if split.binary else predictor.predict(split.X_test)
    return Run(cost, {"y": predicted.to_numpy()})
