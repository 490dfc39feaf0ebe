"""Imports are lazy and run one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mqiv
import superlearner


def imported_names(package):
    """Every dotted name that the package's files import, with the file."""
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield from ((path.name, [*node.module.split("."), alias.name]) for alias in node.names)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("mqiv", "superlearner"):
                yield path.name, [node.value.id, node.attr]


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
