"""Reading and checking a TOML job file."""

import re
import tomllib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mqiv._errors import suggestion
from mqiv.batch import _values as values
from mqiv.batch._options import COMPARISON, OPTIONS, OUTPUTS, REQUIRED, Settings, given

VERSION = 1
_TOP_KEYS = ("version", "results", "log", "comparison", "defaults", "jobs")
_JOB_KEYS = {name: option.read for name, option in OPTIONS.items()} | {"name": values.printed, "outcomes": values.names}


@dataclass(frozen=True)
class Job:
    name: str
    settings: Settings


@dataclass(frozen=True)
class Batch:
    source: Path
    jobs: tuple[Job, ...]
    results: Path
    log: Path | None
    comparison: Settings


def read_batch(path: Path) -> Batch:
    """The jobs of a file, with defaults filled in and paths taken from the file's folder."""
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(
            f"{path} is not valid TOML in UTF-8 ({error}). Text needs quotes, and Windows paths need single quotes."
        ) from error
    try:
        return _batch(document, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _batch(document: dict[str, Any], path: Path) -> Batch:
    from mqiv.analysis._compare import asks_for_comparators  # here, so that --help does not wait for pandas

    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"the format's version is missing or is no version. Begin the file with: version = {VERSION}")
    if version > VERSION:
        raise ValueError(
            f"it is in version {version} of the format, and this mqiv reads up to {VERSION}. Upgrade mqiv."
        )
    for key in document:
        if key in _JOB_KEYS:
            raise ValueError(f"the key {key!r} belongs under [defaults] or [[jobs]]. Move it there.")
        _refuse_unknown(key, _TOP_KEYS, "the top level")
    tables = document.get("jobs")
    if not tables or not isinstance(tables, list):
        raise ValueError("it has no list of jobs. Begin each job with the line [[jobs]].")
    defaults = _settings(document.get("defaults", {}), "[defaults]")
    comparison = _comparison(document.get("comparison", {}), path.parent)
    if asks_for_comparators(comparison.get("estimands"), comparison.get("comparators")):
        defaults.setdefault("comparators", True)
    jobs = [job for number, table in enumerate(tables, 1) for job in _jobs(table, number, defaults, path.parent)]
    for name, count in Counter(job.name for job in jobs).items():
        if count > 1:
            raise ValueError(f"{count} jobs are named {name!r}. Give each a name of its own.")
    files = {
        key: path.parent / _read(values.path, key, document, "the top level")
        for key in document.keys() & {"results", "log"}
    }
    results = files.get("results", path.with_name(f"{path.stem}-results.csv"))
    return Batch(path, tuple(jobs), results, files.get("log"), comparison)


def _comparison(table: Any, folder: Path) -> Settings:
    if not isinstance(table, dict):
        raise ValueError('comparison must be a table: the line [comparison], then keys such as latex = "table.tex".')
    readers = {option.name: option.read for option in COMPARISON}
    for key in table:
        _refuse_unknown(key, readers, "[comparison]")
    settings = {key: _read(readers[key], key, table, "[comparison]") for key in table}
    return {key: folder / value if isinstance(value, Path) else value for key, value in settings.items()}


def _refuse_unknown(key: str, known: Collection[str], place: str) -> None:
    if key not in known:
        raise ValueError(f"{place} has the unknown key {key!r}. {suggestion(key, known)}")


def _read(reader: values.Reader, key: str, table: dict[str, Any], place: str) -> Any:
    try:
        return reader(table[key])
    except ValueError as error:
        raise ValueError(f"{key} in {place}: {error}") from error


def _settings(table: Any, place: str) -> Settings:
    """The values of one table. Empty text, which takes back a default, becomes None."""
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table of keys and values, not {table!r}.")
    for key in table:
        _refuse_unknown(key, _JOB_KEYS, place)
    if "outcome" in table and "outcomes" in table:
        raise ValueError(f"{place} has both outcome and outcomes. Keep one.")
    settings = {key: None if table[key] == "" else _read(_JOB_KEYS[key], key, table, place) for key in table}
    # Either spelling replaces a default given in the other.
    return {"outcome": None, "outcomes": None} | settings if {"outcome", "outcomes"} & table.keys() else settings


def _jobs(table: Any, number: int, defaults: Settings, folder: Path) -> list[Job]:
    merged = defaults | _settings(table, f"job {number}")
    settings = {key: value for key, value in merged.items() if value is not None}
    name, outcomes = settings.pop("name", f"job{number}"), settings.pop("outcomes", None)
    if outcomes and re.search(r"[*?-]", str(given(settings, "covariates", "fixed_effects", "placebos").values())):
        settings["other_outcomes"] = outcomes  # which no wildcard or range may take
    named = {f"{name}-{each}": settings | {"outcome": each} for each in outcomes} if outcomes else {name: settings}
    if absent := [key for key in REQUIRED if key not in next(iter(named.values()))]:
        raise ValueError(f"job {number} has no {' and no '.join(absent)}. Set it there or under [defaults].")
    return [Job(name, _located(each, name, folder)) for name, each in named.items()]


def _located(settings: Settings, name: str, folder: Path) -> Settings:
    file_name = re.sub(r"[^\w.-]", "_", name)
    outputs = {
        each.name: Path(str(settings[each.name]).replace("{name}", file_name))
        for each in OUTPUTS
        if each.name in settings
    }
    return {key: folder / value if isinstance(value, Path) else value for key, value in (settings | outputs).items()}
