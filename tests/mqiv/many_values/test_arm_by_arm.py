"""The test of the model, the direct effects, and the other analyses of an instrument with many values."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import mqiv


def test_the_statistic_is_that_of_a_line_through_the_arms_plain_means(draw, run):
    data = draw("direct_for_treated", 20_000).assign(y=lambda d: d["y"] - d["x"])
    result = run(data, covariates=None)
    slope, points = result.coef, []
    for _, arm in data.groupby("z", observed=True):
        y, a = arm["y"].to_numpy(), arm["a"].to_numpy()
        net = (y - y[a].mean()) * (1 - a / a.mean())
        points.append((a.mean(), net.mean(), np.std(net - slope * a) / np.sqrt(len(y))))
    uptake, outcome, error = np.array(points).T
    line = np.polyval(np.polyfit(uptake, outcome, 1, w=1 / error), uptake)
    test = result.overidentification()
    assert test.df == 2
    assert test.statistic == pytest.approx((((outcome - line) / error) ** 2).sum(), rel=0.03)
    assert test.p_value == pytest.approx(np.exp(-test.statistic / 2))
    assert test.p_value < 0.01
    assert np.diff(test.table["uptake"]) == pytest.approx(np.diff(uptake), abs=1e-3)
    assert np.diff(test.table["outcome"]) == pytest.approx(np.diff(outcome), abs=5e-3)

    treated = data[data["a"]].groupby("z", observed=True)["y"]
    effects = result.direct_effects(reference=1).tidy().drop(index="1")
    assert effects["estimate"].tolist() == pytest.approx(
        (treated.mean() - treated.mean()[1]).drop(1).tolist(), abs=0.01
    )
    errors = np.hypot(treated.sem(), treated.sem()[1]).drop(1)
    assert effects["std_error"].tolist() == pytest.approx(errors.tolist(), rel=0.02)


def test_the_wald_form_detects_the_direct_effects_that_the_att_allows(draw, run):
    result = run(draw("arms_with_x", 10_000), learners="gam")
    assert result.overidentification().p_value > 0.01
    assert result.overidentification(estimand="wald").p_value < 1e-6


def test_judges_are_compared_within_their_courts(draw, run):
    result = run(draw("courts", 10_000), "courts")
    test, effects = result.overidentification(), result.direct_effects().tidy()
    assert test.df + len(test.left_out) == 200 - 2 * 25
    assert 0.002 < test.p_value < 0.998
    assert (effects["reference"].astype(int) // 8 == effects.index.astype(int) // 8).all()
    assert effects["reference"].nunique() == 25


def test_the_curve_follows_a_continuous_direct_effect(draw, run):
    data = draw("score_with_x", 10_000)
    result = run(data, learners="gam")
    curve = result.direct_effects().tidy().iloc[1:]
    truth = 0.5 * data.groupby(result.data.arms[:, 0])["z"].mean()
    assert (np.abs(curve["estimate"].to_numpy() - (truth[1:] - truth[0])) < 3.5 * curve["std_error"].to_numpy()).all()
    assert (curve["std_error"] < 0.2).all()


def test_sensitivity_is_to_a_bias_in_the_direct_effect(draw, run, arms_result):
    data = draw("arms")
    uptake = data.groupby("z", observed=True)["a"].transform("mean")
    # So much more for the treated alone raises their direct effect by 0.1, but that on all by less.
    extra = 0.1 * (uptake - uptake.mean()) / (2 * uptake.std())
    biased = run(data.assign(y=data["y"] - extra * (1 - data["a"]) / (1 - uptake)))
    assert arms_result.sensitivity().at(-0.1).estimate == pytest.approx(biased.coef, abs=0.03)
    assert arms_result.first_stage.estimate == pytest.approx(2 * uptake.std(), rel=0.03)


def test_placebos_subgroups_and_the_robust_set_carry_over(draw, run):
    data = draw("threshold", 6000)
    data["before"] = data["y"] - data["a"] - np.array([0, 0.6, 0.2, 0.9])[data["z"].astype(int)] - data["x"]
    data["noise"] = np.random.default_rng(0).normal(size=len(data))
    result = run(data, placebos=["before", "noise"], n_repeats=2)
    p_values = result.placebo_test().tidy()["p_value"]
    assert p_values["before", "treated"] < 1e-4
    assert p_values.drop(("before", "treated")).min() > 0.01
    assert result.subgroups("x", bins=2).tidy()["estimate"].mean() == pytest.approx(result.coef, abs=0.05)
    assert result.robust_set().effect.estimate == pytest.approx(result.coef, abs=0.05)
    assert result.overidentification().df == 2


def test_tables_and_pictures(draw, run):
    result = run(draw("several"), "several")
    test, effects = result.overidentification(), result.direct_effects()
    for analysis in (test, effects):
        assert "offer=True" in json.dumps(analysis.to_dict(), allow_nan=False)
        assert "offer=True" in analysis.to_latex()
    assert "does not replace a placebo" in test.summary()
    points, line = mqiv.plots.overidentification(test, Figure().subplots()).lines
    assert points.get_ydata() == pytest.approx(test.table["outcome"].to_numpy())
    assert line.get_ydata() == pytest.approx(result.coef * line.get_xdata())
    curve = mqiv.plots.direct_effects(effects, Figure().subplots()).lines[-1]
    assert curve.get_ydata() == pytest.approx(effects.tidy()["estimate"].to_numpy()[2:])


def test_refusals(baseline, arms_result):
    for name in ("overidentification", "direct_effects"):
        with pytest.raises(ValueError, match="three or more values"):
            getattr(baseline, name)()
    with pytest.raises(mqiv.DataError, match="The reference '7' is no arm"):
        arms_result.direct_effects(7)
