"""mqiv's whole estimate, and its engine alone."""

from typing import Any

import pandas as pd

from benchmarks.kit.measure import measured, preload
from benchmarks.kit.real_tables import Split
from benchmarks.kit.workloads import SEED, Run, Study
from mqiv import estimate
from mqiv._method.fit import devices
from superlearner import SuperLearnerClassifier, SuperLearnerRegressor, cross_fit


def whole_estimate(study: Study, **options: Any) -> Run:
    """`mqiv.estimate`, timed up to its table of estimates. The predictions are those that the scores used."""
    options.setdefault("folds", study.folds)
    with measured() as cost:
        result = estimate(study.data, **study.roles, random_state=SEED, progress=False, **options)
        table = result.tidy()
    reports = result.splits[0].reports
    figures = cost | {
        "rows": len(study.data),
        "draws": result.splits[0].adjustments.draws_of_folds,
        "att": table.loc["att", ["estimate", "std_error"]].to_dict(),
        "loss": {name: report.loss for name, report in reports.items()},
        "weights": {name: report.weights for name, report in reports.items()},
        "devices": devices(result),
        "failures": {name: report.failures for name, report in reports.items() if report.failures},
    }
    return Run(figures, {name: column.to_numpy() for name, column in result.nuisances.items()})


def on_dask(study: Study, n_workers: int, **options: Any) -> Run:
    """`whole_estimate` on one-thread worker processes on loopback, which start before the clock does."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        client.run(_load_libraries)
        return whole_estimate(study, client=client, **options)


def _load_libraries() -> None:
    # Unpickling this function has already imported the engine on the worker.
    preload()


def estimator(split: Split, **options: Any) -> Run:
    """The default Super Learner, timed while it is fitted."""
    with measured() as cost:
        model = (SuperLearnerClassifier if split.binary else SuperLearnerRegressor)(**options).fit(split.X, split.y)
    predicted = model.predict_proba(split.X_test)[:, 1] if split.binary else model.predict(split.X_test)
    return Run(cost | {"weights": model.weights_.round(3).to_dict()}, {"y": predicted})


def engine(X: pd.DataFrame, y: Any, folds: Any, **options: Any) -> Run:
    """`superlearner.cross_fit` on one target, named "y"."""
    with measured() as cost:
        fitted = cross_fit(X, y, folds=folds, random_state=SEED, **options)
    return Run(cost, {"y": fitted.predictions})
