import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from mqiv._partitioned.learning import Predicted
from mqiv._partitioned.pi_step import PiStep


def rows_with_a_poor_pi(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, n))
    z = rng.random(n) < expit(0.3 * x[0] + 0.2 * x[1])
    values = {"pi": expit(0.3 * x[0]), "p0": np.full(n, 0.2), "p1": np.full(n, 0.5)}
    values |= {"u0": 1e6 + x[1], "u1": 1e6 + x[1], "t0": x[0], "t1": x[0] + x[1]}
    return x, Predicted(None, np.zeros(n), z, z, rng.uniform(0.5, 1.5, n), np.arange(n) % 2, None, values)


def balanced(rows):
    pi_step = PiStep.unfitted(rows.values, 2)
    return pi_step.fitted(pi_step.sums(rows)).apply(rows.values, rows.fold)["pi"]


def test_each_folds_pi_nears_its_own_weighted_logistic_regression():
    x, rows = rows_with_a_poor_pi(40_000)
    for own in (rows.fold == 0, rows.fold == 1):
        X = np.column_stack([*x, rows.values["pi"]])[own]
        model = LogisticRegression(C=1e9, solver="newton-cholesky").fit(X, rows.z[own], rows.weight[own])
        expected = model.decision_function(X)
        assert np.std(logit(rows.values["pi"][own]) - expected) == pytest.approx(0.2, abs=0.04)
        assert np.std(logit(balanced(rows)[own]) - expected) < 0.02


def test_few_rows_keep_their_pi():
    _, rows = rows_with_a_poor_pi(1000)
    np.testing.assert_array_equal(balanced(rows), rows.values["pi"])
