import numpy as np
import pytest

from benchmarks.kit.trials import trials
from benchmarks.studies.intervals import measures
from benchmarks.studies.intervals.designs import DESIGNS


@pytest.mark.parametrize("name", DESIGNS)
def test_a_designs_true_nuisances_leave_residuals_of_mean_zero(name):
    statistics = []
    for seed in range(20):
        sample = DESIGNS[name](np.random.default_rng(seed))
        y, a, z = (sample.data[role].to_numpy(float) for role in "yaz")
        own = {key: np.where(z, sample.nuisances[f"{key}1"], sample.nuisances[f"{key}0"]) for key in ("p", "e", "e1")}
        residuals = a - own["p"], y - own["e"], a * (y - own["e1"])
        by_arm = [np.mean(each * arm) for each in residuals for arm in (z, 1 - z)]
        statistics.append([np.mean(z - sample.nuisances["pi"]), *by_arm])
    assert (np.abs(np.mean(statistics, axis=0)) <= 4 * np.std(statistics, axis=0, ddof=1) / 20**0.5).all()


def test_the_summary_of_hand_made_trials():
    runs = [(3, 2, False, False), (-1, 0, True, False), (3, 2, True, True), (3, 0, False, True)]
    outcomes = [
        {"att": {"estimate": estimate, "std_error": 2, "truth": 1, "ideal": ideal, "covers": covers, "warned": warned}}
        for estimate, ideal, covers, warned in runs
    ]
    found = measures.coverage(outcomes)["estimands"]["att"]
    assert [found[each][0] for each in ("coverage", "silent_misses", "bias", "rmse_ratio")] == [0.5, 0.25, 0.5, 2.0]


def test_trials_resume_after_a_line_that_was_cut_off(tmp_path):
    (record := tmp_path / "raw.jsonl").write_text('"kept"\n"cut o')
    assert trials(str, 3, record) == trials(float, 3, record) == ["kept", "1", "2"]
