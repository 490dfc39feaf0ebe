"""Levels of a fixed effect with a first stage, an effect or a direct effect of their own."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mqiv
from benchmarks.studies.intervals.designs import Law

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")


def in_sites(size, seed=0, n=5000, **law):
    """Each value of `law` is a pair: for three sites in four, and for the fourth."""
    rng, site = np.random.default_rng(seed), np.arange(n) // size
    law = {name: np.where(site % 4 == 0, fourth, most) for name, (most, fourth) in law.items()}
    x = rng.normal(size=n)
    usual = {"pi": 0.5, "p0": 0.275, "p1": 0.66, "base": x + rng.normal(size=n)[site], "noise": 0.5, "gain": 0}
    return Law(**usual | law).draw(rng, {"site": pd.Categorical(site), "x": x})


@pytest.mark.parametrize(
    ("size", "law"),
    [
        (30, {"p1": (0.66, 0.42), "effect": (1, 4)}),
        (30, {"pi": (0.5, 0.1), "effect": (1, 4)}),
        (40, {"p0": (0.275, 0.11), "p1": (0.66, 0.264), "direct": (0, 2)}),
        (30, {"p1": (0.66, 0.42), "confounding": (1, 8)}),
        (400, {"p0": (0.275, 0.66), "p1": (0.66, 0.275), "effect": (1, 3)}),
    ],
    ids=["first stage and effect", "share encouraged and effect", "direct effect", "only the gap", "sign"],
)
def test_the_att_is_near_that_with_true_nuisances(fit, score, size, law):
    errors = []
    for seed in range(4):
        sample = in_sites(size, seed, **law)
        found = fit(sample.data, covariates=["x", "site"], folds=np.arange(5000) % 4)
        errors.append((found.coef - score(sample.data, sample.nuisances).coef) / found.se)
    assert abs(np.mean(errors)) < 0.75


@pytest.mark.parametrize(
    ("size", "law"),
    [
        (100, {"p0": (0.275, 0.11), "p1": (0.66, 0.264), "direct": (0, 2)}),
        (50, {"p1": (0.66, 0.42), "effect": (1, 4)}),
        (50, {"pi": (0.5, 0.1), "effect": (1, 4)}),
        (50, {"p1": (0.66, 0.42), "confounding": (1, 8)}),
    ],
    ids=["direct effect", "first stage and effect", "share encouraged and effect", "only the gap"],
)
def test_partitioned_data_follow_the_effects_of_levels(fit, score, size, law):
    sample = in_sites(size, n=30_000, **law)
    with dask.config.set(scheduler="synchronous"):
        found = fit(dd.from_pandas(sample.data, npartitions=2), covariates=["x", "site"])
    assert abs(found.coef - score(sample.data, sample.nuisances).coef) < found.se


def test_effects_are_followed_where_confounding_hides_part_of_the_gap(fit):
    data = in_sites(100, n=30_000, effect=(1, 4), confounding=(0, -6)).data
    v, fourth = fit(data, covariates=["x", "site"]).nuisances, data["site"].astype(int) % 4 == 0
    effect = (v["e1"] - v["e0"] - v["e11"] + v["e10"]) / (v["p1"] - v["p0"])
    assert effect[fourth].mean() - effect[~fourth].mean() == pytest.approx(3, abs=0.5)


def test_small_levels_with_opposite_first_stages_are_warned_of_also_after_saving(fit, tmp_path):
    data = in_sites(30, n=6000, p0=(0.275, 0.66), p1=(0.66, 0.275)).data
    with pytest.warns(mqiv.WeakFirstStageWarning, match="differs between the levels of 'site'"):
        result = fit(data, covariates=["x", "site"])
    result.save(tmp_path / "saved.mqiv")
    assert "Weak first stage" in mqiv.compare(mqiv.load(tmp_path / "saved.mqiv"), result).columns["(1)"].doubts
    with warnings.catch_warnings(action="error", category=mqiv.WeakFirstStageWarning):
        fit(in_sites(30, n=6000).data, covariates=["x", "site"])


def test_small_levels_with_opposite_first_stages_are_warned_of_on_partitioned_data(fit):
    def estimate(**law):
        with dask.config.set(scheduler="synchronous"):
            fit(dd.from_pandas(in_sites(40, n=12_000, **law).data, npartitions=2), covariates=["x", "site"])

    with pytest.warns(mqiv.WeakFirstStageWarning, match="differs between the levels of 'site'"):
        estimate(p0=(0.275, 0.66), p1=(0.66, 0.275))
    with warnings.catch_warnings(action="error", category=mqiv.WeakFirstStageWarning):
        estimate(p1=(0.66, 0.42))


def test_effects_that_differ_between_tiny_levels_are_warned_of(fit):
    with pytest.warns(UserWarning, match="effect differs between the levels of 'site'"):
        fit(in_sites(5, effect=(1, 4)).data, covariates=["x", "site"])
    with warnings.catch_warnings(action="error"):
        fit(in_sites(5).data, covariates=["x", "site"])


def test_no_outcome_reaches_its_own_row_through_the_effect_of_its_level(fit):
    data, folds = in_sites(40, n=4000, effect=(1, 4), direct=(0, 2)).data, np.arange(4000) % 3
    changed = data.assign(y=data["y"] + (folds == 0) * (data["site"].astype(int) % 3) * (2 * data["a"] + data["z"]))
    first, second = (fit(each, covariates=["x", "site"], folds=folds).nuisances for each in (data, changed))
    assert_allclose(second[folds == 0], first[folds == 0], atol=1e-8)
    direct = first["e11"] - first["e10"]
    effect, fourth = (
        (first["e1"] - first["e0"] - direct) / (first["p1"] - first["p0"]),
        data["site"].astype(int) % 4 == 0,
    )
    assert effect[fourth].mean() - effect[~fourth].mean() == pytest.approx(3, abs=0.8)
    assert direct[fourth].mean() - direct[~fourth].mean() == pytest.approx(2, abs=0.6)
