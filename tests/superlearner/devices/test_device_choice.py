"""Choosing a device, and what happens when it is missing, falls back or runs out of memory."""

import sys
import threading
from contextlib import nullcontext
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import xgboost

from superlearner import DeviceError, LearnerFailedWarning, ResourceFallbackWarning, cross_fit
from superlearner._devices import cuda
from superlearner._devices.cuda import CudaDevice
from superlearner._execution import resources
from superlearner.learners import Learner
from tests.superlearner.devices.strict_device import StrictDevice

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
Y = X[:, 0] + RNG.normal(size=300)
XGBOOST_FULL = "[12:00:00] device_vector.cu:23: Memory allocation error on worker 0: std::bad_alloc\n- Free memory: 1MB"


def fit(device, learners=("linear",), features=X):
    return cross_fit(features, Y, learners=list(learners), folds=3, device=device, n_jobs=1)


def raising(error):
    def raise_it(*_):
        raise error

    return raise_it


@pytest.fixture
def cupy(monkeypatch):
    """A CuPy that reports one working GPU, beside the real XGBoost, which finds none."""
    runtime = SimpleNamespace(driverGetVersion=lambda: 12080, runtimeGetVersion=lambda: 12090, getDeviceCount=lambda: 1)
    runtime.getDeviceProperties = lambda ordinal: {"major": 8, "minor": 0}
    api = SimpleNamespace(runtime=runtime, Device=nullcontext, Stream=SimpleNamespace(null=nullcontext()))
    pool = SimpleNamespace(free_all_blocks=lambda: None)
    pools = dict.fromkeys(["get_default_memory_pool", "get_default_pinned_memory_pool"], lambda: pool)
    fake = SimpleNamespace(cuda=api, asarray=np.asarray, **pools)
    monkeypatch.setitem(sys.modules, "cupy", fake)
    monkeypatch.setattr(cuda, "_USABLE", set())
    monkeypatch.setattr(xgboost, "build_info", lambda: {"USE_CUDA": True, "CUDA_VERSION": [12, 9]})
    return fake


@pytest.fixture
def xgboost_finds_no_gpu(recwarn):
    try:
        booster = xgboost.train({"device": "cuda:0", "nthread": 1}, xgboost.DMatrix(X, Y), 1)
    except xgboost.core.XGBoostError:
        pytest.skip("this XGBoost refuses CUDA outright")
    if '"device":"cuda:0"' in booster.save_config():
        pytest.skip("XGBoost has a GPU here, so it does not fall back")


@pytest.mark.parametrize("device", ["gpu", "cuda:", "cuda:-1", "CUDA", 0, None])
def test_an_unknown_device_is_refused(device):
    with pytest.raises(ValueError, match='"cuda:N"'):
        fit(device)


@pytest.mark.parametrize("module", [None, SimpleNamespace()], ids=["absent", "half removed"])
def test_missing_cupy_is_named(cupy, monkeypatch, module):
    monkeypatch.setitem(sys.modules, "cupy", module)
    with pytest.raises(DeviceError, match=r"CuPy is missing.*cuda12.*cuda13"):
        fit("cuda")


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ({"driverGetVersion": lambda: 0}, "no NVIDIA driver"),
        ({"runtimeGetVersion": lambda: 13000}, "driver is for CUDA 12 and CuPy for 13"),
        ({"getDeviceCount": raising(RuntimeError("cudaErrorNoDevice"))}, "shows no GPU.*CUDA_VISIBLE_DEVICES"),
        ({"getDeviceCount": lambda: 0}, "there is no GPU 0"),
        ({"runtimeGetVersion": lambda: 13000, "driverGetVersion": lambda: 13000}, "built for 12 and CuPy for 13"),
    ],
)
def test_a_problem_of_the_driver_or_the_versions_is_named(cupy, answers, message):
    vars(cupy.cuda.runtime).update(answers)
    with pytest.raises(DeviceError, match=message):
        fit("cuda")


@pytest.mark.parametrize(("cuda_version", "xgboost_version"), [(13000, "3.2.0"), (12090, "3.3.0")])
def test_a_card_too_old_for_the_wheels_is_told_which_to_install(cupy, monkeypatch, cuda_version, xgboost_version):
    runtime = cupy.cuda.runtime
    runtime.getDeviceProperties = lambda ordinal: {"major": 7, "minor": 0}
    runtime.driverGetVersion, runtime.runtimeGetVersion = lambda: 13000, lambda: cuda_version
    monkeypatch.setattr(xgboost, "__version__", xgboost_version)
    with pytest.raises(DeviceError, match=r"capability 7\.0.*cuda12.*xgboost<3\.3"):
        fit("cuda")


@pytest.mark.parametrize(("slowdown", "cores", "takes_float64"), [(2, 32, True), (64, 32, False), (64, 4, True)])
def test_auto_keeps_float64_work_from_a_card_that_is_slower_at_it(cupy, monkeypatch, slowdown, cores, takes_float64):
    card = {"SingleToDoublePrecisionPerfRatio": slowdown, "MultiProcessorCount": 108}
    cupy.cuda.Device = lambda ordinal: SimpleNamespace(attributes=card)
    cuda._USABLE.add(0)
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    assert resources.choose_placement("auto", 10**7).takes_float64 == takes_float64
    assert resources.choose_placement("cuda", 10**7).takes_float64


def test_an_ordinal_out_of_range_does_not_wrap_round(cupy):
    with pytest.raises(DeviceError, match="no GPU 1: the driver shows 1"):
        fit("cuda:1")


@pytest.mark.parametrize(
    ("build", "message"),
    [({"USE_CUDA": False}, "build has no CUDA"), ({"USE_CUDA": True, "CUDA_VERSION": [13, 0]}, "versions differ")],
)
def test_the_wrong_xgboost_is_named_with_its_replacement(cupy, monkeypatch, build, message):
    monkeypatch.setattr(xgboost, "build_info", lambda: build)
    with pytest.raises(DeviceError, match=f'{message}.*--force-reinstall --no-deps "xgboost<3.4"'):
        fit("cuda")


@pytest.mark.parametrize(
    ("error", "message"),
    [(ImportError("libcublas.so.12"), r"libcublas.*CUDA libraries"), (MemoryError("Out of memory"), "memory is full")],
)
def test_a_gpu_that_cannot_compute_is_named(cupy, error, message):
    cupy.asarray = raising(error)
    with pytest.raises(DeviceError, match=message):
        fit("cuda")


def test_the_probe_catches_xgboosts_real_fall_back(xgboost_finds_no_gpu, cupy):
    with pytest.raises(DeviceError, match="XGBoost sees no GPU and ran on cpu"):
        fit("cuda")


def test_a_fit_that_falls_back_is_an_error_and_not_a_dropped_learner(xgboost_finds_no_gpu):
    class AsksForCuda(StrictDevice):
        xgboost_name = "cuda:0"

    with pytest.raises(DeviceError, match="asked to run on cuda:0 but ran on cpu"):
        fit(AsksForCuda(), ["linear", "xgboost"])


def test_a_task_checks_the_gpu_where_it_runs(cupy):
    cupy.cuda.runtime.driverGetVersion = lambda: 0
    with pytest.raises(DeviceError, match=r"cannot run on cuda:0.*no NVIDIA driver"):
        fit(CudaDevice("cuda:0"), ["mean", "linear"])


def test_tasks_take_turns_on_a_gpu(cupy):
    cuda._USABLE.add(0)
    order = []

    def second_task():
        with CudaDevice("cuda:0").for_task():
            order.append("second")

    with CudaDevice("cuda:0").for_task():
        thread = threading.Thread(target=second_task)
        thread.start()
        thread.join(0.1)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


def test_gpu_arrays_are_accepted_as_input():
    class OnGpu:
        __cuda_array_interface__ = None

        def __init__(self, values):
            self.get = lambda: values

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    rows = np.arange(300)
    inputs = {"X": X, "y": Y, "sample_weight": 1 + rows % 2, "subset": rows % 7 > 0, "groups": rows // 2}
    for given in (inputs, inputs | {"folds": rows // 100}):
        found = cross_fit(**{name: OnGpu(values) for name, values in given.items()}, learners=["linear"], n_jobs=1)
        np.testing.assert_array_equal(found.predictions, cross_fit(**given, learners=["linear"], n_jobs=1).predictions)


@dataclass(frozen=True)
class FailingGpu(StrictDevice):
    """Raises `error` in the fits, or on receiving the weights of the meta step."""

    error: Exception | None = None
    in_meta_step: bool = False
    is_out_of_memory, is_fault = CudaDevice.is_out_of_memory, CudaDevice.is_fault

    def put(self, array):
        is_meta_weight = isinstance(array, np.ndarray) and array.size > 100 and np.isclose(array.sum(), 1)
        if self.error is not None and (is_meta_weight or not self.in_meta_step):
            raise self.error
        return super().put(array)


@pytest.fixture
def install_gpu(monkeypatch):
    def install(**settings):
        monkeypatch.setattr(resources, "gpu_problem", lambda ordinal: None)
        monkeypatch.setattr(resources, "CudaDevice", lambda name: FailingGpu(name, **settings))
        monkeypatch.setattr(resources, "break_even_rows", lambda cores: 200)

    return install


def test_auto_counts_rows_after_collapsing(install_gpu):
    install_gpu()
    assert fit("auto").devices == {"linear": "cuda:0"}
    assert fit("auto", features=X.round()).devices == {"linear": "cpu"}
    assert fit("cuda:1", features=X.round()).devices == {"linear": "cuda:1"}
    assert fit("cpu").devices == {"linear": "cpu"}


def test_auto_stays_on_the_cpu_without_a_usable_gpu(cupy, monkeypatch):
    monkeypatch.setattr(resources, "break_even_rows", lambda cores: 200)
    cupy.cuda.runtime.driverGetVersion = lambda: 0
    assert fit("auto").devices == {"linear": "cpu"}


@pytest.mark.parametrize("in_meta_step", [False, True])
@pytest.mark.parametrize("error", [MemoryError("Out of memory allocating 8 bytes"), ValueError(XGBOOST_FULL)])
def test_running_out_of_memory_is_an_error_or_a_warned_move(install_gpu, error, in_meta_step):
    install_gpu(error=error, in_meta_step=in_meta_step)
    with pytest.raises(DeviceError, match="cuda:0 ran out of memory"):
        fit("cuda", ["linear", "gam"])
    with pytest.warns(ResourceFallbackWarning, match="Moving to the CPU"):
        moved = fit("auto", ["linear", "gam"])
    assert set(moved.devices.values()) == {"cpu"}
    np.testing.assert_array_equal(moved.predictions, fit("cpu", ["linear", "gam"]).predictions)


def test_a_cuda_fault_does_not_drop_the_learner(install_gpu):
    install_gpu(error=ValueError("thrust::system_error: cudaErrorIllegalAddress"))
    with pytest.raises(DeviceError, match=r"cuda:0 failed.*IllegalAddress"):
        fit("cuda", ["mean", "linear"])


def test_a_learner_is_dropped_for_its_own_fault_but_not_for_the_hosts_memory(install_gpu):
    def failing(message):
        settings = {"name": "failing", "uses_device": True, "fit_one": raising(ValueError(message))}
        return type("Failing", (Learner,), settings)()

    install_gpu()
    with pytest.warns(LearnerFailedWarning, match="singular"):
        fit("cuda", ["linear", failing("singular")])
    for device in ("cpu", "cuda"):
        with pytest.raises(MemoryError):
            fit(device, ["linear", failing("std::bad_alloc")])
