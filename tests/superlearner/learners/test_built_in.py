"""The built-in learners against other libraries, and against themselves on equivalent data."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale

from superlearner import CrossFitter, SuperLearnerClassifier, SuperLearnerRegressor, Target
from superlearner.learners import ElasticNet, LightGBM, RandomForest, XGBoost
from tests.superlearner.helpers import continuous, discrete, outcome

BOOSTERS = [XGBoost(learning_rate=0.15, max_rounds=40), LightGBM(learning_rate=0.15, max_rounds=40)]
DETERMINISTIC = ["mean", "linear", "elastic_net", "gam", *BOOSTERS]
FOREST = RandomForest(n_trees=12)
both_targets = pytest.mark.parametrize("binary", [False, True], ids=["continuous", "binary"])


def predicted(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else model.predict(X)


def alone(learner, binary, cv=2):
    return (SuperLearnerClassifier if binary else SuperLearnerRegressor)([learner], cv, n_jobs=1)


def by_learner(X, y, learners, folds=3, **options):
    """Rows by learners: the held-out predictions."""
    fit = CrossFitter(X, n_jobs=1, **options).fit({"y": Target(y, learners=learners, fit_all=True)}, folds)["y"]
    assert not fit.failures
    by_cell = np.hstack([fit.held_out_predictions(fold) for fold in fit.weights.index])
    return pd.DataFrame(by_cell.T[fit.cells.of_row], columns=fit.learners).assign(ensemble=fit.predictions)


def logistic_elastic_net(C, l1_ratio):
    model = linear_model.LogisticRegression(C=C, l1_ratio=l1_ratio, solver="saga", tol=1e-9, max_iter=5000)
    # Before scikit-learn 1.8, l1_ratio counted only with this penalty.
    return model.set_params(penalty="elasticnet") if model.get_params().get("penalty") == "l2" else model


@both_targets
def test_linear_agrees_with_scikit_learn(binary):
    X, y = discrete(500, binary)
    X["income"] = np.random.default_rng(1).lognormal(size=500)
    weight, dummies = np.random.default_rng(2).uniform(0.1, 4, 500), pd.get_dummies(X, drop_first=True)
    logistic = linear_model.LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)
    reference = (logistic if binary else linear_model.LinearRegression()).fit(dummies, y, weight)
    ours = alone("linear", binary).fit(X, y, weight)
    np.testing.assert_allclose(predicted(ours, X), predicted(reference, dummies), atol=1e-6)


@both_targets
@pytest.mark.parametrize("l1_ratio", [0.05, 0.5, 1.0])
def test_elastic_net_with_a_given_penalty_agrees_with_scikit_learn(binary, l1_ratio):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(300, 8)) + rng.normal(size=(300, 1))) * np.geomspace(0.1, 100, 8)
    y = outcome(scale(X)[:, :3] @ [2, -1, 0.3], binary, rng) * (1 if binary else 7)
    reference = linear_model.ElasticNet(0.03, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5)
    reference = logistic_elastic_net(1 / (300 * 0.03), l1_ratio) if binary else reference
    ours = alone(ElasticNet(0.03, l1_ratio), binary).fit(X, y)
    np.testing.assert_allclose(predicted(ours, X), predicted(reference.fit(scale(X), y), scale(X)), atol=1e-5)


@both_targets
def test_elastic_net_chooses_its_penalty_as_well_as_cross_validation(binary):
    losses = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3200, 30))
        y = outcome(X[:, :4] @ [1, -1, 0.5, 0.25], binary, rng)
        if binary:
            search = logistic_elastic_net(1, 0.5).set_params(tol=1e-3, random_state=0)
            reference = GridSearchCV(search, {"C": np.geomspace(0.03, 3, 5)}, scoring="neg_log_loss", cv=4)
        else:
            reference = linear_model.ElasticNetCV()
        models = alone("elastic_net", binary), reference, alone("linear", binary)
        losses.append([np.mean((predicted(each.fit(X[:200], y[:200]), X[200:]) - y[200:]) ** 2) for each in models])
    ours, theirs, unpenalised = np.mean(losses, axis=0)
    assert ours == pytest.approx(theirs, rel=0.03)
    assert ours < 0.97 * unpenalised


@both_targets
def test_gam_predicts_as_well_as_pygam(binary):
    import pygam

    X, y = continuous(5000, binary)
    terms = pygam.s(0, n_splines=10) + pygam.s(1, n_splines=10) + pygam.s(2, n_splines=10)
    reference = (pygam.LogisticGAM if binary else pygam.LinearGAM)(terms).fit(X[:1500], y[:1500])
    inside = X[1500:].clip(X[:1500].min(axis=0), X[:1500].max(axis=0))
    theirs = reference.predict_mu(inside)
    adapter, ours = (predicted(alone(name, binary).fit(X[:1500], y[:1500]), inside) for name in ("pygam", "gam"))
    np.testing.assert_allclose(adapter, theirs, atol=1e-3)
    assert 0.9 < np.mean((ours - y[1500:]) ** 2) / np.mean((theirs - y[1500:]) ** 2) < 1.01


def test_trees_find_an_interaction_as_well_as_scikit_learns_forest():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    y = outcome(2.0 * (X[:, 0] > 0) * (X[:, 1] > -0.5), False, rng)
    reference = RandomForestRegressor(20, min_samples_leaf=20, max_features=0.5, random_state=0)
    found = by_learner(X, y, [RandomForest(n_trees=24), "xgboost", "lightgbm", reference])
    losses = (found.sub(y, axis=0) ** 2).mean()
    assert (losses > 0.23).all() and (losses < 1.1 * losses["RandomForestRegressor"]).all()


@both_targets
@pytest.mark.parametrize("weighted", [False, True])
def test_collapsed_and_plain_fits_agree(binary, weighted):
    # In a small sample two cells can hold the same counts, and rounding then picks between splits that tie.
    X, y = discrete(6000, binary)
    weight = np.random.default_rng(1).uniform(0.2, 3, len(y)) if weighted else None
    plain, collapsed = (
        by_learner(X, y, [*DETERMINISTIC, FOREST], sample_weight=weight, collapse=each) for each in (False, True)
    )
    gaps = (plain - collapsed).abs()
    assert gaps[["mean", "linear", "elastic_net", "gam"]].max(axis=None) < 1e-8
    assert gaps[["xgboost", "lightgbm"]].max(axis=None) < 1e-5
    assert gaps["random_forest"].mean() < 0.25 * y.std()


def test_a_collapsed_forest_keeps_rare_probabilities():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=30_000)
    truth = np.array([0.01, 0.1, 0.6])[x]
    found = by_learner(x[:, None], rng.random(30_000) < truth, [FOREST, *BOOSTERS])
    assert found.sub(truth, axis=0).abs().max(axis=None) < 0.02


@both_targets
@pytest.mark.parametrize("data", [continuous, discrete])
def test_rows_without_weight_leave_no_trace(data, binary):
    X, y = data(600, binary)
    kept, folds = np.arange(600) % 2 == 0, np.arange(600) % 3
    learners = [*DETERMINISTIC, FOREST, "pygam", linear_model.Ridge()]
    padded = by_learner(X, np.where(kept, y, 1 - y), learners, folds, sample_weight=kept * 1.0)
    np.testing.assert_allclose(padded[kept], by_learner(X[kept], y[kept], learners, folds[kept]), atol=1e-6)


@both_targets
def test_whole_weights_equal_repeated_rows(binary):
    X, y = continuous(200, binary)
    counts, folds = np.random.default_rng(1).integers(1, 4, 200), np.arange(200) % 3
    learners = [*DETERMINISTIC[:4], *(kind(max_rounds=8, early_stopping=False) for kind in (XGBoost, LightGBM))]
    rows = np.repeat(np.arange(200), counts)
    weighted = by_learner(X, y, learners, folds, sample_weight=counts)
    np.testing.assert_allclose(weighted.iloc[rows], by_learner(X[rows], y[rows], learners, folds[rows]), atol=1e-5)


def test_weights_reach_every_learner_and_their_scale_does_not_matter():
    X, _ = continuous(600)
    heavy = np.random.default_rng(1).random(600) < 0.5
    learners, weight = [*DETERMINISTIC, FOREST, "pygam"], np.where(heavy, 0.9, 0.1)
    found = by_learner(X, heavy + X[:, 0] / 10, learners, sample_weight=weight)
    np.testing.assert_allclose(found.mean(), 0.9, atol=0.06)
    scaled = by_learner(X, heavy + X[:, 0] / 10, learners, sample_weight=weight / 1024)
    pd.testing.assert_frame_equal(scaled, found)


def test_separable_data_give_finite_probabilities_quietly(capfd):
    x = np.random.default_rng(0).normal(size=(300, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = by_learner(x, x[:, 0] > 0, [*DETERMINISTIC[1:], FOREST, "pygam"])
    assert found["ensemble"].between(0, 1).all()
    assert ((found - 0.5).abs() < 0.5 + 1e-6).all(axis=None)  # the forest sums in single precision
    assert ((found > 0.5).eq(x[:, 0] > 0, axis=0).mean() > 0.9).all()
    assert capfd.readouterr() == ("", "")


def test_single_and_unseen_levels_are_predicted_like_other_rows():
    X, y = discrete(400)
    X.loc[0, "town"] = "only"
    learners = [*DETERMINISTIC, FOREST, "pygam", linear_model.Ridge()]
    found = by_learner(X, y, learners)
    assert ((found.iloc[0] > y.min()) & (found.iloc[0] < y.max())).all()
    fresh = SuperLearnerRegressor(learners, 2, n_jobs=1).fit(X, y).predict(X.assign(town="new"))
    assert np.corrcoef(fresh, np.sin(X["age"]))[0, 1] > 0.8


def test_five_thousand_levels_are_learned_without_a_dense_matrix():
    rng = np.random.default_rng(0)
    level, x = rng.integers(5000, size=30_000), rng.normal(size=30_000)
    y = outcome(x + rng.normal(size=5000)[level], False, rng)
    X = pd.DataFrame({"x": x, "firm": level.astype(str)})
    tracemalloc.start()
    try:
        found = by_learner(X, y, [*DETERMINISTIC[1:], RandomForest(n_trees=4), linear_model.Ridge()])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 80e6  # one dense Gram matrix would take 200 MB, and the dummies 1,200 MB
    losses = (found.sub(y, axis=0) ** 2).mean()
    assert (losses < 1.1).all() and 0.25 < losses["ensemble"] < 0.5  # ignoring the firm gives 1.25
