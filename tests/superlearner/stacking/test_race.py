import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from superlearner import CrossFitter, SuperLearnerRegressor, Target, compare_learners, cross_fit, resolve_library
from superlearner._execution import threads
from superlearner._stacking import race
from superlearner._stacking.plan import cross_fit_plan

COSTLY = {"xgboost", "lightgbm", "extra_boosting", "boosted_gam", "kernel"}


def sample(n, interaction, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    signal = X[:, 0] + interaction * X[:, 1] * X[:, 2]
    return X, signal + rng.normal(size=n), signal


@pytest.fixture
def as_if_large(monkeypatch):
    """Heats on a sample, and final models that average the inner fits."""
    monkeypatch.setattr(race, "HEAT_ENTRIES", (300, 300))
    monkeypatch.setattr(race, "FEWEST_BAGGED_ENTRIES", 0)
    monkeypatch.setattr(race, "FEWEST_ENTRIES_UNNESTED", 0)


@settings(derandomize=True, max_examples=10)
@given(st.integers(2, 12))
def test_a_heat_avoids_its_stages_fold_and_one_fit_serves_two_stages(n_folds):
    plan = cross_fit_plan(n_folds, "nested")
    heats = race.plan_heats(plan)
    for stage, heat in zip(plan.stages, heats, strict=True):
        assert heat.part not in heat.training and not {heat.part, *heat.training} & set(stage.held_out)
    assert len({heat.training for heat in heats}) == max(2, -(-n_folds // 2))


@pytest.mark.parametrize(("n_folds", "is_large"), [(2, True), (3, False), (3, True)])
def test_no_held_out_outcome_decides_what_is_fitted_for_its_fold(n_folds, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    X, y, _ = sample(900, interaction=1)
    folds, arm = np.arange(900) % n_folds, np.arange(900) // 7 % 2
    changed = np.where(folds == 0, 5 * np.abs(X[:, 1]) - y, y)
    fitter = CrossFitter(X, n_jobs=1)
    first, second = (fitter.fit({"y": Target(each, pool_over=[arm])}, folds)["y"] for each in (y, changed))
    assert first.stopped and first.weights.loc[0, list(COSTLY)].sum() > 0.5
    np.testing.assert_array_equal(first.weights.loc[0], second.weights.loc[0])
    np.testing.assert_allclose(first.predictions[folds == 0], second.predictions[folds == 0], atol=1e-9)
    assert np.abs(first.predictions - second.predictions)[folds == 1].mean() > 0.1


def test_on_a_line_the_costly_learners_are_stopped_and_the_summary_says_so(as_if_large):
    X, y, signal = sample(2000, interaction=0)
    fit = cross_fit(X, y, folds=3, n_jobs=1)
    table = fit.summary()
    assert table.loc[list(COSTLY), "stopped"].mean() > 0.75 and table.loc["gam", "stopped"] == 0
    assert (table.loc[table["stopped"] == 1, "weight"] == 0).all()
    assert table["risk"].drop("mean").between(0.9, 1.6).all()
    assert np.mean((fit.predictions - signal) ** 2) < 0.015
    np.testing.assert_allclose(fit.learner_weights(0) @ fit.inner_predictions(0), fit.inner_ensemble(0))


def test_the_scout_finds_on_all_rows_what_the_sample_misses(monkeypatch):
    monkeypatch.setattr(race, "HEAT_ENTRIES", (20, 20))
    monkeypatch.setattr(race, "_HEAT_SHARE", 0)
    X, y, signal = sample(3000, interaction=0.7)
    fit = cross_fit(X, y, folds=3, n_jobs=1)
    assert (fit.weights["boosted_gam"] > 0.5).all()
    assert np.mean((fit.predictions - signal) ** 2) < 0.7**2 / 2


def test_a_raced_estimator_predicts_with_the_winners(as_if_large):
    X, y, _ = sample(1000, interaction=1)
    model = SuperLearnerRegressor(cv=3, n_jobs=1).fit(X, y)
    stopped = model.summary()["notes"].str.startswith("stopped")
    assert stopped.any() and (model.weights_[stopped] == 0).all()
    assert (model.oof_predictions_.isna().all() == stopped).all()
    new, _, signal = sample(1000, interaction=1, seed=1)
    assert np.mean((model.predict(new) - signal) ** 2) < 0.3


def test_a_list_and_a_comparison_are_not_raced():
    X, y, _ = sample(200, interaction=0)
    listed = list(resolve_library("default", binary=False, weighted=False).items())
    assert not cross_fit(X, y, learners=listed, folds=3, n_jobs=1).stopped
    assert compare_learners(X, y, folds=3, n_jobs=1).loc[list(COSTLY), "risk"].between(0.7, 2).all()


def test_idle_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(threads, "_FEWEST_SPREAD_ENTRIES", 0)
    X, y, _ = sample(1500, interaction=0)
    target = {"y": Target(y > 0, learners=["elastic_net", "gam"], pool_over=[X[:, 2] > 0])}
    one, many = (CrossFitter(X, n_jobs=n_jobs).fit(target)["y"].predictions for n_jobs in (1, 6))
    np.testing.assert_array_equal(one, many)


def test_inner_predictions_made_on_demand_are_those_that_chose_the_weights(monkeypatch):
    monkeypatch.setattr("superlearner._stacking.cells.SCORED_CELLS", 1500)
    rng = np.random.default_rng(5)
    X, arm = rng.normal(size=(3000, 3)), rng.random(3000) < 0.5
    target = {"y": Target(X[:, 0] * X[:, 1] + 2 * arm + 0.3 * rng.normal(size=3000), pool_over=[arm])}
    stored, whole = (CrossFitter(X).fit(target, 3, least_selection_share=share)["y"].arm(1) for share in (0, 1))
    np.testing.assert_allclose(whole.predictions, stored.predictions, atol=1e-8)
    for fold in range(3):
        inner, parts = whole.inner_ensemble(fold), [part for part in range(3) if part != fold]
        assert len(inner) == np.count_nonzero(whole.folds != fold)
        chose = np.concatenate([np.arange(whole.cells.n_scored[part]) < stored.cells.n_scored[part] for part in parts])
        np.testing.assert_allclose(inner[chose], stored.inner_ensemble(fold), atol=1e-8)
        np.testing.assert_allclose(whole.learner_weights(fold) @ whole.inner_predictions(fold), inner, atol=1e-8)
        rows = np.argsort(whole.cells.of_row)
        rows = rows[whole.folds[rows] != fold][~chose]
        assert np.mean((inner[~chose] - X[rows, 0] * X[rows, 1] - 2) ** 2) < 0.15
