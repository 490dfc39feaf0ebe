"""Choosing a subcommand, and turning its failures into messages and exit statuses."""

import argparse
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from mqiv._errors import is_out_of_memory, suggestion
from mqiv.batch._messages import OUT_OF_MEMORY, USER_ERRORS, describe, warnings_to
from mqiv.cli._capped import memory_cap, watched
from mqiv.cli._shared import note
from superlearner import __version__

# Each is the module mqiv.cli._<name>, with add_arguments(parser) and run(args). Only the chosen one is imported.
COMMANDS = {
    "demo": "Estimate on simulated data, or on the fertility sample.",
    "describe": "Show what a data file holds: columns, types, labels, missing values and suspect codes.",
    "estimate": "Estimate the effect of treatment on the treated from a data file.",
    "analyze": "Run analyses and write reports from a saved result, with no refit.",
    "compare": "Put saved results side by side, as a table for a paper.",
    "batch": "Run the estimates of a job file.",
    "simulate": "Run a Monte Carlo study.",
    "doctor": "Report versions, threads and devices, and test the GPU.",
}
BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141
_GRACE_SECONDS = 2
_LOADER_FAILED = 127


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.14, argparse takes a value such as -0.1,0.1 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}{'' if message.endswith('?') else '.'} See `{self.prog} --help`.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="mqiv", description="The effect of treatment on the treated, with a quasi-instrument.")
    parser.add_argument("--version", action="version", version=f"mqiv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, description in COMMANDS.items():
        command = commands.add_parser(name, help=description, description=description)
        if argv and argv[0] == name:
            module = import_module(f"mqiv.cli._{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            _refuse_unknown_flags(command, argv[1:])
    return parser.parse_args(argv or ["--help"])


def _refuse_unknown_flags(command: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """argparse would report a mistyped required flag as missing, and suggest nothing."""
    known = re.findall(r"(?<![\w-])--[\w-]+", command.format_help())
    for word in words:
        if word == "--":
            return
        flag = word.partition("=")[0]
        if re.fullmatch(r"--[\w-]+", flag) and flag not in known:
            hint = suggestion(flag, known)
            command.error(f"There is no option {flag}. {hint if hint.endswith('?') else ''}".strip())


def _run(argv: Sequence[str]) -> int:
    try:
        args = _parse(argv)
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)
    with warnings_to(lambda message: note(f"mqiv: warning: {message}")):
        return args.run(args)


def _discard_what_cannot_be_written() -> None:
    """Python flushes both streams as it exits, and would report a closed pipe or a full disk in its own way."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _exit_soon() -> None:
    """Python waits at exit for every thread, and a fit inside compiled code may run for minutes yet."""
    timer = threading.Timer(_GRACE_SECONDS, os._exit, [INTERRUPTED])
    timer.daemon = True
    timer.start()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line of the `mqiv` program.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default, the process's own.

    Returns
    -------
    int
        The exit status.
    """
    if argv is None and (cap := memory_cap()) and (ended := watched()) is not None:
        if ended in (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, _LOADER_FAILED):
            note(f"mqiv: error: {OUT_OF_MEMORY} (So it seems: it crashed under a limit of {cap / 2**30:.2g} GB.)")
            return BAD_INPUT
        return ended if ended >= 0 else 128 - ended
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(sys.argv[1:] if argv is None else argv)
        print(end="", flush=True)
    except KeyboardInterrupt:
        note("mqiv: interrupted")
        if argv is None:
            _exit_soon()
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception as error:
        if not isinstance(error, USER_ERRORS) and not is_out_of_memory(error):
            raise
        note(f"mqiv: error: {describe(error)}")
        return BAD_INPUT
    finally:
        _discard_what_cannot_be_written()
    return status
