"""Counts, several classes, and weights that maximise AUC."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from xgboost import XGBClassifier

from superlearner import CrossFitter, SuperLearnerClassifier, SuperLearnerRegressor, Target, compare_learners, cross_fit
from superlearner.learners import Poisson
from tests.superlearner.devices.strict_device import StrictDevice
from tests.superlearner.helpers import continuous, discrete


def counts(n=1000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    mean = np.exp(X @ [0.7, -0.5, 0.3] - 0.3)
    return X, rng.poisson(mean), mean


def regressor(learners, **settings):
    return SuperLearnerRegressor(learners, 3, n_jobs=1, **settings)


def test_counts_get_a_log_link_and_no_negative_prediction():
    X, y, mean = counts()
    fit, plain = (regressor("fast", nonnegative=choice).fit(X, y) for choice in (None, False))
    assert fit.weights_.idxmax() == "poisson" and "poisson" not in plain.weights_
    assert fit.predict(3 * X).min() >= 0 > plain.predict(3 * X).min() and fit.oof_predictions_.min(axis=None) >= 0
    assert np.std(fit.predict(X) - mean) < 0.4 * np.std(plain.predict(X) - mean)


@pytest.mark.parametrize("learner", ["linear", LinearRegression()])
def test_any_learner_stops_at_zero(learner):
    X, y, _ = counts()
    expected = np.maximum(LinearRegression().fit(X, y).predict(X), 0)
    np.testing.assert_allclose(regressor([learner]).fit(X, y).predict(X), expected, atol=1e-6)
    assert cross_fit(X, y, learners=[learner], n_jobs=1).predictions.min() == 0


def test_a_negative_target_is_refused_where_it_cannot_be():
    X, y, _ = counts()
    with pytest.raises(ValueError, match="nonnegative=False"):
        regressor(["linear"], nonnegative=True).fit(X, y - 1)
    with pytest.raises(ValueError, match="never negative"):
        regressor(["poisson"]).fit(X, y - 1)


def test_poisson_agrees_with_scikit_learn_in_any_units():
    X, y, _ = counts(4000)
    weight = np.random.default_rng(1).random(4000)
    expected = PoissonRegressor(alpha=0, tol=1e-9).fit(X, y, weight).predict(X)
    found, in_cents = (regressor([Poisson(0)]).fit(X, y * unit, weight).predict(X) / unit for unit in (1, 1e6))
    np.testing.assert_allclose(found, expected, rtol=0.02)  # REML shrinks each slope a little
    np.testing.assert_allclose(in_cents, found, rtol=1e-6)


def test_poisson_is_the_same_collapsed_pooled_and_on_a_device():
    X, signal = discrete()
    arm = np.arange(len(X)) % 2
    y = np.random.default_rng(0).poisson(np.exp(signal + arm))
    target = {"y": Target(y, learners="poisson", pool_over=[arm])}
    options = [{}, {"collapse": False}, {"device": StrictDevice()}]
    fit, *others = (CrossFitter(X, n_jobs=1, **each).fit(target, 3)["y"] for each in options)
    assert np.log(fit.arm(1).predictions / fit.arm(0).predictions).mean() == pytest.approx(1, abs=0.15)
    for other in others:
        np.testing.assert_allclose(other.predictions, fit.predictions, rtol=1e-6)


def test_poisson_finds_the_levels_of_a_wide_category():
    rng = np.random.default_rng(0)
    codes = rng.integers(300, size=3000)
    mean = rng.gamma(4, 5, 300)[codes]
    X = pd.DataFrame({"firm": pd.Categorical(codes)})
    error = regressor(["poisson"]).fit(X, rng.poisson(mean)).predict(X) - mean
    assert 1.2 < error.std() < 1.6  # the levels' own means would miss by √(20 / 10)


def classes(n=900):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    truth = softmax(X @ [[1.5, 0, -1, 0], [0, 1.5, -1, 0]], axis=1)
    return X, np.array(list("abcd"))[(rng.random((n, 1)) > truth.cumsum(axis=1)).sum(axis=1)], truth


@pytest.mark.parametrize("meta", ["convex", "logloss", "auc"])
def test_several_classes_get_their_probabilities(meta):
    X, y, truth = classes()
    options = {"sample_weight": np.linspace(0.5, 1, 900), "groups": np.arange(900) // 3}
    fit = SuperLearnerClassifier(["mean", "linear", "gam"], 3, meta, n_jobs=1).fit(X, y, **options)
    found = pickle.loads(pickle.dumps(fit)).predict_proba(X)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert np.abs(found - truth).mean() < 0.06
    assert list(fit.oof_predictions_["gam"]) == list(fit.class_weights_) == list("abcd")
    np.testing.assert_allclose(fit.class_weights_.mean(axis=1), fit.summary()["weight"])
    if meta == "convex":
        squares = (fit.oof_predictions_["gam"] - pd.get_dummies(y)) ** 2
        assert fit.cv_risk_["gam"] == pytest.approx(np.average(squares.mean(axis=1), weights=options["sample_weight"]))


@pytest.mark.parametrize("estimator", [LogisticRegression(), XGBClassifier(n_estimators=3, n_jobs=1)])
def test_a_classifier_is_fitted_once_to_all_classes(estimator, monkeypatch):
    X, y, _ = classes(200)
    y[0] = "B"  # one training set lacks it
    expected = estimator.fit(X, np.unique(y, return_inverse=True)[1]).predict_proba(X)
    fits, original = [], type(estimator).fit
    monkeypatch.setattr(type(estimator), "fit", lambda *arguments: fits.append(original(*arguments)))
    fit = SuperLearnerClassifier([estimator], 3, n_jobs=2).fit(X, y)
    np.testing.assert_allclose(fit.predict_proba(X), expected, atol=1e-6)
    assert len(fits) == 4


@pytest.mark.parametrize("data", [continuous, discrete])
@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["cpu", "device"])
def test_auc_weights_rank_at_least_as_well_as_any_others(data, device):
    X, y = data(600, binary=True)
    weight, learners = np.random.default_rng(0).random(600), ["mean", "linear", "gam"]
    fit, convex = (SuperLearnerClassifier(learners, 3, meta, device, 1).fit(X, y, weight) for meta in ("auc", "convex"))

    def risk(weights):
        return 1 - roc_auc_score(y, (fit.oof_predictions_ * weights).sum(axis=1), sample_weight=weight)

    np.testing.assert_allclose(fit.cv_risk_, [risk(each) for each in np.eye(3)])
    assert fit.ensemble_risk_ == pytest.approx(risk(fit.weights_), abs=1e-4) and fit.weights_.sum() == pytest.approx(1)
    assert risk(fit.weights_) <= min(*fit.cv_risk_, risk(convex.weights_)) + 1e-12
    assert risk(fit.weights_) < min(map(risk, np.random.default_rng(0).dirichlet([1, 1, 1], 40))) + 1e-3


def test_the_error_of_an_auc_is_that_of_the_bootstrap():
    X, y = continuous(400, binary=True)
    row = compare_learners(X, y, learners=["linear"], meta="auc", n_jobs=1).loc["linear"]
    predicted = cross_fit(X, y, learners=["linear"], n_jobs=1).predictions
    draws = [
        roc_auc_score(y[each], predicted[each]) for each in np.random.default_rng(0).integers(400, size=(300, 400))
    ]
    assert row["risk"] == pytest.approx(1 - roc_auc_score(y, predicted))
    assert row["std_error"] == pytest.approx(np.std(draws), rel=0.12)
    with pytest.raises(ValueError, match='"auc" needs a binary target'):
        cross_fit(X, X[:, 0], meta="auc")


@pytest.mark.parametrize("labels", [[1, 2], [1, 2, 3], ["no", "yes"]])
def test_the_keys_of_class_weight_are_the_users_labels(labels):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 2)), rng.choice(labels, 300)
    model = LogisticRegression(class_weight={labels[0]: 9})
    found = SuperLearnerClassifier([model], 3, n_jobs=1).fit(X, y).predict_proba(X)
    assert model.class_weight == {labels[0]: 9}
    np.testing.assert_allclose(found, model.fit(X, y).predict_proba(X), atol=1e-6)


def test_a_preset_keeps_its_log_link_through_a_search():
    X, y, _ = counts()
    search = GridSearchCV(regressor("fast"), {"gam__n_splines": [6]}, cv=2).fit(X, y)
    assert clone(search.best_estimator_).set_params(gam__n_splines=7).fit(X, y).weights_["poisson"] > 0.5


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_duration_is_predicted_in_days_however_it_is_stored(unit):
    X, y, _ = counts()
    durations = pd.Series(pd.to_timedelta(y, unit="D")).astype(f"m8[{unit}]")
    np.testing.assert_allclose(
        regressor("linear").fit(X, durations).predict(X), regressor("linear").fit(X, y).predict(X)
    )
