"""Long tails, shares, copied rows and many levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import BayesianRidge

from superlearner import CrossFitter, SuperLearnerClassifier, SuperLearnerRegressor, Target, cross_fit

SMOOTH = ["mean", "elastic_net", "gam"]


def test_skewed_features_give_no_wild_prediction():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(6000, 3))
    X, signal = np.exp(2 * logs), logs[:, 0] + 0.5 * logs[:, 1]
    y = signal + rng.normal(0, 0.5, 6000)
    ours, theirs = (
        model.fit(X[:1000], y[:1000]).predict(X[1000:]) - signal[1000:]
        for model in (SuperLearnerRegressor("fast", n_jobs=1), HistGradientBoostingRegressor())
    )
    assert ours.std() < theirs.std() / 2 and np.abs(ours).max() < 2.5


@pytest.mark.parametrize("seed", range(4))
def test_a_pooled_fit_extends_a_true_line_into_a_long_tail_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    logs, arm = rng.normal(size=(1000, 3)), rng.random(1000) < 0.5
    logs[:3] = 4.5 * np.eye(3)  # each about ten times the largest other value
    X = np.exp(2 * logs)
    signal = 0.1 * X[:, 0] + np.tanh(logs[:, 1]) + arm
    target = Target(signal + rng.normal(0, 0.5, 1000), learners=SMOOTH, pool_over=[arm])
    predicted = CrossFitter(X, n_jobs=1).fit({"y": target})["y"].predictions
    assert predicted[0] == pytest.approx(signal[0], rel=0.05)
    assert np.abs(predicted - signal)[1:].max() < 2


def test_a_share_stays_between_zero_and_one_unless_told_otherwise():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(2000, 3))
    y = rng.binomial(20, expit(2 * X[:, 0] + X[:, 1] + 1.5)) / 20
    held, free = (
        SuperLearnerRegressor(SMOOTH, nonnegative=choice, n_jobs=1).fit(X[:600], y[:600]).predict(X[600:])
        for choice in (None, False)
    )
    assert held.min() >= 0 and 0.99 < held.max() <= 1 < free.max()
    assert 0.99 < cross_fit(X, y, learners=SMOOTH).predictions.max() <= 1
    assert cross_fit(X, 2 * y, learners=SMOOTH).predictions.max() > 2


def test_copied_rows_are_noticed_unless_they_are_kept_together():
    rng = np.random.default_rng(2)
    X, source = rng.normal(size=(300, 5)), np.repeat(np.arange(300), 3)
    y = X[:, 0] + rng.normal(size=300)
    with pytest.warns(UserWarning, match="copies.*groups"):
        SuperLearnerRegressor(SMOOTH).fit(X[source], y[source])
    with pytest.warns(UserWarning, match="copies.*groups"):
        cross_fit(X[source], y[source], learners=SMOOTH)
    oversampled = np.append(np.arange(300), np.flatnonzero(y > 1.5).repeat(3))
    with pytest.warns(UserWarning, match="copies.*groups"):
        SuperLearnerClassifier(SMOOTH).fit(X[oversampled], y[oversampled] > 1.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SuperLearnerRegressor(SMOOTH).fit(X[source], y[source], groups=source)
        SuperLearnerRegressor(SMOOTH, cv=source % 5).fit(X[source], y[source])


@pytest.mark.filterwarnings("error")
def test_rows_that_repeat_by_nature_are_no_copies():
    rng = np.random.default_rng(3)
    discrete, by_village = rng.integers(3, size=(2000, 3)), rng.normal(size=(40, 6))[rng.integers(40, size=2000)]
    for X, y in [(discrete, discrete.sum(axis=1)), (by_village, rng.random(2000) < 0.03)]:
        assert not cross_fit(X, y, learners="linear").failures


def test_an_estimator_that_needs_dense_input_gets_it_from_many_levels():
    rng = np.random.default_rng(4)
    level = np.arange(1200) % 300
    effect = rng.normal(size=300)[level]
    X = pd.DataFrame({"site": [f"site {each}" for each in level]})
    model = SuperLearnerRegressor(["mean", BayesianRidge()], cv=2, n_jobs=1).fit(X, effect + rng.normal(0, 0.3, 1200))
    assert not model.failures_
    assert np.mean((model.predict(X) - effect) ** 2) < 0.1
