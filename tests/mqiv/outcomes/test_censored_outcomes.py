"""A time to an event, from the call to the result."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mqiv
from benchmarks.studies.outcomes import designs

TIMED = {"outcome": "time", "event": "event", "horizon": 4}


@pytest.mark.parametrize(
    ("measure", "outcome"), [("risk", "whole <= 4"), ("restricted_mean", "min(whole, 4)")], ids=["risk", "mean"]
)
def test_with_nobody_censored_before_the_horizon_the_numbers_are_the_ordinary_ones(estimate, cohort, measure, outcome):
    data = cohort.assign(time=cohort["whole"].clip(upper=4), event=cohort["whole"] <= 4)
    assert estimate(data, **TIMED, measure=measure).tidy().equals(estimate(data, outcome=outcome).tidy())


def test_it_is_right_if_either_hazard_is_and_wrong_if_neither(estimate):
    data = designs.censored(16_000, 1)

    def worst(**wrong):
        result = estimate(data, **TIMED, learners={"default": "linear", **wrong}, stabilize=False, estimands="wald")
        errors = (result.data.y - (data["whole"] <= 4)).groupby([data["a"], data["z"]])
        return (errors.mean() / errors.sem()).abs().max()

    assert max(worst(seen="mean"), worst(imputation="mean")) < 3 < worst(seen="mean", imputation="mean")


def test_the_unit_of_time_only_rescales_the_mean(estimate, cohort):
    years = estimate(cohort, **TIMED, measure="restricted_mean")
    weeks = estimate(cohort.assign(time=64 * cohort["time"]), **TIMED | {"horizon": 256}, measure="restricted_mean")
    assert (weeks.coef, weeks.se) == pytest.approx((64 * years.coef, 64 * years.se))
    assert "mean time without event, up to 4" in years.summary()


def test_a_curve_ends_at_the_last_horizons_own_result(estimate, cohort, tmp_path):
    rng = np.random.default_rng(0)
    data = cohort.assign(w=rng.uniform(0.5, 2, 1500), site=rng.integers(0, 6, 1500), firm=rng.integers(0, 150, 1500))
    options = {"weights": "w", "fixed_effects": "site", "cluster": "firm"}
    curve = estimate(data, **TIMED | {"horizon": [4, 1, 2.5]}, **options)
    assert list(curve) == [1, 2.5, 4]
    assert curve[4].tidy().equals(estimate(data, **TIMED, **options).tidy())
    table = curve.tidy()
    truth = [designs.censored_att(horizon, "risk") for horizon in curve]
    assert (table["joint_lower"] < np.minimum(table["ci_lower"], truth)).all()
    assert (table["joint_upper"] > np.maximum(table["ci_upper"], truth)).all()
    assert curve.plot(Figure().subplots()).lines[-1].get_ydata() == pytest.approx(table["estimate"].to_numpy())
    assert "competing event" in curve.summary()
    curve.save(tmp_path / "curve.mqiv")
    assert mqiv.load(tmp_path / "curve.mqiv").to_dict() == curve.to_dict()


@pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning")
def test_a_late_horizon_is_refused_with_the_latest_that_is_not(estimate, cohort):
    with pytest.raises(mqiv.DataError, match="fewer than 10% of those with a=1") as refusal:
        estimate(cohort, **TIMED | {"horizon": [2, 8.5]})
    latest = float(re.search(r"the data bear is (\d+\.\d+)", str(refusal.value))[1])
    assert estimate(cohort, **TIMED | {"horizon": latest}).settings["horizon"] == latest
    with pytest.raises(mqiv.DataError, match="too late"):
        estimate(cohort, **TIMED | {"horizon": latest + 0.001})


def test_late_entrants_whom_nobody_follows_to_the_horizon_draw_a_warning(estimate, cohort):
    lost = np.where(cohort["x2"] > 0.8, 2 + 0.5 * np.random.default_rng(0).random(1500), 9)
    data = cohort.assign(time=np.minimum(cohort["whole"], lost), event=cohort["whole"] <= lost, late=lost < 9)
    with pytest.warns(mqiv.OverlapWarning, match="Almost nobody.*earlier horizon"):
        estimate(data, **TIMED, covariates=["x1", "late"])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": lambda d: d["time"].mask(d.index.isin([3, 8]), -1)}, {}, "row 3 holds -1.0, row 8 holds -1.0. Count"),
        ({"event": lambda d: d["event"] + 1}, {}, r"row \d+ holds 2, .* rows in all. Give a condition.*competing"),
        ({"event": lambda d: d["event"].map({0: "alive", 1: "dead"})}, {}, "row 0 holds '(alive|dead)'"),
        ({"event": lambda d: d["event"].mask(d.index == 5)}, {}, "'event': 1, first in row 5"),
        ({"event": 0}, {}, "is 0 in every row"),
        ({"time": lambda d: pd.to_timedelta(d["time"], "D")}, {}, "dates or durations"),
        ({"time": lambda d: d["time"] + 10}, {}, "Nobody has the event"),
        ({"event": 1}, {"horizon": 1825}, "nobody is followed beyond"),
        ({}, {"horizon": None}, "needs a horizon"),
        ({}, {"horizon": [1, -2]}, "positive numbers"),
        ({}, {"event": None}, "for a censored outcome"),
        ({}, {"measure": "hazard"}, "restricted_mean"),
        ({}, {"missing_outcome": "weight"}, "a time of 0"),
        ({}, {"outcome": ["time", "whole"]}, "belongs to one time"),
        ({}, {"covariates": ["x1", "event"]}, "two roles"),
    ],
)
def test_refusals(estimate, cohort, columns, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(cohort.assign(**columns), **TIMED | options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [TIMED, {"outcome": "gappy", "missing_outcome": "weight"}])
def test_outcomes_in_a_site_with_one_arm_move_nothing(estimate, cohort, options):
    data = cohort[:900].assign(site=np.arange(900) // 150, fold=np.arange(900) % 3)
    data = data.assign(z=data["z"] * (data["site"] > 0), gappy=data["time"].mask(data.index % 7 == 0))
    factor = np.where(data["site"] == 0, 0.5, 1)
    changed = data.assign(time=factor * data["time"], gappy=factor * data["gappy"])
    before, after = (estimate(each, **options, fixed_effects="site", folds="fold") for each in (data, changed))
    assert (after.coef, after.se) == pytest.approx((before.coef, before.se), rel=1e-9)


def test_partitions_are_refused(estimate, cohort):
    with pytest.raises(ValueError, match="cannot take a censored outcome"):
        estimate(dd.from_pandas(cohort, 2), **TIMED)
