"""What this machine offers, and whether its GPU gives the CPU's answers."""

import platform
import time
from dataclasses import asdict, dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from superlearner._cross_fit import cross_fit
from superlearner._devices.base import CPU, Device, DeviceError
from superlearner._devices.cuda import driver_version, gpu_names, gpu_problem
from superlearner._execution.placement import break_even_rows
from superlearner._execution.resources import choose_device
from superlearner._execution.threads import thread_count
from superlearner._extras import load_problem
from superlearner._types import Floats
from superlearner._version import __version__
from superlearner.learners import BUILT_IN

_NEEDED = ("numpy", "scipy", "pandas", "scikit-learn", "lightgbm", "array-api-compat")
_OPTIONAL = ("pygam", "optuna", "distributed")
_XGBOOSTS = ("xgboost", "xgboost-cpu", "xgboost-cu12", "xgboost-cu13")
_CUPYS = ("cupy", "cupy-cuda12x", "cupy-cuda13x")
_FEWEST_ROWS = 5_000
_N_FEATURES = 10
# Gram learners differ by rounding, which may move the step at which an iteration stops. XGBoost sums differently on a
# GPU, so near ties and early stopping may fall otherwise.
_GRAM_TOLERANCE, _TREE_TOLERANCE = 1e-4, 0.15
_LOSS_TOLERANCE = 0.02


@dataclass(frozen=True)
class Comparison:
    """One learner, cross-fitted on the CPU and on a device.

    gap: the root mean square difference of the predictions, in standard deviations of the target.
    loss_ratio: the device's held-out loss over the CPU's.
    """

    learner: str
    target: str
    tolerance: float
    gap: float = np.nan
    loss_ratio: float = np.nan
    cpu_seconds: float = np.nan
    device_seconds: float = np.nan
    failure: str | None = None

    @property
    def agrees(self) -> bool:
        return self.gap <= self.tolerance and abs(self.loss_ratio - 1) <= _LOSS_TOLERANCE

    @property
    def speed_up(self) -> float:
        return self.cpu_seconds / self.device_seconds


@dataclass(frozen=True)
class Machine:
    versions: dict[str, str | None]  # None where not installed
    threads: int
    thread_pools: list[str]
    gpus: list[str]
    device: str | None  # the one that was compared with the CPU
    gpu_problem: str | None
    notes: list[str]
    rows: int
    comparisons: list[Comparison]
    system: str = ""
    cores: int = 1
    auto_rows: int = 0  # the size of fit from which device="auto" takes a GPU
    load_problems: tuple[str, ...] = ()  # of the compiled libraries that learners need

    @property
    def agrees(self) -> bool:
        return all(each.agrees for each in self.comparisons)

    def to_dict(self) -> dict[str, Any]:
        comparisons = [asdict(each) | {"agrees": each.agrees, "speed_up": each.speed_up} for each in self.comparisons]
        return asdict(self) | {"comparisons": comparisons}


def examine_machine(device: str | Device = "auto", n_rows: int = 500_000, n_jobs: int | None = -1) -> Machine:
    """Report versions, threads and GPUs, and fit each device learner on both the CPU and the GPU, if there is one.

    Parameters
    ----------
    device : str or Device, default "auto"
        "auto" compares GPU 0 if it is usable; "cuda" and "cuda:N" raise DeviceError if it is not; "cpu" compares
        nothing.
    n_rows : int, default 500000
        The rows of simulated data for the comparison.
    n_jobs : int or None, default -1
        The most threads to keep busy; -1 for all cores.

    Returns
    -------
    Machine
        The report that `mqiv doctor` prints.
    """
    if not isinstance(n_rows, int | np.integer) or n_rows < _FEWEST_ROWS:
        raise ValueError(f"The comparison needs a whole number of rows from {_FEWEST_ROWS:,}, not {n_rows!r}.")
    threads, chosen = thread_count(n_jobs), choose_device(device)
    versions, notes = _versions()
    return Machine(
        versions=versions,
        threads=threads,
        thread_pools=sorted({f"{pool['internal_api']} ({pool['num_threads']})" for pool in threadpool_info()}),
        gpus=gpu_names(),
        device=None if chosen == CPU else chosen.name,
        gpu_problem=gpu_problem() if chosen == CPU else None,
        notes=notes,
        rows=int(n_rows),
        comparisons=[] if chosen == CPU else _compare_all(chosen, n_rows, threads),
        system=platform.platform(),
        cores=thread_count(-1),
        auto_rows=break_even_rows(thread_count(-1)),
        load_problems=tuple(filter(None, map(load_problem, ("xgboost", "lightgbm")))),
    )


def _installed(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _versions() -> tuple[dict[str, str | None], list[str]]:
    xgboosts, cupys = ([name for name in family if _installed(name)] for family in (_XGBOOSTS, _CUPYS))
    versions = {
        "python": platform.python_version(),
        "mqiv": __version__,
        **{package: _installed(package) for package in _NEEDED},
        "xgboost": _xgboost_build(),
        "cupy": ", ".join(f"{_installed(name)} ({name})" for name in cupys) or None,
        "nvidia driver": driver_version() or "none found",
        **{package: _installed(package) for package in _OPTIONAL},
    }
    notes = [
        f"{' and '.join(family)} are installed together and share their files; the last one installed is in use."
        for family in (xgboosts, cupys)
        if len(family) > 1
    ]
    return versions, notes


def _xgboost_build() -> str:
    if load_problem("xgboost"):
        return "cannot be loaded"
    import xgboost

    build = xgboost.build_info()
    made_for = f"CUDA {'.'.join(map(str, build['CUDA_VERSION']))}" if build["USE_CUDA"] else "no CUDA"
    return f"{xgboost.__version__} ({made_for})"


def _compare_all(device: Device, n_rows: int, threads: int) -> list[Comparison]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, _N_FEATURES))
    X[:, 1::2] = np.clip(np.round(6 * X[:, 1::2]), -15, 14) / 6  # some faults of a GPU show only on discrete columns
    signal = X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] / 2
    targets = {
        "continuous": signal + rng.normal(size=n_rows),
        "binary": (signal + rng.logistic(size=n_rows) > 0).astype(float),
    }
    return [
        _compare(name, target, X, y, device, threads)
        for name, kind in BUILT_IN.items()
        if kind.uses_device
        for target, y in targets.items()
    ]


def _timed_fit(name: str, X: Floats, y: Floats, device: Any, threads: int) -> tuple[Floats, float]:
    settings: dict[str, Any] = {"learners": [name], "stacking": "short", "folds": 3}
    # The first fit pays for imports and for compiling kernels.
    cross_fit(X[:500], y[:500], device=device, n_jobs=threads, **settings)
    start = time.perf_counter()
    fit = cross_fit(X, y, device=device, n_jobs=threads, **settings)
    if device.name not in fit.devices[name].split("+"):
        raise DeviceError(f"it ran on {fit.devices[name]}")
    return fit.predictions, time.perf_counter() - start


def _compare(name: str, target: str, X: Floats, y: Floats, device: Device, threads: int) -> Comparison:
    tolerance = _TREE_TOLERANCE if "xgboost" in BUILT_IN[name].libraries else _GRAM_TOLERANCE
    expected, cpu_seconds = _timed_fit(name, X, y, CPU, threads)
    try:
        found, device_seconds = _timed_fit(name, X, y, device, threads)
    except ValueError as error:
        return Comparison(name, target, tolerance, cpu_seconds=cpu_seconds, failure=str(error))
    gap = np.sqrt(np.mean((found - expected) ** 2)) / y.std()
    loss_ratio = np.mean((y - found) ** 2) / np.mean((y - expected) ** 2)
    return Comparison(name, target, tolerance, float(gap), float(loss_ratio), cpu_seconds, device_seconds)
