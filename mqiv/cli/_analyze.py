"""`mqiv analyze`."""

import argparse

from mqiv.batch._options import ANALYSES, DIGITS, EXPORTS, FILE, LABEL
from mqiv.batch._unused import warn_of_unused
from mqiv.cli._estimate import deliver
from mqiv.cli._shared import add_json, add_options, settings_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument("file", type=FILE.read, metavar="FILE", help="a result written by --save or result.save")
    add_json(parser)
    add_options(parser, *ANALYSES, title="analyses")
    add_options(parser, *EXPORTS, DIGITS, LABEL, title="output")


def run(args: argparse.Namespace) -> int:
    from mqiv import PartitionedResult, load
    from mqiv.batch._analyses import refuse_those_of_rows
    from mqiv.batch._outputs import check_outputs

    settings = settings_of(args)
    warn_of_unused(settings)
    check_outputs(settings)
    if isinstance(result := load(args.file), PartitionedResult):
        refuse_those_of_rows(settings)
    deliver(result, settings, args.json)
    return 0
