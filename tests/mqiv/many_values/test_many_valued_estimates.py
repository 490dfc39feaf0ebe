"""The estimate on designs with a known answer, and what must not change it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsRegressor

import mqiv
from benchmarks.studies.instruments.designs import true_att


@pytest.mark.parametrize("design", ["arms_with_x", "score_with_x", "judges_with_x", "courts", "several"])
def test_the_estimate_is_near_that_with_true_nuisances(draw, run, design):
    data = draw(design, 12_000)
    result, score, a = run(data, design, learners="gam"), data["score"], data["a"]
    oracle = score.sum() / a.sum()
    error = np.linalg.norm(score - a * oracle) / a.sum()
    assert abs(result.coef - oracle) < 1.2 * error
    assert 0.8 < result.se / error < 1.25
    has_small_arms = design in ("judges_with_x", "courts")
    assert [each.topic for each in result.warnings] == ["The seed matters"] * has_small_arms


def judges(seed, spread, n_judges=400, rows=8000):
    """Twenty rows to a judge, five judges to a court, and strong confounding."""
    rng = np.random.default_rng(seed)
    judge, u = rng.integers(n_judges, size=rows), rng.uniform(-0.5, 0.5, rows)
    a = rng.random(rows) < (0.45 + spread * rng.uniform(-1, 1, n_judges)[judge]) * (1 + 1.2 * u)
    y = 10 * u + a + judge // 5 + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "a": a, "z": pd.Categorical(judge), "court": pd.Categorical(judge // 5)})


@pytest.mark.filterwarnings("ignore")
def test_many_arms_that_move_nothing_show_no_first_stage(run):
    results = [run(judges(seed, 0), covariates=["court"]) for seed in range(3)]
    assert list(results[0].facts.fixed_effects) == ["court"]
    # Least squares on the judges would give about 18. A row's score shares in others', so the spread is up to √2.
    assert abs(np.mean([each.first_stage.statistic for each in results])) < 2


def test_many_weak_arms_do_not_lean_toward_the_confounded_estimate(run):
    data = judges(0, 0.2, n_judges=2000, rows=40_000).assign(y=lambda d: d["y"] - d["court"].astype(int))
    uptake = data.groupby("z", observed=True)["a"].transform("mean")
    two_stages = np.cov(uptake, data["y"])[0, 1] / np.cov(uptake, data["a"])[0, 1]
    wald = run(data, covariates=None).estimates["wald"]
    assert abs(wald.estimate - 1) < 2.5 * wald.std_error < two_stages - 1


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([-1e3, 1e-3, 7.0]), st.floats(-1e6, 1e6))
def test_a_change_of_the_outcomes_units_changes_the_effects_alike(draw, run, arms_result, scale, shift):
    changed = run(draw("arms").assign(y=lambda d: scale * (d["y"] + shift)))
    assert changed.tidy()["estimate"].to_numpy() == pytest.approx(scale * arms_result.tidy()["estimate"], rel=1e-5)
    assert changed.overidentification().statistic == pytest.approx(arms_result.overidentification().statistic, rel=1e-4)


def test_what_arms_and_courts_add_to_the_outcome_moves_no_att(draw, run):
    data = draw("courts", 6000)
    added = np.random.default_rng(0).normal(size=200)[data["z"].astype(int)] + 1e6 * data["court"]
    before, after = (run(each, "courts") for each in (data, data.assign(y=data["y"] + added)))
    assert after.coef == pytest.approx(before.coef, abs=0.1 * before.se)


def test_an_arm_with_no_treated_is_named_and_serves_wald_alone(draw, run):
    data = draw("untreated_arm", 6000)
    result = run(data)
    assert "1 arm of z (0), with 0 treated" in result.summary()
    assert result.to_dict()["instruments"][0]["thin_arms"] == ["0"]
    assert abs(result.coef - true_att("untreated_arm")) < 3 * result.se
    assert (result.nuisances["r_net"][data["z"] == 0] == 0).all()
    assert (result.nuisances["r"][data["z"] == 0] < 0).all()
    assert run(data, estimands="wald").estimates["wald"] == result.estimates["wald"]


def test_the_att_needs_two_arms_with_treated_rows(draw, run):
    data = draw("arms").assign(a=lambda d: d["a"] & (d["z"] == 3))
    with pytest.raises(mqiv.DataError, match="Only one arm of the instrument 'z' has enough treated rows"):
        run(data)
    assert np.isfinite(run(data, estimands=["wald", "single_arm"]).tidy()["std_error"]).all()


def test_the_strength_is_that_of_the_arms_which_the_att_compares(draw, run):
    data = draw("arms").assign(a=lambda d: (d["z"] != 0) & (np.random.default_rng(0).random(len(d)) < 0.5))
    with pytest.warns(mqiv.WeakFirstStageWarning):
        result = run(data)
    assert not result.robust_set().confidence_set.is_bounded
    assert result.robust_set(estimand="wald").confidence_set.is_bounded


def test_judges_may_be_the_clusters(draw, run):
    data = draw("judges", 8000)
    plain, clustered = run(data), run(data.assign(judge=data["z"]), cluster="judge")
    assert clustered.coef == pytest.approx(plain.coef)
    assert 0.7 < clustered.se / plain.se < 1.4
    with pytest.raises(mqiv.DataError, match="If the arms are the clusters"):
        clustered.overidentification()


def test_few_clusters_in_an_arm_draw_a_warning(draw, run):
    data = draw("arms").assign(school=lambda d: 6 * d["z"].astype(int) + np.arange(len(d)) % 6)
    with pytest.warns(mqiv.FewClustersWarning, match="in only 6"):
        run(data, cluster="school")


def test_rows_of_weight_zero_move_nothing(draw, run):
    data = draw("arms").assign(w=lambda d: 1.0 * (np.arange(len(d)) % 7 > 0))
    wild = data.assign(y=data["y"] + 1e3 * (data["w"] == 0))
    assert run(wild, weights="w").coef == pytest.approx(run(data, weights="w").coef, rel=1e-7)


@pytest.mark.parametrize(
    "option", [{"stabilize": False}, {"instrument_probability": 0.5}, {"learners": {"e10": "linear"}}]
)
def test_options_of_a_binary_instrument_are_refused(draw, run, option):
    with pytest.raises(ValueError, match="An instrument that is not binary cannot take"):
        run(draw("arms"), **option)


def test_small_levels_must_be_the_clusters_and_those_of_one_arm_move_nothing(draw, run):
    data = draw("arms", 1200).assign(block=np.arange(1200) // 3)
    with pytest.warns(UserWarning, match="Give 'block' as the cluster too"):
        run(data, fixed_effects=["block"])
    is_one_armed = data.groupby("block")["z"].transform("nunique") == 1
    options = {"fixed_effects": ["block"], "cluster": "block", "estimands": "wald"}
    options["learners"] = {"p": "linear", "default": KNeighborsRegressor(50)}  # which takes no weights
    results = [run(data.assign(y=data["y"] + shift * is_one_armed * data["a"]), **options) for shift in (0, 50)]
    assert results[0].facts.n_set_aside == is_one_armed.sum() > 0
    assert results[1].estimates["wald"].estimate == pytest.approx(results[0].estimates["wald"].estimate)
    assert "Small levels" not in [each.topic for each in results[0].warnings]


def test_a_level_within_one_bin_of_a_continuous_instrument_is_warned_of(draw, run):
    data = draw("score", 1500).assign(site=np.arange(1500) // 100)
    data.loc[data.site == 0, "z"] += 100
    with pytest.warns(UserWarning, match="leaves out 100 rows in levels whose values of z all lie in one of its bins"):
        run(data, "score", fixed_effects=["site"])


@pytest.mark.filterwarnings("ignore")
def test_small_arms_are_warned_to_depend_on_the_seed_unless_repeated(run):
    data = judges(0, 0.2, n_judges=50, rows=2000)
    for n_repeats, is_warned in ((1, True), (2, False)):
        result = run(data, covariates=None, n_repeats=n_repeats)
        assert ("The seed matters" in [each.topic for each in result.warnings]) == is_warned


@pytest.mark.filterwarnings("ignore")
def test_the_robust_set_allows_for_an_instrument_that_is_all_noise(run, arms_result):
    result = run(judges(0, 0, n_judges=100, rows=2000), covariates=None)
    for each, factor in ((result, 2**0.5), (arms_result, 1)):
        assert each.robust_set().joint.estimates[1].std_error == pytest.approx(
            factor * each.first_stage.std_error, 0.03
        )
