"""`mqiv estimate`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from mqiv.batch._cluster import cluster_for
from mqiv.batch._options import FILE, GROUPS, Settings
from mqiv.batch._unused import warn_of_unused
from mqiv.cli._shared import add_json, add_options, print_json, settings_of

if TYPE_CHECKING:
    from mqiv._outcomes.results import Results
    from mqiv._result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --outcome Y --treatment A --instrument Z [--covariates x1,x2] [options]"
    parser.add_argument("file", type=FILE.read, metavar=FILE.metavar, help=FILE.help)
    add_json(parser)
    for title, options in GROUPS.items():
        add_options(parser, *options, title=title)


def run(args: argparse.Namespace) -> int:
    from mqiv.batch._job import table_for

    settings = settings_of(args)
    warn_of_unused(settings)
    estimate(table_for(settings, shares_options=False), settings, args.json)
    return 0


def estimate(table: Any, settings: Settings, as_json: bool) -> None:
    from mqiv.batch import _job
    from mqiv.batch._analyses import check_analyses
    from mqiv.batch._outputs import check_outputs

    check_outputs(settings)
    check_analyses(table, settings)
    with cluster_for(settings) as client:
        deliver(_job.fit(table, settings, client), settings, as_json)


def deliver(result: Result | Results, settings: Settings, as_json: bool) -> None:
    """Write the files and print the figures. A closed pipe does not cost the files, nor any failure the figures."""
    from mqiv.batch._several import findings_of

    findings = findings_of(result, settings)
    try:
        findings.complete()
    finally:
        if as_json:
            print_json(findings.to_dict())
        else:
            print(findings.summary())
    if findings.failures:
        raise ValueError(" ".join(findings.failures))
