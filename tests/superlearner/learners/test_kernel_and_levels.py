import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from superlearner import CrossFitter, SuperLearnerRegressor, Target, cross_fit
from superlearner.learners import Device, Kernel, _glm
from superlearner.learners._metric import Metric, Rows, _Process
from superlearner.learners._search import places
from superlearner.learners._solving import inverse_root


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(1, 150), st.integers(0, 10))
def test_the_inverse_root_gives_the_inverse(size, seed):
    factor = np.random.default_rng(seed).normal(size=(2, size, size + 3))
    matrices = factor @ factor.mT + np.eye(size)
    root = inverse_root(matrices)
    np.testing.assert_allclose(root.mT @ root, np.linalg.inv(matrices), atol=1e-10)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(-1e305, 1e305) | st.floats(-2, 2), max_size=30, unique=True))
def test_places_are_those_of_a_binary_search(edges):
    edges = np.sort(edges)
    near = [edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)]
    values = np.concatenate([*near, np.random.default_rng(0).standard_cauchy(300), [-1e308, 1e308]])
    np.testing.assert_array_equal(places(edges, values, Device()), np.searchsorted(edges, values))


def smooth(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 8))
    signal = 2 * np.sin(X[:, 0] * X[:, 1])
    return X, signal + 0.5 * rng.normal(size=n), signal


def test_the_kernel_fits_a_smooth_interaction_among_idle_columns_better_than_boosting():
    (X, y, _), (new, _, signal) = smooth(1000, 0), smooth(1000, 1)
    kernel, boosting = (
        np.mean((SuperLearnerRegressor([name], cv=2, n_jobs=1).fit(X, y).predict(new) - signal) ** 2)
        for name in ("kernel", "lightgbm")
    )
    assert kernel < min(0.05 * signal.var(), boosting / 2)


@pytest.mark.parametrize("is_dense", [True, False])
def test_the_kernel_learns_directions_where_they_are_dense_and_only_there(is_dense):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5500, 20))
    u, v = (X @ np.linalg.qr(rng.normal(size=(20, 2)))[0] if is_dense else X[:, :2]).T
    signal = np.sin(1.5 * u) + u * v / 2
    y = signal + rng.normal(size=5500)
    model = SuperLearnerRegressor(["kernel"], cv=2, n_jobs=1).fit(X[:3500], y[:3500])
    assert (model.parameters_["kernel"]["directions"] >= 2) == is_dense
    assert np.mean((model.predict(X[3500:]) - signal[3500:]) ** 2) < (0.08 if is_dense else 0.04)


def test_the_metrics_gradient_is_that_of_the_marginal_likelihood():
    """The reference forms the covariance of all rows, and takes differences."""
    rng, n, m = np.random.default_rng(1), 60, 12
    x, arm, weight, additive = rng.normal(size=(n, 3)), rng.integers(2, size=n), rng.uniform(1, 2, n), rng.random(n)
    y = x[:, 0] * x[:, 1] + rng.normal(size=n)

    def likelihood(values):
        z = np.column_stack([x, x @ values[5:]]) * np.exp(values[:4])
        r = np.linalg.norm(z[:, None] - z[:m], axis=2)
        kernel = (1 + r) * np.exp(-r - np.exp(values[4]) * (arm[:, None] != arm[:m]))
        precision = np.linalg.inv(kernel @ np.linalg.solve(0.1 * kernel[:m], kernel.T) + np.diag(1 / weight))
        free = np.column_stack([np.ones(n), additive])
        information = free.T @ precision @ free
        residual = y - free @ np.linalg.solve(information, free.T @ precision @ y)
        volume = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        return -(weight.sum() * np.log(residual @ precision @ residual) + volume) / 2

    values = rng.normal(-0.3, 0.3, 8)
    expected = [(likelihood(values + step) - likelihood(values - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    metric = Metric(np.exp(values[:4]), values[5:, None], np.exp(values[4:5]), 0.1)
    found = _Process(metric, Rows(x, y, additive, weight, arm, 0.0, Device()), m).gradient()
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_the_kernel_follows_the_units_of_the_columns_and_of_the_target():
    X, y, _ = smooth(300, 0)
    first, second = (
        cross_fit(*data, learners=[Kernel(60, 4)], folds=2, stacking="short", n_jobs=1).predictions
        for data in ((X, y), (X * np.arange(1, 9) * 1e3 + 7, 1e4 * y - 3))
    )
    np.testing.assert_allclose((second + 3) / 1e4, first, atol=1e-4)


def test_the_kernel_keeps_how_pooled_arms_differ():
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-1, 1, (1500, 2)), rng.random(1500) < 0.5
    gap = 3 * X[:, 0] * X[:, 1]
    target = Target(X[:, 0] + arm * gap + 0.3 * rng.normal(size=1500), learners="kernel", pool_over=[arm])
    fit = CrossFitter(X, n_jobs=1).fit({"y": target}, 3, stacking="short")["y"]
    assert np.mean((fit.arm(1).predictions - fit.arm(0).predictions - gap) ** 2) < 0.03 * gap.var()


@pytest.mark.parametrize("n_levels", [60, 70, 250, 300])
@pytest.mark.parametrize("learner", ["elastic_net", "gam"])
def test_a_level_that_moves_a_number_is_not_taken_for_its_slope(learner, n_levels):
    rng = np.random.default_rng(0)
    level = rng.integers(n_levels, size=20 * n_levels)
    effect = rng.normal(size=n_levels)[level]
    X = pd.DataFrame({"x": effect + rng.normal(size=len(level)), "site": pd.Categorical(level)})
    y = 2 * effect - X["x"] + rng.normal(size=len(level))
    model = SuperLearnerRegressor([learner], cv=2, n_jobs=1).fit(X, y)
    # The slope that ignores the levels is 0.
    assert np.mean(model.predict(X.assign(x=X["x"] + 0.5)) - model.predict(X)) / 0.5 == pytest.approx(-1, abs=0.15)


def test_a_sampled_hessian_leads_to_the_same_fit_with_a_rare_column(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=8000), rng.random(8000) < 0.004])
    y = rng.random(8000) < expit(2 * X[:, 0] + 2 * X[:, 1] - 1)
    fits = []
    monkeypatch.setattr(_glm, "_ROWS_FOR_A_COLUMN", 0)
    for rows in (10**9, 1000):
        monkeypatch.setattr(_glm, "_ROWS_FOR_A_HESSIAN", rows)
        fits.append(cross_fit(X, y, learners="gam", folds=3, n_jobs=1).predictions)
    assert 0 < np.sqrt(np.mean((fits[0] - fits[1]) ** 2)) < 0.005
