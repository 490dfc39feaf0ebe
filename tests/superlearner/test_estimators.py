"""The estimators as scikit-learn's tools and their users meet them."""

import io
import pickle
import sys
import time
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_sample_weight_equivalence_on_dense_data, parametrize_with_checks

from superlearner import SuperLearnerClassifier, SuperLearnerRegressor, cross_fit
from superlearner.learners import RandomForest
from tests.superlearner.helpers import continuous, discrete

SMALL = ["mean", "linear"]
EVERY = ["mean", "linear", "elastic_net", "gam", RandomForest(n_trees=8), "xgboost", "lightgbm", "pygam"]


def regressor(learners=SMALL, **settings):
    return SuperLearnerRegressor(learners, **{"n_jobs": 1} | settings)


@parametrize_with_checks([regressor(cv=3), SuperLearnerClassifier(SMALL, cv=3, n_jobs=1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_fitted_attributes_keep_the_order_given():
    X, y = continuous()
    frame = pd.DataFrame(X, index=np.arange(300)[::-1])
    fit = regressor(["gam", ("ols", LinearRegression()), "mean", "mean"]).fit(frame, y)
    names = ["gam", "ols", "mean", "mean_2"]
    assert list(fit.weights_.index) == list(fit.cv_risk_.index) == list(fit.summary().index) == names
    assert fit.oof_predictions_.index.equals(frame.index)
    np.testing.assert_allclose(fit.cv_risk_, (fit.oof_predictions_.sub(y, axis=0) ** 2).mean())
    assert fit.ensemble_risk_ == pytest.approx(np.mean((fit.oof_predictions_ @ fit.weights_ - y) ** 2))
    assert "degrees_of_freedom" in fit.summary().loc["gam", "notes"]


def test_prediction_is_the_weighted_sum_of_learners_refitted_on_all_rows():
    X, y = continuous(40)
    y = y + 3 * np.random.default_rng(1).normal(size=40)
    fit = regressor().fit(X, y)
    assert fit.weights_.min() > 0.05
    expected = fit.weights_["mean"] * y.mean() + fit.weights_["linear"] * LinearRegression().fit(X, y).predict(X)
    np.testing.assert_allclose(fit.predict(X), expected, atol=1e-8)


def test_works_in_a_pipeline_and_a_search():
    X, y = continuous()
    grid = {"superlearnerregressor__learners": [["mean"], ["gam"]]}
    search = GridSearchCV(make_pipeline(StandardScaler(), regressor()), grid, cv=2).fit(X, y)
    assert search.best_params_ == {"superlearnerregressor__learners": ["gam"]}


def test_a_clone_is_unfitted_and_keeps_metadata_requests():
    with config_context(enable_metadata_routing=True):
        twin = clone(regressor().set_fit_request(sample_weight=True).fit(*continuous()))
        assert twin.get_metadata_routing().fit.requests["sample_weight"] is True
    assert not hasattr(twin, "weights_")


@pytest.mark.parametrize("learner", [*EVERY, LinearRegression()], ids=lambda each: str(each)[:12])
def test_a_pickle_predicts_alike_and_holds_no_training_data(learner):
    X, y = continuous(1200)
    X[:, 2] = np.random.default_rng(0).integers(2, size=1200)
    fit = regressor([learner], cv=2).fit(X, y)
    stored = pickle.dumps(fit)
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), fit.predict(X))
    assert not any(value.tobytes() in stored for value in y[:20])
    assert X[0].tobytes() not in stored and X[:2, 0].tobytes() not in stored
    np.testing.assert_allclose(fit.predict(X[7:8]), fit.predict(X)[7:8], rtol=1e-12)


def test_serves_as_doubleml_learners():
    import doubleml

    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 2))
    treated = (rng.random(1500) < 1 / (1 + np.exp(-X[:, 0]))).astype(float)
    y = 2 * treated + 2 * X[:, 0] + X[:, 1] ** 2 + rng.normal(size=1500)
    data = doubleml.DoubleMLData.from_arrays(X, y, treated)
    learners = regressor(["linear", "gam"]), SuperLearnerClassifier(SMALL, n_jobs=1)
    model = doubleml.DoubleMLIRM(data, *learners, draw_sample_splitting=False)
    even, odd = np.arange(0, 1500, 2), np.arange(1, 1500, 2)
    model.set_sample_splitting([(even, odd), (odd, even)]).fit()
    assert abs(model.coef[0] - 2) < 3 * model.se[0] < 0.3


def test_classifier_keeps_its_labels_and_stratifies():
    X, y = continuous(binary=True)
    labels = np.where(y == 1, "yes", "no")
    fit = SuperLearnerClassifier(SMALL, n_jobs=1).fit(X, labels)
    assert list(fit.classes_) == ["no", "yes"]
    np.testing.assert_array_equal(fit.predict(X) == "yes", fit.predict_proba(X)[:, 1] > 0.5)
    assert np.ptp(np.bincount(fit.folds_, y)) <= 1
    assert np.mean(fit.predict(X) == labels) > 0.65


@pytest.mark.parametrize("value", [0, 1])
def test_classifier_of_a_constant_target_gives_both_columns(value):
    X, _ = continuous()
    probabilities = SuperLearnerClassifier(n_jobs=1).fit(X, np.full(300, value)).predict_proba(X)
    np.testing.assert_array_equal(probabilities, np.tile([1 - value, value], (300, 1)))


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype({"town": "category", "wed": "boolean", "age": "Int64"}),
        lambda X: X.astype(object),
        lambda X: X.assign(age=[Decimal(int(age)) for age in X["age"]]),
        lambda X: X.set_axis(np.arange(len(X)) % 7),
        lambda X: X.set_axis(np.random.default_rng(0).permutation(len(X))),
        lambda X: X.set_axis(["a[0]", "b,c", 0], axis=1),
        lambda X: pl.from_pandas(X),
        lambda X: pl.from_pandas(X).with_columns(pl.col("town").cast(pl.Categorical)),
        lambda X: X.to_dict("list"),
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy().tolist(),
    ],
    ids=[
        "typed",
        "object",
        "decimal",
        "duplicated",
        "shuffled",
        "names",
        "polars",
        "polars-category",
        "dict",
        "array",
        "rows",
    ],
)
def test_every_form_of_a_table_gives_one_result(convert):
    X, y = discrete(400)
    learners = ["linear", "gam"]
    expected = regressor(learners).fit(X, y).predict(X)
    np.testing.assert_allclose(regressor(learners).fit(convert(X), y).predict(convert(X)), expected, atol=1e-12)
    np.testing.assert_array_equal(
        *(cross_fit(each, y, learners=learners, n_jobs=1).predictions for each in (X, convert(X)))
    )


def test_awkward_column_names_work_and_are_kept():
    from lightgbm import LGBMRegressor

    X, y = continuous()
    names = ["a[0]", "b,c", "größe", "0"]
    frame = pd.DataFrame(np.column_stack([X, X[:, 0] > 0]), columns=names)
    fit = regressor(["xgboost", "lightgbm", LGBMRegressor(n_estimators=5, verbosity=-1)], cv=2).fit(frame, y)
    assert list(fit.feature_names_in_) == names
    assert not fit.failures_
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(frame[names[::-1]])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0, np.inf], "infinite"),
        ([1.5, "n/a"], "mixes numbers.*'n/a'"),
        ([pd.Timestamp("2020-01-01"), "soon"], "mixes dates.*'soon'"),
        ([1j, 2j], "real numbers"),
    ],
)
def test_a_bad_column_is_named(column, message):
    X = pd.concat([pd.DataFrame({"odd": column})] * 10)
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        regressor().fit(X, np.arange(20))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learners": ["xgbost"]}, "Did you mean 'xgboost'"),
        ({"learners": []}, "empty"),
        ({"learners": [LinearRegression]}, "Pass an instance"),
        ({"learners": [("a", "mean"), ("a", "gam")]}, "Two learners"),
        ({"learners": [RandomForest(n_trees=0)]}, "n_trees"),
        ({"meta": "logloss"}, "binary"),
        ({"meta": "mean"}, "meta must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
        ({"collapse": "yes"}, "collapse"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        regressor(**settings).fit(*continuous())


def test_series_whose_indexes_disagree_are_refused():
    X, y = discrete(100)
    backwards = pd.Series(np.ones(100), index=np.arange(100)[::-1])
    with pytest.raises(ValueError, match="indexes of X and y"):
        regressor().fit(X, backwards)
    with pytest.raises(ValueError, match="indexes of y and sample_weight"):
        cross_fit(X.to_numpy(), pd.Series(y), sample_weight=backwards)


def test_one_seed_gives_one_result_whatever_n_jobs():
    X, y = continuous(200)
    learners = [*EVERY[:-1], RandomForestRegressor(3, n_jobs=-1)]
    one, two, other = (
        regressor(learners, cv=3, n_jobs=n_jobs, random_state=seed).fit(X, y)
        for n_jobs, seed in [(1, 4), (2, 4), (1, 5)]
    )
    pd.testing.assert_frame_equal(one.oof_predictions_, two.oof_predictions_, check_exact=True)
    np.testing.assert_array_equal(one.predict(X), two.predict(X))
    assert (one.oof_predictions_ != other.oof_predictions_).any().all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, None, True), (io.StringIO, None, False), (Terminal, False, False), (io.StringIO, True, True)],
)
def test_long_work_shows_a_bar_on_a_terminal_only(monkeypatch, stream, progress, shown):
    clock = [time.time()]

    class Slow(LinearRegression):
        def fit(self, X, y):
            clock[0] += 5
            return super().fit(X, y)

    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    monkeypatch.setattr(sys, "stderr", stream())
    regressor([Slow()], progress=progress).fit(*continuous())
    assert ("Fitting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("kind", [SuperLearnerRegressor, SuperLearnerClassifier])
def test_the_default_library_passes_the_check_of_weights_against_repeated_rows(kind):
    check_sample_weight_equivalence_on_dense_data(kind.__name__, kind(n_jobs=1))
