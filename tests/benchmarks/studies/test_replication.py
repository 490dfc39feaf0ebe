from itertools import product

import numpy as np
import pytest

from benchmarks.kit import record
from benchmarks.studies.replication import simulations, tables
from benchmarks.studies.replication.__main__ import main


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
    assert simulations.root_n_bound("paper") == pytest.approx(np.sqrt(variance) / rho.mean(), rel=0.005)


def test_the_command_stores_a_study_that_becomes_a_table(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "RESULTS", tmp_path)
    monkeypatch.setitem(
        simulations.PLANS, "trial", simulations.Plan("x", "paper", ("mean", "linear"), {600: 3, 900: 2})
    )
    monkeypatch.setattr("sys.argv", ["replication", "trial", "--raw", str(tmp_path / "raw"), "--jobs", "1"])
    main()
    stored = record.read_results("replication_trial")
    text = tables.att(stored)
    assert "| violated | 600 | 3 |" in text and "| violated | 900 | 2 |" in text
    for row in stored["table"]:
        if row["estimator"] == "att":
            ratio = row["rmse"] * row["n"] ** 0.5 / stored["root_n_bound"]
            assert f"| {row['rmse']:.3f} ({row['rmse_mcse']:.3f}) |" in text and f"| {ratio:.3f} |" in text


def test_a_study_whose_replications_all_failed_says_so():
    stored = record.read_results("replication_clustered")
    for row in stored["table"]:
        row.update(replications=0, bias=None, rmse=None, coverage=None, max_abs_error=None)
    stored["failures"] = [{}] * 400
    text = tables.att(stored, record.read_results("replication_interactions"))
    assert "| `clustered` | 6,000 | 0 | – |" in text and "Failed replications: 400." in text
    assert "| –, –, – |" in tables.other_estimators(stored)
