"""Wall time and peak memory of one contender, in a process of its own."""

import importlib
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import psutil

from benchmarks.kit.record import ROOT

T = TypeVar("T")
SAMPLING_SECONDS = 0.25
_LIBRARIES = ("scipy.interpolate", "scipy.optimize", "scipy.stats", "sklearn.ensemble", "xgboost", "lightgbm")


def isolated(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """`function(*args, **kwargs)` in a fresh interpreter. Data travel by file: a pipe would double their memory."""
    with TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange.pickle")
        dump((function, args, kwargs), exchange)
        # The child's prints (pyGAM has some) go to standard error, away from the tables.
        subprocess.run([sys.executable, "-m", "benchmarks.kit.measure", exchange], cwd=ROOT, stdout=2, check=True)
        return load(exchange)


def dump(value: Any, path: Path) -> None:
    with path.open("wb") as file:
        pickle.dump(value, file, protocol=5)


def load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _tree_bytes() -> int:
    root, total = psutil.Process(), 0
    for process in (root, *root.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def _high_water_bytes() -> int:
    """Linux's own peak for this process, which misses no spike. getrusage would include the parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), 0)


@contextmanager
def measured() -> Iterator[dict[str, Any]]:
    """Gives a dict that then holds the block's `seconds`, this process's `cpu_seconds` and its tree's `peak_gb`."""
    cost: dict[str, Any] = {}
    samples, finished = [_tree_bytes()], threading.Event()

    def sample() -> None:
        while not finished.wait(SAMPLING_SECONDS):
            samples.append(_tree_bytes())

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    start, cpu_start = time.perf_counter(), time.process_time()
    try:
        yield cost
        cost["seconds"] = time.perf_counter() - start
        cost["cpu_seconds"] = time.process_time() - cpu_start
    finally:
        finished.set()
        sampler.join()
    cost["peak_gb"] = max(*samples, _tree_bytes(), _high_water_bytes()) / 1e9


def preload() -> None:
    """Import the shared libraries before any clock starts, so that lazy imports are not charged to a contender."""
    for library in _LIBRARIES:
        importlib.import_module(library)


def _serve(exchange: Path) -> None:
    preload()
    function, args, kwargs = load(exchange)
    dump(function(*args, **kwargs), exchange)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
