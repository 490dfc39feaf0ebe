"""A real GPU against the CPU. Run with `pytest -m gpu`."""

import pickle

import numpy as np
import pytest

import mqiv
from superlearner import DeviceError, SuperLearnerRegressor, cross_fit, examine_machine
from superlearner._devices.cuda import gpu_problem
from tests.superlearner.devices.strict_device import DEVICE_LEARNERS, mixed_data

pytestmark = pytest.mark.gpu
GRAM_LEARNERS = ["linear", "elastic_net", "gam"]


@pytest.fixture(autouse=True)
def cupy():
    if problem := gpu_problem():
        pytest.skip(f"no usable GPU: {problem}")
    import cupy

    return cupy


@pytest.mark.parametrize("columns", [["u", "v", "k", "c", "few", "many", "most"], ["k", "few"]], ids=["plain", "cells"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("learner", DEVICE_LEARNERS)
def test_each_learner_agrees_with_the_cpu(learner, binary, columns):
    X, y = mixed_data(20_000, binary)
    options = {"learners": [learner], "folds": 3, "sample_weight": 1 + np.arange(len(y)) % 3}
    found, expected = (cross_fit(X[columns], y, device=device, **options) for device in ("cuda", "cpu"))
    assert found.devices == {learner: "cuda:0"}
    assert (found.predictions - expected.predictions).std() / y.std() < (1e-4 if learner in GRAM_LEARNERS else 0.15)
    assert found.loss == pytest.approx(expected.loss, rel=0.02)


@pytest.mark.parametrize("meta", ["convex", "nnls", "logloss", "best"])
def test_the_meta_step_agrees_with_the_cpu(meta):
    X, y = mixed_data(5000, binary=True)
    options = {"learners": ["mean", "gam", "lightgbm"], "meta": meta}
    found, expected = (cross_fit(X, y, device=device, **options) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-3)


def test_the_estimate_agrees_with_the_cpu_and_repeats_exactly():
    data = mqiv.datasets.simulate(50_000, random_state=0)
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x1", "x2"]}
    found, again, expected = (
        mqiv.estimate(data, device=device, n_jobs=n_jobs, **roles)
        for device, n_jobs in (("cuda", 1), ("cuda", 2), ("cpu", -1))
    )
    assert found.coef == again.coef
    assert found.coef == pytest.approx(expected.coef, abs=0.25 * expected.se)


def test_cupy_input_on_a_stream_of_the_users_and_a_pickled_model(cupy):
    X = np.random.default_rng(0).normal(size=(5000, 3))
    with cupy.cuda.Stream(non_blocking=True):
        model = SuperLearnerRegressor(device="cuda").fit(cupy.asarray(X), cupy.sin(cupy.asarray(X[:, 0])))
        on_gpu = model.predict(cupy.asarray(X))
    np.testing.assert_allclose(on_gpu, pickle.loads(pickle.dumps(model)).predict(X), atol=1e-4)


def test_the_last_gpu_can_be_chosen(cupy):
    name = f"cuda:{cupy.cuda.runtime.getDeviceCount() - 1}"
    fit = cross_fit(*mixed_data(2000, binary=False), learners=DEVICE_LEARNERS, device=name, n_jobs=2)
    assert set(fit.devices.values()) == {name} and not fit.failures


def test_a_full_gpu_gives_a_clear_error(cupy):
    pool, X = cupy.get_default_memory_pool(), np.random.default_rng(0).normal(size=(200_000, 10))
    limit = pool.get_limit()
    pool.free_all_blocks()
    pool.set_limit(size=pool.total_bytes() + X.nbytes // 2)
    try:
        with pytest.raises(DeviceError, match="ran out of memory"):
            cross_fit(X, X[:, 0], learners=["linear"], device="cuda")
    finally:
        pool.set_limit(size=limit)


def test_dask_workers_fit_on_their_gpu():
    distributed = pytest.importorskip("distributed")
    X, y = mixed_data(5000, binary=False)
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(1, threads_per_worker=2, **address) as cluster, distributed.Client(cluster) as client:
        found = cross_fit(X, y, device="cuda", client=client)
    assert found.devices["xgboost"] == "cuda:0"
    np.testing.assert_allclose(found.predictions, cross_fit(X, y, device="cuda").predictions, atol=1e-6)


def test_the_doctor_finds_agreement():
    machine = examine_machine("cuda", n_rows=20_000)
    assert machine.gpus and machine.comparisons and machine.agrees
