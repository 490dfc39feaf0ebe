"""What users can rely on, as plain JSON values, and how a later version may differ from it."""

import argparse
import dataclasses
import inspect
import re
from importlib import import_module
from unittest import mock

import mqiv
import superlearner
from mqiv.cli import main

MODULES = [
    "mqiv",
    *(f"mqiv.{name}" for name in ("analysis", "batch", "cli", "datasets", "files", "montecarlo", "plots")),
    "superlearner",
    "superlearner.learners",
]
# The manual used these, though no __all__ listed them.
UNLISTED = {"superlearner.learners": ["BUILT_IN", "Learner"], "superlearner.learners._base": ["Learner", "Model"]}


def is_ours(kind):
    return kind.__module__.partition(".")[0] in ("mqiv", "superlearner")


def python_surface():
    """Each dotted name, with its facts. An argument is an entry of its own, such as `mqiv.estimate(n_folds)`."""
    listed = [(module, getattr(import_module(module), "__all__", [])) for module in MODULES]
    surface = {}
    for module, names in [*listed, *UNLISTED.items()]:
        surface[module] = {"is": "module"}
        for name in names:
            surface.update(_entries(f"{module}.{name}", getattr(import_module(module), name)))
    for label, instance in _returned_objects().items():
        attributes = [name for name in vars(instance) if not name.startswith("_")]
        surface.update({f"<{label}>.{name}": {"is": "attribute"} for name in attributes})
        if f"superlearner.{label}" not in surface:
            surface.update(_members(f"<{label}>", type(instance)))
    return surface


def _returned_objects():
    """Objects with attributes that no class declares, or of classes that users get but never import."""
    data = mqiv.datasets.simulate(600)
    X, library = data[["x1", "x2"]], ["mean", "linear"]
    result = mqiv.estimate(data, **data.attrs["roles"], learners=library, n_repeats=1, n_jobs=1)
    return {
        "SuperLearnerRegressor": superlearner.SuperLearnerRegressor(library, n_jobs=1).fit(X, data["y"]),
        "SuperLearnerClassifier": superlearner.SuperLearnerClassifier(library, n_jobs=1).fit(X, data["a"]),
        "CrossFit": superlearner.cross_fit(X, data["y"], learners=library, n_jobs=1),
        "Checkpoint": superlearner.Checkpoint(),
        "machine": superlearner.examine_machine("cpu"),
        "estimate": result.first_stage,
        "split": result.splits[0],
        "report": result.splits[0].reports["p0"],
        "adjustments": result.splits[0].adjustments,
        "heterogeneity": result.subgroups("x1", bins=2, n_draws=1000).heterogeneity,
    }


def _entries(name, value):
    if inspect.ismodule(value):
        yield name, {"is": "module"}
    elif inspect.isclass(value):
        bases = [base.__name__ for base in value.__mro__[1:] if not is_ours(base) and base.__name__[0] != "_"]
        yield name, {"is": "class", "bases": [base for base in bases if base not in ("ABC", "object")]}
        if not issubclass(value, BaseException):
            yield from _arguments(name, value)
        yield from _members(name, value)
    elif callable(value):
        yield name, {"is": "function"}
        yield from _arguments(name, value)
    elif isinstance(value, dict | tuple):
        yield name, {"is": "collection", "holds": list(value)}
    else:
        yield name, {"is": "constant"} | ({} if name.endswith("__version__") else {"value": repr(value)})


def _members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    declared = [member for base in kind.__mro__ if is_ours(base) for member in vars(base)]
    for member in sorted({*fields, *declared}):
        is_private = member.startswith("_") and member not in ("__contains__", "_repr_html_")
        if is_private or re.fullmatch(r"set_\w+_request", member):  # scikit-learn generates the latter
            continue
        if member not in fields and inspect.isroutine(value := getattr(kind, member)) and callable(value):
            yield from _entries(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}", {"is": "attribute"}


def _arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    if any(each.name.startswith("_") and each.default is each.empty for each in parameters):
        return  # no program can call it with public names alone
    for position, each in enumerate(parameters):
        facts = {"is": each.kind.description}
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            facts["position"] = position
        if each.default is not each.empty:
            facts["default"] = repr(each.default)
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts["required"] = True
        yield f"{name}({each.name})", facts


def command_surface():
    """Each command, and each of its arguments, such as `mqiv estimate(--n-folds)`."""
    top = _parser("--help")
    surface = {"mqiv": {"is": "command"}, **dict(_flags("mqiv", top))}
    for command in _commands(top):
        surface[f"mqiv {command}"] = {"is": "command"}
        surface.update(_flags(f"mqiv {command}", _commands(_parser(command))[command]))
    return surface


def _parser(word):
    """The parser that `mqiv WORD` builds, caught before it parses."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        main([word])
    return parse.call_args.args[0]


def _commands(parser):
    return next(each.choices for each in parser._actions if isinstance(each, argparse._SubParsersAction))


def _flags(command, parser):
    for action in parser._actions:
        facts = {"is": "switch" if action.nargs == 0 else "value"}
        if action.required:
            facts["required"] = True
        if action.default not in (None, argparse.SUPPRESS):
            facts["default"] = repr(action.default)
        if action.choices or re.fullmatch(r"[a-z]+(\|[a-z]+)+", action.metavar or ""):
            facts["holds"] = list(action.choices or action.metavar.split("|"))
        for flag in action.option_strings or [action.metavar]:
            yield f"{command}({flag})", facts


def breaks(released, current, changed_defaults=()):
    """What would break a user of `released`. Additions break nobody, but for a required argument."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name, facts in current.items():
        if name not in released:
            if facts.get("required") and name.partition("(")[0] in released:
                found.append(f"{name} is new, and required")
            continue
        if facts.get("required") and not released[name].get("required"):
            found.append(f"{name} is now required")
        for fact, old in released[name].items():
            new = facts.get(fact)
            if fact == "required" or (fact == "default" and name in changed_defaults):
                continue
            if not (set(old) <= set(new or ()) if isinstance(old, list) else old == new):
                found.append(f"{name}: {fact} was {old}, and is now {new}")
    return found
