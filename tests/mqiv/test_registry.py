"""An estimand is one entry in the registry, and every output follows from it."""

import pytest

import mqiv
from mqiv._method import scores
from mqiv._method.estimands import ESTIMANDS, Estimand

ADDED = {
    "effect": Estimand.effect("Twin", "the Wald estimand over again", scores.OUTCOME, ESTIMANDS["wald"].needs),
    "other": Estimand("Mean", "the mean outcome of the treated", lambda r: r.a * r.y, needs=("pi", "p0", "p1")),
}


@pytest.mark.parametrize("beside", [["att"], []], ids=["beside the ATT", "alone"])
@pytest.mark.parametrize("kind", ADDED)
def test_an_added_estimand_reaches_every_output(kind, beside, fit, data, baseline, monkeypatch, tmp_path):
    entry = ADDED[kind]
    monkeypatch.setitem(ESTIMANDS, "added", entry)
    result = fit(data, estimands=[*beside, "added"])
    value = result.estimates["added"].estimate
    if kind == "effect":
        assert value == pytest.approx(baseline.estimates["wald"].estimate, abs=0.05)
    else:
        assert value == pytest.approx(data.y[data.a == 1].mean())

    result.save(tmp_path / "result.mqiv")
    loaded = mqiv.load(tmp_path / "result.mqiv")
    assert loaded.to_dict() == result.to_dict()
    assert f"{value:.4f}" in next(line for line in loaded.summary().splitlines() if line.startswith("added"))
    assert f"{entry.label} & ${value:.3f}$" in loaded.to_latex()
    comparison = mqiv.compare(baseline, loaded)
    assert f"| {entry.label} | - | {value:.3f} |" in comparison.to_markdown() and entry.meaning in str(comparison)

    groups = loaded.subgroups("x1", bins=2, estimand="added", n_draws=100)
    mqiv.write_report(loaded, tmp_path / "report.html", analyses=[groups, comparison])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{entry.label}: {entry.meaning}" in page and f"{entry.label} by x1" in page
    assert f"The finding is the row {'ATT' if beside else entry.label}." in page
    assert ("that treatment is estimated to" in page) == (kind == "effect" or bool(beside))
