"""Missing values, dates and ordered categories."""

import datetime

import numpy as np
import pandas as pd
import pytest

from superlearner import CrossFitter, SuperLearnerClassifier, SuperLearnerRegressor, Target
from superlearner.learners import BUILT_IN


def fitted(X, y, learners=("linear",), **options):
    return SuperLearnerRegressor(list(learners), 3, n_jobs=1).fit(X, y, **options)


def gappy(n=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n), "town": rng.choice(["a", "b"], n), "whole": rng.normal(size=n)})
    X.loc[rng.random(n) < 0.25, "x"] = np.nan
    X.loc[rng.random(n) < 0.25, "town"] = None
    truth = (X["x"].fillna(3) - 2 * X["town"].isna() + 0.5 * X["whole"]).to_numpy()
    return X, truth, truth + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize("learner", [name for name in BUILT_IN if name != "mean"])
def test_every_learner_learns_from_gaps_and_copes_with_new_ones(learner):
    X, truth, y = gappy()
    fit = fitted(X, y, [learner])
    error = fit.predict(X) - truth
    # Filling the gaps without a flag would miss by 2.2 and 1.5.
    assert abs(error[X["x"].isna()].mean()) < 0.6 and abs(error[X["town"].isna()].mean()) < 0.6
    typical = X.head(5).assign(whole=X["whole"].mean())
    np.testing.assert_allclose(fit.predict(typical.assign(whole=np.nan)), fit.predict(typical))


def test_gaps_are_fitted_as_least_squares_with_flags_would():
    X, _, y = gappy()
    weight = np.random.default_rng(1).random(len(y))
    columns = [np.ones(len(y)), X["x"].fillna(0), X["x"].isna(), X["town"].isna(), X["town"] == "a", X["whole"]]
    matrix, root = np.column_stack(columns).astype(float), np.sqrt(weight)
    expected = matrix @ np.linalg.lstsq(matrix * root[:, None], y * root)[0]
    np.testing.assert_allclose(fitted(X, y, sample_weight=weight).predict(X), expected, atol=1e-5)


def test_gaps_reach_classifiers_and_pooled_fits():
    X, truth, y = gappy()
    assert SuperLearnerClassifier(["linear"], n_jobs=1).fit(X, y > 1).score(X, y > 1) > 0.9
    arm = np.arange(len(y)) % 2
    fit = CrossFitter(X, n_jobs=1).fit({"y": Target(y + arm, learners="gam", pool_over=[arm])})["y"]
    assert np.abs(fit.arm(0).predictions - truth).mean() < 0.1


def test_a_column_with_no_value_changes_nothing():
    X, _, y = gappy()
    for blank in (np.nan, None, pd.NaT):
        wider = X.assign(blank=blank)
        np.testing.assert_allclose(fitted(wider, y).predict(wider), fitted(X, y).predict(X), atol=1e-6)


DAYS = pd.Series(np.random.default_rng(0).integers(18_000, 19_000, 60), dtype=float).mask(np.arange(60) % 10 == 0)
DATES, SPANS = pd.to_datetime(DAYS, unit="D"), pd.to_timedelta(DAYS, unit="D")
TIMES = {
    "nanoseconds": DATES.astype("M8[ns]"),
    "seconds": DATES.astype("M8[s]"),
    "zoned": DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
    "date objects": DATES.dt.date,
    "datetime objects": DATES.astype(object),
    "mixed zones": pd.Series(
        [t.tz_convert(["Asia/Tokyo", "UTC"][n % 2]) for n, t in enumerate(DATES.dt.tz_localize("UTC"))]
    ),
    "periods": DATES.dt.to_period("D"),
    "arrow dates": DATES.astype("timestamp[s][pyarrow]").astype("date32[pyarrow]"),
    "arrow zoned": DATES.dt.tz_localize("UTC").astype("timestamp[us, tz=UTC][pyarrow]"),
    "durations": SPANS,
    "duration objects": pd.Series([None if np.isnan(d) else datetime.timedelta(d) for d in DAYS], dtype=object),
    "arrow durations": SPANS.astype("duration[s][pyarrow]"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_dates_and_durations_are_their_number_of_days(times):
    y = np.sin(DAYS.fillna(0) / 200)
    X, days = times.to_frame("t"), DAYS.to_frame("t")
    np.testing.assert_array_equal(fitted(X, y, ["gam"]).predict(X), fitted(days, y, ["gam"]).predict(days))


def test_a_time_of_day_is_a_quantity():
    hours = np.arange(48) % 24
    fit = fitted(pd.DataFrame({"t": [datetime.time(hour) for hour in hours]}), hours)
    assert fit.predict(pd.DataFrame({"t": [datetime.time(6, 30)]})) == pytest.approx(6.5)


def test_an_ordered_category_is_its_ranks():
    rng = np.random.default_rng(0)
    ranks, names = rng.integers(15, size=300), rng.permutation(list("abcdefghijklmno"))
    y = ranks / 5 + rng.normal(size=300)
    X = pd.DataFrame({"grade": pd.Categorical.from_codes(ranks, names, ordered=True)})
    fit = fitted(X, y, ["linear", "gam"])
    np.testing.assert_array_equal(fit.predict(X), fitted(ranks[:, None], y, ["linear", "gam"]).predict(ranks[:, None]))
    np.testing.assert_array_equal(fit.predict(X.astype(str)), fit.predict(X))


@pytest.mark.parametrize(("n_levels", "learner"), [(50, "gam"), (9, "linear")])
def test_a_false_order_does_no_harm_with_many_levels_or_rows(n_levels, learner):
    rng = np.random.default_rng(0)
    ranks, effects = rng.integers(n_levels, size=1000), rng.normal(size=n_levels)
    X = pd.DataFrame({"state": pd.Categorical(ranks, ordered=True)})
    np.testing.assert_allclose(fitted(X, effects[ranks], [learner]).predict(X), effects[ranks], atol=0.02)
