"""Keeping finished fits, so that a rerun resumes and related estimates share work."""

import json
import os
import re
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from superlearner._execution.atomic import atomic_write
from superlearner._execution.fingerprint import ENGINE_DIGITS
from superlearner._execution.tasks import TaskResult

FORMAT_VERSION = 1
_ABANDONED_AFTER_SECONDS = 3600
# The engine's digest, then the task's. Version 0.1.0 wrote only the second.
_KEY = re.compile(rf"(?:(?P<engine>[0-9a-f]{{{ENGINE_DIGITS}}})-)?[0-9a-f]{{64}}")


class Checkpoint:
    """Finished fits, kept so that a rerun resumes and related estimates share work.

    A fit is found again only by the same data, folds, learner, seed and device, and by the same code: the source of
    this package and the versions of the libraries that made it. Fits of another version of this package are left in
    place and recomputed, with a warning.

    Parameters
    ----------
    folder : str or path, optional
        Where to keep the fits; it is made if need be. Without one they are kept in memory.

    Attributes
    ----------
    folder : pathlib.Path or None
        Where the fits are kept.
    reused, saved : int
        How many fits this object has found, and has stored.

    Examples
    --------
    >>> import numpy as np
    >>> from superlearner import Checkpoint, cross_fit
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> checkpoint = Checkpoint()
    >>> first = cross_fit(X, X[:, 0] ** 2, learners=["mean", "linear"], checkpoint=checkpoint)
    >>> again = cross_fit(X, X[:, 0] ** 2, learners=["mean", "linear"], checkpoint=checkpoint)
    >>> checkpoint.reused == checkpoint.saved > 0
    True
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = None if folder is None else Path(folder)
        self.reused = self.saved = 0
        self._memory: dict[str, TaskResult] = {}
        self._has_missed = False
        if self.folder is not None:
            _prepare(self.folder)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _has_missed=False)  # another version may be loading it, which must then say so

    def load(self, key: str) -> TaskResult | None:
        """The fit stored under `key`, or None. The engine calls this.

        Parameters
        ----------
        key : str
            The digest of a task.
        """
        result = self._memory.get(key) if self.folder is None else _read_if_sound(self.folder / f"{key}.npz", key)
        self.reused += result is not None
        if result is None and not self._has_missed:
            self._has_missed = True
            self._warn_of_other_engines(key)
        return result and replace(result, predictions=dict(result.predictions))

    def save(self, key: str, outcome: TaskResult) -> None:
        """Store a fit. The engine calls this.

        Parameters
        ----------
        key : str
            The digest of a task.
        outcome : TaskResult
            What the task gave.
        """
        if self.folder is None:
            self._memory[key] = outcome
        else:
            _write(self.folder / f"{key}.npz", key, outcome)
        self.saved += 1

    def _warn_of_other_engines(self, wanted: str) -> None:
        keys = list(self._memory) if self.folder is None else [path.stem for path in self.folder.glob("*.npz")]
        engines = [match["engine"] for key in keys if (match := _KEY.fullmatch(key))]
        if count := sum(engine != wanted[:ENGINE_DIGITS] for engine in engines):
            warnings.warn(
                f"The checkpoint {self.folder or 'in memory'} holds {count:,} fit(s) from another version of "
                "superlearner or its libraries. They are not reused, so fits are being recomputed. "
                "An empty checkpoint does not give this warning.",
                stacklevel=3,
            )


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
        except OSError:  # it is gone already, or Windows has it open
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
