import re
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xgboost

from mqiv.cli._trial import Trial
from superlearner import _machine, examine_machine
from superlearner._devices import cuda
from superlearner._execution import resources
from tests.superlearner.devices.strict_device import StrictDevice


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(cuda, "_USABLE", set())


@pytest.fixture
def gpu(monkeypatch):
    """Puts a device in the place of GPU 0, and compares only the linear learner."""

    def install(kind):
        monkeypatch.setattr(resources, "gpu_problem", lambda ordinal: None)
        monkeypatch.setattr(resources, "CudaDevice", kind)
        monkeypatch.setattr(_machine, "BUILT_IN", {"linear": _machine.BUILT_IN["linear"]})

    return install


def test_without_a_gpu_it_reports_versions_threads_and_the_missing_piece(cli, no_cupy):
    run = cli("doctor --n-jobs 3")
    assert run.status == 0
    assert np.__version__ in run.out and xgboost.__version__ in run.out
    assert "No usable GPU: CuPy is missing" in run.out and "speed-up" not in run.out
    report = cli("doctor --n-jobs 3 --json").json
    assert (report["threads"], report["device"], report["comparisons"]) == (3, None, [])
    assert report["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(("flags", "message"), [("--device cuda", "CuPy is missing"), ("--rows 10", "from 5,000")])
def test_a_request_that_cannot_be_met_exits_with_2(cli, no_cupy, flags, message):
    run = cli(f"doctor {flags}")
    assert run.status == 2 and message in run.err


def test_wheels_that_overwrite_each_other_are_noted(cli, no_cupy, monkeypatch):
    monkeypatch.setattr(_machine, "_installed", {"xgboost": "3.2.0", "xgboost-cpu": "3.2.0"}.get)
    assert "xgboost and xgboost-cpu are installed together" in cli("doctor").out


def test_every_device_learner_is_compared_on_both_kinds_of_target():
    machine = examine_machine(StrictDevice(), n_rows=5000, n_jobs=1)
    assert [(each.learner, each.target) for each in machine.comparisons] == [
        (learner, target)
        for learner in ("linear", "elastic_net", "gam", "xgboost", "kernel")
        for target in ("continuous", "binary")
    ]
    assert machine.agrees
    for each in machine.comparisons:
        assert each.gap < 1e-7
        assert each.speed_up == each.cpu_seconds / each.device_seconds


def test_a_sound_gpu_passes(cli, gpu):
    gpu(StrictDevice)
    run = cli("doctor --rows 5000 --n-jobs 1 --learners mean,linear")
    assert run.status == 0 and "against cuda:0, on 5,000 rows" in run.out and run.out.count("  agrees") == 4
    assert re.findall(r"whole estimate +(\w+)", run.out) == ["continuous", "discrete"]


def test_a_gpu_that_computes_wrongly_is_caught(cli, gpu):
    @dataclass(frozen=True)
    class SlightlyOff(StrictDevice):
        def get(self, array):
            values = super().get(array)
            return values * 1.001 if values.ndim == 1 else values

    gpu(SlightlyOff)
    run = cli("doctor --rows 5000 --n-jobs 1 --learners mean,linear")
    assert run.status == 1 and len(re.findall("linear.*DIFFERS", run.out)) == 2 and "Do not rely on this GPU" in run.out


def test_a_learner_that_fails_on_the_gpu_is_reported(cli, gpu):
    @dataclass(frozen=True)
    class Broken(StrictDevice):
        def get(self, array):
            raise RuntimeError("no kernel image")

    gpu(Broken)
    assert "FAILED" in cli("doctor --rows 5000 --n-jobs 1 --learners mean,linear").out
    run = cli("doctor --rows 5000 --n-jobs 1 --learners mean,linear --json")
    assert run.status == 1
    both = run.json["comparisons"] + run.json["estimates"]
    assert len(both) == 4 and all("no kernel image" in each["failure"] and not each["agrees"] for each in both)


def test_a_fault_that_only_the_whole_estimate_meets_is_caught(cli, gpu):
    @dataclass(frozen=True)
    class WrongOnCategories(StrictDevice):
        def put(self, array):
            is_codes = isinstance(array, np.ndarray) and array.dtype == np.int32 and array.ndim == 2 and array.size
            if is_codes:
                raise RuntimeError("no kernel image")
            return super().put(array)

    gpu(WrongOnCategories)
    run = cli("doctor --rows 5000 --n-jobs 1 --learners mean,linear --json")
    assert run.status == 1 and all(each["agrees"] for each in run.json["comparisons"])
    continuous, discrete = run.json["estimates"]
    assert continuous["agrees"] and continuous["loss_ratios"]["p0"] == pytest.approx(1) and not discrete["agrees"]


@pytest.mark.parametrize(
    ("gap", "ratio", "agrees"), [(-0.9, 1.01, True), (-1.1, 1, False), (0, 1.03, False), (0, np.nan, False)]
)
def test_an_estimate_agrees_only_if_its_value_and_every_loss_do(gap, ratio, agrees):
    assert Trial("discrete", 1, 1, gap, {"p0": 1.0, "p1": ratio}).agrees == agrees
