"""Cross-fitting: its arithmetic, its honesty, its cost, and what it does when a learner fails."""

import threading
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_info

from superlearner import (
    CrossFitter,
    LearnerFailedWarning,
    SuperLearnerRegressor,
    Target,
    Tuned,
    compare_learners,
    cross_fit,
)
from superlearner.learners import LightGBM, RandomForest, XGBoost
from tests.superlearner.helpers import continuous, discrete, outcome, spy

TREE = DecisionTreeRegressor(max_depth=3, random_state=0)
PAIR = [LinearRegression(), TREE]
BUILT_IN = [
    *("mean", "linear", "elastic_net", "gam"),
    RandomForest(n_trees=6),
    XGBoost(max_rounds=25),
    LightGBM(max_rounds=25),
]


def plain_stack(X, y, weight, folds, trains, short=False):
    """The textbook Super Learner over PAIR. With two learners the convex weight has a closed form."""

    def predict(train, test):
        train = train & trains
        return np.array([each.fit(X[train], y[train], weight[train]).predict(X[test]) for each in PAIR])

    by_learner, share, risks = np.empty((2, len(y))), np.empty(len(y)), []
    for fold in np.unique(folds):
        inside = np.ones(len(y), dtype=bool) if short else folds != fold
        inner = np.zeros((2, len(y)))
        for other in np.unique(folds[inside]):
            inner[:, folds == other] = predict(inside & (folds != other), folds == other)
        w, gap = weight * inside * trains, inner[0] - inner[1]
        share[folds == fold] = np.clip(w @ (gap * (y - inner[1])) / (w @ gap**2), 0, 1)
        risks.append((inner - y) ** 2 @ w / w.sum())
        by_learner[:, folds == fold] = predict(folds != fold, folds == fold)
    return share * by_learner[0] + (1 - share) * by_learner[1], share, np.array(risks), by_learner


@pytest.mark.parametrize("stacking", ["nested", "short"])
@pytest.mark.parametrize("repeated", [False, True])
def test_agrees_with_a_plain_implementation(stacking, repeated):
    X, y = continuous(600)
    X = X.round() if repeated else X
    rng = np.random.default_rng(1)
    weight, subset = rng.uniform(0.2, 3, 600), rng.random(600) < 0.7
    options = {"subset": subset, "sample_weight": weight, "stacking": stacking, "collapse": repeated, "n_jobs": 1}
    fit = cross_fit(X, np.where(subset, y, np.nan), folds=4, learners=["linear", TREE], **options)
    expected, share, risks, _ = plain_stack(X, y, weight, fit.folds, subset, stacking == "short")
    assert 0 < share.mean() < 1
    np.testing.assert_allclose(fit.predictions, expected, atol=1e-7)
    np.testing.assert_allclose(fit.weights["linear"].to_numpy()[fit.folds], share, atol=1e-7)
    np.testing.assert_allclose(fit.risks, risks, rtol=1e-7)
    assert fit.loss == pytest.approx(np.average((y - expected) ** 2, weights=weight * subset))


@pytest.mark.parametrize("grouped", [False, True])
def test_compare_learners_agrees_with_a_plain_implementation(grouped):
    X, y = continuous(240)
    size = 4 if grouped else 1
    groups, folds = np.arange(240) // size, np.arange(240) // 4 % 3
    weight = np.random.default_rng(1).uniform(0.2, 3, 240) if grouped else np.ones(240)
    table = compare_learners(
        X, y, folds=folds, learners=["linear", TREE], sample_weight=weight, groups=groups, n_jobs=1
    )
    ensemble, _, risks, by_learner = plain_stack(X, y, weight, folds, np.ones(240, dtype=bool))
    best = by_learner[risks.argmin(axis=1)[folds], np.arange(240)]
    losses = (np.array([ensemble, best, *by_learner]) - y) ** 2
    assert list(table.index) == ["super_learner", "best_learner", "linear", "DecisionTreeRegressor"]
    for values, columns in [(losses, table.columns[:2]), (losses - losses[0], table.columns[2:])]:
        mean = values @ weight / weight.sum()
        by_group = ((values - mean[:, None]) * weight).reshape(4, -1, size).sum(axis=2)
        error = np.sqrt((by_group**2).sum(axis=1)) / weight.sum()
        np.testing.assert_allclose(table[columns], np.column_stack([mean, error]), atol=1e-7)


def test_compare_learners_scores_log_loss_and_learners_without_weight():
    X, y = continuous(binary=True)
    folds = np.arange(300) % 3
    table = compare_learners(X, y, folds=folds, learners=["mean", "gam"], meta="logloss", n_jobs=1)
    p = np.array([y[folds != fold].mean() for fold in folds])
    assert table.loc["mean", "risk"] == pytest.approx(-np.mean(np.log(np.where(y == 1, p, 1 - p))))
    assert table.loc["mean", "difference"] > 2 * table.loc["mean", "difference_std_error"]


def with_wide_category(n, binary):
    rng = np.random.default_rng(0)
    level, x = rng.permutation(n) % 260, rng.normal(size=n)
    return pd.DataFrame({"x": x, "firm": pd.Categorical(level)}), outcome(x + np.sin(level), binary, rng)


def assert_honest(X, y, learners, n_folds, **options):
    """Changing a whole fold's outcomes moves nothing that is predicted or chosen for it, and does move the rest."""
    fitter, folds = CrossFitter(X, n_jobs=1, **options), np.arange(len(y)) % n_folds
    changed = np.where(folds == 1, 1 - y if set(y) == {0, 1} else 50 - 9 * y, y)
    before, after = (
        fitter.fit({"y": Target(each, learners=learners, fit_all=True)}, folds)["y"] for each in (y, changed)
    )
    assert not before.failures and not after.failures
    np.testing.assert_array_equal(before.held_out_predictions(1), after.held_out_predictions(1))
    np.testing.assert_array_equal(before.inner_predictions(1), after.inner_predictions(1))
    np.testing.assert_array_equal(before.predictions[folds == 1], after.predictions[folds == 1])
    assert (before.held_out_predictions(0) != after.held_out_predictions(0)).any(axis=1).all()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("n_folds", [2, 3])
@pytest.mark.parametrize("data", [continuous, discrete, with_wide_category])
def test_own_outcome_cannot_change_a_prediction(data, n_folds, binary):
    assert_honest(*data(600, binary), [*BUILT_IN, RandomForest(n_trees=2, share_trees=False), TREE], n_folds)


@pytest.mark.parametrize("binary", [False, True])
def test_own_outcome_cannot_change_a_tuned_or_pygam_prediction(binary):
    learners = [Tuned(Ridge(), {"alpha": (0.1, 1e3, "log")}, 2), Tuned(XGBoost(max_rounds=10), n_trials=2), "pygam"]
    assert_honest(*continuous(300, binary), learners, 3)


@pytest.fixture
def low_caps(monkeypatch):
    monkeypatch.setattr("superlearner._stacking.cells.SCORED_CELLS", 300)
    monkeypatch.setattr("superlearner._stacking.cells._FEWEST_SCORED_OF_A_TARGET", 40)
    monkeypatch.setattr("superlearner.learners._boosting.MOST_INNER_ENTRIES", 400)
    monkeypatch.setattr("superlearner.learners._forest._MOST_SUBFOREST_ENTRIES", 250)


def test_large_data_paths_stay_honest(low_caps):
    assert_honest(*continuous(1800), BUILT_IN, 3)


def test_large_data_paths_stay_accurate(request):
    X, y = continuous(3000)
    learners = ["linear", RandomForest(n_trees=24), XGBoost(max_rounds=80)]
    whole = compare_learners(X, y, folds=3, learners=learners, n_jobs=1)["risk"]
    request.getfixturevalue("low_caps")
    capped = compare_learners(X, y, folds=3, learners=learners, n_jobs=1)["risk"]
    assert capped["linear"] == pytest.approx(whole["linear"], rel=1e-12)
    assert capped["random_forest"] != whole["random_forest"] and capped["xgboost"] != whole["xgboost"]
    np.testing.assert_allclose(capped[["super_learner", "xgboost"]], whole[["super_learner", "xgboost"]], rtol=0.1)
    assert capped["random_forest"] == pytest.approx(whole["random_forest"], rel=0.3)


def test_weights_are_chosen_on_a_sample_that_still_covers_a_small_subset(low_caps):
    X, y = continuous(6000)
    subset = np.arange(6000) % 100 == 0
    fitter, folds = CrossFitter(X, n_jobs=1), np.arange(6000) // 100 % 3
    fits = fitter.fit({"all": Target(y, learners="linear"), "few": Target(y, subset, ["linear", TREE])}, folds)
    assert 150 < fits["all"].inner_predictions(0).shape[1] < 250
    expected, _, risks, _ = plain_stack(X, y, np.ones(6000), folds, subset)
    np.testing.assert_allclose(fits["few"].risks, risks, rtol=1e-6)
    np.testing.assert_allclose(fits["few"].predictions, expected, atol=1e-6)


@pytest.mark.parametrize(("stacking", "sizes"), [("nested", [180] * 10 + [240] * 5), ("short", [240] * 5)])
def test_five_folds_take_fifteen_fits_or_five(stacking, sizes):
    log = []
    cross_fit(*continuous(), learners=[spy(log)], stacking=stacking, n_jobs=1)
    assert sorted(len(y) for _, y, _ in log) == sizes


def test_a_learner_without_weight_gets_no_final_fit():
    log = []
    fit = cross_fit(*continuous(), learners=["gam", spy(log)], meta="best", n_jobs=1)
    assert (fit.weights["Spy"] == 0).all()
    assert [len(y) for _, y, _ in log] == [180] * 10
    with pytest.raises(ValueError, match="fit_all"):
        fit.held_out_predictions(0)


def test_targets_fitted_together_equal_those_fitted_alone():
    X, y = discrete(400)
    fits = CrossFitter(X, n_jobs=1).fit({"y": Target(y, learners=BUILT_IN), "sign": Target(y > 0, learners="gam")}, 3)
    for name, target, learners in [("y", y, BUILT_IN), ("sign", y > 0, "gam")]:
        alone = cross_fit(X, target, folds=3, learners=learners, n_jobs=1)
        np.testing.assert_array_equal(fits[name].predictions, alone.predictions)


@pytest.mark.parametrize("value", [0.0, 1.0, 0.1])
def test_a_target_constant_in_its_subset_is_predicted_as_that(value):
    X, y = continuous()
    subset = X[:, 0] > 0
    np.testing.assert_allclose(cross_fit(X, np.where(subset, value, y), subset=subset, n_jobs=1).predictions, value)


def test_no_features_give_the_mean_of_the_other_folds():
    _, y = continuous()
    fit = cross_fit(np.empty((300, 0)), y, n_jobs=1)
    np.testing.assert_allclose(fit.predictions, [y[fit.folds != fold].mean() for fold in fit.folds])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": np.arange(300) < 2}, "2 training row.*too few"),
        ({"subset": np.zeros(300, dtype=bool)}, "0 training row"),
        ({"subset": np.arange(300)}, "must be a mask"),
        ({"subset": np.arange(9)}, "subset has shape"),
        ({"binary": True}, "only 0 and 1"),
        ({"stacking": "long"}, "stacking must be"),
        ({"sample_weight": -np.ones(300)}, "negative"),
        ({"sample_weight": np.zeros(300)}, "zero"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cross_fit(*continuous(), learners="mean", n_jobs=1, **options)


def faulty(fault, when):
    class Faulty(LinearRegression):
        def fit(self, X, y):
            super().fit(X, y)
            if when(X) and fault == "raises":
                raise RuntimeError("out of luck")
            self.coef_ *= np.nan if when(X) else 1
            return self

    return "faulty", Faulty()


@pytest.mark.parametrize("fault", ["raises", "nan"])
@pytest.mark.parametrize("stage", ["one inner fit", "final fit"])
@pytest.mark.parametrize("interface", ["cross_fit", "estimator"])
def test_a_failing_learner_is_dropped_with_one_warning(fault, stage, interface):
    X, y = continuous()
    folds, final_size = np.arange(300) % 3, 200 if interface == "cross_fit" else 300

    def when(rows):
        return len(rows) == final_size if stage == "final fit" else len(rows) < final_size and X[0, 0] not in rows

    def run(learners):
        if interface == "cross_fit":
            fit = cross_fit(X, y, folds=folds, learners=learners, n_jobs=1)
            return fit.predictions, fit.weights.mean()
        fit = SuperLearnerRegressor(learners, folds, n_jobs=1).fit(X, y)
        return fit.predict(X), fit.weights_

    with pytest.warns(LearnerFailedWarning, match="'faulty'") as caught:
        predictions, weights = run(["mean", faulty(fault, when), TREE])
    assert len(caught) == 1
    assert weights["faulty"] == 0
    np.testing.assert_array_equal(predictions, run(["mean", TREE])[0])


def test_it_is_an_error_if_every_learner_fails():
    with pytest.raises(ValueError, match=r"Every learner failed.*out of luck"):
        cross_fit(*continuous(), learners=[faulty("raises", lambda X: True)], n_jobs=1)


def test_n_jobs_caps_the_busy_threads():
    from lightgbm import LGBMRegressor

    threads, pools, settings_seen = set(), set(), set()

    class Watched(LGBMRegressor):
        def fit(self, X, y):
            threads.add(threading.get_ident())
            pools.update(pool["num_threads"] for pool in threadpool_info())
            settings_seen.add(self.n_jobs)
            time.sleep(0.01)
            return super().fit(X, y)

    before = threadpool_info()
    cross_fit(*continuous(), folds=4, learners=[Watched(n_estimators=2, verbosity=-1)], stacking="short", n_jobs=2)
    assert len(threads) <= 2
    assert pools == settings_seen == {1}
    assert all(pool in threadpool_info() for pool in before)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 999), st.integers(12, 90), st.integers(2, 4), st.booleans(), st.integers(-6, 6))
def test_small_awkward_data_give_finite_predictions_and_convex_weights(seed, n, n_folds, binary, magnitude):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(1, n) * 10.0**magnitude
    X = pd.DataFrame(
        {"x": x, "twin": x, "flat": 3.0, "rare": np.arange(n) == 0, "id": rng.integers(n, size=n).astype(str)}
    )
    y = rng.random(n) < 0.15 if binary else rng.standard_t(2, n) * 10.0**-magnitude
    fit = cross_fit(X, y, folds=n_folds, learners=[*BUILT_IN, DummyRegressor()], n_jobs=1, random_state=seed)
    assert not fit.failures
    assert np.isfinite(fit.predictions).all()
    assert not binary or 0 <= fit.predictions.min() <= fit.predictions.max() <= 1
    assert (fit.weights >= 0).all(axis=None)
    np.testing.assert_allclose(fit.weights.sum(axis=1), 1)


def test_a_subset_with_small_relative_weights_is_fitted_as_if_it_stood_alone():
    rng = np.random.default_rng(0)
    X = rng.random((2_000, 2))
    y = 3 * (X[:, 0] > 0.5) + rng.normal(size=2_000)
    subset = np.arange(2_000) < 1_000
    losses = [
        cross_fit(X, y, subset=subset, sample_weight=weight, learners="lightgbm", n_jobs=1).loss
        for weight in (None, np.where(subset, 0.01, 1.0))
    ]
    assert losses[1] == pytest.approx(losses[0], rel=0.05)
