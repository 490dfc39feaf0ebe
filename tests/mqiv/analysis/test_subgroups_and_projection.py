import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mqiv
from mqiv.analysis import _projection_variance


def test_subgroups_match_the_dense_formula(fit, frame, predictions, scores, solve, sampling):
    found = fit(**sampling).subgroups("site")
    beta, covariance = solve(scores(predictions[0]).att, pd.get_dummies(frame.site), **sampling)
    table = found.tidy()
    assert list(table.index) == ["site=a", "site=b", "site=c"]
    assert_allclose(table.estimate, beta)
    if "cluster" in sampling:
        # Each group counts only the clusters in which it occurs.
        factors = (1 - 1 / frame.groupby("site").c.nunique().to_numpy()) / (1 - 1 / 120)
        covariance *= np.sqrt(np.outer(factors, factors))
    assert_allclose(found.covariance, covariance, atol=1e-14)
    assert table.n_treated.tolist() == frame.groupby("site").a.sum().tolist()
    against_first = np.array([[1, -1, 0], [1, 0, -1]])
    gaps = against_first @ beta
    statistic = gaps @ np.linalg.solve(against_first @ covariance @ against_first.T, gaps)
    df = found.heterogeneity.denominator_df
    assert found.joint.df.min() - 1 <= df < 119 if "cluster" in sampling else df == np.inf
    expected = stats.f.sf(statistic / 2 * df / (df + 1), 2, df) if df < np.inf else stats.chi2.sf(statistic, 2)
    assert found.heterogeneity.p_value == pytest.approx(expected)


@pytest.mark.parametrize("block_values", [20, 500_000], ids=["clusters span blocks", "one block"])
def test_projection_matches_the_dense_formula(
    fit, frame, predictions, scores, solve, sampling, block_values, monkeypatch
):
    monkeypatch.setattr(_projection_variance, "_VALUES_IN_A_RUN", block_values)
    found = fit(**sampling).projection(["x1", "site"], estimand="wald")
    design = np.column_stack([np.ones(len(frame)), frame.x1, frame.site == "b", frame.site == "c"])
    beta, covariance = solve(scores(predictions[0]).wald, design, **sampling)
    assert found.labels == ("intercept", "x1", "site=b", "site=c")
    assert_allclose(found.tidy().estimate, beta)
    assert_allclose(found.covariance, covariance)
    assert found.heterogeneity.statistic == pytest.approx(beta[1:] @ np.linalg.solve(covariance[1:, 1:], beta[1:]))


@pytest.mark.parametrize("method", ["subgroups", "projection"])
def test_repeats_follow_the_median_rule(fit, predictions, method):
    each = [getattr(fit(nuisances=one, cluster="c"), method)("site").tidy() for one in predictions]
    pooled = getattr(fit(nuisances=predictions, cluster="c"), method)("site")
    middle = np.median([one.estimate for one in each], axis=0)
    variance = np.median([one.std_error**2 + (one.estimate - middle) ** 2 for one in each], axis=0)
    assert_allclose(pooled.tidy().estimate, middle)
    assert_allclose(pooled.tidy().std_error ** 2, variance)
    assert np.linalg.eigvalsh(pooled.covariance).min() > 0


def test_one_group_is_the_whole_estimate(fit, frame, predictions, sampling):
    result = fit(nuisances=predictions, **sampling)
    found = result.subgroups(np.zeros(len(frame)))
    row = found.tidy().iloc[0]
    assert (row.estimate, row.joint_lower, row.joint_upper) == pytest.approx((result.coef, *result.confint()))
    assert found.heterogeneity is None


@pytest.mark.parametrize("level", [0.9, 0.99])
def test_independent_groups_get_sidaks_critical_value(fit, level):
    found = fit().subgroups(["site", "x1"], bins=2, level=level)
    assert found.critical_value == pytest.approx(stats.norm.ppf((1 + level ** (1 / 6)) / 2), abs=0.025)


def test_the_shortcut_equals_a_bootstrap_over_the_rows(fit, frame, predictions, scores, solve):
    design, gamma = np.vander(frame.x1 + 1, 3, increasing=True), scores(predictions[0]).att.to_numpy()
    beta, covariance = solve(gamma, design)
    a = frame.a.to_numpy()
    influence = design * (gamma - a * (design @ beta))[:, None] @ np.linalg.inv(design.T * a @ design)
    draws = np.random.default_rng(0).standard_normal((8000, len(frame))) @ influence
    expected = np.quantile(np.abs(draws / np.sqrt(np.diag(covariance))).max(axis=1), 0.95)
    assert fit().projection(design[:, 1:]).critical_value == pytest.approx(expected, abs=0.06)
    assert expected < 2.2, "the terms are correlated enough to tell this from Šidák's 2.39"


def test_the_bootstrap_is_seeded(fit):
    first, again, other = (fit().subgroups("site", random_state=seed).critical_value for seed in (3, 3, 4))
    assert first == again != other


@pytest.mark.parametrize("method", ["subgroups", "projection"])
def test_memory_grows_with_neither_draws_nor_terms_times_rows(method):
    n = 300_000
    data = mqiv.datasets.simulate(n)
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "cluster": np.arange(n) // 2}
    result = mqiv.estimate_from_predictions(data, mqiv.datasets.true_nuisances(data), **roles)
    groups, peaks = pd.Categorical(np.arange(n) % 60), []
    for n_draws in (100, 100_000):
        tracemalloc.start()
        getattr(result, method)(groups, n_draws=n_draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8e6
    assert peaks[1] < 20 * 8 * n, "a dense design alone would take 60 values a row"


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s,
        lambda s: s.to_numpy(),
        lambda s: s.tolist(),
        lambda s: s.to_frame(),
        lambda s: [s],
        lambda s: {"site": s.to_numpy()},
        lambda s: pd.Categorical(s, categories=["a", "unused", "b", "c"]),
        lambda s: pl.Series("site", s.tolist()),
        lambda s: pl.DataFrame({"site": s.tolist()}),
        lambda s: pa.table({"site": s.tolist()}),
    ],
)
def test_every_form_of_a_variable_gives_the_same(fit, frame, form):
    for method in (fit().subgroups, fit().projection):
        assert_allclose(method(form(frame.site), n_draws=100).tidy(), method("site", n_draws=100).tidy())


def test_values_may_be_given_before_or_after_dropping(fit, frame):
    holed = frame.assign(y=frame.y.mask(frame.x2 < 0.1))
    result, site = fit(holed, missing="drop"), frame.site.mask(frame.x2 < 0.1)
    for values in (site, site.to_numpy(), site.dropna()):
        assert_allclose(result.subgroups(values).tidy(), result.subgroups("site").tidy())


def test_rows_of_weight_zero_are_as_good_as_absent(fit, frame, predictions):
    kept = (frame.site != "a") & (frame.x1 > 0.2)
    zeroed = fit(frame.assign(w=frame.w * kept), weights="w")
    absent = fit(frame[kept], predictions[0][kept], weights="w")
    for analyse in (lambda r: r.subgroups(["site", "x1"], bins=2), lambda r: r.projection(["site", "x1"])):
        pd.testing.assert_frame_equal(analyse(zeroed).tidy(), analyse(absent).tidy())


def test_bins_are_quantile_groups_named_by_their_range(fit):
    table = fit().subgroups({"age": np.arange(1500) // 50 + 20}, bins=3).tidy()
    assert list(table.index) == ["age=20 to 29", "age=30 to 39", "age=40 to 49"]
    assert table.n_rows.tolist() == [500] * 3


def test_a_categorys_own_order_sets_the_reference(fit, frame):
    site = frame.site.astype(pd.CategoricalDtype(["c", "b", "a"]))
    assert fit().projection(site).labels == ("intercept", "site=b", "site=a")


@settings(derandomize=True, deadline=None, max_examples=20)
@given(shift=st.floats(-1e6, 1e6), power=st.integers(-8, 8))
def test_a_slope_follows_the_units_of_its_variable(fit, frame, shift, power):
    plain, moved = (fit().projection(x, n_draws=100) for x in (frame.x1, (frame.x1 + shift) * 10.0**power))
    assert_allclose(moved.tidy().iloc[1, :2] * 10.0**power, plain.tidy().iloc[1, :2], rtol=1e-6)
    assert moved.heterogeneity.p_value == pytest.approx(plain.heterogeneity.p_value, rel=1e-6)


def _five_treated(frame):
    return (frame.a.cumsum() <= 5).rename("few")


@pytest.mark.parametrize("method", ["subgroups", "projection"])
@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (lambda f: "sight", "Did you mean 'site'"),
        (lambda f: [], "is empty"),
        (lambda f: None, "is empty"),
        (lambda f: f.site.to_numpy()[:-1], "1,499 rows"),
        (lambda f: f.site.tolist()[:-1], "1,499 rows"),
        (lambda f: f.site.sort_index(), "index"),
        (lambda f: f.site.mask(f.x1 < 0.01), "missing"),
        (lambda f: f.z, "no treated row with z=1"),
        (lambda f: f.index.to_numpy(), "500"),
    ],
)
def test_bad_variables_are_refused(fit, frame, method, variable, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit(), method)(variable(frame))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, f: fit().subgroups("x1"), "bins="),
        (lambda fit, f: fit().subgroups("x1", bins=1), "bins must"),
        (lambda fit, f: fit(cluster="c").projection(f.c < 3), "3 clusters with a treated row"),
        (lambda fit, f: fit().projection(f.a.map({0: "no", 1: "yes"})), "'a=no' has no treated rows"),
        (lambda fit, f: fit().projection(_five_treated(f)), "'few=(True|1)' has 5 treated rows"),
        (lambda fit, f: fit().subgroups("site", level=95), "level"),
        (lambda fit, f: fit().subgroups("site", n_draws=5), "n_draws"),
        (lambda fit, f: fit().subgroups("site", random_state=None), "random_state"),
        (lambda fit, f: fit(estimands="wald").subgroups("site"), "holds only wald"),
        (lambda fit, f: fit().projection(["x1", "x2", (f.x1 - f.x2).rename("d")]), "'d' is collinear with 'x1', 'x2'"),
        (lambda fit, f: fit().projection(pd.get_dummies(f.site)), "'c' is collinear with 'a', 'b'"),
        (lambda fit, f: fit().projection(np.ones(len(f))), "constant among the treated"),
        (lambda fit, f: fit().projection(["x1", "x1"]), "Use each variable once"),
        (lambda fit, f: fit().projection(pd.to_datetime(f.c)), "Convert it to numbers"),
        (lambda fit, f: fit(cluster=f.c % 5).projection("x1"), "5 treated clusters"),
    ],
)
def test_what_cannot_be_estimated_is_refused(fit, frame, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit, frame)


def test_no_heterogeneity_test_with_fewer_clusters_than_groups(fit, frame):
    found = fit(cluster=frame.c % 11).subgroups("x1", bins=14)
    assert found.heterogeneity is None
    assert (found.tidy().std_error > 0).all()
