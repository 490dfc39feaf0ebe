import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from superlearner import LearnerFailedWarning, SuperLearnerRegressor, Tuned, cross_fit, tuned_library
from superlearner.learners import LightGBM, RandomForest, XGBoost
from tests.superlearner.helpers import continuous, discrete, spy

RIDGE = {"alpha": (1e-2, 1e5, "log")}


def fitted(learner, data=None, **settings):
    return SuperLearnerRegressor([("tuned", learner)], 2, **{"n_jobs": 1} | settings).fit(*(data or continuous()))


def test_tuning_lowers_held_out_loss_where_the_defaults_are_wrong():
    X, y = continuous(600)
    stumps = XGBoost(max_depth=1, max_rounds=30)
    learners = [("plain", stumps), ("tuned", Tuned(stumps, {"max_depth": [1, 5]}, n_trials=3))]
    fit = SuperLearnerRegressor(learners, 2, n_jobs=1).fit(X, y + 3 * np.sign(X[:, 0] * X[:, 2]))
    assert fit.cv_risk_["tuned"] < 0.7 * fit.cv_risk_["plain"]
    assert fit.parameters_["tuned"]["max_depth"] == 5
    assert "max_depth=5" in fit.summary().loc["tuned", "notes"]


@pytest.mark.parametrize("form", ["list", "range", "distribution", "function"])
def test_a_users_estimator_is_refitted_with_the_reported_setting(form):
    from optuna.distributions import IntDistribution

    key = "polynomialfeatures__degree"
    spaces = {
        "list": {key: list(np.arange(2, 4))},
        "range": {key: (np.int64(2), 3)},
        "distribution": {key: IntDistribution(2, 3)},
        "function": lambda trial: {key: trial.suggest_int("degree", 2, 3)},
    }
    X, y = continuous()
    y, pipeline = y + X[:, 2] ** 2, make_pipeline(PolynomialFeatures(1), LinearRegression())
    fit = fitted(Tuned(pipeline, spaces[form], 2), (X, y))
    degree = fit.parameters_["tuned"][key]
    assert degree in (2, 3) and type(degree) is int
    np.testing.assert_allclose(fit.predict(X), pipeline.set_params(**{key: degree}).fit(X, y).predict(X))


def test_it_is_seeded_quiet_and_can_be_pickled(capfd):
    one, two, other = (
        fitted(Tuned(Ridge(1e6), RIDGE, 7), n_jobs=n_jobs, random_state=seed)
        for n_jobs, seed in [(1, 0), (2, 0), (1, 1)]
    )
    assert one.parameters_ == pickle.loads(pickle.dumps(two)).parameters_ != other.parameters_
    assert capfd.readouterr() == ("", "")


def test_the_learners_own_settings_stay_unless_beaten():
    fit = fitted(Tuned(Ridge(), {"alpha": [1e6]}, 2))
    assert fit.parameters_["tuned"] == {"trials": 2, "pruned": 0, "failed": 0}


def test_pruning_saves_fits():
    sizes = []

    class Counted(Ridge):
        def fit(self, X, y):
            sizes.append(len(y))
            return super().fit(X, y)

    assert fitted(Tuned(Counted(), RIDGE, 10, prune=False)).parameters_["tuned"]["pruned"] == 0
    assert len(sizes) == 3 * (11 * 3 + 1)
    sizes.clear()
    assert fitted(Tuned(Counted(), RIDGE, 10)).parameters_["tuned"]["pruned"] > 0
    assert len(sizes) < 3 * (11 * 3 + 1)


def test_a_budget_in_seconds_ends_the_search(monkeypatch):
    monkeypatch.setattr("superlearner.learners._tuning.time", SimpleNamespace(monotonic=itertools.count().__next__))
    assert fitted(Tuned(Ridge(), RIDGE, n_trials=None, timeout=3.5)).parameters_["tuned"]["trials"] == 3


def test_trials_see_training_folds_only_and_keep_groups_whole():
    X, y = continuous(300)
    log, groups = [], np.arange(300) // 3
    tuned = Tuned(spy(log), lambda trial: {}, 1)
    cross_fit(X, y, folds=groups % 3, groups=groups, learners=[tuned], stacking="short", n_jobs=1)
    assert len(log) == 3 * 7
    for _, seen, _ in log:
        rows = groups[np.isin(y, seen)]
        assert len(set(rows % 3)) == 2
        assert set(np.bincount(rows)) == {0, 3}


def test_a_failing_trial_is_skipped_but_not_all_of_them():
    with pytest.warns(UserWarning, match="trial of Ridge failed"):
        chosen = fitted(Tuned(Ridge(1e6), {"alpha": [-1.0, 1.0]}, 8)).parameters_["tuned"]
    assert chosen["alpha"] == 1 and chosen["failed"] > 0
    with pytest.warns(LearnerFailedWarning, match="n_splines"):
        cross_fit(*continuous(), learners=["mean", Tuned("gam", {"n_splines": [1]}, 1)], n_jobs=1)


@pytest.mark.parametrize("binary", [False, True])
def test_built_in_learners_are_tuned_on_collapsed_rows(binary):
    small = ["mean", "elastic_net", "gam", RandomForest(n_trees=3), XGBoost(max_rounds=10), LightGBM(max_rounds=10)]
    library = tuned_library(small, n_trials=2)
    fit = cross_fit(*discrete(600, binary), folds=2, learners=library, stacking="short", n_jobs=1)
    assert len(fit.cells) <= 72 and not fit.failures
    assert [fit.parameters[name][0].get("trials") for name, _ in library] == [None, 2, 2, 2, 2, 2]
    assert all(fit.parameters[name][0]["failed"] == 0 for name, _ in library[1:])


@pytest.mark.parametrize(
    ("tuned", "message"),
    [
        (Tuned(Ridge()), "nothing to tune"),
        (Tuned("xgboost", {"depth": (1, 3)}), "no setting 'depth'"),
        (Tuned("xgboost", {"max_depth": (1, 2, 3)}), "must be a list"),
        (Tuned(Ridge(), {"solver": ("svd", "lsqr")}), "must be a list"),
        (Tuned("gam", n_trials=None), "no tuning budget"),
        (Tuned("gam", n_trials=0), "n_trials"),
    ],
)
def test_a_bad_search_is_refused_before_fitting(tuned, message):
    with pytest.raises(ValueError, match=message):
        fitted(tuned)
