import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from superlearner import SuperLearnerClassifier, SuperLearnerRegressor
from superlearner._stacking.corrections import Calibration


def with_typing_errors(n, seed):
    """Four values are recorded far too large."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 8))
    y = X.sum(axis=1) + 0.3 * rng.normal(size=n)
    X[np.arange(4), np.arange(4)] = 30 * (1 + np.abs(X[np.arange(4), np.arange(4)]))
    return X, y


def test_learners_are_bounded_where_wild_rows_did_harm():
    X, y = with_typing_errors(600, 0)
    model = SuperLearnerRegressor().fit(X, y)
    assert model.bounds_ == (y.min(), y.max())
    predicted = pickle.loads(pickle.dumps(model)).predict(1000 * np.vstack([np.eye(8), -np.eye(8)]))
    assert y.min() - 1e-9 <= predicted.min() < 0 < predicted.max() <= y.max() + 1e-9
    assert np.mean((model.oof_predictions_ @ model.weights_ - y) ** 2) == pytest.approx(model.ensemble_risk_)


def test_a_list_of_learners_is_never_bounded():
    X, y = with_typing_errors(600, 0)
    assert SuperLearnerRegressor(["mean", "gam"]).fit(X, y).bounds_ == (-np.inf, np.inf)


@pytest.mark.parametrize("noise", [0.01, 1])
def test_a_true_line_is_still_extended(noise):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(500, 2))
    model = SuperLearnerRegressor().fit(X, 3 * X[:, 0] + noise * rng.normal(size=500))
    assert model.bounds_ == (-np.inf, np.inf)
    assert model.predict([[20, 0]])[0] == pytest.approx(60, rel=0.25)


def test_calibration_is_the_logistic_regression_on_many_rows():
    rng = np.random.default_rng(2)
    link, weight = rng.normal(size=50_000), rng.uniform(0.5, 1.5, 50_000)
    y = (rng.random(50_000) < expit(0.4 + 1.6 * link)).astype(float)
    found = Calibration.of(expit(link), y, weight)
    expected = LogisticRegression(C=1e9, tol=1e-9).fit(link[:, None], y, weight)
    assert (found.intercept, found.slope) == pytest.approx((expected.intercept_[0], expected.coef_[0, 0]), abs=0.005)


def test_calibrated_probabilities_are_mostly_left_alone():
    rng = np.random.default_rng(3)
    probability = expit(rng.normal(size=(200, 1000)))
    found = [Calibration.of(p, (rng.random(1000) < p).astype(float), np.ones(1000)) for p in probability]
    assert 0.78 < np.mean([each == Calibration() for each in found]) < 0.95  # chi-squared(2) < 4 has chance 0.865


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0, 1), st.booleans(), st.floats(0.01, 1000)), min_size=1, max_size=30))
def test_calibration_keeps_the_order_of_any_probabilities(rows):
    calibrated = Calibration.of(*np.array(rows, dtype=float).T)(np.linspace(0, 1, 21))
    assert (np.diff(calibrated) >= 0).all()
    assert 0 <= calibrated[0] < calibrated[-1] <= 1


def test_the_classifier_sharpens_timid_probabilities():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(4000, 6))
    y = np.where((np.abs(X[:, :3]) > 1.3).any(axis=1) ^ (X[:, 3] * X[:, 4] > 0.8), "yes", "no")
    model = SuperLearnerClassifier().fit(X[:800], y[:800])
    intercept, slope = model.calibration_.loc["yes"]
    after = model.predict_proba(X[800:])[:, 1]
    before = expit((logit(after) - intercept) / slope)
    assert slope > 1.05
    assert log_loss(y[800:], after) < 0.99 * log_loss(y[800:], before)
