"""Every CuPy name and call in our source, checked against the real wheel. It imports without a driver."""

import ast
import inspect
from pathlib import Path

import array_api_strict
import pytest

import superlearner
from superlearner._devices.base import is_on_gpu
from superlearner._devices.cuda import CudaDevice

cupy = pytest.importorskip("cupy", reason='CuPy is not installed: pip install ".[cupy-check]"', exc_type=ImportError)
GPU = CudaDevice("cuda:0")
SOURCES = [ast.parse(path.read_text("utf-8")) for path in sorted(Path(superlearner.__file__).parent.rglob("*.py"))]


def resolve(node):
    """The CuPy object that an expression such as `device.xp.take` names, or None if it is not about CuPy."""
    if isinstance(node, ast.Name):
        return {"cupy": cupy, "xp": GPU.xp}.get(node.id)
    if not isinstance(node, ast.Attribute):
        return None
    if node.attr == "xp":
        return GPU.xp
    if isinstance(node.value, ast.Call):
        maker = None if node.value.args else resolve(node.value.func)
        return maker and getattr(maker(), node.attr)
    owner = resolve(node.value)
    return None if owner is None else getattr(owner, node.attr)


def signature(function):
    """Compiled functions and ufuncs give theirs in the first line of the docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        line = function.__doc__.strip().splitlines()[0].replace("\\", "").partition(" -> ")[0]
    parameters = [each.strip() for each in line.partition("(")[2].rstrip(")").split(",")]
    untyped = [each if "=" in each else each.rpartition(" ")[2] for each in parameters if each != "self"]
    return inspect.signature(eval(f"lambda {', '.join(untyped)}: None"))


def check(tree):
    """The names of the CuPy functions that are called. A wrong name or call raises."""
    called = set()
    for node in ast.walk(tree):
        resolve(node)
        if isinstance(node, ast.Call) and (function := resolve(node.func)) is not None:
            signature(function).bind(*node.args, **{keyword.arg: None for keyword in node.keywords})
            called.add(node.func.attr)
    return called


def test_every_name_exists_and_every_call_fits_its_signature():
    called = set().union(*map(check, SOURCES))
    assert called >= {"asarray", "take", "exp", "Device", "getDeviceProperties", "free_all_blocks"}


@pytest.mark.parametrize(
    "wrong",
    [
        "xp.errstate()",
        "device.xp.take(a, b, mode='clip')",
        "xp.maximum(a)",
        "cupy.cuda.Stream.nil",
        "cupy.cuda.runtime.getDeviceCount(0)",
        "cupy.get_default_memory_pool().free_all_blocks(device=0)",
    ],
)
def test_the_check_catches_a_wrong_call(wrong):
    with pytest.raises((AttributeError, TypeError)):
        check(ast.parse(wrong))


def test_cupy_arrays_have_the_members_that_we_use():
    used = {node.attr for tree in SOURCES for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    members = {name for name in used if not name.startswith("_") and hasattr(array_api_strict.ones(1).__class__, name)}
    assert members >= {"T", "shape"}
    assert not {name for name in members if not hasattr(cupy.ndarray, name)}
    assert is_on_gpu(cupy.ndarray)
    assert signature(cupy.ndarray.get).parameters["blocking"].default is True


def test_cupys_own_errors_are_told_apart():
    full = cupy.cuda.memory.OutOfMemoryError(1, 2, 3)
    runtime_full, illegal_address = cupy.cuda.runtime.CUDARuntimeError(2), cupy.cuda.runtime.CUDARuntimeError(700)
    assert GPU.is_out_of_memory(full) and GPU.is_out_of_memory(runtime_full)
    assert GPU.is_fault(illegal_address) and not GPU.is_out_of_memory(illegal_address)


def test_the_real_cupy_without_a_driver_is_refused():
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this machine has an NVIDIA driver")
    with pytest.raises(superlearner.DeviceError, match="no NVIDIA driver"):
        superlearner.check_resources("cuda", 1)
