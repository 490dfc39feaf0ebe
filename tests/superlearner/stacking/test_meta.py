"""The meta-learners against general-purpose solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from superlearner import SuperLearnerClassifier, SuperLearnerRegressor, convex_weights
from tests.superlearner.helpers import continuous, discrete

TREE = DecisionTreeRegressor(max_depth=3, random_state=0)
LIBRARY = ["mean", "linear", "gam", TREE]


def on_simplex(loss, size):
    constraint = {"type": "eq", "fun": lambda w: w.sum() - 1}
    start = np.full(size, 1 / size)
    return minimize(loss, start, method="SLSQP", bounds=[(0, 1)] * size, constraints=constraint, tol=1e-14).x


@pytest.mark.parametrize("data", [continuous, discrete])
@pytest.mark.parametrize("meta", ["convex", "nnls", "logloss", "best"])
def test_weights_match_an_independent_solver(meta, data):
    X, y = data(400, binary=True)
    weight = np.random.default_rng(1).uniform(0.1, 3, 400)
    fit = SuperLearnerClassifier(LIBRARY, meta=meta, n_jobs=1).fit(X, y, sample_weight=weight)
    P, root = fit.oof_predictions_.to_numpy(), np.sqrt(weight)

    def risk(w):
        p = np.clip(P @ w, 1e-12, 1 - 1e-12)
        losses = -y * np.log(p) - (1 - y) * np.log1p(-p) if meta == "logloss" else (y - p) ** 2
        return np.average(losses, weights=weight)

    risks = [risk(w) for w in np.eye(4)]
    if meta == "best":
        expected = np.eye(4)[np.argmin(risks)]
    elif meta == "nnls":
        expected = lsq_linear(P * root[:, None], y * root, (0, np.inf), method="bvls").x
    else:
        expected = on_simplex(risk, 4)
    np.testing.assert_allclose(fit.weights_, expected / expected.sum(), atol=2e-5)
    np.testing.assert_allclose(fit.cv_risk_, risks, rtol=1e-9)


@pytest.mark.parametrize("meta", ["convex", "nnls"])
def test_a_huge_mean_costs_no_accuracy(meta):
    X, y = continuous()
    plain, shifted = (
        SuperLearnerRegressor(LIBRARY[:3], meta=each, n_jobs=1).fit(X, target)
        for each, target in [("convex", y), (meta, y + 1e8)]
    )
    np.testing.assert_allclose(shifted.weights_, plain.weights_, atol=0.01)


@pytest.mark.parametrize(
    "learners", [["mean"], ["mean", "linear"], ["mean", DummyRegressor(strategy="constant", constant=0)]]
)
def test_centred_noise_keeps_weights_that_sum_to_one(learners):
    rng = np.random.default_rng(3)
    X, y = rng.normal(size=(100, 1)), rng.normal(size=100)
    y += 1e-3 - y.mean()
    fit = SuperLearnerRegressor(learners, meta="nnls", n_jobs=1).fit(X, y)
    assert (y @ fit.oof_predictions_ <= 0).all()  # so NNLS gives every learner zero
    convex = SuperLearnerRegressor(learners, n_jobs=1).fit(X, y)
    assert fit.weights_.sum() == pytest.approx(1)
    np.testing.assert_allclose(fit.predict(X), convex.predict(X))


@pytest.mark.parametrize("meta", ["convex", "nnls", "best"])
@pytest.mark.parametrize("extra", ["linear", VotingRegressor([("a", LinearRegression()), ("b", TREE)])])
def test_a_redundant_learner_changes_no_risk(meta, extra):
    X, y = continuous()
    without, within = (
        SuperLearnerRegressor(["mean", "linear", TREE, *more], meta=meta, n_jobs=1).fit(X, y) for more in ([], [extra])
    )
    expected = min(within.cv_risk_) if meta == "best" else without.ensemble_risk_
    assert within.ensemble_risk_ == pytest.approx(expected, rel=1e-8)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 30), st.integers(-8, 8), st.integers(0, 6))
def test_convex_weights_meet_the_optimality_conditions(seed, n_learners, n_rows, magnitude, wildness):
    rng = np.random.default_rng(seed)
    residuals = (rng.normal(size=(n_learners, n_rows)) + rng.normal(size=n_rows)) * 10.0**magnitude
    residuals[0] *= 10.0**wildness
    gram = residuals @ residuals.T
    weights = convex_weights(gram)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    size = np.sqrt(np.diag(gram))
    assert (gram @ weights >= weights @ gram @ weights - 1e-6 * size * size.min()).all()
