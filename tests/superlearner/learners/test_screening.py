"""Screening columns inside the folds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from superlearner import CrossFitter, Screened, SuperLearnerRegressor, Target, cross_fit
from tests.superlearner.devices.strict_device import StrictDevice


def wide(n=200):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 30))).add_prefix("x")
    X.insert(3, "town", rng.choice(list("abc"), n))
    X.insert(0, "idle", rng.choice(list("abcdefghijkl"), n))
    X.loc[::4, "x9"] = np.nan
    return X, (X["x5"] + 2 * X["x9"].isna() + 2 * (X["town"] == "b") + 0.5 * rng.normal(size=n)).to_numpy()


def fitted(learner, X, y, **options):
    return SuperLearnerRegressor([("it", learner)], 2, n_jobs=1).fit(X, y, **options)


def test_the_correlation_screen_keeps_what_classical_tests_do():
    X, y = wide()
    X = X.drop(columns="x9")

    def p_value(column):
        if column.dtype == float:
            return stats.pearsonr(column, y).pvalue
        return stats.f_oneway(*(y[column == level] for level in column.unique())).pvalue

    kept = fitted(Screened("linear"), X, y).parameters_["it"]["columns"]
    assert kept == [name for name in X if p_value(X[name]) < 0.1] and len(kept) > 2


@pytest.mark.parametrize("screen", ["correlation", "lasso"])
@pytest.mark.parametrize("learner", ["linear", "gam"])
def test_a_screened_learner_is_the_learner_on_those_columns(learner, screen):
    X, y = wide()
    weight, kept = np.linspace(0.5, 1, len(y)), ["town", "x5", "x9"]
    fit = pickle.loads(pickle.dumps(fitted(Screened(learner, screen, keep=3), X, y, sample_weight=weight)))
    assert fit.parameters_["it"]["columns"] == kept
    np.testing.assert_allclose(fit.predict(X), fitted(learner, X[kept], y, sample_weight=weight).predict(X[kept]))


@pytest.mark.parametrize("learner", ["linear", LinearRegression()])
def test_a_list_names_the_columns(learner):
    X, y = wide()
    kept = ["x5", "town", "idle", "x1"]
    np.testing.assert_allclose(
        fitted(Screened(learner, kept), X, y).predict(X), fitted(learner, X[kept], y).predict(X[kept])
    )
    with pytest.raises(ValueError, match="no column 'age'"):
        fitted(Screened(learner, ["age"]), X, y)


def test_the_screen_follows_the_weights():
    X, first = np.random.default_rng(0).normal(size=(200, 2)), np.arange(200) < 100
    for heavy, column in ((first, "0"), (~first, "1")):
        fit = fitted(Screened("linear", keep=1), X, np.where(first, *X.T), sample_weight=heavy + 0.01)
        assert fit.parameters_["it"]["columns"] == [column]


def test_no_held_out_outcome_chooses_a_column():
    rng = np.random.default_rng(0)
    X, y, folds = rng.normal(size=(90, 40)), rng.normal(size=90), np.arange(90) % 3
    options = {"folds": folds, "learners": [Screened("linear", keep=2)], "groups": np.arange(90) % 30, "n_jobs": 1}
    one, other = (cross_fit(X, each, **options) for each in (y, y + 9 * X[:, 0] * (folds == 0)))
    np.testing.assert_array_equal(one.predictions[folds == 0], other.predictions[folds == 0])
    assert (one.predictions != other.predictions)[folds != 0].all()


def test_screening_works_in_pooled_fits_and_on_a_device():
    X, y = wide(300)
    arm = np.arange(300) % 2
    target = {"y": Target(y + 3 * arm, learners=[Screened("gam", "lasso")], pool_over=[arm])}
    on_host, on_device = (CrossFitter(X, n_jobs=1, device=d).fit(target, 3)["y"] for d in ("cpu", StrictDevice()))
    assert not on_device.failures and 0.2 < on_host.loss < 0.4
    np.testing.assert_allclose(on_device.predictions, on_host.predictions, atol=1e-6)


@pytest.mark.parametrize("settings", [{"screen": "t"}, {"screen": []}, {"keep": 0}, {"screen": ["x1"], "keep": 1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match="cannot be used"):
        fitted(Screened("linear", **settings), *wide())
