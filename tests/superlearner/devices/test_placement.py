"""Which fits go to the GPU, and how XGBoost is set up there."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mqiv
from mqiv._method.fit import devices
from superlearner import cross_fit
from superlearner._execution import placement, resources, threads
from superlearner.learners import RandomForest, XGBoost, _boosting
from superlearner.learners._xgboost import spaced_bins
from tests.superlearner.devices.strict_device import StrictDevice

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1500, 2))
Y = X[:, 0] * X[:, 1] + RNG.normal(size=1500)
LIBRARY = ["mean", "gam", XGBoost(0.3, max_rounds=10), RandomForest(n_trees=4)]


@pytest.fixture
def machine(monkeypatch):
    """A machine with a GPU and this many cores. The limits are scaled down a thousand times."""

    def install(cores):
        monkeypatch.setattr(resources, "gpu_problem", lambda ordinal: None)
        monkeypatch.setattr(resources, "CudaDevice", StrictDevice)
        monkeypatch.setattr("joblib.cpu_count", lambda: cores)
        monkeypatch.setattr(placement, "_FEWEST_ROWS", 100)
        monkeypatch.setattr(placement, "_ROWS_FOR_A_CORE", 40)
        monkeypatch.setattr(_boosting, "MOST_INNER_ENTRIES", 250)

    return install


@pytest.mark.parametrize(
    ("cores", "gam", "xgboost"),
    [(2, "cuda:0", "cuda:0"), (8, "cuda:0", "cpu+cuda:0"), (32, "cuda:0", "cpu"), (64, "cpu", "cpu")],
)
def test_auto_gives_the_gpu_less_beside_more_cores(machine, cores, gam, xgboost):
    machine(cores)
    found, expected = (cross_fit(X, Y, learners=LIBRARY, folds=3, device=on, n_jobs=1) for on in ("auto", "cpu"))
    assert found.devices == {"mean": "cpu", "gam": gam, "xgboost": xgboost, "random_forest": "cpu"}
    np.testing.assert_allclose(found.predictions, expected.predictions, atol=1e-7)


def test_a_card_that_is_slow_in_float64_gets_only_the_boosting(machine, monkeypatch):
    machine(2)
    monkeypatch.setattr(StrictDevice, "float64_cores", lambda self: 1)
    found = cross_fit(X, Y, learners=LIBRARY[:3], folds=3, n_jobs=1)
    assert found.devices == {"mean": "cpu", "gam": "cpu", "xgboost": "cuda:0"}


def test_the_final_fits_go_to_the_gpu_and_the_sampled_ones_do_not_whatever_n_jobs(machine, monkeypatch):
    machine(8)
    run, seen = threads.run_task, set()

    def note_and_run(task, *rest):
        seen.add((task.fits[0].training.only_for_weights, task.device.name))
        return run(task, *rest)

    monkeypatch.setattr(threads, "run_task", note_and_run)
    for n_jobs in (1, 64):
        cross_fit(X, Y, learners=LIBRARY[2:3], folds=3, n_jobs=n_jobs)
    assert seen == {(True, "cpu"), (False, "cuda:0")}


@pytest.mark.parametrize(("n_rows", "fewest"), [(5, 0), (500_000, 50_000), (10**7, 320_000)])
def test_a_named_gpu_is_used_alike_on_every_machine(monkeypatch, n_rows, fewest):
    monkeypatch.setattr(resources, "gpu_problem", lambda ordinal: None)
    for cores in (1, 256):
        monkeypatch.setattr("joblib.cpu_count", lambda cores=cores: cores)
        chosen = resources.choose_placement("cuda:1", n_rows)
        assert (chosen.device.name, chosen.fewest_rows) == ("cuda:1", fewest)


def test_a_result_records_both_devices_also_of_a_learner_that_starts_from_the_gpus_fit(machine):
    machine(8)
    data = mqiv.datasets.simulate(800)
    result = mqiv.estimate(data, **data.attrs["roles"], learners=["mean", "lightgbm"], n_folds=3, n_repeats=1)
    assert result.splits[0].reports["p0"].devices == {"mean": "cpu", "lightgbm": "cpu+cuda:0"}
    assert devices(result) == ["cpu", "cuda:0"]


def best_split(gradient, rows, least, chunk):
    """The rows left of the split that wins if each chunk of bins offers only its best, whether valid or not."""
    left, left_rows = np.cumsum(gradient) - gradient, np.cumsum(rows) - rows
    gain = left**2 / (left_rows + 1) + (gradient.sum() - left) ** 2 / (rows.sum() - left_rows + 1)
    offers = [start + np.argmax(gain[start : start + chunk]) for start in range(0, len(gain), chunk)]
    valid = [each for each in offers if least <= left_rows[each] <= rows.sum() - least]
    return left_rows[max(valid, key=gain.__getitem__)] if valid else None


def splits(count, seed):
    """A node's split by the CPU's rule, and by an old GPU's with plain and with spaced bins."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(1, 8, count)
    gradient, least = rng.normal(size=count) * np.sqrt(rows), rows.sum() // 4
    values = np.unique(spaced_bins(np.arange(count)[:, None]))
    spaced = np.zeros((2, len(values)))
    spaced[:, np.searchsorted(values, np.arange(count))] = gradient, rows
    return best_split(gradient, rows, least, 1), best_split(gradient, rows, least, 32), best_split(*spaced, least, 32)


def test_spaced_bins_keep_the_splits_that_an_old_xgboost_loses_on_a_gpu():
    found = [splits(count, seed) for count in range(3, 33) for seed in range(10)]
    assert all(spaced == wanted for wanted, _, spaced in found)
    assert sum(plain != wanted for wanted, plain, _ in found) > 50


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 1023), min_size=1, max_size=3) | st.lists(st.integers(1, 130), min_size=1, max_size=3))
def test_spaced_bins_hold_every_value_and_fit_in_xgboosts_limit(counts):
    spaced = spaced_bins(np.arange(max(counts))[:, None] % counts)
    assert len(spaced) <= 1023
    assert all(set(range(count)) <= set(column) for count, column in zip(counts, spaced.T, strict=True))


def test_a_gpu_draws_columns_for_each_level_and_not_for_each_node(monkeypatch):
    class Gpu(StrictDevice):
        xgboost_name = "cuda:0"

    build, seen = _boosting.new_booster, []

    def build_on_the_cpu(problem, chosen, *rest):
        seen.append({name: value for name, value in chosen.items() if name.startswith("colsample")})
        build(replace(problem, device=StrictDevice()), chosen, *rest)
        raise MemoryError

    monkeypatch.setattr(_boosting, "new_booster", build_on_the_cpu)
    for device in (Gpu(), "cpu"):
        with pytest.raises(MemoryError):
            cross_fit(X, Y, learners=[XGBoost(feature_fraction=0.5)], device=device, n_jobs=1)
    assert seen == [{"colsample_bylevel": 0.5}, {"colsample_bynode": 0.5}]
