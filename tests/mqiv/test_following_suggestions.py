"""A user who does what a refusal suggests gets figures, or another refusal that names its cause. Never NaN."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import mqiv

pytestmark = pytest.mark.filterwarnings(
    "ignore::mqiv.OverlapWarning", "ignore::mqiv.WeakFirstStageWarning", "ignore::mqiv.FewClustersWarning"
)
N = 400


def draw(kind):
    rng, site = np.random.default_rng(0), np.arange(N) // 10
    x, z = rng.normal(size=N), rng.random(N) < 0.5
    a, w = rng.random(N) < 0.25 + 0.4 * z, np.ones(N)
    if kind == "none treated in arm 0":
        a &= z
    elif kind == "none treated in arm 1":
        a &= ~z
    elif kind == "treatment is the instrument":
        a = z.copy()
    elif kind == "two treated in arm 0":
        a &= z
        a[np.flatnonzero(~z)[[0, 50]]] = True
    elif kind == "the treated of arm 0 weigh nothing":
        w[a & ~z] = 0
    elif kind == "each site treats one arm":
        a &= z == (site % 2 == 0)
    y, before = x + rng.normal(size=(2, N))
    return pd.DataFrame({"y": y + a + 20, "a": a, "z": z, "x": x, "g": x > 0, "site": site, "w": w, "before": before})


def follow(fit, frame, options):
    """The result, after taking each refusal's suggestion of estimands."""
    with pytest.raises(mqiv.DataError) as refusal:
        fit(frame, **options)
    options = options | {"estimands": json.loads(re.search(r"estimands=(\[.*?\])", str(refusal.value))[1])}
    return fit(frame, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("none treated in arm 0", {}),
        ("none treated in arm 0", {"stabilize": False}),
        ("none treated in arm 1", {"cluster": "site"}),
        ("treatment is the instrument", {"fixed_effects": ["site"]}),
        ("two treated in arm 0", {"n_repeats": 2}),
        ("the treated of arm 0 weigh nothing", {"weights": "w"}),
        ("each site treats one arm", {"fixed_effects": ["site"]}),
    ],
)
def test_no_figure_is_nan(fit, kind, options, tmp_path):
    result = follow(fit, draw(kind), {"covariates": ["x", "g"], "placebos": ["before"], **options})
    checks = result.diagnostics()
    analyses = [
        result.subgroups("g", estimand="wald", n_draws=100),
        result.projection("x", estimand="wald", n_draws=100),
        result.effect_ratio(estimand="wald"),
        result.robust_set(estimand="wald"),
        result.placebo_test(),
        result.balance(),
        mqiv.compare(result),
    ]
    tables = [result.nuisances, checks.spread, checks.first_stage, checks.calibration, checks.influential]
    for table in (*tables, checks.tidy().drop("split_std"), result.tidy(), *(each.tidy() for each in analyses)):
        assert len(table) and table.notna().all(axis=None), table
    assert set(checks.calibration.index) <= {"pi", "p0", "p1", "e0", "e1", "e10", "e11"}
    assert 0 <= result.placebo_test().p_value <= 1
    json.dumps(result.to_dict(), allow_nan=False)
    texts = [each.summary() for each in (result, checks, *analyses)]
    if kind == "two treated in arm 0":
        mqiv.write_report(result, tmp_path / "report.html")
        texts.append(re.sub('base64,[^"]*', "", (tmp_path / "report.html").read_text(encoding="utf-8")))
    assert not re.search(r"\bnan\b", "\n".join(texts), flags=re.IGNORECASE)


def test_placebos_are_tested_over_all_rows_where_the_treated_are_too_few(fit):
    test = follow(fit, draw("two treated in arm 0"), {"covariates": ["x"], "placebos": ["before"]}).placebo_test()
    assert test.tidy().index.tolist() == [("before", "all")]
    assert test.p_value == pytest.approx(test.tidy().p_value.iloc[0])


def test_an_analysis_does_not_suggest_the_estimand_that_was_refused(fit):
    result = follow(fit, draw("none treated in arm 0"), {"covariates": ["x"]})
    for analysis in (result.sensitivity, result.exclusion_test, result.robust_set):
        with pytest.raises(ValueError, match="do not identify: one arm") as refusal:
            analysis()
        assert "Estimate again" not in str(refusal.value)


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_an_outcome_whose_variance_cannot_be_computed_is_refused(score, data, truth, unit):
    with pytest.raises(mqiv.DataError, match="change its units"):
        score(data.assign(y=data.y * unit), truth)
