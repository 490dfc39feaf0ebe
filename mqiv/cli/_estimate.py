"""`mqiv estimate`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from mqiv.batch._options import FILE, GROUPS, Settings
from mqiv.cli._shared import add_json, add_options, dask_client, print_json, settings_of

if TYPE_CHECKING:
    import pandas as pd

    from mqiv.batch._outputs import Findings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --outcome Y --treatment A --instrument Z [--covariates x1,x2] [options]"
    parser.add_argument("file", type=FILE.read, metavar=FILE.metavar, help=FILE.help)
    add_json(parser)
    for title, options in GROUPS.items():
        add_options(parser, *options, title=title)


def run(args: argparse.Namespace) -> int:
    from mqiv.batch._input import load

    settings = settings_of(args)
    show(estimate(load(settings), settings), args.json)
    return 0


def estimate(table: pd.DataFrame, settings: Settings) -> Findings:
    from mqiv.batch import _job
    from mqiv.batch._analyses import check_analyses
    from mqiv.batch._outputs import check_outputs, deliver

    check_outputs(settings)
    check_analyses(table, settings)
    with dask_client(settings.get("scheduler")) as client:
        result = _job.fit(table, settings, client)
    return deliver(result, settings)


def show(findings: Findings, as_json: bool) -> None:
    if as_json:
        print_json(findings.to_dict())
    else:
        print(findings.summary())
