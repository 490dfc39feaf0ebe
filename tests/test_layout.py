"""The top of each package is short, and imports are lazy and run one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mqiv
import superlearner

# From the bottom up. A module or folder may import only from those before it.
LAYERS = {
    superlearner: "_version _renamed _types _extras _devices _data learners _execution _stacking "
    "_cross_fit _estimator_base _estimators _comparison _machine",
    mqiv: "_renamed _errors _wording _inputs _method _output analysis plots _result _partitioned _outcomes _load "
    "_report _estimate files datasets montecarlo batch cli __main__",
}


def imported_names(package):
    """Every dotted name that the package's files import, with the file or folder at its top that does."""
    for path in Path(package.__file__).parent.rglob("*.py"):
        file = path.relative_to(Path(package.__file__).parent).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield from ((file, [*node.module.split("."), alias.name]) for alias in node.names)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("mqiv", "superlearner"):
                yield file, [node.value.id, node.attr]


@pytest.mark.parametrize("package", LAYERS, ids=lambda package: package.__name__)
def test_the_top_of_a_package_has_at_most_ten_modules(package):
    assert 3 <= len(list(Path(package.__file__).parent.glob("*.py"))) <= 10


@pytest.mark.parametrize("package", LAYERS, ids=lambda package: package.__name__)
def test_imports_run_one_way(package):
    order = LAYERS[package].split()
    edges = set()
    for source, parts in imported_names(package):
        if source != "__init__" and parts[0] == package.__name__ and len(parts) > 1 and not parts[1].startswith("__"):
            # A public name counts as its home.
            home = parts[1] if parts[1] in order else getattr(package, parts[1]).__module__.split(".")[1]
            edges.add((source, home))
    assert len(edges) > len(order)
    assert [(source, home) for source, home in edges if order.index(home) > order.index(source)] == []


def test_importing_mqiv_loads_no_heavy_library():
    script = "import sys, mqiv; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "mqiv" in loaded
    assert not loaded & {"pandas", "sklearn", "scipy", "xgboost", "lightgbm", "matplotlib"}


def test_mqiv_uses_only_the_public_names_of_the_engine():
    used = [(file, parts) for file, parts in imported_names(mqiv) if parts[0] == "superlearner" and len(parts) > 1]
    assert used
    assert [
        (file, parts)
        for file, parts in used
        if parts[1] not in superlearner.__all__ or any(part.startswith("_") for part in parts[2:])
    ] == []


def test_the_engine_never_imports_mqiv():
    roots = {parts[0] for _, parts in imported_names(superlearner)}
    assert "numpy" in roots
    assert "mqiv" not in roots


def test_every_public_name_resolves_and_no_other():
    assert all(getattr(mqiv, name) is not None for name in dir(mqiv))
    with pytest.raises(AttributeError, match="estimat"):
        _ = mqiv.estimat
