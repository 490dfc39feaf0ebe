import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mqiv
from benchmarks.studies.intervals.designs import equal_sites, sites
from superlearner import FixedEffects

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")


@pytest.fixture(scope="module")
def in_sites():
    data = sites(np.random.default_rng(0)).data
    return data.assign(site=data["site"].astype(int)).query("site < 100").reset_index(drop=True)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 1000), st.lists(st.integers(1, 12), min_size=1, max_size=3))
def test_the_effects_are_those_of_weighted_least_squares_on_dummies(seed, n_levels):
    rng = np.random.default_rng(seed)
    labels, weight, y = rng.integers(n_levels, size=(60, len(n_levels))), rng.random(60) + 0.1, rng.normal(size=60)
    dummies, root = pd.get_dummies(pd.DataFrame(labels).astype(str)).to_numpy(float), np.sqrt(weight)
    expected = dummies @ np.linalg.lstsq(dummies * root[:, None], y * root)[0]
    assert_allclose(FixedEffects(labels, weight).fitted(y), expected, atol=1e-6)


def test_declared_codes_are_a_category_of_many_levels_however_spelt(fit, in_sites):
    declared = fit(in_sites, covariates=["x"], fixed_effects=["site"])
    found = fit(in_sites.assign(site="s" + (99 - in_sites["site"]).astype(str)), covariates=["x", "site"])
    assert declared.data.fixed_effects == found.data.fixed_effects == ("site",)
    assert_allclose(found.tidy(), declared.tidy(), rtol=1e-6)


def test_adding_anything_to_the_outcome_of_each_level_moves_neither_att_nor_wald(fit, in_sites):
    shifted = in_sites.assign(y=in_sites["y"] + 50 * np.sin(in_sites["site"]))
    first, second = (fit(each, covariates=["x"], fixed_effects=["site"]).tidy() for each in (in_sites, shifted))
    names = ["att", "wald", "direct_effect"]
    assert_allclose(second.loc[names], first.loc[names], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("fixed_effects", [None, ["site"]])
def test_no_outcome_reaches_the_nuisances_of_its_own_row(fit, in_sites, fixed_effects):
    folds = np.arange(len(in_sites)) % 3
    changed = in_sites.assign(y=in_sites["y"] + 9 * (folds == 0) * in_sites["z"] * in_sites["x"])
    options = {"covariates": ["x"], "fixed_effects": fixed_effects, "folds": folds, "learners": ["gam", "lightgbm"]}
    first, second = (fit(each, **options).nuisances for each in (in_sites, changed))
    assert_allclose(second[folds == 0], first[folds == 0], atol=1e-8)
    assert (second - first)["e1"][folds == 1].abs().mean() > 1


def test_an_instrument_that_never_varies_within_the_levels_is_refused(fit, in_sites):
    with pytest.raises(ValueError, match="never varies within the levels of 'site'"):
        fit(in_sites.assign(z=in_sites["site"] % 2), covariates=["x"], fixed_effects=["site"])
    crossed = in_sites.assign(week=np.arange(len(in_sites)) % 7)
    crossed = crossed[(crossed["site"] < 50) | (crossed["week"] < 4)]
    crossed["z"] = (crossed["site"] >= 50) | (crossed["week"] >= 4)
    with pytest.raises(ValueError, match="'site' and 'week' together"):
        fit(crossed, covariates=["x"], fixed_effects=["site", "week"])


def test_levels_with_one_arm_are_reported(fit, in_sites):
    data = in_sites.assign(z=in_sites["z"] | (in_sites["site"] == 7))
    expected = {site for site, z in data.groupby("site")["z"] if z.nunique() == 1}
    levels = fit(data, covariates=["x"], fixed_effects=["site"]).uninformative_levels()
    assert set(levels.query("lacks == 'instrument'").loc["site"].index) == expected >= {7}


def test_separate_fits_warn_that_they_shrink_the_levels(fit, in_sites):
    with pytest.warns(UserWarning, match="left to the learners"):
        fit(in_sites, covariates=["x"], fixed_effects=["site"], stabilize=False)


@pytest.mark.parametrize("design", [equal_sites(400, 4), equal_sites(40, 40, cluster="site")], ids=["tiny", "cluster"])
def test_the_errors_are_centred_and_of_the_stated_size(design, monkeypatch):
    monkeypatch.setattr("mqiv._method.draws.MOST_DRAWS", 1)  # for time; further draws only take noise away
    errors = []
    for seed in range(40):
        sample = design(np.random.default_rng(seed))
        table = mqiv.estimate(sample.data, **sample.roles, learners=["mean", "linear"], n_jobs=1).tidy()
        errors.append((table["estimate"] - pd.Series(sample.truth())) / table["std_error"])
    errors = pd.DataFrame(errors)
    assert errors.mean().abs().max() < 0.45 and errors.std().between(0.7, 1.3).all()


def test_folds_are_drawn_again_for_a_thin_arm_but_not_when_supplied(fit):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=3000), rng.random(3000) < 0.5
    a = rng.random(3000) < np.where(z, 0.3, 0.02)
    data = pd.DataFrame({"y": x + a + rng.normal(size=3000), "a": a, "z": z, "x": x})
    results = [fit(data, covariates=["x"], random_state=seed) for seed in range(5)]
    assert results[0].splits[0].adjustments.draws_of_folds == 10
    assert 0 < np.std([each.coef for each in results], ddof=1) < 0.15 * results[0].se
    assert fit(data, covariates=["x"], folds=np.arange(3000) % 3).splits[0].adjustments.draws_of_folds == 1


def test_a_placebo_that_the_levels_or_the_outcome_determine_is_refused(fit, in_sites):
    data = in_sites.assign(baseline=1e6 + np.sin(in_sites["site"]), wage=np.exp(in_sites["y"]))
    with pytest.raises(mqiv.DataError, match="'baseline' never varies within the levels of 'site'"):
        fit(data, covariates=["x"], fixed_effects=["site"], placebos=["baseline"])
    with pytest.raises(mqiv.DataError, match="'wage' is the outcome over again"):
        fit(data, covariates=["x"], placebos=["wage"])
