"""Balance, diagnostics and the report for an instrument with many values."""

import re

import numpy as np
import pytest

import mqiv
from mqiv._method import blocks


def page_of(result, folder):
    mqiv.write_report(result, folder / "report.html")
    return re.sub("<[^>]*>", " ", (folder / "report.html").read_text("utf-8").partition("<details>")[0])


def test_balance_finds_what_the_instrument_leans_on_and_adjustment_removes(draw, run, monkeypatch):
    rows = draw("arms")
    arm, rng = rows.z.astype(int), np.random.default_rng(0)
    result = run(rows.assign(leaning=0.4 * arm + rng.normal(size=len(rows))), covariates=["x", "leaning"])
    table, leaning = result.balance().tidy(), result.data.covariates.leaning
    is_high = rows.a.groupby(arm).transform("mean") > rows.a.mean()
    assert table.mean_high_uptake["leaning"] == pytest.approx(leaning[is_high].mean())
    assert table.before["leaning"] > 0.6 and abs(table.after["leaning"]) < 0.1 and abs(table.before["x"]) < 0.1
    found = result.diagnostics()
    assert list(found.spread.index) == ["g", "rho", "p"] and set(found.influential.z) <= set("0123")
    assert found.calibration.observed.tolist() == pytest.approx([rows.a.mean()] * 2 + [rows.y[rows.a == 1].mean()])
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 430)
    np.testing.assert_allclose(result.balance().tidy(), table, atol=1e-9)
    np.testing.assert_allclose(result.diagnostics().calibration, found.calibration, atol=1e-9)


@pytest.mark.parametrize("design", ["arms", "several", "courts"])
def test_the_page_never_speaks_of_two_arms(draw, run, design, tmp_path):
    result = run(draw(design, 5000 if design == "courts" else 2000), design)
    text = page_of(result, tmp_path)
    assert not re.search(r"\b(nan|inf)%|\bnan\b|the two arms|both arms|Arm 1|Z=0", text, flags=re.IGNORECASE)
    assert "It multiplies everyone" in text and f"{result.coef:.4f}" in text
    assert f"{result.overidentification().p_value:.2f}"[:3] in re.search("Agreement between the arms.*", text)[0]


def test_a_group_in_which_the_instrument_does_not_vary_is_marked(draw, arms_result):
    rows = draw("arms")
    found = arms_result.subgroups({"only": (rows.z == 3) & (rows.x > 0)}, n_draws=100)
    assert found.omitted == (
        ("only=True", "has no treated rows that differ in the instrument, so its effect is not identified"),
    )
