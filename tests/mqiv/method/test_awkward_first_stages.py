"""Stabilising must not bias the estimate where the first stage is small, absent or measured on a sample."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mqiv
from superlearner._stacking import cells

EFFECT = 10.0


def draw(n, seed, uptake, first_stage):
    rng = np.random.default_rng(seed)
    x, v, z = rng.random(n), rng.random(n), rng.random(n) < 0.5
    a = rng.random(n) < uptake(x) + (z - 0.5) * first_stage(x)
    y = EFFECT * a + z + 3 * v + rng.normal(size=n)
    return pd.DataFrame({"x": x, "group": x > 0.5, "v": v, "z": z, "a": a, "y": y})


def fit(data, covariates):
    roles = {"outcome": "y", "treatment": "a", "instrument": "z"}
    return mqiv.estimate(data, **roles, covariates=covariates, learners=["mean", "linear"], n_jobs=1)


@pytest.mark.parametrize(
    ("uptake", "category", "words"),
    [(0.0, mqiv.OverlapWarning, "p0, .*clipped"), (0.4, mqiv.WeakFirstStageWarning, "part of the sample")],
)
def test_a_bound_or_floor_does_not_pass_for_a_direct_effect(uptake, category, words):
    errors = []
    for seed in range(12):
        data = draw(10_000, seed, lambda x: np.where(x > 0.5, 0.4, uptake), lambda x: 0.3 * (x > 0.5))
        with pytest.warns(category, match=words):
            errors.append(fit(data, ["group", "v"]).coef - EFFECT)
    assert abs(np.mean(errors)) < 0.2


def test_a_first_stage_that_only_fades_seldom_brings_a_warning(recwarn):
    warnings.simplefilter("always")
    for seed in range(20):
        fit(draw(12_000, seed, lambda x: 0.4, lambda x: 0.3 - 0.25 * x), ["x"])
    assert len(recwarn) <= 2


@pytest.mark.parametrize("is_real", [True, False])
def test_the_treateds_gap_shapes_the_effect_only_if_the_instrument_bears_it_out(is_real):
    rng = np.random.default_rng(0)
    x, u, z = rng.uniform(-1, 1, 20_000), rng.random(20_000) - 0.5, rng.random(20_000) < 0.5
    a = rng.random(20_000) < (0.2 + 0.3 * z) * (1 + 1.8 * u)
    y = (a * x if is_real else 4 * u * x) + rng.normal(size=20_000)  # either way, the gap rises with x
    n = fit(pd.DataFrame({"y": y, "a": a, "z": z, "x": x}), ["x"]).nuisances
    slope = np.polyfit(x, (n["e1"] - n["e0"] - n["e11"] + n["e10"]) / (n["p1"] - n["p0"]), 1)[0]
    assert slope == pytest.approx(float(is_real), abs=0.2)


def test_a_small_but_well_measured_first_stage_is_not_floored():
    data = draw(200_000, 0, lambda x: 0.5, lambda x: np.where(x > 0.5, 0.04, 0.4))
    result = fit(data, ["group"])
    assert result.splits[0].adjustments.floored == 0
    assert abs(result.coef - EFFECT) < 3 * result.se


def test_a_modest_first_stage_is_judged_on_more_rows_than_the_cap(monkeypatch):
    data = draw(60_000, 0, lambda x: 0.5, lambda x: 0.05)
    uncapped = fit(data, ["x", "v"])
    monkeypatch.setattr(cells, "SCORED_CELLS", 1_000)
    capped = fit(data, ["x", "v"])
    assert capped.coef == pytest.approx(uncapped.coef, abs=0.3 * uncapped.se)
    assert capped.se == pytest.approx(uncapped.se, rel=0.1)


def test_one_wild_covariate_value_does_not_carry_the_estimate():
    data = draw(5_000, 0, lambda x: 0.5, lambda x: 0.3)
    clean = fit(data, ["x", "v"])
    data.loc[0, "v"] = 1_000
    spoiled = fit(data, ["x", "v"])
    assert abs(spoiled.coef - clean.coef) < 2 * spoiled.se < 4 * clean.se
