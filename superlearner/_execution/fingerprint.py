"""Digests of data, settings and code, which key the checkpoints."""

import hashlib
import inspect
import sys
from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from superlearner._version import SOURCE_AT_IMPORT, __version__, source_digest

ENGINE_DIGITS = 12


def fingerprint(*values: Any) -> str:
    """A digest that is the same in every process, and differs if anything that could change a fit does."""
    digest = hashlib.sha256()
    try:
        _feed(digest, values, {})
    except Exception:
        return uuid4().hex  # what cannot be described must never match
    return digest.hexdigest()


def engine_fingerprint() -> str:
    """A short digest of this package and the libraries under every fit.

    It covers the source, so a changed learner is noticed whether or not the version was raised. After an edit a
    running process may hold the old code or, reloaded, the new, so it shares its fits with neither.
    """
    return fingerprint(_versions(), SOURCE_AT_IMPORT, source_digest())[:ENGINE_DIGITS]


@cache
def _versions() -> list[str]:
    return [__version__, *(metadata.version(package) for package in ("numpy", "scipy", "scikit-learn"))]


def _feed(digest: Any, value: Any, seen_code: dict[Any, int]) -> None:
    if value is None or isinstance(value, bool | int | float | str | bytes | np.generic):
        digest.update(f"{value!r};".encode(errors="backslashreplace"))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).data)
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item, seen_code)
    elif not (inspect.isclass(value) or inspect.isfunction(value)):
        _feed(digest, _describe(value), seen_code)
    elif value in seen_code:  # code may refer to itself
        digest.update(f"@{seen_code[value]}".encode())
    else:
        seen_code[value] = len(seen_code)
        _feed(digest, _describe_code(value), seen_code)


def _describe(value: Any) -> Any:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, pd.CategoricalDtype):
        return value.categories, value.ordered
    if isinstance(value, np.dtype | pd.api.extensions.ExtensionDtype):
        return str(value)
    if isinstance(value, pd.Index):
        return value.tolist()
    if isinstance(value, pd.DataFrame):
        return value.columns, list(value.dtypes), pd.util.hash_pandas_object(value).to_numpy(), value.attrs
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, property):
        return value.fget
    if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
        return value.__func__, getattr(value, "__self__", None)
    if inspect.ismodule(value):
        return value.__name__, _library_version(value.__name__)
    if isinstance(value, np.vectorize):
        return value.pyfunc, value.otypes, value.signature
    if hasattr(value, "__wrapped__"):  # such as a cached function
        return type(value), value.__wrapped__
    if is_dataclass(value):
        kept = [each.name for each in fields(value) if each.repr or not each.name.startswith("_")]
        return type(value), [getattr(value, name) for name in kept]
    if hasattr(value, "get_params") or _library_version(type(value).__module__) is None:
        return type(value), vars(value)  # beyond the settings, this holds the state of a frozen estimator
    import joblib

    return joblib.hash(value)


def _library_version(module: str) -> str | None:
    """None for a user's own code, which may change under the same version."""
    name = module.partition(".")[0]
    if name in sys.stdlib_module_names:
        return sys.version
    package = None if name == "__main__" else sys.modules.get(name)
    folders = Path(getattr(package, "__file__", None) or "").parts
    is_installed = name == "superlearner" or "site-packages" in folders or "dist-packages" in folders
    return str(getattr(package, "__version__", "")) if is_installed else None


def _describe_code(code: Any) -> Any:
    """Library code is known by its version, and a user's own by its bytecode and everything that it refers to.

    Source text would not do: two lambdas may share a line, and a file may have changed since it was imported.
    """
    version = _library_version(code.__module__ or "")
    if inspect.isclass(code):
        if version is not None:
            return code.__module__, code.__qualname__, version
        members = {
            name: each
            for name, each in vars(code).items()
            if inspect.isfunction(each) or not (name.startswith(("__", "_abc_")) or _is_generated(each))
        }
        return code.__qualname__, code.__bases__, members
    enclosed = [cell.cell_contents for cell in code.__closure__ or ()]
    if version is not None:
        return code.__module__, code.__qualname__, version, enclosed if "<locals>" in code.__qualname__ else None
    names = _names(code.__code__)
    read = {name: code.__globals__[name] for name in names if name in code.__globals__}
    modules = [each for each in [*read.values(), *enclosed] if inspect.ismodule(each)]
    own_modules = [vars(module) for module in modules if _library_version(module.__name__) is None]
    through_modules = [members[name] for members in own_modules for name in names if name in members]
    return sys.version, code.__code__, code.__defaults__, code.__kwdefaults__, enclosed, read, through_modules


def _is_generated(member: Any) -> bool:
    """scikit-learn adds methods such as set_fit_request to every subclass."""
    return type(member).__name__ == "RequestMethod"


def _names(code: CodeType) -> list[str]:
    nested = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)]
    return sorted({*code.co_names, *nested})
