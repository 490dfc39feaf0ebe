"""Nested parameters, time-ordered folds, permutation importance and the plot of risks."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from superlearner import (
    Screened,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    compare_learners,
    cross_fit,
    permutation_importance,
    plot_risks,
)
from superlearner.learners import Sklearn, XGBoost
from tests.superlearner.helpers import continuous, discrete


def regressor(learners=("linear",), cv=3):
    return SuperLearnerRegressor(learners, cv, n_jobs=1)


def test_a_named_learners_settings_are_parameters():
    given = ["gam", ("ridge", Ridge()), ("pipe", make_pipeline(Ridge())), Screened("xgboost"), Sklearn(Ridge(), True)]
    changes = {
        "gam__n_splines": 5,
        "ridge__alpha": 2,
        "pipe__ridge__alpha": 3,
        "screened_xgboost__keep": 1,
        "screened_xgboost__learner__max_depth": 2,
        "Ridge__alpha": 4,
        "Ridge__raw": False,
        "cv": 2,
    }
    model = regressor(given).set_params(**changes)
    assert {key: model.get_params()[key] for key in changes} == changes
    assert given[0] == "gam" and given[1][1].alpha == given[4].estimator.alpha == 1
    assert model.set_params(ridge="elastic_net", ridge__alpha=0.5).get_params()["ridge"].alpha == 0.5
    assert regressor("fast").set_params(xgboost__max_depth=2).get_params()["xgboost"] == XGBoost(0.2, max_depth=2)
    for key, message in [("lasso__alpha", "no learner"), ("gam__alpha", "no setting 'alpha'"), ("Ridge__a", "'a'")]:
        with pytest.raises(ValueError, match=message):
            model.set_params(**{key: 1})


def test_a_search_tunes_a_named_learner():
    X, y = continuous()
    search = GridSearchCV(regressor([("ridge", Ridge())]), {"ridge__alpha": [1e6, 1, 1e4]}, cv=2).fit(X, y)
    assert search.best_params_ == {"ridge__alpha": 1}
    np.testing.assert_allclose(search.predict(X), Ridge().fit(X, y).predict(X))


@pytest.mark.parametrize(
    "cv",
    [TimeSeriesSplit(3), TimeSeriesSplit(4, max_train_size=70, test_size=40, gap=7), ShuffleSplit(1, random_state=0)],
)
@pytest.mark.parametrize("data", [continuous, discrete])
def test_each_fold_is_predicted_from_its_own_training_rows(cv, data):
    X, y = data(300)
    weight, matrix = np.linspace(0.5, 1, 300), pd.get_dummies(pd.DataFrame(X)).to_numpy(float)
    fit = regressor(["linear", LinearRegression()], cv).fit(X, y, weight)
    expected, folds = np.full(300, np.nan), np.full(300, -1)
    for fold, (train, test) in enumerate(cv.split(X)):
        expected[test] = LinearRegression().fit(matrix[train], y[train], weight[train]).predict(matrix[test])
        folds[test] = fold
    np.testing.assert_allclose(fit.oof_predictions_, np.column_stack([expected] * 2), atol=1e-5)
    np.testing.assert_array_equal(fit.folds_, folds)
    assert fit.ensemble_risk_ == pytest.approx(np.average((y - expected)[folds >= 0] ** 2, weights=weight[folds >= 0]))
    np.testing.assert_allclose(fit.predict(X), LinearRegression().fit(matrix, y, weight).predict(matrix), atol=1e-5)


def test_the_default_library_never_sees_the_future_but_ends_on_all_rows():
    X, y = continuous(300)
    one, other = (
        regressor("default", TimeSeriesSplit(2)).fit(X, y + 9 * rise * (np.arange(300) >= 200)) for rise in (0, 1)
    )
    pd.testing.assert_frame_equal(one.oof_predictions_, other.oof_predictions_)
    assert not other.failures_ and (other.predict(X) - one.predict(X)).mean() == pytest.approx(3, abs=0.7)


def test_time_ordered_folds_keep_groups_whole():
    X, y = continuous(100, binary=True)
    model, dates = SuperLearnerClassifier(["mean"], TimeSeriesSplit(3), n_jobs=1), np.arange(100) // 7
    fit = model.fit(X, y, groups=dates)
    np.testing.assert_array_equal(fit.folds_, np.repeat([-1, 0, 1, 2], [28, 28, 21, 23]))
    assert fit.oof_predictions_["mean"][28] == pytest.approx(y[:21].mean())
    with pytest.raises(ValueError, match="adjacent"):
        model.fit(X, y, groups=np.arange(100) % 7)
    with pytest.raises(ValueError, match="splits a group"):
        model.set_params(cv=list(TimeSeriesSplit(3).split(X))).fit(X, y, groups=dates)


def test_folds_that_cannot_serve_are_refused():
    with pytest.raises(ValueError, match="more than once"):
        regressor(cv=ShuffleSplit(5, random_state=0)).fit(*continuous())
    with pytest.raises(ValueError, match="SuperLearnerRegressor and SuperLearnerClassifier take time-ordered"):
        cross_fit(*continuous(), folds=TimeSeriesSplit(3))


def linear(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, X @ [1, 0, 2] + rng.normal(size=n)


def test_importance_is_twice_the_variance_that_a_term_adds_and_its_error_is_right():
    fitted = regressor().fit(*linear(20_000))
    found = [permutation_importance(fitted, *linear(300, s), folds=None, columns=[2]).loc[2] for s in range(1, 81)]
    importance, error = np.array(found).T
    assert importance.mean() == pytest.approx(8, abs=0.3)
    assert importance.std() / error.mean() == pytest.approx(1, abs=0.2)


def test_a_column_that_a_model_only_memorises_has_no_importance():
    from sklearn.tree import DecisionTreeRegressor

    table = permutation_importance(regressor([DecisionTreeRegressor()], 2), *linear(600), folds=3)
    assert list(table.index) == [2, 0, 1] and abs(table.loc[1, "importance"]) < 2.5 * table.loc[1, "std_error"]


def test_importance_follows_weights_and_groups():
    X, y = linear(400)
    plain = permutation_importance(regressor(), X, y, folds=np.arange(400) % 2)
    padded = permutation_importance(
        regressor(),
        np.vstack([X, 9 * X]),
        np.append(y, -y),
        folds=np.arange(800) % 2,
        sample_weight=np.arange(800) < 400,
    )
    pd.testing.assert_frame_equal(padded, plain)
    rows = np.repeat(np.arange(400), 4)
    repeated = permutation_importance(regressor(), X[rows], y[rows], groups=rows)
    assert repeated.loc[2, "std_error"] == pytest.approx(plain.loc[2, "std_error"], rel=0.2)
    pd.testing.assert_frame_equal(
        permutation_importance(regressor(), sparse.csr_array(X), y, folds=np.arange(400) % 2), plain
    )


@pytest.mark.parametrize("meta", ["convex", "auc"])
def test_importance_takes_classes_sets_of_columns_and_time(meta):
    X, y = discrete(600)
    model, sets = SuperLearnerClassifier(["gam"], 2, meta, n_jobs=1), {"both": ["age", "town"], "idle": "noise"}
    X["noise"] = np.random.default_rng(1).normal(size=600)
    table = permutation_importance(model, X, np.digitize(y, [-0.5, 0.5]), folds=TimeSeriesSplit(2), columns=sets)
    assert (table["importance"] > 3 * table["std_error"]).to_dict() == {"both": True, "idle": False}
    with pytest.raises(ValueError, match="no column 'height'"):
        permutation_importance(model, X, y > 0, columns=["height"])


@pytest.mark.parametrize(
    ("paired", "columns"), [(False, ["risk", "std_error"]), (True, ["difference", "difference_std_error"])]
)
def test_the_plot_shows_each_risk_with_its_interval(paired, columns):
    table = compare_learners(*continuous(), learners=["mean", "linear"], n_jobs=1)
    ax = plot_risks(table, Figure().subplots(), level=0.9, paired=paired)
    names = [label.get_text() for label in ax.get_yticklabels()]
    value, error = table.loc[names, columns].to_numpy().T
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert names[0] == "mean" and len(names) == 4
    np.testing.assert_allclose(ends, value[:, None] + np.outer(error, [-1.644854, 1.644854]), atol=1e-6)
