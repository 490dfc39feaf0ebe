import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from mqiv.datasets import DESIGNS, simulate, true_nuisances, true_values
from mqiv.datasets._simulate import find_design

HARDER = [name for name in DESIGNS if name != "paper"]


def z_score(values, weights, clusters):
    """How many standard errors the weighted mean of `values` lies from 0."""
    totals = np.bincount(clusters, values * weights)
    return totals.sum() / np.sqrt(np.square(totals).sum())


def sampling(columns, n):
    return np.asarray(columns.get("weights", np.ones(n))), np.asarray(columns.get("cluster", np.arange(n)))


def oracle(data, design, exclusion=False, **roles):
    nuisances = true_nuisances(data, exclusion, design=design)
    return mqiv.estimate_from_predictions(data, nuisances, **data.attrs["roles"] | roles)


def test_the_paper_design_follows_the_printed_equations():
    n, rng = 1000, np.random.default_rng(3)
    x1, x2, u = rng.random((3, n))
    z = rng.random(n) < np.exp(-1 + x1 + x2) / (1 + np.exp(-1 + x1 + x2))
    a = rng.random(n) < np.exp(z * (x1 / 2 + x2 / 2 + 0.5) - x1 / 2 - x2 / 2 - u - 0.5)
    y = (u * x1 + u * x2 + u**2) * a + (x1 + x2**2 + u) + x1 + rng.normal(0, 0.5, n)
    np.testing.assert_allclose(simulate(n, True, 3), np.column_stack([y, a, z, x1, x2]))
    np.testing.assert_allclose(simulate(n, False, 3)["y"], y + (x1 + x2 + x1 * x2) * z)


def test_the_paper_design_has_the_att_of_its_structural_equations():
    x1, x2, u = np.meshgrid(*[(np.arange(100) + 0.5) / 100] * 3)
    pi = 1 / (1 + np.exp(1 - x1 - x2))
    treated = np.exp(-u) * (pi + (1 - pi) * np.exp(-x1 / 2 - x2 / 2 - 0.5))
    assert true_values()["att"] == pytest.approx(np.average(u * (x1 + x2 + u), weights=treated), abs=5e-5)


@pytest.mark.parametrize("design", HARDER)
def test_true_values_are_those_of_the_potential_outcomes(design):
    n = 600_000
    units = find_design(design).units(n, np.random.default_rng(0))
    z, truth = units.z, true_values(design=design)
    a = units.treatment(z)
    effect = units.outcome(1, z, False) - units.outcome(0, z, False)
    direct = units.outcome(a, 1, False) - units.outcome(a, 0, False)
    moved = units.treatment(1).astype(int) - units.treatment(0)
    for deviation in (
        a * (effect - truth["att"]),
        a * (direct - truth["direct_effect"]),
        moved * (effect - truth["compliance_weighted"]),
    ):
        assert abs(z_score(deviation, *sampling(units.sampling, n))) < 3.5
    # The confounder matters: at equal X, the treated would have fared differently without treatment too.
    assert abs(z_score(a * (units.untreated - units.law.baseline), *sampling(units.sampling, n))) > 6


@pytest.mark.parametrize("design", HARDER)
def test_selection_is_multiplicative_and_the_instrument_ignores_the_confounder(design):
    n = 400_000
    units = find_design(design).units(n, np.random.default_rng(1))
    law, how = units.law, sampling(units.sampling, n)
    assert 0 < np.minimum(law.p0, law.p1).min() < np.maximum(law.p0, law.p1).max() < 2 / 3
    for part in (units.u < 0.25, units.u > 0.75):
        assert abs(z_score(part * (units.treatment(1) / law.p1 - units.treatment(0) / law.p0), *how)) < 3.5
        assert abs(z_score(part * (units.z - law.pi), *how)) < 3.5


@pytest.mark.parametrize("exclusion", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_true_nuisances_are_the_conditional_means_of_a_large_draw(design, exclusion):
    data = simulate(300_000, exclusion, 2, design=design)
    truth, how = true_nuisances(data, exclusion, design=design), sampling(data, len(data))
    y, a, z = (data[name].to_numpy(float) for name in "yaz")
    targets = {"pi": (z, 1), "p0": (a, 1 - z), "p1": (a, z), "e0": (y, 1 - z), "e1": (y, z)}
    targets |= {"e10": (y, a * (1 - z)), "e11": (y, a * z)}
    probes = [1, *(data[name].to_numpy() > data[name].mean() for name in data.attrs["roles"]["covariates"])]
    for name, (target, rows) in targets.items():
        residual = rows * (target - truth[name].to_numpy())
        assert max(abs(z_score(residual * probe, *how)) for probe in probes) < 4, name
    for name, row in oracle(data, design, exclusion).tidy().iterrows():
        assert abs(row.estimate - data.attrs["true_values"][name]) < 3.5 * row.std_error, name


@pytest.mark.parametrize("design", DESIGNS)
def test_with_exclusion_all_three_ratios_are_the_att(design):
    att, held = true_values(design=design)["att"], true_values(True, design=design)
    assert [held[name] for name in ("att", "wald", "single_arm", "direct_effect")] == pytest.approx([att, att, att, 0])
    assert abs(true_values(design=design)["wald"] - att) > 0.1


def test_fertility_like_has_rare_cells_a_small_first_stage_and_small_columns():
    data = simulate(200_000, design="fertility_like")
    counts = data.value_counts(data.attrs["roles"]["covariates"])
    assert 55 <= len(counts) <= 60 and counts.min() <= 3
    assert data.groupby("z")["a"].mean().diff().iloc[1] == pytest.approx(0.06, abs=0.006)
    assert data["y"].std() == pytest.approx(18.4, abs=0.3)
    assert data.memory_usage(index=False).sum() == 14 * len(data)


@pytest.mark.parametrize(("design", "expected"), [("opposite_signs", [0.3, -0.3]), ("small_first_stage", [0.4, 0.04])])
def test_first_stage_by_group(design, expected):
    uptake = simulate(200_000, design=design).pivot_table("a", "group", "z")
    assert list(uptake[1] - uptake[0]) == pytest.approx(expected, abs=0.015)


def test_ignoring_the_clusters_or_the_weights_gives_wrong_answers():
    data = simulate(300_000, design="clustered")
    right, unweighted = oracle(data, "clustered"), oracle(data, "clustered", weights=None)
    assert 1.4 < right.se / oracle(data, "clustered", cluster=None).se < 3
    assert unweighted.coef - data.attrs["true_values"]["att"] == pytest.approx(0.6, abs=3 * unweighted.se)
    clusters = data.groupby("cluster")["z"]
    assert clusters.size().max() == 20 and clusters.nunique().max() == 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.sampled_from(DESIGNS), st.integers(1, 50), st.integers(0, 2**32), st.integers(0, 3))
def test_regime_and_noise_covariates_change_nothing_else(design, n, seed, n_noise):
    plain = simulate(n, False, seed, design=design)
    other = simulate(n, True, seed, design=design, noise_covariates=n_noise)
    pd.testing.assert_frame_equal(plain.drop(columns="y"), other[plain.columns[1:]])
    np.testing.assert_array_equal(plain["y"][plain["z"] == 0], other["y"][plain["z"] == 0])
    assert len(other) == n and other.shape[1] == plain.shape[1] + n_noise
    assert other.attrs["roles"]["covariates"] == [*plain.attrs["roles"]["covariates"], *other.columns[plain.shape[1] :]]


def test_bad_arguments_name_the_cause():
    with pytest.raises(ValueError, match="Did you mean 'clustered'"):
        simulate(10, design="clusters")
    with pytest.raises(ValueError, match="n must be a whole number"):
        simulate(10.5)
    with pytest.raises(ValueError, match="noise_covariates must be"):
        simulate(10, noise_covariates=-1)
    with pytest.raises(ValueError, match="covariate 'yob'"):
        true_nuisances(simulate(10), design="fertility_like")
