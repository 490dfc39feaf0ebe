from itertools import product

import numpy as np
import pytest

from benchmarks import _record, replication, replication_page

GOOD = {"replications": 1000, "failed": 0, "bias": 0.0, "rmse": 0.29, "coverage": 0.95, "max_abs_error": 1.0}


@pytest.mark.parametrize(
    ("change", "missed"),
    [
        ({}, []),
        ({"coverage": 0.92}, []),
        ({"coverage": 0.91}, ["Coverage"]),
        ({"coverage": 0.99}, ["Coverage"]),
        ({"rmse": 0.31}, ["Near the bound"]),
        ({"rmse": 0.35}, ["Near the bound", "Paper's RMSE"]),
        ({"max_abs_error": 1.4}, ["No wild draw"]),
        ({"failed": 1}, ["No wild draw"]),
    ],
)
def test_each_target_can_be_missed(change, missed):
    rows = [GOOD | change | {"exclusion": False, "n": 600, "estimator": name} for name in ("att", "oracle_att")]
    stored = {"table": rows, "root_n_bound": 0.273 * 600**0.5, "settings": {"design": "paper"}}
    verdicts = replication_page.att_against_targets(stored, False, 600)
    assert [name for name, text in verdicts.items() if "missed" in text] == missed


def test_the_bound_agrees_with_quadrature_of_the_influence_function():
    x1, x2, u = np.meshgrid(*[(np.arange(60) + 0.5) / 60] * 3)

    def given_x(values):
        return values.mean(axis=2, keepdims=True)

    pi, effect = 1 / (1 + np.exp(1 - x1 - x2)), u * (x1 + x2 + u)
    uptake = [np.exp(-(x1 + x2 + 1) / 2 - u), np.exp(-u)]
    p = [given_x(each) for each in uptake]
    rho, delta = pi * p[1] + (1 - pi) * p[0], given_x(uptake[1] * effect) / p[1]
    att, variance = np.average(np.broadcast_to(delta, u.shape), weights=rho), 0
    for z, a in product((0, 1), repeat=2):
        arm, y = pi if z else 1 - pi, a * effect + u  # terms in X and Z alone cancel
        mean, treated_mean = given_x(uptake[z] * effect + u), given_x(uptake[z] * (effect + u)) / p[z]
        factor = rho / (p[1] - p[0]) * (2 * z - 1) / arm
        score = a * (delta - att) + factor * (y - mean - (a - p[z]) * delta - a / p[z] * (y - treated_mean))
        noise = 0.5 * factor * (1 - a / p[z])
        variance += np.mean(arm * (uptake[z] if a else 1 - uptake[z]) * (score**2 + noise**2))
    assert replication.root_n_bound("paper") == pytest.approx(np.sqrt(variance) / rho.mean(), rel=0.005)


def test_a_study_reaches_the_page(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_bytes(replication_page.PAGE.read_bytes())
    monkeypatch.setattr(replication_page, "PAGE", page)
    monkeypatch.setattr(replication_page, "PLOT", tmp_path / "boxes.png")
    monkeypatch.setattr(_record, "RESULTS", tmp_path)
    plan = replication.Plan("paper", ("mean", "linear"), {600: 3, 900: 2})
    payload = replication.simulation(plan, tmp_path / "raw.jsonl", n_jobs=1)
    _record.write_results("replication_table1", payload)
    replication_page.render([*replication.PLANS, "fertility"])
    text = page.read_text(encoding="utf-8")
    for row in payload["table"]:
        assert f"{row['rmse']:.3f} ({row['rmse_mcse']:.3f})" in text
    assert "| violated | 600 | 3 |" in text and "| violated | 900 | 2 |" in text
    assert (tmp_path / "boxes.png").stat().st_size > 0
