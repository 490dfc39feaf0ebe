"""The real CuPy, with its kernels run on the CPU. XGBoost's CUDA code is not emulated. See emulate.py."""

import gc
import sys

import numpy as np
import pytest

import mqiv
from superlearner import cross_fit
from superlearner._devices import cuda
from superlearner._stacking import cells
from superlearner.learners import Kernel, XGBoost, _glm
from tests.superlearner.devices.strict_device import mixed_data

fakecuda = sys.modules.get("fakecuda")
pytestmark = pytest.mark.skipif(fakecuda is None, reason="runs apart, on a CUDA emulator: see emulate.py")
GPU = cuda.CudaDevice("cuda:0")
KERNEL = Kernel(n_landmarks=20, n_steps=2)


def start_counting():
    gc.collect()
    GPU.release()
    fakecuda.N.clear()
    fakecuda.PEAK.clear()


@pytest.fixture(autouse=True)
def emulated_gpu(monkeypatch):
    monkeypatch.setattr(cuda, "_USABLE", {0})
    monkeypatch.setattr(cuda.CudaDevice, "xgboost_name", "cpu")
    monkeypatch.setattr(cuda.CudaDevice, "to_xgboost", lambda self, array: array.get())
    start_counting()


@pytest.mark.parametrize("kind", ["continuous", "binary", "count"])
def test_each_learner_agrees_with_the_cpu(kind):
    """The column of 400 levels brings level means and level effects."""
    X, y = mixed_data(2000, binary=kind == "binary")
    learners = ["linear", "elastic_net", "gam", "xgboost", KERNEL]
    if kind == "count":
        y, learners = np.floor(np.exp(y / 2)), ["poisson"]
    options = {"learners": learners, "folds": 3, "stacking": "short", "sample_weight": 1 + np.arange(2000) % 3}
    found, expected = (cross_fit(X, y, device=device, n_jobs=1, **options) for device in ("cuda", "cpu"))
    assert set(found.devices.values()) == {"cuda:0"} and not found.failures
    assert fakecuda.N["launchKernel"] and fakecuda.N["gemm"]
    np.testing.assert_allclose(found.risks, expected.risks, rtol=1e-7)
    np.testing.assert_allclose(found.predictions, expected.predictions, atol=1e-7)


def test_an_estimate_with_pooled_arms_agrees_with_the_cpu():
    data = mqiv.datasets.simulate(800, random_state=0)
    options = data.attrs["roles"] | {"learners": ["mean", "gam", "xgboost", KERNEL], "n_folds": 3, "n_repeats": 1}
    found, expected = (mqiv.estimate(data, device=device, n_jobs=2, **options) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found.tidy(), expected.tidy(), atol=1e-6)


def test_further_rows_keep_to_the_budget_of_memory_and_uploads_in_the_manual(monkeypatch):
    """With the limits scaled down, so that these rows are treated as millions are."""
    monkeypatch.setattr(cells, "SCORED_CELLS", 500)
    monkeypatch.setattr(cells, "_FEWEST_SCORED_OF_A_TARGET", 0)
    monkeypatch.setattr(_glm, "_MOST_CACHED_ELEMENTS", 0)
    learners = ["mean", "elastic_net", "gam", XGBoost(0.3, max_rounds=5)]

    def cost(n_rows):
        data, device = mqiv.datasets.simulate(n_rows), cuda.CudaDevice("cuda:0", block_elements=1)
        start_counting()
        mqiv.estimate(data, **data.attrs["roles"], learners=learners, n_folds=3, n_repeats=1, device=device, n_jobs=1)
        return np.array([fakecuda.PEAK["device"], fakecuda.N["bytes1"]])

    peak, uploaded = (cost(14_000) - cost(7_000)) / 7_000
    p = b = 2
    assert 8 * p + 8 * 7 < peak < 8 * p + (2 * b + 2 * p) + 8 * 7 * len(learners) + 100
    assert 8 * p < uploaded < 8 * p + 250 * 3


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda X: X[::2, 1:], lambda X: X > 0])
def test_a_large_upload_is_exact_and_pins_no_host_memory(layout):
    X = layout(np.random.default_rng(0).normal(size=(300_000, 5)))
    np.testing.assert_array_equal(GPU.get(GPU.put(X)), X)
    assert fakecuda.PEAK["pinned"] == 0


def test_releasing_frees_the_pinned_memory_of_small_uploads():
    GPU.put(np.ones(1000))
    assert fakecuda.PIN
    GPU.release()
    assert not fakecuda.PIN
