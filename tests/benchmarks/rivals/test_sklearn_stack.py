import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone, is_classifier

pytest.importorskip("pygam")

from benchmarks.rivals.sklearn_stack import GamClassifier, GamRegressor, extrapolate


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(-2, 2, 8_000), rng.integers(0, 2, 8_000)])
    return X, X[:, 0] ** 2 + X[:, 1] - 2, rng


def test_a_clone_keeps_a_spline_for_the_continuous_column_and_a_slope_for_the_binary_one(sample):
    X, signal, rng = sample
    model = clone(GamRegressor()).fit(X, signal + rng.normal(0, 0.1, len(X)))
    assert len(model.model_.coef_) == 10 + 1 + 1
    assert np.abs(model.predict(X) - signal).max() < 0.1


def test_the_classifier_gives_probabilities_of_its_second_class_even_far_outside_the_data(sample):
    X, signal, rng = sample
    probability = 1 / (1 + np.exp(-signal))
    model = clone(GamClassifier()).fit(X, np.where(rng.random(len(X)) < probability, "yes", "no"))
    assert is_classifier(model)
    assert np.abs(model.predict_proba(X)[:, 1] - probability).mean() < 0.03
    assert np.isfinite(model.predict_proba([[1e9, 1]])).all()
    assert model.predict([[0, 0], [1.9, 1]]).tolist() == ["no", "yes"]


def test_extrapolation_scales_by_training_rows():
    assert extrapolate([2.0], [100, 100, 200]) == pytest.approx(8)
    assert extrapolate([2.0, 4.0], [100, 100, 200]) == pytest.approx(12)


@settings(derandomize=True, max_examples=25)
@given(st.lists(st.tuples(st.floats(0.01, 1e3), st.integers(1, 10**7)), min_size=1, max_size=5))
def test_fully_timed_stacks_are_not_rescaled(stacks):
    seconds, rows = zip(*stacks, strict=True)
    assert extrapolate(seconds, rows) == pytest.approx(sum(seconds))
