"""Running a batch: check every job, then fit those that passed."""

import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import superlearner
from mqiv._errors import DataError
from mqiv._method.comparators import EFFECTS
from mqiv._method.identification import choose_estimands
from mqiv.analysis import Comparison
from mqiv.batch import _job
from mqiv.batch._cluster import cluster_for, dask_client
from mqiv.batch._destinations import Destinations, check_writable, refuse_clashes
from mqiv.batch._jobfile import Batch, Job
from mqiv.batch._messages import Log, describe, one_line, warnings_to
from mqiv.batch._options import COMPARISON_FILES, given
from mqiv.batch._outputs import (
    check_outputs,
    comparison_of,
    output_paths,
    without_formulas,
    write_comparison,
    write_csv,
)
from mqiv.batch._several import findings_of
from mqiv.batch._table import JobRecord, results_table
from mqiv.batch._unused import warn_of_unused


def run_batch(batch: Batch, echo: Callable[[str], None], check_only: bool = False) -> tuple[list[JobRecord], list[str]]:
    """Run the jobs in order, rewriting the results table after each. `echo` receives the log's lines.

    Returns each job's record, and why any of the batch's own tables could not be written in the end.
    """
    _check_files(batch)
    _check_comparison(batch)
    log = Log(echo, batch.log)
    records = [JobRecord(job) for job in batch.jobs]
    tables = _Tables(batch, records, log)
    log("INFO", f"mqiv {superlearner.__version__}: checking the {len(records)} job(s) of {batch.source}")
    try:
        _check_jobs(records, log)
        passed = [record for record in records if record.status == "pending"]
        log("INFO", f"{len(passed)} of {len(records)} job(s) passed the checks")
        if check_only:
            return records, []
        with TemporaryDirectory(prefix="mqiv-batch-", ignore_cleanup_errors=True) as scratch:
            for record, folder in _with_checkpoint_folders(passed, Path(scratch)):
                with _attempt(record, log):
                    _run_job(record, folder, log)
                tables.write()
        if not passed:
            tables.write()
    except KeyboardInterrupt:
        if any(record.rows for record in records):
            tables.write()
            tables.echo_if_unwritten()
        log("ERROR", f"interrupted with {_tally(records)}")
        raise
    tables.echo_if_unwritten()
    place = "above" if batch.results in tables.failures else f"in {tables.destinations.where(batch.results)}"
    log("INFO", f"finished with {_tally(records)}; the results are {place}")
    return records, list(tables.failures.values())


class _Tables:
    """The batch's own files. One that cannot be written stops nothing, and is tried again after the next job."""

    def __init__(self, batch: Batch, records: list[JobRecord], log: Log) -> None:
        self.batch, self.records, self.log = batch, records, log
        self.destinations = Destinations()
        self.failures: dict[Path, str] = {}
        self._told: set[str] = set()

    def write(self) -> None:
        with self._attempt(self.batch.results):
            self.destinations.write(self.batch.results, partial(write_csv, results_table(self.records)))
        for form, path in given(self.batch.comparison, *COMPARISON_FILES).items():
            with self._attempt(path):
                if comparison := compared(self.batch, self.records):
                    write_comparison(comparison, form, self.batch.comparison, self.destinations)

    def echo_if_unwritten(self) -> None:
        """The last place for figures that no file would take."""
        if self.batch.results in self.failures:
            self.log("ERROR", f"{self.batch.results} could not be written, so its rows follow")
            for line in without_formulas(results_table(self.records)).to_csv(index=False).splitlines():
                self.log.echo(line)

    @contextmanager
    def _attempt(self, path: Path) -> Iterator[None]:
        self.failures.pop(path, None)
        try:
            with warnings_to(self._warn):
                yield
        except Exception as error:
            self.failures[path] = describe(error)
            self._warn(self.failures[path])

    def _warn(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self.log("WARNING", message)


def compared(batch: Batch, records: list[JobRecord]) -> Comparison | None:
    """The jobs that have figures, side by side. None while there is nothing to show."""
    columns = {name: column for record in records for name, column in record.columns.items()}
    held = {name for column in columns.values() for name in column.estimates}
    shown = [name for name in batch.comparison.get("estimands") or choose_estimands(None) if name in held]
    return comparison_of(columns, batch.comparison | {"estimands": shown}) if shown else None


def _check_comparison(batch: Batch) -> None:
    ours = [name for name in batch.comparison.get("estimands") or () if name not in EFFECTS]
    for name in choose_estimands(ours) if ours else ():
        if not any(name in job.settings.get("estimands", [name]) for job in batch.jobs):
            raise ValueError(f"[comparison] shows the estimand {name!r}, but no job estimates it. Leave it out.")


def _tally(records: list[JobRecord]) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(each.status for each in records).items())


def _check_files(batch: Batch) -> None:
    own = [batch.results] if batch.log is None else [batch.results, batch.log]
    own += given(batch.comparison, *COMPARISON_FILES).values()
    outputs = [path for job in batch.jobs for path in output_paths(job.settings)]
    refuse_clashes([*own, *outputs], [batch.source, *(job.settings["file"] for job in batch.jobs)])
    for path in own:
        check_writable(path)


@contextmanager
def _attempt(record: JobRecord, log: Log) -> Iterator[None]:
    """Keep a job's warnings and any failure to that job."""
    try:
        with warnings_to(partial(_warn, record, log)):
            yield
    except Exception as error:
        record.status, record.error = "failed", describe(error)
        log("ERROR", f"{record.job.name}: {record.error}")


def _warn(record: JobRecord, log: Log, message: str) -> None:
    # The check has read the same file, and given the same warnings.
    if message not in record.warnings:
        record.warnings.append(message)
        log("WARNING", f"{record.job.name}: {message}")


def _check_jobs(records: list[JobRecord], log: Log) -> None:
    for address in dict.fromkeys(record.job.settings.get("scheduler") for record in records):
        with dask_client(address):
            pass
    for record in records:
        with _attempt(record, log):
            warn_of_unused(record.job.settings)
            check_outputs(record.job.settings)
            table = _job.table_for(record.job.settings)
            record.digest = _job.digest(table, record.job.settings)
            _job.check(table, record.job.settings)


def _family(job: Job) -> str | None:
    """Jobs can share fits only if these agree; the checkpoint's keys decide which fits they do share."""
    if "checkpoint" in job.settings or job.settings.get("partitioned"):
        return None
    return repr(given(job.settings, "file", "subset", "treatment", "instrument", "covariates", "fixed_effects"))


def _with_checkpoint_folders(records: list[JobRecord], scratch: Path) -> Iterator[tuple[JobRecord, Path | None]]:
    """Each job with its own checkpoint folder, or else a temporary one that lasts while its family needs it."""
    families = [_family(record.job) for record in records]
    for place, (record, family) in enumerate(zip(records, families, strict=True)):
        if family is None or families.count(family) == 1:
            yield record, record.job.settings.get("checkpoint")
            continue
        folder = scratch / str(families.index(family))
        yield record, folder
        if family not in families[place + 1 :]:
            shutil.rmtree(folder, ignore_errors=True)


class _SharedFits(superlearner.Checkpoint):
    """A checkpoint that only saves time, so a full temporary folder must not stop the fit."""

    def save(self, key: str, outcome: Any) -> None:
        with suppress(OSError):
            super().save(key, outcome)


def _run_job(record: JobRecord, folder: Path | None, log: Log) -> None:
    name, settings = record.job.name, record.job.settings
    log("INFO", f"{name}: started")
    start = time.monotonic()
    table = _job.table_for(settings)
    if _job.digest(table, settings) != record.digest:
        raise DataError(
            f"{settings['file']} has changed since the batch began, so this job would not be comparable with the "
            "others. Run the batch again."
        )
    kind = superlearner.Checkpoint if "checkpoint" in settings else _SharedFits
    checkpoint = None if folder is None else kind(folder)
    with cluster_for(settings) as client:
        result = _job.fit(table, settings, client, checkpoint)
        del table
        for warning in result.warnings:  # whatever Python's filters have let through
            _warn(record, log, one_line(warning))
        findings = findings_of(result, settings)
        try:
            findings.complete()
        except KeyboardInterrupt:
            findings.failures.append("Its analyses and files were interrupted.")
            raise
        finally:
            record.keep(findings)
    for failure in findings.failures:
        log("ERROR", f"{name}: {failure}")
    first = next(iter(findings.parts.values()), findings).result
    estimand, estimate = next(iter(first.estimates.items()))
    if findings.parts:
        estimand = f"{len(findings.parts)} results; for {first.facts.roles['outcome']}, {estimand}"
    fits = "" if checkpoint is None else f"; {checkpoint.reused} fits reused, {checkpoint.saved} saved"
    log(
        "INFO",
        f"{name}: finished in {time.monotonic() - start:.1f} s; {first.facts.n_rows} rows; "
        f"{estimand} {estimate.estimate:.6g} (standard error {estimate.std_error:.4g}){fits}",
    )
