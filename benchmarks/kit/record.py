"""Stored results, and the parts of the docs that quote them."""

import json
import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

from superlearner import __version__, atomic_write

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "benchmarks" / "results"
FORMAT = 1
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "xgboost", "lightgbm", "pygam", "doubleml")
_PACKAGES_OF_OPTIONS = ("optuna", "distributed", "catboost", "autogluon.tabular", "cupy-cuda12x", "cupy-cuda13x")


def usable_cores() -> int:
    """The cores that this process may use, which a container can limit."""
    from joblib import cpu_count

    return int(cpu_count())


def _processor() -> str:
    if os.path.exists("/proc/cpuinfo"):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def environment() -> dict[str, Any]:
    """Versions and hardware, with nothing that identifies the machine or its user."""
    versions = {"python": platform.python_version(), "mqiv": __version__}  # the checkout's, whatever is installed
    for package in _PACKAGES + _PACKAGES_OF_OPTIONS:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    hardware = {
        "processor": _processor(),
        "cores": usable_cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "system": f"{platform.system()} {platform.machine()}",
    }
    return {"versions": versions, "hardware": hardware}


def write_results(name: str, payload: dict[str, Any]) -> Path:
    """Write benchmarks/results/`name`.json. The format's version and `environment()` are added if missing."""
    path = RESULTS / f"{name}.json"
    text = json.dumps({"format": FORMAT, "environment": environment()} | payload, indent=1, default=_plain)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())
    return path


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be stored as JSON.")


def read_results(name: str) -> dict[str, Any] | None:
    """What `write_results` stored under `name`, or None if that benchmark has not been run."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        return None
    stored: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    if stored.get("format") != FORMAT:
        raise ValueError(f"{path.name} has format {stored.get('format')}, not {FORMAT}. Delete it and run it again.")
    return stored


def replace_section(path: str | os.PathLike[str], marker: str, text: str) -> None:
    """Put `text` between the lines `<!-- marker -->` and `<!-- /marker -->` of a Markdown file."""
    opening, closing = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = Path(path).read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{path} has no section to rewrite. Add the lines {opening} and {closing}.")
    with atomic_write(Path(path)) as file:
        file.write(f"{before}{opening}\n{text.strip()}\n{closing}{after}".encode())
