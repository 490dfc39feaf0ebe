"""Users' own estimators, through `mqiv.estimate`."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from xgboost import XGBRegressor

import mqiv

SEARCH = GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=GroupKFold(2))


def estimate(learners, **options):
    table = mqiv.datasets.simulate(1500, random_state=0)
    table = table.assign(town=np.array(list("abc"))[np.arange(1500) % 3], school=np.arange(1500) // 5)
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["town", "x1", "x2"]}
    return mqiv.estimate(table, **roles, learners=learners, n_folds=2, stacking="short", n_jobs=1, **options)


def test_a_grouped_search_gets_the_clusters():
    found, expected = (estimate(["mean", each], cluster="school") for each in (SEARCH, Ridge()))
    np.testing.assert_allclose(found.tidy()["estimate"], expected.tidy()["estimate"])


@pytest.mark.parametrize("stabilize", [True, False])
def test_the_mean_never_stands_in_for_learners_that_failed(stabilize):
    with pytest.raises(ValueError, match=r"Every learner but the mean failed.*groups"), pytest.warns(UserWarning):
        estimate([("average", "mean"), SEARCH], stabilize=stabilize)


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingRegressor(max_iter=5, categorical_features=["town"]),
        XGBRegressor(n_estimators=5, enable_categorical=True, monotone_constraints={"x1": 1}),
    ],
    ids=["histogram", "xgboost"],
)
def test_an_estimator_may_name_the_covariates(estimator):
    reports = estimate(["mean", estimator]).splits[0].reports
    assert reports and not any(report.failures for report in reports.values())
