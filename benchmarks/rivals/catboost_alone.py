"""One CatBoost at its defaults, with categories declared."""

from catboost import CatBoostClassifier, CatBoostRegressor

from benchmarks.kit.measure import measured
from benchmarks.kit.real_tables import Split
from benchmarks.kit.workloads import Run


def run(split: Split, n_threads: int = -1) -> Run:
    categories = list(split.X.select_dtypes("category"))
    kind = CatBoostClassifier if split.binary else CatBoostRegressor
    with measured() as cost:
        model = kind(cat_features=categories, verbose=0, allow_writing_files=False, thread_count=n_threads)
        model.fit(split.X, split.y)
    return Run(cost, {"y": model.predict_proba(split.X_test)[:, 1] if split.binary else model.predict(split.X_test)})
