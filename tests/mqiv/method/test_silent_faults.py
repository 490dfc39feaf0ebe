"""Ordinary data on which an estimate could be confidently wrong: each is right, or draws a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mqiv
from benchmarks.studies.intervals.designs import DESIGNS, Law
from mqiv._method.stabilizing import offsets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}
SOURCES = pytest.mark.parametrize("source", ["memory", "partitions"])


def estimate(data, source="memory", **options):
    options = ROLES | {"covariates": ["x"], "learners": ["mean", "linear"], "n_folds": 3, "n_jobs": 1} | options
    if source == "memory":
        return mqiv.estimate(data, **options)
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        return mqiv.estimate(dd.from_pandas(data, npartitions=2), **options)


def topics(result):
    return {each.topic: each for each in result.warnings}


def in_sites(n, size, seed=0, **law):
    rng = np.random.default_rng(seed)
    site, x = np.arange(n) // size, rng.normal(size=n)
    usual = {"pi": 0.5, "p0": 0.25, "p1": 0.6, "base": x + 2 * rng.normal(size=n)[site], "direct": 0.5, "noise": 0.5}
    return Law(**usual | law).draw(rng, {"site": site, "x": x}).data


def with_few_treated(seed, n_treated, chance):
    """No effect on a 0/1 outcome, with `n_treated` treated rows in the arm Z=0."""
    rng, z = np.random.default_rng(seed), np.arange(3000) >= 600
    a = np.where(z, rng.random(3000) < 0.4, np.arange(3000) < n_treated)
    return pd.DataFrame({"y": 1.0 * (rng.random(3000) < chance), "a": a, "z": z, "x": rng.normal(size=3000)})


@pytest.mark.parametrize(("n_treated", "chance"), [(5, 0.2), (25, 0.1), (80, 0.02)])
def test_a_true_null_is_seldom_rejected_where_a_cell_often_has_no_event(n_treated, chance):
    p_values, errors = [], []
    for seed in range(150):
        data = with_few_treated(seed, n_treated, chance)
        given = {"pi": 0.8, "p0": n_treated / 600, "p1": 0.4, "e0": chance, "e1": chance}
        given |= {f"e1{z}": data.y[data.a & (data.z == z)].mean() for z in (0, 1)}
        result = mqiv.estimate_from_predictions(data, given, **ROLES)
        p_values.append([result.pvalue, result.estimates["direct_effect"].p_value, result.robust_set().test()])
        errors.append(result.estimates["direct_effect"].std_error)
    assert np.mean(np.less(p_values, 0.05)) < 0.08
    assert np.median(errors) == pytest.approx((chance * (1 - chance) * (1 / n_treated + 1 / 960)) ** 0.5, rel=0.2)


@SOURCES
def test_rows_that_agree_do_not_make_a_thin_cell_certain(source):
    data = with_few_treated(0, 8, 0.2)
    data.loc[:7, "y"] = 0.0
    result = estimate(data, source, sample_rows=3000 if source == "partitions" else None)
    assert result.estimates["direct_effect"].std_error == pytest.approx((0.16 / 8) ** 0.5, rel=0.3)
    assert "a=1, z=0 has only 8 rows" in topics(result)["Thin cell"]


def test_a_thin_cell_of_a_subgroup_gets_its_variance_too():
    rng, group = np.random.default_rng(0), np.arange(3000) % 50 == 0
    data = with_few_treated(0, 250, 0.2).assign(group=group)
    data.loc[group & ~data.z, "y"] = 0.0
    given = {"pi": 0.8, "p0": 250 / 600, "p1": 0.4 + 1e-3 * rng.random(), "e10": 0.2 * ~group, "e11": 0.2}
    result = mqiv.estimate_from_predictions(data, given, **ROLES, covariates=["group"], estimands="direct_effect")
    table = result.subgroups("group", estimand="direct_effect", n_draws=100).tidy()
    assert table["std_error"].iloc[1] == pytest.approx((0.16 / 5 + 0.16 / 19) ** 0.5, rel=0.25)


@SOURCES
def test_outcomes_in_levels_with_one_arm_move_nothing(source):
    closed = np.arange(4000) // 200 < 8
    data = in_sites(4000, 200, pi=np.where(closed, 0.0, 0.5))
    before, after = (
        estimate(each, source, fixed_effects=["site"]) for each in (data, data.assign(y=data.y + 2 * data.a * closed))
    )
    assert_allclose(after.tidy(), before.tidy(), rtol=1e-7, atol=1e-12)
    assert (before.facts.n_rows, before.facts.n_set_aside) == (4000, 1600)
    assert before.uninformative_levels()["n_rows"].tolist() == [200] * 8
    assert "the treated of the levels in which both arms occur" in " ".join(before.summary().split())


def test_levels_that_are_set_aside_stay_so_when_saved_or_fed_back(tmp_path):
    from sklearn.neighbors import KNeighborsRegressor

    data = in_sites(1200, 100, pi=np.where(np.arange(1200) < 300, 1.0, 0.5))
    # That estimator takes no weights.
    learners = {"default": ["mean", "linear"], "e": ["linear", KNeighborsRegressor(20)]}
    result = estimate(data, fixed_effects=["site"], learners=learners)
    result.save(tmp_path / "saved.mqiv")
    assert mqiv.load(tmp_path / "saved.mqiv").summary() == result.summary()
    for each in result, estimate(data, fixed_effects=["site"], stabilize=False):
        assert_allclose(mqiv.estimate_from_predictions(data, each.nuisances, **ROLES).tidy(), each.tidy())


def test_clusters_that_are_set_aside_are_not_counted():
    data = in_sites(2000, 50, pi=np.where(np.arange(2000) < 300, 1.0, 0.5))
    assert "34 clusters of site" in estimate(data, fixed_effects=["site"], cluster="site").summary()


def test_a_level_with_one_arm_in_the_learners_sample_keeps_its_covariates_means():
    data = in_sites(8000, 10)
    data["x"] += np.random.default_rng(1).normal(size=800)[np.arange(8000) // 10]
    data["y"] += data.x
    centred, years = (
        estimate(each, "partitions", fixed_effects=["site"], sample_rows=2000)
        for each in (data, data.assign(x=data.x + 2000))
    )
    assert years.se == pytest.approx(centred.se, rel=0.2)
    assert years.coef == pytest.approx(centred.coef, abs=centred.se)


@SOURCES
@pytest.mark.parametrize(("size", "names"), [(40, "att, wald and single_arm"), (400, "wald and single_arm")])
def test_direct_effects_that_differ_between_very_many_small_levels_cast_doubt_on_att_too(source, size, names):
    differs = np.arange(20_000) // size % 4 == 0
    p0 = np.where(differs, 0.11, 0.275)
    data = in_sites(20_000, size, p0=p0, p1=2.4 * p0, direct=1.5 * differs)
    found = topics(estimate(data, source, fixed_effects=["site"]))
    assert found["Direct effects that differ between levels"].startswith(f"Bias may remain in {names}:")


def test_small_levels_leave_the_estimate_steady_over_seeds():
    results = [estimate(in_sites(2000, 10), fixed_effects=["site"], n_folds=5, random_state=seed) for seed in range(5)]
    assert np.std([each.coef for each in results], ddof=1) < 0.15 * results[0].se


@SOURCES
def test_setting_one_level_aside_can_leave_a_crossed_one_with_one_arm(source):
    data = in_sites(2000, 200).assign(week=np.arange(2000) % 4)
    data.loc[data.site == 0, ["z", "week"]] = True, 4
    data.loc[200:229, ["z", "week"]] = False, 4
    result = estimate(data, source, fixed_effects=["site", "week"])
    assert result.facts.n_set_aside == 230
    assert result.uninformative_levels().index.tolist() == [("site", 0), ("week", 4)]


@SOURCES
def test_a_skewed_covariate_that_is_adjusted_for_costs_no_precision(source):
    data = in_sites(4000, 4000).assign(cost=20 * np.random.default_rng(3).lognormal(0, 1.5, 4000))
    plain, added = (
        estimate(each, source, covariates=["x", "cost"]) for each in (data, data.assign(y=data.y + data.cost))
    )
    assert added.se == pytest.approx(plain.se, rel=0.15)
    assert added.coef == pytest.approx(plain.coef, abs=0.7 * plain.se)


@pytest.mark.parametrize(("larger", "smaller"), [((150, 31), (150, 30)), ((30, 25), (29, 25))], ids=["rows", "levels"])
def test_the_standard_error_has_no_jump_at_any_size_of_level(larger, smaller):
    n, effects = larger[0] * larger[1], np.random.default_rng(1).normal(1, 1.5, 150)
    data = in_sites(n, larger[1], effect=effects[np.arange(n) // larger[1]])
    fewer = data[(data.site < smaller[0]) & (data.index % larger[1] < smaller[1])]
    first, second = (estimate(each, fixed_effects=["site"]) for each in (data, fewer))
    assert second.se == pytest.approx(first.se, rel=0.15)
    assert "To generalise to other levels, cluster by them" in " ".join(second.summary().split())


@SOURCES
def test_direct_effects_of_levels_do_not_bias_the_att_and_are_warned_of_for_the_others(source):
    rng, site = np.random.default_rng(0), np.arange(30_000) // 100
    p0, x = np.where(site % 4 == 0, 0.11, 0.275), rng.normal(size=30_000)
    law = Law(0.5, p0, 2.4 * p0, x + rng.normal(size=300)[site], direct=2.0 * (site % 4 == 0), gain=0, noise=0.5)
    result = estimate(law.draw(rng, {"site": site, "x": x}).data, source, fixed_effects=["site"])
    # The plug-in is the mean of the fitted effect, whose error the levels' shrunken uptake would turn into bias.
    assert result.plug_ins["att"] == pytest.approx(1, abs=0.15)
    assert result.coef == pytest.approx(1, abs=2.5 * result.se)
    assert "in wald and single_arm:" in topics(result)["Direct effects that differ between levels"]


@SOURCES
def test_an_outcome_far_from_zero_changes_nothing_with_crossed_effects(source):
    data = in_sites(3000, 150).assign(wave=np.arange(3000) % 5)
    near, far = (estimate(each, source, fixed_effects=["site", "wave"]) for each in (data, data.assign(y=data.y + 1e9)))
    # On partitions other values are dealt to other folds.
    assert_allclose(far.tidy()["estimate"], near.tidy()["estimate"], atol=1e-5 if source == "memory" else 0.6 * near.se)
    assert_allclose(far.tidy()["std_error"], near.tidy()["std_error"], rtol=1e-5 if source == "memory" else 0.1)


@SOURCES
def test_smooth_confounding_that_the_learners_miss_is_balanced_and_warned_of(source, monkeypatch):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 6000))
    hidden = np.tanh(x * w)
    data = Law(0.5 + 0.25 * hidden, 0.25, 0.6, 2 * hidden).draw(rng, {"x": x, "w": w}).data
    result = estimate(data, source, covariates=["x", "w"])
    assert result.estimates["wald"].estimate == pytest.approx(1.067, abs=3 * result.estimates["wald"].std_error)
    assert "in att, wald, single_arm and direct_effect" in topics(result)["Confounding that the learners do not follow"]
    monkeypatch.setattr(offsets, "_LEAST_T2_OF_IMBALANCE", np.inf)
    unbalanced = estimate(data, source, covariates=["x", "w"]).estimates["wald"]
    assert unbalanced.estimate > 1.067 + 8 * unbalanced.std_error


def test_interactions_that_only_the_outcome_shows_are_warned_of():
    sample = DESIGNS["confounded"](np.random.default_rng(0))
    result = mqiv.estimate(sample.data, **sample.roles, learners="fast", n_jobs=1)
    assert "interactions of the covariates" in topics(result)["Confounding that the learners do not follow"]


def test_learners_that_follow_the_confounding_draw_no_warning():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, w = rng.normal(size=(2, 3000))
        data = Law(1 / (1 + np.exp(-x / 2)), 0.25, 0.6, 2 * x + w).draw(rng, {"x": x, "w": w}).data
        with warnings.catch_warnings(action="error"):
            assert not estimate(data, covariates=["x", "w"]).warnings


def test_a_weak_first_stage_gets_more_draws_of_the_folds_whatever_the_covariates():
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.integers(50, size=30_000) for j in range(12)}
    data = Law(0.5, 0.3, 0.322, columns["x0"] / 25).draw(rng, columns).data
    result = estimate(data, covariates=list(columns), learners=["mean"])
    assert result.splits[0].adjustments.draws_of_folds >= 4
