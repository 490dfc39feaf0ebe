import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel

from benchmarks.kit.losses import compare, paired_loss
from benchmarks.kit.workloads import Study, Target


def test_paired_loss_agrees_with_a_paired_t_test():
    y, ours, rival = np.random.default_rng(0).normal(size=(3, 50))
    pair = paired_loss(y, ours, rival)
    assert pair["difference"] == pytest.approx(pair["ours"] - pair["rival"])
    assert pair["difference"] / pair["std_error"] == pytest.approx(ttest_rel((ours - y) ** 2, (rival - y) ** 2)[0])


def test_loss_uses_the_held_out_subset_and_error_every_held_out_row():
    target = Target(np.zeros(4), np.array([True, True, False, True]), binary=False)
    ours, rival = {"e0": np.array([1.0, 3, 4, 99])}, {"e0": np.array([2.0, 2, 1, np.nan])}
    found = compare({"e0": target}, ours, rival, np.array([True, True, True, False]), {"e0": np.ones(4)})
    assert found["loss"]["e0"] == pytest.approx({"rows": 2, "ours": 5, "rival": 4, "difference": 1, "std_error": 4})
    assert (found["error"]["e0"]["ours"], found["error"]["e0"]["rival"]) == pytest.approx((13 / 3, 2 / 3))


def test_each_nuisance_has_its_own_rows_and_column():
    data = pd.DataFrame({"y": [10, 20, 30, 40], "a": [0, 1, 0, 1], "z": [0, 0, 1, 1]})
    study = Study(data, {"outcome": "y", "treatment": "a", "instrument": "z"}, np.zeros(4))
    seen = {name: target.y[target.subset].tolist() for name, target in study.targets().items()}
    outcomes = {"e0": [10, 20], "e1": [30, 40], "e10": [20], "e11": [40]}
    assert seen == {"pi": [0, 0, 1, 1], "p0": [0, 1], "p1": [0, 1], **outcomes}
