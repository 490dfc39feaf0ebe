"""Running a batch: check every job, then fit those that passed."""

import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import superlearner
from mqiv._method.identification import choose_estimands
from mqiv.analysis import Comparison
from mqiv.batch import _job
from mqiv.batch._cluster import dask_client
from mqiv.batch._input import load
from mqiv.batch._jobfile import Batch, Job
from mqiv.batch._log import Log
from mqiv.batch._messages import describe, warnings_to
from mqiv.batch._options import COMPARISON_FILES, given
from mqiv.batch._outputs import (
    Findings,
    check_outputs,
    check_writable,
    comparison_of,
    output_paths,
    refuse_clashes,
    write_comparison,
    write_csv,
    write_outputs,
)
from mqiv.batch._table import JobRecord, results_table
from mqiv.batch._unused import warn_of_unused


def run_batch(batch: Batch, echo: Callable[[str], None], check_only: bool = False) -> list[JobRecord]:
    """Run the jobs in order, rewriting the results table after each. `echo` receives the log's lines."""
    _check_files(batch)
    _check_comparison(batch)
    log = Log(echo, batch.log)
    records = [JobRecord(job) for job in batch.jobs]
    log("INFO", f"mqiv {superlearner.__version__}: checking the {len(records)} job(s) of {batch.source}")
    try:
        _check_jobs(records, log)
        passed = [record for record in records if record.status == "pending"]
        log("INFO", f"{len(passed)} of {len(records)} job(s) passed the checks")
        if check_only:
            return records
        with TemporaryDirectory(prefix="mqiv-batch-") as scratch:
            for record, folder in _with_checkpoint_folders(passed, Path(scratch)):
                with _attempt(record, log):
                    _run_job(record, folder, log)
                write_csv(results_table(records), batch.results)
                if comparison := compared(batch, records):
                    write_comparison(comparison, batch.comparison)
        if not passed:
            write_csv(results_table(records), batch.results)
    except KeyboardInterrupt:
        log("ERROR", f"interrupted with {_tally(records)}")
        raise
    log("INFO", f"finished with {_tally(records)}; the results are in {batch.results}")
    return records


def compared(batch: Batch, records: list[JobRecord]) -> Comparison | None:
    """The jobs that have figures, side by side. None while there is nothing to show."""
    columns = {record.job.name: record.column for record in records if record.column}
    held = {name for column in columns.values() for name in column.estimates}
    shown = [name for name in batch.comparison.get("estimands") or choose_estimands(None) if name in held]
    return comparison_of(columns, batch.comparison | {"estimands": shown}) if shown else None


def _check_comparison(batch: Batch) -> None:
    for name in choose_estimands(batch.comparison["estimands"]) if batch.comparison.get("estimands") else ():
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

    def warn(message: str) -> None:
        # The check has read the same file, and given the same warnings.
        if message not in record.warnings:
            record.warnings.append(message)
            log("WARNING", f"{record.job.name}: {message}")

    try:
        with warnings_to(warn):
            yield
    except Exception as error:
        record.status, record.error = "failed", describe(error)
        log("ERROR", f"{record.job.name}: {record.error}")


def _check_jobs(records: list[JobRecord], log: Log) -> None:
    for address in dict.fromkeys(record.job.settings.get("scheduler") for record in records):
        with dask_client(address):
            pass
    for record in records:
        with _attempt(record, log):
            warn_of_unused(record.job.settings)
            check_outputs(record.job.settings)
            _job.check(load(record.job.settings), record.job.settings)


def _family(job: Job) -> str:
    """Jobs can share fits only if these agree; the checkpoint's keys decide which fits they do share."""
    return repr(given(job.settings, "file", "subset", "treatment", "instrument", "covariates", "fixed_effects"))


def _with_checkpoint_folders(records: list[JobRecord], scratch: Path) -> Iterator[tuple[JobRecord, Path | None]]:
    """Each job with its own checkpoint folder, or else a temporary one that lasts while its family needs it."""
    families = [None if "checkpoint" in record.job.settings else _family(record.job) for record in records]
    for place, (record, family) in enumerate(zip(records, families, strict=True)):
        if family is None or families.count(family) == 1:
            yield record, record.job.settings.get("checkpoint")
            continue
        folder = scratch / str(families.index(family))
        yield record, folder
        if family not in families[place + 1 :]:
            shutil.rmtree(folder, ignore_errors=True)


def _run_job(record: JobRecord, folder: Path | None, log: Log) -> None:
    name, settings = record.job.name, record.job.settings
    log("INFO", f"{name}: started")
    start = time.monotonic()
    checkpoint = None if folder is None else superlearner.Checkpoint(folder)
    with dask_client(settings.get("scheduler")) as client:
        result = _job.fit(load(settings), settings, client, checkpoint)
    findings = Findings.of(result, settings)
    record.succeed(findings)
    write_outputs(findings, settings)
    estimand, estimate = next(iter(result.estimates.items()))
    fits = "" if checkpoint is None else f"; {checkpoint.reused} fits reused, {checkpoint.saved} saved"
    log(
        "INFO",
        f"{name}: finished in {time.monotonic() - start:.1f} s; {len(result.data)} rows; "
        f"{estimand} {estimate.estimate:.6g} (standard error {estimate.std_error:.4g}){fits}",
    )
