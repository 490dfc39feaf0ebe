"""X at `predict` that differs from X at `fit` is matched or refused, and sparse matrices."""

import io

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBRegressor

from superlearner import SuperLearnerRegressor, cross_fit

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.arange(90) % 3
Y = np.array([5.0, -1, 2])[CODES]
LEARNERS = {
    "built in": "linear",
    "matrix": Ridge(1e-9),
    "pipeline": make_pipeline(make_column_transformer((OneHotEncoder(), ["c"])), Ridge(1e-9)),
    "categories": LGBMRegressor(n_estimators=5, learning_rate=1, min_child_samples=2, verbosity=-1),
}


def fitted(X, y=Y, learner="linear"):
    return SuperLearnerRegressor([learner], 2, n_jobs=1).fit(X, y)


def column(levels, dtype=None):
    return pd.DataFrame({"c": pd.Series([levels[code] for code in CODES], dtype=dtype)})


def through_csv(X):
    return pd.read_csv(io.StringIO(X.to_csv(index=False)), skip_blank_lines=False)


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
@pytest.mark.parametrize(
    "X",
    [
        column(["10", "20", "30"]),
        column(["01", "002", "3.50"]),
        column(["10", "20", None]),
        column([10, 20, 30], "category"),
        column(["True", "False", None]),
        column(pd.to_datetime(["2020-01-01", "2021-06-01", "2022-01-01"]), "category"),
        column(pd.interval_range(0, 3), pd.CategoricalDtype(pd.interval_range(0, 3))),
    ],
    ids=["text", "padded", "gaps", "category", "truth", "dates", "intervals"],
)
def test_levels_are_known_in_whatever_type_they_come_back(X, learner):
    fit = fitted(X, learner=learner)
    for again in (X, through_csv(X), through_csv(X).astype("category"), X.astype(str).where(X.notna())):
        np.testing.assert_allclose(fit.predict(again), Y, atol=1e-4)


def test_the_order_of_a_category_at_predict_does_not_count():
    X = column(["low", "mid", "high"], pd.CategoricalDtype(["low", "mid", "high"], ordered=True))
    np.testing.assert_allclose(fitted(X, CODES).predict(X.astype(str).astype("category")), CODES, atol=1e-6)


DATES = pd.Series(pd.date_range("2021-01-01", periods=90, freq="3D"))


@pytest.mark.parametrize("times", [DATES, DATES.dt.tz_localize("Europe/Paris"), DATES - DATES[0], DATES.dt.date])
def test_times_are_read_back_from_text(times):
    X = times.to_frame("t")
    fit = fitted(X, np.arange(90))
    np.testing.assert_allclose(fit.predict(through_csv(X)), fit.predict(X), atol=1e-9)


def test_another_time_zone_is_the_same_instant():
    X = DATES.dt.tz_localize("UTC").to_frame("t")
    hour = make_pipeline(make_column_transformer((OneHotEncoder(), ["t"])), Ridge())
    hour.set_params(columntransformer__onehotencoder__handle_unknown="ignore")
    for learner in ("linear", hour):
        fit = fitted(X, np.arange(90), learner)
        np.testing.assert_array_equal(fit.predict(X["t"].dt.tz_convert("Asia/Tokyo").to_frame()), fit.predict(X))


@pytest.mark.parametrize(
    ("trained", "given", "message"),
    [
        (column(["1", "01", "2"]), column([1, 1, 2]), "could be the level"),
        (column(["north", "south", "east"]), column([0, 1, 2]), "none of them"),
        (column([1, 2, 3], "category"), column(["north", "south", "east"]), "none of them"),
        (column([1, 2, 3]), column(["north", "south", "east"]), "was numeric"),
        (column([1, 2, 3]), DATES.to_frame("c"), "held numbers"),
        (DATES.to_frame("c"), column([1, 2, 3]), "held dates"),
        (DATES.to_frame("c"), DATES.dt.strftime("%d/%m/%Y").to_frame("c"), "ISO 8601"),
        (DATES.to_frame("c"), DATES.dt.tz_localize("UTC").to_frame("c"), "time zone"),
        (DATES.dt.tz_localize("UTC").to_frame("c"), DATES.astype(str).to_frame("c"), "time zone"),
        ((DATES - DATES[0]).to_frame("c"), column(["1", "2", "3"]), "held durations"),
    ],
)
def test_a_column_that_cannot_be_matched_is_refused(trained, given, message):
    with pytest.raises(ValueError, match=message):
        fitted(trained).predict(given)


def test_many_unseen_levels_or_new_gaps_are_warned_of():
    fit = fitted(column(["a", "b", "c"]))
    fit.predict(column(["a", "b", "c"]).replace({"c": {"a": "b"}}).mask(pd.Series(np.arange(90) == 0), "z", axis=0))
    with pytest.warns(UserWarning, match="'c' has a level not seen in training, such as 'B', in 30 of 90"):
        fit.predict(column(["a", "B", "c"]))
    with pytest.warns(UserWarning, match="missing in 90 of 90"):
        fitted(column([1, 2, 3])).predict(column([None] * 3))


@pytest.mark.parametrize("learner", ["linear", Ridge()])
@pytest.mark.parametrize("names", [[0, 1, 2], [1990, 2000, 2010], [("a", 1), ("a", 2), ("b", 1)]])
def test_columns_that_are_not_named_by_text_are_matched(names, learner):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=names)
    fit = fitted(X, X.to_numpy() @ [1, 2, 3], learner)
    for again in (X.iloc[:, [2, 0, 1]], X.to_numpy(), X.iloc[:, ::-1].rename(columns=str)):
        np.testing.assert_allclose(fit.predict(again), fit.predict(X))
    with pytest.raises(ValueError, match="Rename them"):
        fit.predict(X.set_axis([7, 8, 9], axis=1))


def test_a_masked_value_is_missing():
    values = np.arange(90.0)[:, None]
    masked, gappy = np.ma.masked_where(values % 3 == 0, values), np.where(values % 3 == 0, np.nan, values)
    np.testing.assert_array_equal(fitted(masked).predict(masked), fitted(gappy).predict(gappy))


def one_hot(n_rows, n_levels):
    codes = np.random.default_rng(0).integers(n_levels, size=(n_rows, 1))
    return OneHotEncoder().fit_transform(codes), np.sin(codes[:, 0])


@pytest.mark.parametrize("learner", ["linear", "xgboost", HistGradientBoostingRegressor(max_iter=3)])
def test_a_sparse_matrix_gives_the_fit_of_the_dense_one(learner):
    X, y = one_hot(400, 23)
    expected = fitted(X.toarray(), y, learner)
    for given in (X, sparse.coo_array(X)):
        np.testing.assert_array_equal(fitted(given, y, learner).predict(given), expected.predict(X.toarray()))
    np.testing.assert_array_equal(expected.predict(X), expected.predict(X.toarray()))


def test_an_estimator_predicts_from_the_container_that_it_was_fitted_on():
    X, y = one_hot(400, 23)
    model = XGBRegressor(n_estimators=5)  # it takes an absent entry for a missing one, not for 0
    for trained, other in ((X, X.toarray()), (X.toarray(), X)):
        fit = fitted(trained, y, model)
        np.testing.assert_array_equal(fit.predict(other), fit.predict(trained))


def test_a_large_sparse_matrix_is_made_dense_only_for_a_learner_that_needs_it(monkeypatch):
    X, y = one_hot(400, 23)
    expected = cross_fit(X, y, learners=["linear", Ridge()], n_jobs=1).predictions
    monkeypatch.setattr("superlearner._stacking.engine._MOST_EAGER_VALUES", 0)
    np.testing.assert_allclose(cross_fit(X, y, learners=["linear", Ridge()], n_jobs=1).predictions, expected, atol=1e-6)
    huge = sparse.hstack([X, sparse.csr_array((400, 1_000_000))])
    model = Ridge(1e-9, solver="lsqr", tol=1e-9)
    np.testing.assert_allclose(fitted(huge, y, model).predict(huge), y, atol=1e-4)
    with pytest.raises(ValueError, match=r"dense matrix, which would take 3\.2 GB"):
        fitted(huge, y)
