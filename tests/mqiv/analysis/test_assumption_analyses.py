"""The exclusion test, the sensitivity analysis and the robust set."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import mqiv
from mqiv._method.inference import Joint
from mqiv.analysis._sets import ratio_set


def pair(estimate):
    return estimate.estimate, estimate.std_error


def scalar(solution):
    return pytest.approx((solution[0].item(), np.sqrt(solution[1].item())))


def test_exclusion_test_uses_the_joint_influence_values(fit, predictions, scores, solve, sampling):
    result, gamma = fit(**sampling), scores(predictions[0])
    found = result.exclusion_test(0.9)
    assert pair(found.att_minus_wald) == scalar(solve(gamma.att - gamma.wald, **sampling))
    pd.testing.assert_series_equal(found.tidy().loc["direct_effect"], result.tidy(0.9).loc["direct_effect"])


def test_exclusion_test_without_the_att(fit):
    assert list(fit(estimands="direct_effect").exclusion_test().tidy().index) == ["direct_effect"]


@pytest.mark.parametrize("bias", [-0.7, 0, 0.2])
def test_sensitivity_uses_the_joint_influence_values(fit, predictions, scores, solve, sampling, bias):
    gamma = scores(predictions[0])
    row = fit(**sampling).sensitivity([bias]).tidy().loc[bias]
    assert pair(row) == scalar(solve(gamma.att + bias * gamma.kappa, **sampling))


@pytest.mark.parametrize("sign", [1, -1])
def test_tipping_points_are_where_estimate_and_interval_reach_zero(fit, frame, predictions, sign):
    flipped = [one.assign(**{name: sign * one[name] for name in ("e0", "e1", "e10", "e11")}) for one in predictions]
    result = fit(frame.assign(y=sign * frame.y), flipped)
    found = result.sensitivity(level=0.9)
    assert pair(found.at(0)) == pytest.approx((result.coef, result.se))
    assert found.at(found.tipping_estimate).estimate == pytest.approx(0, abs=1e-12)
    assert found.at(found.tipping_interval).p_value == pytest.approx(0.1)
    assert 0 < found.tipping_interval / found.tipping_estimate < 1
    assert min(found.bias) < found.tipping_estimate < max(found.bias)
    assert 0 in found.bias


def test_an_interval_that_holds_zero_has_tipped_already(fit):
    result = fit()
    found = result.sensitivity(level=1 - result.pvalue / 2)
    assert found.tipping_interval == 0
    assert "even with no bias" in found.summary()


def test_the_right_bias_repairs_selection_that_is_not_multiplicative():
    rng, n = np.random.default_rng(0), 400_000
    u, z = rng.random(n), rng.integers(0, 2, n)
    a = (rng.random(n) < 0.5 * u + 0.4 * z).astype(int)
    data = pd.DataFrame({"y": 2 * a + 3 * u + z + rng.normal(size=n), "a": a, "z": z})
    arms, treated = data.groupby("z").mean(), data[data.a == 1].groupby("z").y.mean()
    values = {"pi": 0.5} | {
        f"{name}{arm}": means[arm] for name, means in (("p", arms.a), ("e", arms.y), ("e1", treated)) for arm in (0, 1)
    }
    result = mqiv.estimate_from_predictions(data, values, outcome="y", treatment="a", instrument="z")
    bias = 3 * ((0.5 / 3 + 0.2) / 0.65 - 2 / 3)  # 3·[E(U | A=1, Z=1) − E(U | A=1, Z=0)]
    repaired = result.sensitivity().at(bias)
    assert abs(result.coef - 2) > 20 * result.se
    assert abs(repaired.estimate - 2) < 3 * repaired.std_error


def test_the_robust_set_ends_where_its_test_rejects(fit, frame, predictions, scores, solve, sampling):
    found, gamma = fit(**sampling).robust_set(0.9), scores(predictions[0])
    ((low, high),) = found.confidence_set.pieces
    for end in (low, high):
        mean, variance = solve(gamma.numerator - end * gamma.denominator, denominator=np.ones(len(frame)), **sampling)
        df = found.joint.transform([[1, -end]]).estimates[0].df
        assert 60 < df < 119 if "cluster" in sampling else df == np.inf
        assert abs(mean.item()) / np.sqrt(variance.item()) == pytest.approx(stats.t.ppf(0.95, df))
        assert found.test(end) == pytest.approx(0.1)
    theta = solve(gamma.numerator, denominator=gamma.denominator, **sampling)[0].item()
    moment, slope = (
        solve(each, denominator=np.ones(len(frame)), **sampling)
        for each in (gamma.numerator - theta * gamma.denominator, gamma.denominator)
    )
    assert pair(found.effect) == pytest.approx((theta, np.sqrt(moment[1].item()) / slope[0].item()))
    assert "compliance-weighted" in found.summary()


def test_repeats_enter_the_robust_set(fit, predictions):
    each = np.array([fit(nuisances=one).robust_set().joint.values for one in predictions])
    numerator, denominator = np.median(each, axis=0)
    assert fit(nuisances=predictions).robust_set().effect.estimate == pytest.approx(numerator / denominator)
    (same,), (once,) = (fit(nuisances=predictions[:1] * count).robust_set().confidence_set.pieces for count in (3, 1))
    assert same == pytest.approx(once)


def test_the_wald_set_centres_on_the_classical_ratio(fit, frame):
    arms = frame.groupby("z")[["y", "a"]].mean()
    values = {"pi": frame.z.mean(), "p0": arms.a[0], "p1": arms.a[1], "e0": arms.y[0], "e1": arms.y[1]}
    found = fit(nuisances=values, estimands="wald").robust_set(estimand="wald")
    assert found.effect.estimate == pytest.approx((arms.y[1] - arms.y[0]) / (arms.a[1] - arms.a[0]))


@pytest.mark.parametrize(("direct", "kind", "n_rows"), [(0, "whole line", 1), (1, "two rays", 2)])
def test_a_useless_instrument_gives_an_unbounded_set(direct, kind, n_rows):
    a, z = np.tile([0, 0, 1, 1], 100), np.tile([0, 1], 200)
    y = direct * z * (1 - a) + np.repeat(np.random.default_rng(0).normal(0, 0.1, 200), 2)
    values = {"pi": 0.5, "p0": 0.49, "p1": 0.51, "e0": 0, "e1": 0, "e10": 0, "e11": 0}
    with pytest.warns(mqiv.WeakFirstStageWarning):
        found = mqiv.estimate_from_predictions(None, values, outcome=y, treatment=a, instrument=z).robust_set()
    assert (found.confidence_set.kind, len(found.tidy())) == (kind, n_rows)
    assert 1e9 in found and -1e9 in found
    assert (0 in found) == (not direct)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["pieces"][0][0] is None
    assert r"$-\infty$" in found.to_latex()


tenths = st.integers(-60, 60).map(lambda number: number / 10)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(numerator=tenths, denominator=tenths, correlation=st.floats(-0.99, 0.99), theta=st.floats(-50, 50))
def test_a_ratio_set_holds_what_the_test_accepts(numerator, denominator, correlation, theta):
    found = ratio_set(Joint(np.array([numerator, denominator]), np.array([[1, correlation], [correlation, 1]])), 0.95)
    excess = abs(numerator - theta * denominator) / np.sqrt(1 - 2 * theta * correlation + theta**2) - 1.959963985
    assert abs(excess) < 1e-6 or (theta in found) == (excess < 0)
    assert found.is_bounded == (abs(denominator) > 1.96)


def test_a_ratio_set_on_the_knife_edge_is_a_ray():
    found = ratio_set(Joint(np.array([3.0, mqiv._method.inference.critical_value(0.95)]), np.eye(2)), 0.95)
    assert found.kind == "ray"
    assert 1e9 in found and 0 not in found


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit(estimands="wald").exclusion_test(), "holds only wald"),
        (lambda fit: fit(estimands="wald").sensitivity(), "holds only wald"),
        (lambda fit: fit(estimands="wald").robust_set(), "holds only wald"),
        (lambda fit: fit().robust_set(estimand="single_arm"), '"att" or "wald"'),
        (lambda fit: fit().robust_set(95), "level"),
        (lambda fit: fit().exclusion_test(0), "level"),
        (lambda fit: fit().sensitivity([]), "bias must"),
        (lambda fit: fit().sensitivity([0, np.nan]), "bias must"),
        (lambda fit: fit().sensitivity("large"), "bias must"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_kappa_and_the_compliance_weighted_effect_on_the_papers_design():
    data, truth = mqiv.datasets.simulate(400_000), {"kappa": 2.56701, "compliance_weighted": 0.69296}
    nuisances = mqiv.datasets.true_nuisances(data)
    result = mqiv.estimate_from_predictions(data, nuisances, outcome="y", treatment="a", instrument="z")
    for name, found in (("kappa", result.sensitivity().kappa), ("compliance_weighted", result.robust_set().effect)):
        assert abs(found.estimate - truth[name]) < 3 * found.std_error < 0.05


@pytest.mark.skipif(
    not Path(os.environ.get("MQIV_DATA_DIR", ""), "AE.rda").is_file(), reason="no AE.rda in $MQIV_DATA_DIR"
)
def test_fertility_reference_values():
    data = mqiv.datasets.load_fertility()
    x, y, a, z = data[["yob", "black", "hisp", "other"]], data.hours, data.morekids == 1, data.samesex == 1

    def logistic(target, rows):
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)
        return model.fit(x[rows], target[rows]).predict_proba(x)[:, 1]

    values = {"pi": logistic(z, z | ~z), "p0": logistic(a, ~z), "p1": logistic(a, z)}
    for name, rows in (("e0", ~z), ("e1", z), ("e10", a & ~z), ("e11", a & z)):
        values[name] = LinearRegression().fit(x[rows], y[rows]).predict(x)
    result = mqiv.estimate_from_predictions(data, values, outcome="hours", treatment="morekids", instrument="samesex")
    assert pair(result.sensitivity().kappa) == pytest.approx((17.18, 0.68), abs=0.005)
    assert pair(result.robust_set().effect) == pytest.approx((-5.053, 1.901), abs=0.0005)
