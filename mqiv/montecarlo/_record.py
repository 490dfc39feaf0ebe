"""The record of a study: a line of JSON with its settings, then one appended for each finished replication."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mqiv.montecarlo._replication import Outcome, Settings
from superlearner import atomic_write

_KIND = "mqiv-montecarlo"
_VERSION = 2
# Version 1 has no degrees of freedom: its intervals were normal.
_READABLE = (1, _VERSION)


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(content, separators=(",", ":")).encode() + b"\n"


def read_record(path: Path) -> tuple[Settings, list[Outcome]]:
    """The settings and outcomes in `path`. A last line that a dying process left unfinished is ignored."""
    with path.open("rb") as file:
        settings = _settings(file.readline(1 << 20), path)
        outcomes = [_outcome(line, number, path) for number, line in enumerate(file, 2) if line.endswith(b"\n")]
    # Two runs on one record may both have written a replication, with the same result.
    return settings, list({each.key: each for each in outcomes}.values())


def _settings(line: bytes, path: Path) -> Settings:
    try:
        header = json.loads(line)
        kind, version = header["kind"], header["version"]
        if kind == _KIND and version in _READABLE and line.endswith(b"\n"):
            return Settings(**header["settings"])
    except (ValueError, TypeError, KeyError):
        kind = version = None
    if kind == _KIND and version not in _READABLE:
        raise ValueError(
            f"{path} is a record of version {version}, but this mqiv reads up to {_VERSION}. Upgrade mqiv."
        )
    raise ValueError(f"{path} is not the record of a Monte Carlo study. Choose another file.")


def _outcome(line: bytes, number: int, path: Path) -> Outcome:
    try:
        outcome = Outcome(**json.loads(line))
        if bool(outcome.estimates) == bool(outcome.error):
            raise ValueError("it needs either estimates or an error")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"Line {number} of {path} is damaged ({error}). Delete that line; a rerun then computes it again."
        ) from error
    return outcome


def open_record(path: Path, settings: Settings) -> list[Outcome]:
    """Make `path` ready for appending, and return what it already holds."""
    try:
        header = _line({"kind": _KIND, "version": _VERSION, "settings": asdict(settings)})
    except TypeError as error:
        raise ValueError(
            f"A record cannot describe these options ({error}). Give the learners by name, or run without a record."
        ) from error
    if path.exists() and not path.is_file():
        raise ValueError(f"The record {path} is a folder or a device. Name an ordinary file.")
    if not path.exists() or path.stat().st_size == 0:
        with atomic_write(path) as file:
            file.write(header)
        return []
    stored, outcomes = read_record(path)
    old, new = _flat(stored), _flat(_settings(header, path))
    if changed := [name for name in old | new if old.get(name) != new.get(name)]:
        differences = "; ".join(f"{name} was {old.get(name)!r} and is now {new.get(name)!r}" for name in changed)
        raise ValueError(f"{path} records a different study: {differences}. Restore that, or choose another file.")
    with path.open("r+b") as file:
        content = file.read()
        if (version := json.loads(content.partition(b"\n")[0])["version"]) != _VERSION:
            raise ValueError(
                f"{path} is a record of version {version}, which can be read but not continued. Choose another file."
            )
        if not content.endswith(b"\n"):
            file.truncate(content.rindex(b"\n") + 1)
    return outcomes


def _flat(settings: Settings) -> dict[str, Any]:
    flat = asdict(settings)
    options, versions = flat.pop("options"), flat.pop("versions")
    return flat | options | {f"the version of {name}": version for name, version in versions.items()}


def append(path: Path, outcomes: Iterable[Outcome]) -> None:
    try:
        with path.open("ab") as file:
            file.write(b"".join(_line(asdict(each)) for each in outcomes))
    except OSError as error:
        raise OSError(
            error.errno, f"Could not add to {path}: {error.strerror}. What it holds is safe; mend that and run again"
        ) from error
