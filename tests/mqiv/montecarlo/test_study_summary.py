import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqiv import montecarlo
from mqiv.montecarlo._study import METRICS, performance

FIXTURE = Path(__file__).with_name("record_v1.jsonl")
ATT, WALD = 0.67761, 3.73853


def test_a_version_1_record_gives_the_figures_worked_by_hand():
    study = montecarlo.read(FIXTURE)
    table = study.tidy().loc[False, 600]
    expected = {
        "replications": 2,
        "failed": 1,
        "bias": 0.8 - ATT,
        "bias_mcse": 0.2,
        "mean_se": 0.2,
        "empirical_se": 0.08**0.5,
        "rmse": (((1 - ATT) ** 2 + (0.6 - ATT) ** 2) / 2) ** 0.5,
        "coverage": 0.5,
        "max_abs_error": 1 - ATT,
    }
    assert dict(table.loc["att", list(expected)]) == pytest.approx(expected, abs=1e-5)
    assert study.tidy(level=0.999).loc[(False, 600, "att"), "coverage"] == 1
    assert table.loc["att_plug_in", ["mean_se", "coverage"]].isna().all()
    assert table.loc["wald", "bias"] == pytest.approx(4 - ATT, abs=1e-5)
    assert study.tidy(against="limit").loc[(False, 600, "wald"), "bias"] == pytest.approx(4 - WALD, abs=1e-5)


def test_a_version_2_record_covers_by_its_degrees_of_freedom():
    study = montecarlo.read(FIXTURE.with_name("record_v2.jsonl"))
    assert study.draws.query("estimator == 'att'")["df"].tolist() == [4.0, np.inf]
    # Both miss by 2.5 standard errors, which is within t(4)'s 2.78.
    assert study.tidy().loc[(False, 600, "att"), "coverage"] == 0.5


def test_failures_and_warnings_are_reported_in_every_form():
    study = montecarlo.read(FIXTURE)
    for text in ("2 replications finished, 1 failed", "DataError: An empty cell.", "OverlapWarning"):
        assert text in study.summary()
    stored = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    assert stored["failures"] == [
        {"replication": 2, "n": 600, "exclusion": False, "error": "DataError: An empty cell."}
    ]
    assert stored["warnings"] == {"OverlapWarning": 1}
    only_failed = replace(study, outcomes=study.outcomes[2:])
    assert "0 replications finished, 1 failed" in only_failed.summary()
    with pytest.raises(ValueError, match="every replication failed"):
        montecarlo.box_plots(only_failed.boxes())


def test_monte_carlo_errors_match_the_spread_over_many_studies_with_heavy_tails():
    rng = np.random.default_rng(0)
    studies = [performance(0.3 + rng.laplace(size=400), rng.uniform(1, 2, 400), 0.95) for _ in range(1000)]
    for name in METRICS:
        spread = np.std([each[name] for each in studies])
        assert np.mean([each[f"{name}_mcse"] for each in studies]) == pytest.approx(spread, rel=0.08), name


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=30))
def test_squared_error_is_squared_bias_plus_variance(errors):
    count = len(errors)
    found = performance(np.array(errors), np.ones(count), 0.95)
    assert found["rmse"] ** 2 == pytest.approx(found["bias"] ** 2 + found["empirical_se"] ** 2 * (count - 1) / count)


def test_box_plots_draw_each_median_error_at_its_estimator():
    (ax,) = montecarlo.box_plots(montecarlo.read(FIXTURE).boxes()).axes
    labels = [label.get_text().split()[0] for label in ax.get_xticklabels()]
    level_lines = [line.get_xydata().mean(axis=0) for line in ax.lines if len(set(line.get_ydata())) == 1]
    for label, median in {"W1": 0.6, "IF1": 0.8, "IF2": 4.0}.items():
        assert any(np.allclose(line, [labels.index(label), median - ATT], atol=1e-5) for line in level_lines)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":3', "version 3"),
        ("mqiv-montecarlo", "other", "not the record"),
        ('{"replication":0', '{"replic', "Line 3"),
    ],
)
def test_a_record_that_cannot_be_read_is_refused(tmp_path, old, new, message):
    (tmp_path / "record").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        montecarlo.read(tmp_path / "record")
