from functools import partial

from benchmarks.kit import ours
from benchmarks.kit.workloads import simulated
from benchmarks.studies import cores
from superlearner._execution import placement


def test_the_share_counts_the_seconds_of_the_learners_that_placement_would_send(monkeypatch):
    monkeypatch.setattr(placement, "_FEWEST_ROWS", 100)
    monkeypatch.setattr(placement, "_ROWS_FOR_A_CORE", 40)
    monkeypatch.setattr(ours, "whole_estimate", partial(ours.whole_estimate, learners=["mean", "linear"]))
    results = cores.timed(simulated("paper", 1000)[0])
    profile, shares = results["profile"], results["gpu_share"]
    fits = profile["mean"] + profile["linear"]
    for whole, seconds in (("of the fits", fits), ("of the whole estimate", sum(profile.values()))):
        assert abs(shares[whole]["8"] - profile["linear"] / seconds) < 1e-9
        assert shares[whole]["64"] == 0  # 1,000 rows are too few beside so many cores
    assert "would go to a GPU" in cores.tables({"runs": {"1000": results}})


def test_spare_cores_go_to_the_tasks_that_can_use_them():
    tasks = [cores.TimedTask("pilot", seconds=10, passes=[[2, 2, 2, 2]]), cores.TimedTask("trees", seconds=3)]
    assert [cores.round_seconds(tasks, count) for count in (1, 2, 3, 5)] == [13, 10, 6, 4]
