"""Stabilising must not bias the estimate where the first stage is small, absent or measured on a sample."""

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


def test_the_floor_does_not_pass_for_a_direct_effect():
    errors = []
    for seed in range(12):
        data = draw(10_000, seed, lambda x: 0.4 * (x > 0.5), lambda x: 0.3 * (x > 0.5))
        with pytest.warns((mqiv.WeakFirstStageWarning, mqiv.OverlapWarning)) as caught:
            errors.append(fit(data, ["group", "v"]).coef - EFFECT)
        assert any("part of the sample" in str(each.message) for each in caught)
    assert abs(np.mean(errors)) < 0.2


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
