"""Everything public has a numpydoc docstring that names its arguments, and every example in one runs."""

import dataclasses
import doctest
import inspect
import pkgutil
from functools import cached_property
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString

PACKAGES = ("mqiv", "superlearner")
# Users receive these and never make them, so their fields are documented as attributes.
RECEIVED = {
    "Attrition",
    "Balance",
    "Comparators",
    "Comparison",
    "CrossFit",
    "Design",
    "Diagnostics",
    "DirectEffects",
    "EffectRatio",
    "Effects",
    "ExclusionTest",
    "FoldView",
    "Overidentification",
    "PlaceboTest",
    "Problem",
    "PartitionedResult",
    "Result",
    "Results",
    "RobustSet",
    "Sample",
    "Sensitivity",
    "Study",
    "TrainingSet",
}


def public_modules():
    for name in PACKAGES:
        yield (package := import_module(name))
        for each in pkgutil.iter_modules(package.__path__):
            if not each.name.startswith("_"):
                yield import_module(f"{name}.{each.name}")


def members(kind):
    """The public methods and properties that a class defines, or inherits from one of ours."""
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] not in PACKAGES:
            continue
        for name, member in vars(base).items():
            if name.startswith("_") or inspect.getattr_static(kind, name) is not member:
                continue
            if isinstance(member, property | cached_property):
                yield f"{base.__name__}.{name}", member
            elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                yield f"{base.__name__}.{name}", getattr(kind, name)


def public_objects():
    found = {}
    for module in public_modules():
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                found[f"{module.__name__}.{name}"] = value
            if inspect.isclass(value):
                found.update(members(value))
    return found


PUBLIC = public_objects()
EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def names_in(section):
    return [name.strip(" *") for entry in section for name in entry.name.split(",")]


def test_the_search_finds_each_kind_of_object():
    assert {"mqiv.plots.overlap", "Result.coef", "Fit.plug_ins", "Model.predict_many"} <= PUBLIC.keys()
    assert {"mqiv.estimate", "superlearner.learners.Learner"} <= set(EXAMPLES)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_names_exactly_the_arguments(name):
    value = PUBLIC[name]
    # A method may inherit the docstring of the one that it overrides.
    text = inspect.getdoc(value) if inspect.isroutine(value) else inspect.cleandoc(value.__doc__ or "")
    assert text, "no docstring"
    docstring = NumpyDocString(text)
    assert docstring["Summary"]
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return
    if inspect.isclass(value):
        assert not text.startswith(f"{value.__name__}("), "only the docstring that dataclass makes up"
        if value.__name__ in RECEIVED:
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            assert {each.name for each in fields if each.name[0] != "_"} <= set(names_in(docstring["Attributes"]))
            return
    arguments = [each for each in inspect.signature(value).parameters if each != "self"]
    assert names_in(docstring["Parameters"]) == arguments


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"__name__": __name__}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
