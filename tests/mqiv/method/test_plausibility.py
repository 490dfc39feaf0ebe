"""Warnings of impossible and fragile results, and the possible part of an interval."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from mqiv._method import blocks

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}
NUISANCES = {"pi": 0.5, "p0": 0.2, "p1": 0.6, "e0": 0.0, "e1": 0.0, "e10": 0.0, "e11": 0.0}
pytestmark = pytest.mark.filterwarnings("ignore")


def draw(seed, n=600):
    rng = np.random.default_rng(seed)
    z = rng.random(n) < 0.5
    columns = {"y": rng.normal(size=n), "a": rng.random(n) < 0.2 + 0.4 * z, "z": z, "x": rng.random(n)}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n), "town": np.arange(n) % 12})


def supplied(rows, **options):
    return mqiv.estimate_from_predictions(rows, NUISANCES, **ROLES | options)


def warning(result, topic):
    return next((each for each in result.warnings if topic in each.topic), None)


@pytest.mark.parametrize(
    ("options", "unit"), [({}, "row"), ({"weights": "w"}, "row"), ({"cluster": "town"}, "cluster")]
)
def test_an_outlier_is_warned_of_in_every_output(options, unit, tmp_path):
    rows = draw(0)
    rows.loc[rows.a.idxmin(), "y"] = 400
    with warnings.catch_warnings(record=True, action="always") as raised:
        result = supplied(rows, **options)
    text = warning(result, f"One {unit} sways")
    assert f"{result.diagnostics().measures['largest_variance_share']:.0%}"[0] == text.split(": ")[1][0] == "9"
    assert "direct_effect" not in text and str(text) in [str(each.message) for each in raised]
    result.save(tmp_path / "saved.mqiv")
    assert text in result.summary() and text in mqiv.load(tmp_path / "saved.mqiv").warnings


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 599), st.sampled_from([1, 50, 1e4]), st.sampled_from([0, 5, 300]), st.sampled_from([0, 100]))
def test_the_largest_row_is_found_whatever_the_blocks(row, weight, outcome, drift):
    rows = draw(1).assign(y=lambda each: each.y + drift * each.a * each.index / 600)
    rows.loc[row, ["w", "y"]] *= weight, 1 + outcome
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_ROWS", 90)
        result = supplied(rows, weights="w", estimands="wald")
    squares = result.influence().wald ** 2
    share, text = squares.max() / squares.sum(), warning(result, "One row")
    assert (text is not None) == (share > 0.5)
    if text:
        assert float(text.split(": ")[1].partition("%")[0]) == pytest.approx(100 * share, abs=0.5)


def test_ordinary_samples_with_few_clusters_draw_no_warning():
    results = [supplied(draw(seed, 240), cluster="town", estimands="wald") for seed in range(100)]
    squares = [result.influence().wald.groupby(result.data.clusters).sum() ** 2 for result in results]
    assert 1 <= sum(each.max() > each.sum() / 2 for each in squares) <= 15, "chance alone does that"
    assert sum(bool(warning(result, "One cluster")) for result in results) <= 1


def binary(rows, effect):
    """With an outcome of 1 in a share of arm 1 that makes the Wald estimand about `effect`."""
    return rows.assign(y=1.0 * (rows.z & (rows.x < 0.4 * effect)))


def test_an_effect_above_the_mean_of_the_treated_is_impossible():
    rows = binary(draw(2, 4000), 1)
    result = supplied(rows, estimands="wald")
    untreated = rows.y[rows.a].mean() - result.estimates["wald"].estimate
    text = warning(result, "Impossible")
    assert f"mean 'y' of {untreated:.3f} without treatment" in text and "from 0 to 1. That is beyond chance" in text
    assert result.to_dict()["possible_intervals"] == {"wald": None} and "interval: Wald none." in result.summary()


def test_the_possible_part_of_an_interval_and_the_events_are_shown(tmp_path):
    rows = draw(3).assign(y=lambda each: 1.0 * (each.index % 10 < 1 + each.a))
    result = supplied(rows)
    mean, (low, high) = rows.y[rows.a].mean(), result.confint()
    assert low < result.coef < mean < high and not warning(result, "Impossible")
    stored = result.to_dict()
    assert stored["possible_intervals"]["att"] == pytest.approx([low, mean])
    assert "direct_effect" not in stored["possible_intervals"]
    assert f"ATT {low:.4f} to {mean:.4f}" in result.summary()
    assert stored["sample"]["events"] == pd.crosstab(rows.a, rows.z, rows.y, aggfunc="sum").to_numpy().tolist()
    arm = rows[rows.z]
    line = next(line for line in result.summary().splitlines() if line.startswith("z is") and "1" in line[:7])
    assert list(map(int, line.split()[3:])) == [(~arm.a).sum(), arm.a.sum(), arm.y[~arm.a].sum(), arm.y[arm.a].sum()]
    mqiv.write_report(result, tmp_path / "report.html")
    assert f"to {100 * mean:.0f} percentage points. The share" in (tmp_path / "report.html").read_text("utf-8")
    assert supplied(draw(3)).to_dict()["possible_intervals"] is None


def test_an_outcome_that_is_constant_where_it_counts_is_warned_of_once():
    rows = draw(4).assign(y=lambda each: 1.0 * (each.index == 0), w=lambda each: 1.0 * (each.index > 0))
    assert [each.topic for each in supplied(rows, weights="w").warnings] == ["Constant outcome"]


def test_partitions_give_the_same_warnings():
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    rows = draw(5, 2000)
    outlying = rows.assign(y=rows.y.mask(rows.index == rows.a.idxmin(), 900))
    cases = {
        "One row": (outlying, {}),
        "One cluster": (outlying, {"cluster": "town"}),
        "Constant": (rows.assign(y=2), {}),
    }
    cases["Impossible"] = (binary(rows, 1), {"estimands": "wald"})
    with dask.config.set(scheduler="synchronous"):
        for topic, (frame, options) in cases.items():
            quick = {"covariates": ["x"], "learners": ["mean"], "n_folds": 2, "n_jobs": 1}
            assert warning(mqiv.estimate(dd.from_pandas(frame, npartitions=3), **ROLES, **quick, **options), topic)
