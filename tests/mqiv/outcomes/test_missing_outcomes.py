"""An outcome that is missing in some rows."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import mqiv
from benchmarks.studies.outcomes import designs

WEIGHT = {"outcome": "y", "missing_outcome": "weight"}


def errors_of_cell_means(result, data):
    """In each cell, how many standard errors the mean of Y* lies from that of the whole outcome."""
    errors = (result.data.y - data["whole"]).groupby([data["a"], data["z"]])
    return (errors.mean() / errors.sem()).abs()


def test_with_nothing_missing_the_numbers_are_the_ordinary_ones(estimate, gappy):
    weighted = estimate(gappy, outcome="whole", missing_outcome="weight")
    assert weighted.tidy().equals(estimate(gappy, outcome="whole").tidy())
    with pytest.raises(ValueError, match="no rows that lack the outcome"):
        weighted.attrition()


def test_the_stand_in_equals_a_transcription(estimate, gappy):
    data = gappy.assign(fold=np.arange(1500) % 3, w=np.random.default_rng(0).uniform(0.5, 2, 1500))
    result = estimate(data, **WEIGHT, folds="fold", weights="w", learners="mean")
    right = np.empty(1500)
    for (fold, a, z), rows in data.groupby(["fold", "a", "z"]):
        others = data.query(f"fold != {fold} and a == {a} and z == {z}")
        seen = others.dropna()
        mean, chance = np.average(seen["y"], weights=seen["w"]), seen["w"].sum() / others["w"].sum()
        right[rows.index] = mean + (rows["y"] - mean).fillna(0) / chance
    assert result.data.y == pytest.approx(right)
    plain = estimate(data.assign(y=right), outcome="y", folds="fold", weights="w", learners="mean")
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())


def test_it_is_right_if_either_model_is_and_wrong_if_neither(estimate):
    data = designs.missing(12_000, 1)

    def worst(**wrong):
        result = estimate(data, **WEIGHT, learners={"default": "linear", **wrong}, stabilize=False, estimands="wald")
        return errors_of_cell_means(result, data).max()

    assert max(worst(seen="mean"), worst(imputation="mean")) < 3
    assert worst(seen="mean", imputation="mean") > 10


def test_small_sites_that_differ_in_outcome_and_attrition_leave_no_bias(estimate):
    data, rng = designs.missing(8000, 2), np.random.default_rng(2)
    site = np.arange(8000) // 10
    level = rng.normal(size=800)[site]
    seen = rng.random(8000) < expit(1.2 + level * (0.2 + 0.6 * data["a"] * data["z"]))
    data = data.assign(site=site, whole=data["whole"] + 3 * level)
    result = estimate(data.assign(y=data["whole"].where(seen)), **WEIGHT, fixed_effects="site")
    assert errors_of_cell_means(result, data).max() < 3


def test_a_classifier_serves_a_binary_outcome_whose_range_is_still_told(estimate, gappy):
    data = gappy.assign(y=(gappy["y"] > 1).where(gappy["y"].notna()))
    result = estimate(data, **WEIGHT, learners={"default": "linear", "imputation": [LogisticRegression()]})
    assert result.data.y.min() < 0 < result.effect_ratio().tidy()["estimate"].item()
    assert result.facts.outcome.is_binary


def test_attrition_counts_each_cell(estimate, gappy):
    result = estimate(gappy, **WEIGHT)
    table, by_cell = result.attrition().tidy(), gappy.groupby(["a", "z"])["y"]
    assert list(table.index) == ["a=0, z=0", "a=0, z=1", "a=1, z=0", "a=1, z=1"]
    assert table["n_rows"].tolist() == by_cell.size().tolist()
    assert table["n_seen"].tolist() == by_cell.count().tolist()
    assert table["mean_seen"].tolist() == pytest.approx(by_cell.mean().tolist())
    assert result.attrition().summary() in result.summary()
    assert (result.data.placebos, result.splits[0].placebos) == (None, None)


def test_a_shift_of_the_unseen_moves_the_estimate_as_it_would_the_whole_data(estimate):
    data = designs.missing(6000, 3)
    attrition = estimate(data, **WEIGHT).attrition()
    shifted = data["whole"] + 2 * (data["y"].isna() & (data["a"] == 1))
    whole = estimate(data.assign(shifted=shifted), outcome=["whole", "shifted"]).tidy()["estimate"]
    moved = attrition.at(2, "a=1").estimate - attrition.at(0).estimate
    assert moved == pytest.approx(whole["shifted"] - whole["whole"], abs=0.05)
    for among, row in attrition.tipping().iterrows():
        assert attrition.at(row["tipping_estimate"], among).estimate == pytest.approx(0, abs=1e-9)
        assert attrition.at(row["tipping_interval"], among).p_value == pytest.approx(0.05)


def test_a_kind_that_was_hardly_seen_is_named(estimate, gappy):
    towns = gappy.assign(town=np.where(np.arange(1500) < 40, "Bath", "York"), y=gappy["y"].mask(np.arange(1500) < 39))
    with pytest.warns(mqiv.OverlapWarning, match="of the 40 rows with town=Bath"):
        estimate(towns, **WEIGHT, covariates=["x1", "town"])
    seen = np.random.default_rng(0).random(1500) < expit(3 - 4 * gappy["x1"])
    with pytest.warns(mqiv.OverlapWarning, match=r"below 0.05 .*their median x1 is 1\.\d"):
        result = estimate(gappy.assign(y=gappy["whole"].where(seen)), **WEIGHT)
    assert "Outcome rarely seen" in [each.topic for each in result.warnings]


@pytest.mark.parametrize("partitions", [None, 3])
def test_dropping_warns_only_of_a_loss_that_differs(estimate, gappy, partitions):
    def table(data):
        return dd.from_pandas(data, partitions) if partitions else data

    with pytest.warns(UserWarning, match=r"loss differs .* where a=0, z=1 to .* where a=1, z=\d.*missing_outcome"):
        result = estimate(table(gappy), outcome="y", missing="drop")
    assert "loss differs" in result.summary()
    even = gappy.assign(y=gappy["whole"].where(np.arange(1500) % 3 > 0))
    assert not estimate(table(even), outcome="y", missing="drop").warnings


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"outcome": "y"}, 'missing_outcome="weight"'),
        (lambda d: d, {"outcome": "y", "missing_outcome": "drop"}, 'use missing="drop"'),
        (lambda d: d.assign(y=d["y"].mask((d["a"] == 1) & (d["z"] == 0))), WEIGHT, "seen in 0 of .* a=1, z=0"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 7, np.inf)), WEIGHT, "first in row 7"),
        (lambda d: d.assign(x1=d["x1"].mask(d.index == 9)), WEIGHT, "^1 of 1,500 rows"),
        (lambda d: d, {"outcome": "whole", "learners": {"seen": "mean"}}, "'seen', which is not a nuisance"),
    ],
)
def test_refusals(estimate, gappy, change, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(change(gappy), **options)


def test_one_missing_value_barely_moves_the_estimate(estimate, gappy):
    result = estimate(gappy.assign(y=gappy["whole"].mask(gappy.index == 3)), **WEIGHT)
    assert result.coef == pytest.approx(estimate(gappy, outcome="whole").coef, abs=0.1 * result.se)


def test_partitions_agree_with_memory_and_are_saved(estimate, tmp_path):
    rng = np.random.default_rng(4)
    data = designs.missing(6000, 4).assign(site=rng.integers(0, 12, 6000), firm=rng.integers(0, 300, 6000))
    data = data.assign(w=rng.uniform(0.5, 2, 6000), y=data["y"] + data["site"], before=rng.normal(size=6000))
    options = WEIGHT | {"weights": "w", "cluster": "firm", "fixed_effects": "site", "placebos": "before"}
    memory, parts = estimate(data, **options), estimate(dd.from_pandas(data, 3), **options, sample_rows=4000)
    assert parts.coef == pytest.approx(memory.coef, abs=0.5 * memory.se)
    assert parts.se == pytest.approx(memory.se, rel=0.1)
    counted = ["n_rows", "n_seen", "share_seen", "mean_seen"]
    pd.testing.assert_frame_equal(parts.attrition().tidy()[counted], memory.attrition().tidy()[counted])
    assert parts.to_dict()["roles"]["placebos"] == ["before"]
    assert parts.balance().tidy().index.equals(memory.balance().tidy().index)
    for result in (memory, parts):
        result.save(tmp_path / "result.mqiv")
        loaded = mqiv.load(tmp_path / "result.mqiv")
        assert loaded.summary() == result.summary()
        assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
