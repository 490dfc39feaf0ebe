from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mqiv

UPTAKE = {"p0": 0.3, "p1": 0.6, "e0": 0.0, "e1": 0.0}


def draw(seed, n=2000):
    """Rows whose instrument depends on x, and its true probability."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    pi = 0.2 + 0.6 / (1 + np.exp(-2 * x))
    z = rng.random(n) < pi
    columns = {"x": x, "noise": rng.normal(size=n), "town": rng.choice(list("abc"), n), "w": rng.uniform(0.2, 3, n)}
    return pd.DataFrame({"y": rng.normal(size=n), "a": rng.random(n) < 0.3 + 0.3 * z, "z": z, **columns}), pi


def estimate(frame, pi, covariates=("x", "noise", "town"), **options):
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": list(covariates)}
    return mqiv.estimate_from_predictions(frame, {"pi": pi, **UPTAKE}, **roles, estimands="wald", **options)


def by_hand(values, z, pi, w):
    seen = values.notna()
    arms = [seen & ~z, seen & z]
    means = [np.average(values[arm], weights=w[arm]) for arm in arms]
    variances = [np.cov(values[arm], aweights=w[arm], ddof=0) for arm in arms]
    adjusted = [np.average(values[arm], weights=(w / p)[arm]) for arm, p in zip(arms, (1 - pi, pi), strict=True)]
    spread = np.sqrt(sum(variances) / 2)
    return [*means, (means[1] - means[0]) / spread, (adjusted[1] - adjusted[0]) / spread]


@pytest.mark.filterwarnings("ignore::mqiv.WeakFirstStageWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_table_matches_the_textbook_formula(seed):
    frame, pi = draw(seed, 500)
    frame.loc[::7, "noise"], frame.loc[::11, "w"] = np.nan, 0
    table = estimate(frame, pi, weights="w", missing="keep").balance().tidy()
    terms = {"x": frame.x, "noise": frame.noise, "noise (missing)": frame.noise.isna() * 1.0}
    terms |= {f"town={level}": (frame.town == level) * 1.0 for level in "abc"}
    assert list(table.index) == list(terms)
    for term, values in terms.items():
        assert table.loc[term].tolist() == pytest.approx(by_hand(values, frame.z, pi, frame.w))


def test_the_true_probability_balances_and_a_wrong_one_is_caught():
    frame, pi = draw(0, 8000)
    right, wrong = estimate(frame, pi).balance(), estimate(frame, 0.5).balance()
    assert right.table.before["x"] > 0.5 > 0.06 > abs(right.table.after["x"])
    assert (right.imbalanced, wrong.imbalanced) == ((), ("x",))


def test_chance_in_a_small_sample_is_seldom_called_imbalance():
    with pytest.warns(mqiv.WeakFirstStageWarning):
        found = [estimate(*draw(seed, 150)).balance() for seed in range(100)]
    assert np.mean([each.table.after.abs().max() > 0.1 for each in found]) > 0.8
    assert 1 <= sum(bool(each.imbalanced) for each in found) <= 14


def test_with_fixed_effects_rows_are_compared_within_levels():
    frame, _ = draw(1, 4000)
    rng, site = np.random.default_rng(0), np.arange(4000) // 10
    size = rng.uniform(0.1, 0.9, 400)[site]
    z = rng.random(4000) < size
    frame = frame.assign(site=site, size=size, z=z, a=rng.random(4000) < 0.3 + 0.3 * z, shifted=frame.noise + 0.5 * z)
    result = estimate(frame, 0.5, ["size", "shifted", "site"])
    table = replace(result, data=replace(result.data, fixed_effects=("site",))).balance().tidy()
    assert list(table.index) == ["size", "shifted"]
    assert table.before["size"] > 0.8 and table.after["size"] == pytest.approx(0, abs=1e-9)
    assert table.after["shifted"] == pytest.approx(0.5, abs=0.1)


def test_constants_many_levels_and_units_leave_no_gap_in_the_table(tmp_path):
    frame, pi = draw(2)
    frame = frame.assign(same=0.1, far=1e9 + 1e3 * frame.x, code=pd.Categorical(np.arange(2000) % 80))
    result = estimate(frame, pi, ["x", "same", "far", "code"])
    table = result.balance().tidy()
    assert table.notna().all(axis=None) and len(table) == 3 + 50 + 1
    assert table.loc["same"].tolist() == [0.1, 0.1, 0, 0]
    assert table.after["far"] == pytest.approx(table.after["x"])
    assert table.mean_z1.iloc[3:].sum() == pytest.approx(1)
    result.save(tmp_path / "saved.mqiv")
    assert mqiv.load(tmp_path / "saved.mqiv").balance().to_dict() == result.balance().to_dict()
    assert estimate(frame, pi, []).balance().tidy().empty
