from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge

from superlearner import (
    CrossFitter,
    Library,
    SuperLearnerRegressor,
    Target,
    compare_learners,
    cross_fit,
    resolve_library,
)
from superlearner._execution import threads
from superlearner._stacking import budget, race
from superlearner._stacking.budget import Budget
from superlearner._stacking.plan import cross_fit_plan

COSTLY = {"xgboost", "lightgbm", "extra_boosting", "boosted_gam", "kernel"}


def sample(n, interaction, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    signal = X[:, 0] + interaction * X[:, 1] * X[:, 2]
    return X, signal + rng.normal(size=n), signal


@pytest.fixture
def as_if_large(monkeypatch):
    """Trials on a sample, and a budget that does not reach to all learners."""
    monkeypatch.setattr(budget, "_TRIAL_NUMBERS", 0)
    monkeypatch.setattr(budget, "_FEWEST_TRIAL_ROWS", 300)
    monkeypatch.setattr(budget, "_UNNESTED_EFFORT", 1)


@settings(derandomize=True, max_examples=10)
@given(st.integers(2, 12))
def test_a_trial_avoids_its_stages_fold_and_one_fit_serves_two_stages(n_folds):
    plan = cross_fit_plan(n_folds, "nested")
    trials = race.plan_trials(plan)
    for stage, trial in zip(plan.stages, trials, strict=True):
        assert trial.part not in trial.training and not {trial.part, *trial.training} & set(stage.held_out)
    assert len({trial.training for trial in trials}) == max(2, -(-n_folds // 2))


@pytest.mark.parametrize(("n_folds", "is_large"), [(2, True), (3, False), (5, False), (5, True)])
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
    untried = ["extra_boosting", "random_forest", "lightgbm"]
    assert table["risk"].drop(["mean", *untried]).between(0.9, 1.6).all() and table["risk"][untried].isna().all()
    assert np.mean((fit.predictions - signal) ** 2) < 0.015
    np.testing.assert_allclose(fit.learner_weights(0) @ fit.inner_predictions(0), fit.inner_ensemble(0))


def test_the_cheapest_learner_finds_on_all_rows_what_the_sample_misses(monkeypatch):
    monkeypatch.setattr(budget, "_TRIAL_NUMBERS", 0)
    monkeypatch.setattr(budget, "_FEWEST_TRIAL_ROWS", 20)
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


@pytest.mark.parametrize("is_large", [False, True])
def test_a_users_own_estimators_are_raced(is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    X, y, signal = sample(900, interaction=2)
    trees = ExtraTreesRegressor(20, min_samples_leaf=3)
    learners = [("line", Ridge()), ("trees", trees), ("beyond the effort", trees)]
    fit = cross_fit(X, y, learners=Library(learners, effort=2), folds=3, n_jobs=1)
    assert fit.stopped["beyond the effort"] == 1 and "trees" not in fit.stopped
    assert np.mean((fit.predictions - signal) ** 2) < signal.var() / 2


def test_an_effort_that_affords_every_learner_is_the_list():
    X, y, _ = sample(300, interaction=1)
    learners = ["mean", "gam", "xgboost"]
    listed, ample = (cross_fit(X, y, learners=each, n_jobs=1) for each in (learners, Library(learners, effort=50)))
    np.testing.assert_array_equal(listed.predictions, ample.predictions)


def test_the_race_knows_no_name():
    X, y, _ = sample(400, interaction=1)
    named = resolve_library("default", binary=False, weighted=False)
    renamed = replace(Library.of("default"), learners=[(f"n{n}", each) for n, each in enumerate(named.values())])
    first, second = (cross_fit(X, y, learners=each, folds=3, n_jobs=1) for each in ("default", renamed))
    assert first.stopped
    np.testing.assert_array_equal(first.predictions, second.predictions)


def test_changing_one_setting_of_a_preset_changes_only_that():
    default = Library.of("default")
    changed = clone(SuperLearnerRegressor().set_params(xgboost__max_depth=2)).learners
    assert replace(changed, learners=default.learners) == default
    assert dict(changed)["xgboost"] == replace(default.learners[3], max_depth=2)
    model = SuperLearnerRegressor().set_params(learners__effort=1)
    assert model.learners == replace(default, effort=1) and model.get_params()["learners__effort"] == 1


@pytest.mark.parametrize("settings", [{"effort": 0}, {"effort": np.nan}, {"effort": "high"}, {"calibrate": "yes"}])
def test_a_library_refuses_a_wrong_setting(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        Library(["gam"], **settings)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(0.1, 20), st.integers(10, 10**7), st.integers(1, 2000), st.integers(0, 100))
def test_winners_keep_to_a_budget_that_grows_more_slowly_than_the_rows(effort, n_rows, n_columns, seed):
    allowed, doubled = (Budget.of(effort, n, n_columns, nested=True) for n in (n_rows, 2 * n_rows))
    assert allowed.kept / 2 ** (1 / 3) - 1e-9 <= doubled.kept <= allowed.kept <= effort
    rng = np.random.default_rng(seed)
    residuals, costs = rng.normal(size=(7, 200)), np.append(0, rng.uniform(0.5, 3, 6))
    winners = allowed.winners(residuals @ residuals.T / 200, 200, costs)
    assert winners and 0 not in winners  # independent errors are always worth averaging
    assert len(winners) == 1 or costs[winners].sum() - costs[winners[-1]] / 2 <= allowed.kept + 1e-9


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
