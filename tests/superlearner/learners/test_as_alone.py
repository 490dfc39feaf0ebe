"""A user's estimator does as well here as it does alone."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

from superlearner import LearnerFailedWarning, SuperLearnerRegressor, compare_learners, cross_fit


def towns(n=300, levels=("a", "b", "c", "d"), dtype="category"):
    rng = np.random.default_rng(0)
    codes, up, down = rng.integers(4, size=n), rng.normal(size=n), rng.normal(size=n)
    y = np.array([2, -1, 3, 0])[codes] + up - down + 0.3 * rng.normal(size=n)
    up[::10] = np.nan
    return pd.DataFrame({"town": pd.Series(np.array(levels)[codes], dtype=dtype), "up": up, "down": down}), y


def catboost(**settings):
    return CatBoostRegressor(iterations=10, cat_features=["town"], **settings)


def held_out(estimator, X, y, **options):
    fit = cross_fit(X, y, folds=np.arange(len(y)) // 2 % 2, learners=[estimator], stacking="short", n_jobs=1, **options)
    return fit.predictions[fit.folds == 0], fit.folds != 0


ESTIMATORS = {
    "xgboost": lambda: XGBRegressor(n_estimators=10, monotone_constraints=(0, 1, -1), enable_categorical=True),
    "xgboost by name": lambda: XGBRegressor(n_estimators=10, monotone_constraints={"up": 1}, enable_categorical=True),
    "lightgbm": lambda: LGBMRegressor(n_estimators=10, monotone_constraints=[0, 1, -1], verbosity=-1),
    "histogram": lambda: HistGradientBoostingRegressor(max_iter=10, categorical_features=["town"]),
    "histogram by type": lambda: HistGradientBoostingRegressor(max_iter=10, monotonic_cst={"down": -1}),
    "catboost": lambda: catboost(random_seed=1, verbose=0, allow_writing_files=False),
    "catboost in a pipeline": lambda: make_pipeline(catboost(random_state=1, silent=True, allow_writing_files=False)),
}


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize(("levels", "dtype"), [("abcd", "category"), ([4, 3, 2, 1], "category"), ("1234", "str")])
def test_boosters_predict_exactly_as_alone(make, levels, dtype):
    X, y = towns(levels=tuple(levels), dtype=dtype)
    estimator, typed = make(), X.astype({"town": "category"})
    train = np.arange(len(y)) // 2 % 2 == 1
    expected = estimator.fit(typed[train], y[train]).predict(typed[~train])
    np.testing.assert_allclose(held_out(estimator, X, y)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
def test_boosters_take_weights_dates_and_an_unseen_level(make):
    X, y = towns(dtype="str")
    X["down"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(X["down"], unit="D")
    fit = SuperLearnerRegressor([make()], 2, n_jobs=1).fit(X, y, sample_weight=np.linspace(0.5, 1, len(y)))
    expected = fit.predict(X)
    X.loc[:1, "town"] = ["new", None]
    np.testing.assert_array_equal(fit.predict(X)[2:], expected[2:])
    assert np.corrcoef(expected, y)[0, 1] > 0.8


def test_catboost_is_seeded_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    X, y = towns()
    one, same, other = (held_out(catboost(), X, y, random_state=seed)[0] for seed in (0, 0, 1))
    assert (one == same).all() and (one != other).any()
    assert not list(tmp_path.iterdir()) and not capfd.readouterr().out


def test_a_setting_by_position_never_falls_on_another_column():
    with pytest.raises(ValueError, match="Every learner failed"):
        held_out(XGBRegressor(n_estimators=3, monotone_constraints=(0, 1, -1), enable_categorical=False), *towns())


def test_missing_values_reach_the_estimator():
    X, y = towns()
    pipeline = make_pipeline(SimpleImputer(strategy="constant", fill_value=9), LinearRegression())
    found, train = held_out(pipeline, X, y)
    dummies = pd.get_dummies(X, dtype=float)
    np.testing.assert_allclose(found, pipeline.fit(dummies[train], y[train]).predict(dummies[~train]))
    with pytest.warns(LearnerFailedWarning, match="contains NaN"):
        cross_fit(X, y, learners=["linear", Ridge()], n_jobs=1)


class Converts(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.model_ = LinearRegression().fit(np.asarray(X, dtype=float), y)
        return self

    def predict(self, X):
        return self.model_.predict(np.asarray(X, dtype=float))


class TownMeans(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.means_ = pd.Series(y).groupby(X["town"].astype(object)).mean()
        return self

    def predict(self, X):
        return self.means_[X["town"].astype(object)].to_numpy()


@pytest.mark.parametrize("estimator", [Converts(), TownMeans(), LinearRegression()], ids=repr)
@pytest.mark.parametrize("levels", ["abcd", "1234", [1, 2, 3, 4]])
def test_codes_are_never_taken_for_quantities(estimator, levels):
    X, y = towns(levels=tuple(levels))
    found, train = held_out(estimator, X[["town"]], y)
    np.testing.assert_allclose(found, TownMeans().fit(X[train].reset_index(), y[train]).predict(X[~train]))


SEARCHES = {
    "search": lambda cv: GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=cv),
    "pipeline": lambda cv: make_pipeline(StandardScaler(), GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=cv)),
    "path": lambda cv: TransformedTargetRegressor(LassoCV(cv=cv)),
    "within a stack": lambda cv: StackingRegressor(
        [("a", GridSearchCV(Ridge(), {"alpha": [1]}, cv=cv))], Ridge(), cv=2
    ),
    "super learner": lambda cv: make_pipeline(SuperLearnerRegressor(["linear"], cv)),
}


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
@pytest.mark.parametrize("weight", [None, np.linspace(0.5, 1, 120)], ids=["plain", "weighted"])
def test_a_search_gets_the_groups(make, weight):
    groups, log = np.arange(120) // 2, []

    class Logged(GroupKFold):
        def split(self, X, y=None, groups=None):
            log.append((np.asarray(y), groups))
            return super().split(X, y, groups)

    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=120)})
    held_out(make(Logged(3)), X, groups + 0.5, groups=groups, sample_weight=weight)
    assert log
    for y, seen in log:
        np.testing.assert_array_equal(pd.factorize(y)[0], pd.factorize(seen)[0])


def test_whole_weights_are_counts_with_a_warning_unless_their_kind_is_given(recwarn):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(300, 3)), rng.integers(500, 3000, 300)
    y = X[:, 0] + rng.normal(size=300)

    def predictions(weight, **kind):
        return SuperLearnerRegressor(["gam"], n_jobs=1, **kind).fit(X, y, sample_weight=weight).predict(X)

    relative, counts = (predictions(weight, weight_kind=kind) for kind in ("relative", "counts"))
    np.testing.assert_allclose(relative, predictions(weight / weight.mean()))
    assert np.std(relative - X[:, 0]) < 0.6 * np.std(counts - X[:, 0]) and not recwarn
    with pytest.warns(UserWarning, match='300 rows are fitted as if they were 5.*weight_kind="relative"'):
        np.testing.assert_array_equal(predictions(weight), counts)
    with pytest.raises(ValueError, match="weight_kind must be"):
        predictions(weight, weight_kind="survey")


def test_counts_give_the_standard_errors_of_repeated_rows():
    (X, y), counts, folds = towns(), np.arange(300) % 3 + 1, np.arange(300) % 5
    rows = np.repeat(np.arange(300), counts)
    pd.testing.assert_frame_equal(
        compare_learners(X, y, folds=folds, learners=["linear"], sample_weight=counts, weight_kind="counts"),
        compare_learners(X.iloc[rows], y[rows], folds=folds[rows], learners=["linear"]),
    )
