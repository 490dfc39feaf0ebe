"""What the subcommands share: flags made from the option table, and printing."""

import argparse
import json
import sys
from contextlib import suppress
from typing import Any

from mqiv.batch import _values
from mqiv.batch._options import OPTIONS, REQUIRED, Option, Settings


class _Store(argparse.Action):
    """Reads a value as its option says. A repeated flag adds to a list or table, and replaces anything else."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        try:
            value = OPTIONS[self.dest].read(values)
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from error
        if (earlier := getattr(namespace, self.dest)) is not self.default and isinstance(value, list | dict):
            value = earlier + value if isinstance(value, list) else earlier | value
        elif earlier not in (self.default, value) and self.dest == "cluster":
            note(
                f"mqiv: warning: --cluster {value} replaces --cluster {earlier}. For two ways, write {earlier},{value}."
            )
        setattr(namespace, self.dest, value)


def add_options(parser: argparse.ArgumentParser, *options: Option | str, title: str | None = None) -> None:
    """Add the flags of `options`, such as "scheduler" or "n_jobs". A flag that is not given is None."""
    group = parser.add_argument_group(title) if title else parser
    for each in options:
        option = OPTIONS[each] if isinstance(each, str) else each
        description = option.help.replace("%", "%%")
        if option.read is _values.switch:
            negatable = option.name in ("stabilize", "progress")
            action: Any = argparse.BooleanOptionalAction if negatable else "store_true"
            group.add_argument(option.flag, action=action, default=None, help=description)
        else:
            required = option.name in REQUIRED
            group.add_argument(option.flag, action=_Store, metavar=option.metavar, required=required, help=description)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def settings_of(args: argparse.Namespace) -> Settings:
    """The options that were given."""
    return {name: value for name, value in vars(args).items() if name in OPTIONS and value is not None}


def print_json(value: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    from mqiv._output.tables import plain

    print(json.dumps(plain(value), indent=2, allow_nan=False))


def note(message: str) -> None:
    """Print a line on standard error. Nobody reading it is no reason to stop the work."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)
