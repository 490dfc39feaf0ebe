"""The scores against a transcription in the paper's own parameters, which shares no code with them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mqiv.datasets import simulate, true_nuisances

# Nuisances that are wrong on purpose give wild estimates.
pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::mqiv.WeakFirstStageWarning",
    "ignore:Impossible estimate",
    "ignore:One (row|cluster) holds most",
    "ignore:Thin cell",
)
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
NUMBERS = ["estimate", "std_error"]


def transcribed_scores(data, nuisances):
    """For each estimand, its plug-in term and its correction."""
    y, a, z = (data[name].to_numpy(float) for name in "yaz")
    pi, p0, p1, e0, e1, e10, e11 = (nuisances[n].to_numpy() for n in ("pi", "p0", "p1", "e0", "e1", "e10", "e11"))
    rho, phi = p1 * pi + p0 * (1 - pi), e11 - e10
    inverse = (2 * z - 1) / (z * pi + (1 - z) * (1 - pi))
    lever = rho / (p1 - p0) * inverse
    treated = a / (z * p1 + (1 - z) * p0) * (y - z * phi - e10)
    star, delta = (e1 - e0 - phi) / (p1 - p0), (e1 - e0) / (p1 - p0)
    w = e1 * pi + e0 * (1 - pi) - rho * star - pi * phi
    q = ((e1 - p1 * e11) - (e0 - p0 * e10)) / (p1 - p0)
    return {
        "att": (a * star, lever * (y - a * star - z * phi - w - treated)),
        "wald": (a * delta, lever * (y - a * delta - (e0 - p0 * delta))),
        "single_arm": (a * (y + q), lever * (y * (1 - a) - a * q - (e0 - p0 * e10 - p0 * q))),
        "direct_effect": (a * phi, rho * inverse * treated),
    }


def transcribed_table(data, nuisances, weights=None, cluster=None):
    w = np.ones(len(data)) if weights is None else weights
    a, rows = data["a"].to_numpy(), []
    for first, correction in transcribed_scores(data, nuisances).values():
        theta = np.sum(w * (first + correction)) / np.sum(w * a)
        influence = pd.Series(w * (first + correction - a * theta) / np.sum(w * a))
        totals = influence
        if cluster is not None:
            others = [w * (cluster != each) for each in np.unique(cluster[w > 0])]
            without = np.array([np.sum(v * (first + correction)) / np.sum(v * a) for v in others])
            totals = (without - theta) * np.sqrt(1 - 1 / len(others))
        rows.append((theta, np.sqrt(np.sum(totals**2))))
    return np.array(rows)


def arbitrary(seed, n=120):
    """Rows and unrelated nuisances, with first stages of either sign."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"y": rng.normal(1, 2, n), "a": rng.integers(0, 2, n), "z": rng.integers(0, 2, n)})
    p0 = rng.uniform(0.35, 0.65, n)
    nuisances = {"pi": rng.uniform(0.1, 0.9, n), "p0": p0, "p1": p0 + rng.choice([-1, 1], n) * rng.uniform(0.1, 0.3, n)}
    return data, pd.DataFrame(nuisances | {name: rng.normal(size=n) for name in ("e0", "e1", "e10", "e11")}), rng


@quick
@given(seeds, st.booleans(), st.booleans())
def test_estimates_errors_and_plug_ins_match_the_formulas(score, seed, weighted, clustered):
    data, nuisances, rng = arbitrary(seed)
    weights = rng.exponential(size=len(data)) * (rng.random(len(data)) < 0.9) if weighted else None
    cluster = rng.choice(list("abcdefghijklm"), len(data)) if clustered else None
    result = score(data, nuisances, weights=weights, cluster=cluster)
    assert_allclose(result.tidy()[NUMBERS], transcribed_table(data, nuisances, weights, cluster), rtol=1e-9)
    terms = transcribed_scores(data, nuisances)
    assert result.plug_ins == pytest.approx(
        {
            name: np.average(terms[name][0], weights=weights) / np.average(data["a"], weights=weights)
            for name in ("att", "wald", "single_arm")
        }
    )


def test_more_rows_than_one_block(score):
    data, nuisances, _ = arbitrary(0, n=140_001)
    assert_allclose(score(data, nuisances).tidy()[NUMBERS], transcribed_table(data, nuisances), rtol=1e-9)


@pytest.mark.parametrize("n_splits", [3, 4])
def test_repeats_take_the_median_and_add_the_spread(score, n_splits):
    data, _, rng = arbitrary(0)
    cluster = rng.integers(0, 30, len(data))
    splits = [arbitrary(seed)[1] for seed in range(n_splits)]
    theta, se = np.array([transcribed_table(data, each, cluster=cluster) for each in splits]).transpose(2, 0, 1)
    median = np.median(theta, axis=0)
    table = score(data, splits, cluster=cluster).tidy()
    assert_allclose(table["estimate"], median)
    assert_allclose(table["std_error"] ** 2, np.median(se**2 + (theta - median) ** 2, axis=0))


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_and_p_values_are_normal(score, level):
    result = score(*arbitrary(1)[:2])
    table = result.tidy(level)
    estimate, se = table["estimate"], table["std_error"]
    assert_allclose(table[["ci_lower", "ci_upper"]].T, stats.norm.interval(level, estimate, se))
    assert_allclose(table["p_value"], 2 * stats.norm.sf(np.abs(estimate / se)))
    assert [result.coef, result.se, *result.confint(level), result.pvalue] == table.loc["att"].tolist()


@quick
@given(seeds, st.sampled_from([1e-200, 0.3, 7, 1e200]))
def test_weights_are_scale_free_and_act_as_repeated_rows(score, seed, scale):
    data, nuisances, rng = arbitrary(seed)
    counts = rng.integers(0, 4, len(data))
    weighted = score(data, nuisances, weights=counts).tidy()
    assert_allclose(score(data, nuisances, weights=counts * scale).tidy(), weighted, rtol=1e-9)
    rows = np.repeat(np.arange(len(data)), counts)
    # The copies of a row are one observation, so as a cluster they give the same error too.
    clustered = score(data, nuisances, weights=counts, cluster=np.arange(len(data))).tidy()
    assert_allclose(clustered["estimate"], weighted["estimate"], rtol=1e-9)
    assert_allclose(
        score(data.iloc[rows], nuisances.iloc[rows], cluster=rows).tidy()[NUMBERS], clustered[NUMBERS], rtol=1e-9
    )


@quick
@given(seeds)
def test_swapping_the_instrument_flips_only_the_direct_effect(score, seed):
    data, nuisances, _ = arbitrary(seed)
    swapped = nuisances.rename(columns={"p0": "p1", "p1": "p0", "e0": "e1", "e1": "e0", "e10": "e11", "e11": "e10"})
    after = score(data.assign(z=1 - data["z"]), swapped.assign(pi=1 - nuisances["pi"])).tidy()
    before = score(data, nuisances).tidy()
    assert_allclose(after["estimate"], before["estimate"] * [1, 1, 1, -1], rtol=1e-9)
    assert_allclose(after["std_error"], before["std_error"], rtol=1e-9)


@quick
@given(seeds, st.floats(-1e4, 1e4), st.sampled_from([-3, 0.01, 1, 1e6]))
def test_a_shift_of_the_outcome_cancels_and_a_scale_carries_through(score, seed, shift, scale):
    data, nuisances, _ = arbitrary(seed)
    moved = nuisances.assign(**{name: shift + scale * nuisances[name] for name in ("e0", "e1", "e10", "e11")})
    after = score(data.assign(y=shift + scale * data["y"]), moved).tidy()
    assert_allclose(after[NUMBERS] / [scale, abs(scale)], score(data, nuisances).tidy()[NUMBERS], atol=1e-7)


def population():
    """Every (X, U, Z, A) of a small model with its probability, so that a weighted estimate is an expectation."""
    rows = []
    for x, u, z, a in itertools.product(range(3), range(2), range(2), range(2)):
        pi = (0.3, 0.5, 0.75)[x]
        uptake = ((0.3, 0.9), (0.5, 0.8), (0.7, 0.4))[x][z] * (0.4, 1.0)[u]
        mass = (0.2, 0.5, 0.3)[x] * (0.4, 0.6)[u] * (pi if z else 1 - pi) * (uptake if a else 1 - uptake)
        effect = 1 + x + 2 * u
        rows.append((x, z, a, a * effect + x**2 + 3 * u + z * (1 + x), effect, mass))
    table = pd.DataFrame(rows, columns=["x", "z", "a", "y", "effect", "mass"])

    def given_x(column, where):
        part = table.query(where)
        return table["x"].map((part[column] * part["mass"]).groupby(part["x"]).sum() / part.groupby("x")["mass"].sum())

    p0, p1, e0, e1 = (given_x(column, f"z == {z}") for column in "ay" for z in (0, 1))
    e10, e11 = (given_x("y", f"a == 1 and z == {z}") for z in (0, 1))
    star = (e1 - e0 - e11 + e10) / (p1 - p0)
    true = {"pi": given_x("z", "x >= 0"), "p0": p0, "p1": p1, "e10": e10, "e11": e11, "star": star, "w": e0 - p0 * star}
    return table, true, np.average(table["effect"], weights=table["mass"] * table["a"])


def bias_when_right(score, right, seed):
    table, true, att = population()
    rng = np.random.default_rng(seed)
    ranges = {"pi": (0.1, 0.9), "p0": (0.1, 0.4), "p1": (0.5, 0.9)}
    v = {name: true[name] if name in right else rng.uniform(*ranges.get(name, (-5, 5)), 3)[table["x"]] for name in true}
    e0, e1 = v["w"] + v["p0"] * v["star"], v["w"] + v["p1"] * v["star"] + v["e11"] - v["e10"]
    return score(table, v | {"e0": e0, "e1": e1}, weights="mass").coef - att


MODELS = [("p0", "p1", "pi"), ("star", "e10", "e11", "w"), ("star", "e10", "e11", "pi")]


@pytest.mark.parametrize("right", MODELS, ids=["M1", "M2", "M3"])
@pytest.mark.parametrize("seed", range(3))
def test_the_att_is_unbiased_under_each_of_the_three_models(score, right, seed):
    assert bias_when_right(score, right, seed) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("right", [(), *(set(model) - {name} for model in MODELS for name in model)])
def test_the_att_is_biased_when_no_model_holds(score, right):
    assert abs(bias_when_right(score, right, 0)) > 0.01


def test_true_nuisances_give_the_known_values_and_the_efficiency_bound(score):
    data = simulate(180_000, random_state=1)
    table = score(data, true_nuisances(data)).tidy()
    assert (np.abs(table["estimate"] - [0.67761, 3.73853, 2.78953, 1.27116]) < 3 * table["std_error"]).all()
    assert table.loc["att", "std_error"] * np.sqrt(180_000 / 7_200) == pytest.approx(0.079, abs=0.002)
