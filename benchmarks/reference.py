"""Rewrite the manual's references from the docstrings and the table of options."""

import argparse
import inspect
from collections.abc import Callable, Iterable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

import mqiv
import superlearner
from benchmarks.kit.record import ROOT, replace_section
from mqiv.batch._options import GROUPS, OPTIONS
from mqiv.cli._main import COMMANDS

# A longer signature is left to `help`, since most of it repeats the arguments of `estimate` or of the regressor.
MOST_ARGUMENTS = 5


def _docstring(value: Any) -> NumpyDocString:
    return NumpyDocString(inspect.getdoc(value) or "")


def _signature(value: Any) -> str:
    """The names of the arguments, in brackets; nothing for what users do not call."""
    if not callable(value) or (inspect.isclass(value) and not _docstring(value)["Parameters"]):
        return ""
    arguments = inspect.signature(value).parameters.values()
    names = [f"*{each.name}" if each.kind is each.VAR_POSITIONAL else each.name for each in arguments]
    names = [name for name in names if name != "self"]
    return "(…)" if len(names) > MOST_ARGUMENTS else f"({', '.join(names)})"


def _entry(name: str, value: Any) -> str:
    if isinstance(value, cached_property):
        value = property(value.func)
    return f"- `{name}{_signature(value)}`: {' '.join(_docstring(value)['Summary'])}"


def _described(value: Any, section: str) -> str:
    """The "Parameters" or the "Attributes" of a docstring, each with its default."""
    lines = []
    for each in _docstring(value)[section]:
        default = each.type.partition(", default ")[2]
        name = f"{each.name}={default}" if default else each.name
        lines.append(f"- `{name}`: {' '.join(each.desc)}")
    return "\n".join(lines)


def _members(kind: type) -> str:
    """The attributes, properties and methods of a class."""
    lines = [_described(kind, "Attributes")]
    for name, member in inspect.getmembers(kind):
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property | cached_property)):
            lines.append(_entry(name, member))
    return "\n".join(lines)


def _contents(module_name: str, but: Iterable[str] = ()) -> str:
    """The public classes and functions of a module."""
    module = import_module(module_name)
    public = {name: getattr(module, name) for name in module.__all__ if name not in but}
    return "\n".join(_entry(name, value) for name, value in public.items() if callable(value))


def _built_in_learners() -> str:
    learners = superlearner.learners
    contract = ("Design", "Device", "Learner", "Model", "Problem", "Sample", "TrainingSet")
    return _contents(learners.__name__, but=(*contract, *superlearner.__all__))


def python_reference() -> str:
    regressor = superlearner.SuperLearnerRegressor
    sections = {
        "Arguments of `mqiv.estimate`": _described(mqiv.estimate, "Parameters"),
        "`mqiv.Result`": _members(mqiv.Result),
        "The rest of `mqiv`": _contents("mqiv", but=("estimate", "Result")),
        **{f"`mqiv.{name}`": _contents(f"mqiv.{name}") for name in ("plots", "datasets", "files", "montecarlo")},
        "Arguments of `SuperLearnerRegressor`": _described(regressor, "Parameters"),
        "Attributes of a fitted `SuperLearnerRegressor`": _described(regressor, "Attributes"),
        "The rest of `superlearner`": _contents("superlearner", but=(regressor.__name__,)),
        "`superlearner.learners`": _built_in_learners(),
    }
    return "\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items())


def _flags(command: str) -> dict[str, argparse.Action]:
    """A command's flags as its parser has them, by their first spelling."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"mqiv.cli._{command}").add_arguments(parser)
    return {action.option_strings[0]: action for action in parser._actions if action.option_strings}


def _flag_entry(action: argparse.Action) -> str:
    usage = ", ".join(action.option_strings)
    if action.nargs != 0:
        usage += f" {action.metavar or '|'.join(action.choices or [action.dest.upper()])}"
    return f"- `{usage}`: {str(action.help).replace('%%', '%')}"


def _other_command(command: str) -> str:
    """What a command does, which flags it shares with `estimate`, and its own."""
    flags = _flags(command)
    flags.pop("--json", None)
    groups, shared = [], []
    for title, options in GROUPS.items():
        if all(option.flag in flags for option in options):
            groups.append(f'"{title.capitalize()}"')
            for option in options:
                del flags[option.flag]
    for option in OPTIONS.values():
        if option.flag in flags and flags[option.flag].help == option.help:
            shared.append(f"`{option.flag}`")
            del flags[option.flag]
    text = f"### mqiv {command}\n\n{COMMANDS[command]}"
    if groups:
        text += f" It takes the flags under {', '.join(groups)}."
    if shared:
        text += f" It shares {', '.join(shared)} with `estimate`."
    return "\n\n".join([text, "\n".join(map(_flag_entry, flags.values()))]).strip()


def estimate_flags() -> str:
    flags = _flags("estimate")
    return "\n\n".join(
        f"### {title.capitalize()}\n\n" + "\n".join(_flag_entry(flags[option.flag]) for option in options)
        for title, options in GROUPS.items()
    )


def other_commands() -> str:
    return "\n\n".join(_other_command(command) for command in COMMANDS if command != "estimate")


# By page and marker, what stands between `<!-- marker -->` and `<!-- /marker -->`.
SECTIONS: dict[tuple[str, str], Callable[[], str]] = {
    ("docs/python.md", "reference"): python_reference,
    ("docs/cli.md", "flags"): estimate_flags,
    ("docs/cli.md", "commands"): other_commands,
}


def write_references(root: Path = ROOT) -> None:
    for (page, marker), write in SECTIONS.items():
        replace_section(root / page, marker, write())


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    write_references()


if __name__ == "__main__":
    main()
