"""Outcomes that are seen in part, with an instrument that is not binary."""

import dask.dataframe as dd
import numpy as np
import pytest

import mqiv
from benchmarks.studies.outcomes import designs


@pytest.mark.parametrize(("n_arms", "kind"), [(3, "arms"), (30, "continuous")])
def test_the_stand_in_has_the_outcomes_mean_at_each_exact_value(estimate, n_arms, kind):
    data, rng = designs.missing(4000, 0, n_arms), np.random.default_rng(0)
    z = (data["z"] - data["z"].mean()) / data["z"].std()
    data = data.assign(whole=data["whole"] + 2 * z)
    data = data.assign(y=data["whole"].where(rng.random(4000) < 0.6 + 0.25 * np.tanh(z)))
    result = estimate(data, outcome="y", missing_outcome="weight", instrument_kind=kind)
    errors = (result.data.y - data["whole"]).groupby(np.sign(z.round()))
    assert (errors.mean() / errors.sem()).abs().max() < 3
    assert list(result.attrition().tipping().index) == ["all", "a=0", "a=1"]
    assert result.attrition().tidy()["n_seen"].sum() == data["y"].count()


def test_an_arm_whose_treated_are_never_seen_is_named_on_partitions(estimate):
    data = designs.missing(1500, 1, 3)
    data = data.assign(y=data["y"].mask((data["a"] == 1) & (data["z"] == 1)))
    with pytest.warns(mqiv.OverlapWarning) as caught:
        results = estimate(dd.from_pandas(data, 2), outcome=["y", "whole"], missing_outcome="weight")
    assert any("rows with (a=1, z=1)" in str(each.message) for each in caught)
    assert results["y"].attrition().tidy().loc["a=1, z=1", "n_seen"] == 0
    assert results.joint_test().df == 2


def test_a_curve_with_three_arms_holds_the_truth(estimate):
    curve = estimate(designs.censored(2500, 0, 3), outcome="time", event="event", horizon=[2, 4])
    for horizon, row in curve.tidy().iterrows():
        assert row["joint_lower"] < designs.censored_att(horizon, "risk") < row["joint_upper"] < 0.6
    assert "ATT" in curve.to_latex()
