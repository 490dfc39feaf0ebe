"""Keeping finished fits, so that a rerun resumes and related estimates share work."""

import json
import os
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from superlearner._execution.atomic import atomic_write
from superlearner._execution.tasks import TaskResult

FORMAT_VERSION = 1
_ABANDONED_AFTER_SECONDS = 3600


class Checkpoint:
    """Finished fits, kept in `folder`, or in memory without one.

    A fit is found again only by the same data, folds, learner, seed, device and versions. `reused` and `saved` count
    the tasks that were found and stored.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = None if folder is None else Path(folder)
        self.reused = self.saved = 0
        self._memory: dict[str, TaskResult] = {}
        if self.folder is not None:
            _prepare(self.folder)

    def load(self, key: str) -> TaskResult | None:
        result = self._memory.get(key) if self.folder is None else _read_if_sound(self.folder / f"{key}.npz", key)
        self.reused += result is not None
        return result and replace(result, predictions=dict(result.predictions))

    def save(self, key: str, result: TaskResult) -> None:
        if self.folder is None:
            self._memory[key] = result
        else:
            _write(self.folder / f"{key}.npz", key, result)
        self.saved += 1


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"The checkpoint folder {folder} cannot be made ({error.strerror}). Choose another."
        ) from error
    for partial in folder.glob(".*.npz.*.partial"):
        # A recent one may belong to another process that shares the folder.
        try:
            if time.time() - partial.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                partial.unlink()
        except FileNotFoundError:
            continue


def _write(path: Path, key: str, result: TaskResult) -> None:
    header = {
        "format": FORMAT_VERSION,
        "key": key,
        "device": result.device,
        "predictions": list(result.predictions),
        "parameters": list(result.parameters.items()),
    }
    with atomic_write(path) as file:
        np.savez(file, *result.predictions.values(), header=np.frombuffer(json.dumps(header).encode(), np.uint8))


def _read_if_sound(path: Path, key: str) -> TaskResult | None:
    if not path.exists():
        return None
    try:
        return _read(path, key)
    except Exception:  # damage shows as any of a dozen errors of zipfile, zlib, json and NumPy
        warnings.warn(f"A damaged or stale fit in the checkpoint {path.parent} is being recomputed.", stacklevel=2)
        return None


def _read(path: Path, key: str) -> TaskResult:
    # Reading a member of the archive to its end verifies its checksum.
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        header: dict[str, Any] = json.loads(archive["header"].tobytes())
        if (header["format"], header["key"]) != (FORMAT_VERSION, key):
            raise ValueError("the file holds another fit")
        return TaskResult(
            header["device"],
            {(tuple(parts), part): archive[f"arr_{n}"] for n, (parts, part) in enumerate(header["predictions"])},
            {tuple(parts): parameters for parts, parameters in header["parameters"]},
        )
