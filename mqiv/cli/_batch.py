"""`mqiv batch`."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from mqiv.batch import _values
from mqiv.batch._jobfile import read_batch
from mqiv.batch._options import RUNNING
from mqiv.cli._shared import add_json, add_options, note, print_json, settings_of

SOME_JOB_FAILED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s JOBS.toml [options]"
    parser.add_argument("jobs", type=_values.path, metavar="JOBS.toml", help="the job file")
    parser.add_argument("--check", action="store_true", help="check every job and its data, and fit nothing")
    parser.add_argument("--results", type=_values.path, metavar="FILE.csv", help="write the table of results here")
    parser.add_argument("--log", type=_values.path, metavar="FILE", help="also append the log to this file")
    add_json(parser)
    add_options(parser, *RUNNING, title="running (these override the job file)")


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A job scheduler stops a job with SIGTERM, which would otherwise leave the temporary fits behind."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        yield


def run(args: argparse.Namespace) -> int:
    batch = read_batch(args.jobs)
    jobs = tuple(replace(job, settings=job.settings | settings_of(args)) for job in batch.jobs)
    batch = replace(batch, jobs=jobs, results=args.results or batch.results, log=args.log or batch.log)

    from mqiv.batch._runner import compared, run_batch

    with _termination_as_interrupt():
        records, unwritten = run_batch(batch, note, check_only=args.check)
    if args.json:
        print_json({"jobs": [record.to_dict() for record in records]})
    elif batch.comparison and (comparison := compared(batch, records)):
        print(comparison._at(batch.comparison.get("digits", 4)).text())
    if unwritten:
        raise ValueError(" ".join(unwritten))
    return SOME_JOB_FAILED if any(record.status == "failed" for record in records) else 0
