"""Placebo tests, their marks and the ratio: against formulas written out here, and by their rates of rejection."""

import json
from dataclasses import replace
from math import inf, isnan

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mqiv

pytestmark = pytest.mark.filterwarnings("ignore::mqiv.OverlapWarning", "ignore::mqiv.WeakFirstStageWarning")

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z"}
U = (np.arange(1000) + 0.5) / 1000
UPTAKE = {
    "model": lambda u, z: (0.3 + 0.6 * z) * (1 + u) / 2,
    "threshold": lambda u, z: stats.norm.cdf((u - 0.8 + 0.4 * z) / 0.3),
    "one-sided": lambda u, z: 0.6 * z * (1 + u) / 2,
}


def draw(n, seed, selection="model", tilt=0.0, noise=0.5):
    """An effect of 1. `tilt` ties the instrument to the confounder."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=n), rng.uniform(size=n)
    z = (rng.uniform(size=n) < 0.5 + tilt * (u - 0.5)).astype(int)
    a = (rng.uniform(size=n) < UPTAKE[selection](u, z)).astype(int)
    y, w, v = x + 2 * u + rng.normal(size=(3, n)) * [[0.5], [noise], [1]]
    columns = {"y": y + a, "a": a, "z": z, "x": x, "w": w, "v": v}
    return pd.DataFrame(columns | {"weight": rng.uniform(0.2, 3, n), "c": rng.integers(n // 10, size=n)})


def truth(rows, selection="model", effect=0):
    """The nuisances of x + 2U + effect·A, by quadrature."""
    found = {"pi": 0.5}
    for z in (0, 1):
        p = UPTAKE[selection](U, z)
        found |= {f"p{z}": p.mean(), f"e{z}": rows.x + 1 + effect * p.mean()}
        if p.any():
            found[f"e1{z}"] = rows.x + 2 * np.average(U, weights=p) + effect
    return pd.DataFrame(found)


def with_placebos(rows, frames, selection="model", **options):
    """`frames` has, for each split, each placebo's nuisances."""
    result = mqiv.estimate_from_predictions(rows, [truth(rows, selection, 1)] * len(frames), **ROLES, **options)
    splits = tuple(replace(split, placebos=each) for split, each in zip(result.splits, frames, strict=True))
    return replace(result, data=replace(result.data, placebos=rows[list(frames[0])].astype(float)), splits=splits)


def known(rows, selection="model", names=("w",), **options):
    return with_placebos(rows, [dict.fromkeys(names, truth(rows, selection))], selection, **options)


def solved(rows, pairs, weights=None, cluster=None):
    """Ratios of sums and their sandwich covariance, with no small-sample correction."""
    weight = rows[weights] if weights else 1.0
    values = np.array([(weight * top).sum() / (weight * bottom).sum() for top, bottom in pairs])
    terms = pd.concat(
        [weight * (top - v * bottom) / (weight * bottom).sum() for v, (top, bottom) in zip(values, pairs, strict=True)],
        axis=1,
    )
    terms = (terms.groupby(rows[cluster]).sum() if cluster else terms).to_numpy()
    return values, terms.T @ terms


def placebo_pairs(rows, name, n):
    w, a, z = rows[name], rows.a, rows.z
    rho = n.pi * n.p1 + (1 - n.pi) * n.p0
    everyone = n.e1 - n.e0 + z * (w - n.e1) / n.pi - (1 - z) * (w - n.e0) / (1 - n.pi)
    gap = z * (w - n.e11) / (n.pi * n.p1) - (1 - z) * (w - n.e10) / ((1 - n.pi) * n.p0)
    return [(everyone, 1 + 0 * a), (a * (n.e11 - n.e10 + rho * gap), a)]


def blurred(frame, seed):
    return frame * np.random.default_rng(seed).uniform(0.9, 1.1, frame.shape)


ROWS = draw(3000, 0)
SAMPLING = pytest.mark.parametrize(
    "options", [{}, {"weights": "weight"}, {"weights": "weight", "cluster": "c"}], ids=["iid", "weights", "clusters"]
)


def tolerance(options):
    """The small-sample correction for 300 clusters is under 1%."""
    return 0.01 if "cluster" in options else 1e-9


@SAMPLING
def test_the_table_and_the_joint_test_follow_the_formulas(options):
    rows = ROWS.assign(w=ROWS.w + np.random.default_rng(1).normal(size=300)[ROWS.c] * (2 * ROWS.z - 1))
    frames = {"w": blurred(truth(rows), 1), "v": blurred(truth(rows), 2)}
    test = with_placebos(rows, [frames], **options).placebo_test(0.9)
    values, covariance = solved(rows, [p for name in "wv" for p in placebo_pairs(rows, name, frames[name])], **options)
    table = test.tidy()
    assert list(table.index) == [("w", "all"), ("w", "treated"), ("v", "all"), ("v", "treated")]
    assert list(table) == ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
    np.testing.assert_allclose(table.estimate, values)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(table.std_error, errors, rtol=tolerance(options))
    np.testing.assert_allclose(table.ci_upper - values, 1.6448536269515 * errors, rtol=2 * tolerance(options))
    statistic = values @ np.linalg.solve(covariance, values)
    assert test.joint_test.df == 4
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 4), abs=2 * tolerance(options))


def test_repeats_are_pooled_by_the_median():
    frames = [{"w": blurred(truth(ROWS), seed)} for seed in range(3)]
    each = [solved(ROWS, placebo_pairs(ROWS, "w", split["w"])) for split in frames]
    values = np.median([v for v, _ in each], axis=0)
    variances = np.median([np.diag(covariance) + (v - values) ** 2 for v, covariance in each], axis=0)
    table = with_placebos(ROWS, frames).placebo_test().tidy()
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [values, np.sqrt(variances)])


def test_a_collinear_placebo_adds_nothing_to_the_joint_test():
    rows, n = ROWS.assign(total=ROWS.w + ROWS.v, copy=ROWS.w + 1e-3 * ROWS.y), truth(ROWS)
    # As from learners that are not linear, the sum's nuisances are not the sum of the others'.
    total = n.assign(**{name: 2 * blurred(n[name], 3) for name in ("e0", "e1", "e10", "e11")})
    test = with_placebos(rows, [{"w": n, "v": n, "total": total, "copy": n}]).placebo_test()
    assert len(test.tidy()) == 8
    assert test.joint_test.df == 4
    assert test.p_value == pytest.approx(known(rows, names="wv").placebo_test().p_value)
    assert "from the 4 that do not repeat others" in test.summary()


@SAMPLING
def test_a_placebo_that_is_constant_among_the_treated_is_balanced_there(options):
    rows = ROWS.assign(w=ROWS.w.mask(ROWS.a == 1, 0.1))
    result = with_placebos(rows, [{"w": truth(rows).assign(e10=0.1, e11=0.1 + 1e-16)}], **options)
    assert result.placebo_test().tidy().loc[("w", "treated")].tolist() == [0, 0, 0, 0, 1]
    assert result.placebo_test().joint_test.df == 1
    assert result.sensitivity().marks == ()


def test_with_no_treated_in_one_arm_only_independence_is_tested():
    test = known(draw(1000, 1, "one-sided"), "one-sided", estimands="wald").placebo_test()
    assert list(test.tidy().index) == [("w", "all")]
    assert "selection into treatment cannot be tested" in test.summary()


@pytest.mark.filterwarnings("ignore::mqiv.FewClustersWarning")
def test_more_rows_than_clusters_still_give_a_p_value():
    rows = ROWS.assign(
        c=ROWS.c % 6, **{f"w{seed}": draw(3000, seed).w - draw(3000, seed).x + ROWS.x for seed in range(1, 6)}
    )
    test = known(rows, names=[f"w{seed}" for seed in range(1, 6)], cluster="c").placebo_test()
    assert test.joint_test is None
    assert 0.05 < test.p_value <= 1


def test_without_a_joint_test_the_p_value_is_bonferronis():
    test = replace(known(draw(4000, 1, "threshold"), "threshold").placebo_test(), joint_test=None)
    assert test.p_value == 2 * test.tidy().p_value.min()
    assert test.rejects and "Bonferroni" in test.summary()


def test_a_result_without_placebos_says_how_to_get_them():
    result = mqiv.estimate_from_predictions(ROWS, truth(ROWS, effect=1), **ROLES)
    with pytest.raises(ValueError, match=r"no placebos.*placebos=\[\.\.\.\] \(--placebos\)"):
        mqiv.analysis.placebo_test(result)
    assert result.to_dict()["placebo_test"] is None
    assert "lacebo" not in result.summary() + result.sensitivity().summary()


def rejections(count, n, selection, names, tilt=0.0):
    tests = [known(draw(n, seed, selection, tilt), selection, names).placebo_test() for seed in range(count)]
    return np.mean([[*(each.p_value for each in t.joint.estimates), t.p_value] for t in tests] < np.array(0.05), axis=0)


def test_size():
    rates = rejections(400, 600, "model", "wv")
    assert ((rates > 0.02) & (rates < 0.085)).all(), rates


def test_a_threshold_is_found_among_the_treated_alone():
    everyone, treated, joint = rejections(100, 4000, "threshold", "w")
    assert 0 < everyone < 0.12 and treated > 0.9 and joint > 0.9


def test_a_confounded_instrument_is_found_over_all_rows():
    everyone, _, joint = rejections(30, 2000, "model", "w", tilt=0.3)
    assert everyone > 0.9 and joint > 0.9


@pytest.mark.parametrize(
    ("selection", "tilt", "words"),
    [
        ("model", 0, "do not reject the model"),
        ("threshold", 0, "reject the model: the arms of the instrument differ in w among the treated. Selection into"),
        ("model", 0.5, "not to be as good as random"),
    ],
)
def test_the_summary_gives_the_verdict_in_words(selection, tilt, words):
    result = known(draw(4000, 3, selection, tilt), selection)
    assert words in result.summary()
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))["placebo_test"]
    assert found["rejects"] is ("do not" not in words)
    assert [(row["variable"], row["among"]) for row in found["estimates"]] == [("w", "all"), ("w", "treated")]


@SAMPLING
def test_the_mark_follows_the_formula(options):
    frame, own = blurred(truth(ROWS), 1), truth(ROWS, effect=1)
    [mark] = with_placebos(ROWS, [{"w": frame}], **options).sensitivity().marks
    y, w = ROWS.y - own.e11.where(ROWS.z == 1, own.e10), ROWS.w - frame.e11.where(ROWS.z == 1, frame.e10)
    pairs = [placebo_pairs(ROWS, "w", frame)[1], (ROWS.a * y * w, ROWS.a * w * w)]
    (imbalance, slope), _ = solved(ROWS, pairs, **options)
    assert (mark.variable, mark.slope.estimate) == ("w", pytest.approx(slope))
    assert mark.bias == pytest.approx(imbalance * slope)


def test_the_mark_moves_the_att_to_the_truth_and_noise_shortens_the_move():
    def corrected(noise):
        curve = known(draw(100_000, 0, "threshold", noise=noise), "threshold").sensitivity()
        assert curve.at(0).estimate == pytest.approx(1.7, abs=0.1)
        return curve.at(curve.marks[0].bias).estimate

    assert corrected(0) == pytest.approx(1, abs=0.06)
    assert 1.25 < corrected(0.5) < 1.5


def test_the_marks_are_in_the_notes_the_dict_and_the_plot():
    rows = draw(4000, 0, "threshold").rename(columns={"w": "$a^{$"})
    curve = known(rows, "threshold", ["v", "$a^{$"]).sensitivity([0.01])
    bias = curve.marks[1].bias
    assert f"The placebo $a^{{$ suggests a bias of {bias:.4f}" in curve.summary()
    assert "understatement" in curve.summary()
    assert curve.to_dict()["marks"][1]["att"]["estimate"] == curve.at(bias).estimate
    ax = mqiv.plots.sensitivity(curve, Figure().subplots())
    ax.figure.draw_without_rendering()
    [line] = [line for line in ax.lines if "suggests" in line.get_label()]
    assert line.get_xydata().tolist() == [[bias, curve.at(bias).estimate]]
    assert ax.get_xlim()[0] < bias


def test_a_placebos_name_stays_text():
    name = "<b>a_b&c|d"
    test = known(draw(4000, 0, "threshold").rename(columns={"w": name}), "threshold", [name]).placebo_test()
    assert test.rejects
    assert "<b>" not in test._repr_html_() + test.to_markdown() + test.to_latex()
    assert r"a\_b\&c\textbar{}d (treated)" in test.to_latex()


def test_fitted_placebos_test_the_model_and_leave_the_estimate_alone():
    rows, options = draw(4000, 0, "threshold"), {"covariates": ["x"], "learners": ["mean", "linear"], "n_jobs": 1}
    result = mqiv.estimate(rows, **ROLES, **options, placebos=["w"])
    table, exact = result.placebo_test().tidy(), known(rows, "threshold").placebo_test().tidy()
    assert ((table.estimate - exact.estimate).abs() < 0.5 * exact.std_error).all()
    assert result.placebo_test().rejects
    assert 1 < result.sensitivity().at(result.sensitivity().marks[0].bias).estimate < result.coef
    assert result.coef == pytest.approx(mqiv.estimate(rows, **ROLES, **options).coef, rel=1e-9)


def binary(n, seed, untreated, effect=0.3, shift=0.0, **options):
    """Risks of `untreated` and `untreated + effect`. `shift` is a direct effect on the untreated alone."""
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=n)
    a = (rng.uniform(size=n) < 0.3 + 0.4 * z).astype(int)
    y = (rng.uniform(size=n) < untreated + effect * a + shift * z * (1 - a)).astype(int)
    rows = pd.DataFrame({"y": y, "a": a, "z": z, "weight": rng.uniform(0.2, 3, n), "c": rng.integers(n // 10, size=n)})
    risk = untreated + effect
    nuisances = {"pi": 0.5, "p0": 0.3, "p1": 0.7, "e10": risk, "e11": risk}
    nuisances |= {"e0": untreated + 0.3 * effect, "e1": untreated + 0.7 * effect + 0.3 * shift}
    return rows, mqiv.estimate_from_predictions(rows, nuisances, **ROLES, **options)


@SAMPLING
def test_the_ratio_follows_the_formulas(options):
    rows, result = binary(3000, 0, 0.4, **options)
    y, a, z = rows.y, rows.a, rows.z
    p = 0.3 + 0.4 * z
    att = 0.3 * a + 0.5 / 0.4 * (4 * z - 2) * (y - 0.4 - 0.3 * a - a / p * (y - 0.7))
    (top, bottom), covariance = solved(rows, [(a * y, a), (a * y - att, a)], **options)
    ratio = result.effect_ratio(0.9)
    assert ratio.estimate == pytest.approx(top / bottom) == top / (top - result.coef)
    assert ratio.p_value == pytest.approx(result.pvalue)
    [ends] = ratio.confidence_set.pieces
    statistics = [(top - r * bottom) / np.sqrt([1, -r] @ covariance @ [1, -r]) for r in ends]
    assert statistics == pytest.approx([1.6448536269515, -1.6448536269515], rel=2 * tolerance(options))
    assert ratio.tidy().loc["ratio"].tolist() == [ratio.estimate, *ends, ratio.p_value]
    assert ratio.summary() in result.summary(0.9)
    assert result.to_dict(0.9)["effect_ratio"] == ratio.to_dict()
    assert result.tidy().shape == (4, 5)


@pytest.mark.parametrize(("untreated", "unbounded"), [(0.4, (0, 0.1)), (0.02, (0.8, 1))])
def test_the_ratios_set_covers_also_when_the_denominator_is_near_0(untreated, unbounded):
    sets = [binary(1000, seed, untreated)[1].effect_ratio().confidence_set for seed in range(300)]
    assert 0.92 < np.mean([1 + 0.3 / untreated in each for each in sets]) < 0.98
    assert unbounded[0] <= np.mean([not each.is_bounded for each in sets]) <= unbounded[1]
    assert all(low >= 0 for each in sets for low, _ in each.pieces)


@pytest.mark.parametrize(("shift", "kind", "words"), [(0.02, "ray", "Chance can"), (0.6, "empty", "model is in doubt")])
def test_an_untreated_mean_below_0_gives_no_ratio(shift, kind, words):
    result = binary(2000, 1, 0.01, shift=shift)[1]
    ratio = result.effect_ratio()
    assert ratio.untreated_mean.estimate < 0 and isnan(ratio.estimate)
    assert ratio.confidence_set.kind == kind
    assert all(1 < low < high == inf for low, high in ratio.confidence_set.pieces)
    assert "is not positive" in result.summary() and words in result.summary()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["effect_ratio"]["estimate"] is None


def test_a_ratio_needs_an_outcome_that_is_never_negative_and_an_effect():
    result = known(ROWS)
    with pytest.raises(ValueError, match="never negative, but 'y' goes down to -"):
        result.effect_ratio()
    assert result.to_dict()["effect_ratio"] is None and "as a ratio" not in result.summary()
    assert known(ROWS, weights=1.0 * (ROWS.y >= 0)).to_dict()["effect_ratio"]
    result = binary(1000, 0, 0.4, estimands=["wald", "direct_effect"])[1]
    assert result.to_dict()["effect_ratio"] is None
    assert result.effect_ratio(estimand="wald").estimate > 1
    with pytest.raises(ValueError, match="needs the estimand 'att'"):
        result.effect_ratio()
    with pytest.raises(ValueError, match="not 'direct_effect'"):
        result.effect_ratio(estimand="direct_effect")
