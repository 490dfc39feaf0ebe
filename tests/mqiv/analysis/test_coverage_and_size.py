"""Seeded simulations with the true nuisances, and the script that runs them with fitted ones."""

import shutil

import pytest
from scipy import stats

import mqiv
from benchmarks.kit import record
from benchmarks.studies import inference_study
from benchmarks.studies.inference_study import SCENARIOS, oracle, rates

REPLICATIONS = 200


def is_near(rate, nominal, replications=REPLICATIONS):
    low, high = stats.binom.interval(0.998, replications, nominal)
    return low <= rate * replications <= high and 0 < rate < 1


def off_nominal(found, word, nominal):
    return {name: rate for name, rate in found.items() if word in name and not is_near(rate, nominal)}


@pytest.mark.parametrize("name", ["null", "null, survey"])
def test_intervals_cover_and_tests_hold_their_size(name):
    found = rates(SCENARIOS[name], oracle, REPLICATIONS, seed=1)
    assert off_nominal(found, "cover", 0.95) == {}
    assert off_nominal(found, "rejects", 0.05) == {}


@pytest.mark.parametrize("name", ["alternative", "alternative, survey"])
def test_intervals_cover_and_tests_have_power_where_effects_vary(name):
    found = rates(SCENARIOS[name], oracle, REPLICATIONS, seed=2)
    assert off_nominal(found, "cover", 0.95) == {}
    assert min(rate for name, rate in found.items() if "rejects" in name or "excludes" in name) > 0.4
    assert found["robust set is unbounded"] == 0


@pytest.mark.parametrize("name", ["weak", "weak, survey"])
def test_the_robust_set_covers_with_a_nearly_useless_instrument(name):
    found = rates(SCENARIOS[name], oracle, 2 * REPLICATIONS, seed=3)
    assert is_near(found["robust set covers"], 0.95, 2 * REPLICATIONS)
    assert found["robust set is unbounded"] > 0.85


@pytest.mark.parametrize("ignored", ["weights", "cluster"])
def test_the_survey_design_punishes_ignoring_it(ignored):
    def careless(scenario, data, seed):
        nuisances = scenario.nuisances(data.x.to_numpy(), data.group.to_numpy())
        return mqiv.estimate_from_predictions(data, nuisances, **scenario.roles | {ignored: None})

    assert rates(SCENARIOS["null, survey"], careless, 100, seed=4)["robust set covers"] < 0.88


def test_the_study_writes_its_results_and_its_table(monkeypatch, tmp_path):
    page = tmp_path / "benchmarks" / "grids" / "analyses.md"
    page.parent.mkdir(parents=True)
    shutil.copy(record.ROOT / "benchmarks" / "grids" / "analyses.md", page)
    monkeypatch.setattr(inference_study, "ROOT", tmp_path)
    monkeypatch.setattr(record, "RESULTS", tmp_path)
    monkeypatch.setattr("sys.argv", ["inference_study", "--replications", "1"])
    inference_study.main()
    stored = record.read_results("inference_study")
    assert list(stored["rates"]) == list(SCENARIOS)
    assert stored["rates"]["alternative"]["robust set excludes 0"] == 1
    assert inference_study.tables(stored) in page.read_text(encoding="utf-8")
