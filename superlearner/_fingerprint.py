"""Digests of data and settings, which key the checkpoints."""

import hashlib
import inspect
import sys
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd


def fingerprint(*values: Any) -> str:
    """A digest that is the same in every process, and differs if anything that could change a fit does."""
    digest = hashlib.sha256()
    try:
        _feed(digest, values)
    except Exception:
        return uuid4().hex  # what cannot be described must never match
    return digest.hexdigest()


def _feed(digest: Any, value: Any) -> None:
    if value is None or isinstance(value, bool | int | float | str | bytes | np.generic):
        digest.update(f"{value!r};".encode(errors="backslashreplace"))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).data)
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    else:
        _feed(digest, _describe(value))


def _describe(value: Any) -> Any:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, pd.Index):
        return value.tolist()
    if isinstance(value, pd.DataFrame):
        return value.columns, [str(dtype) for dtype in value.dtypes]  # its values are in the design's arrays
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if inspect.isclass(value) or inspect.isfunction(value):
        return _describe_code(value)
    if hasattr(value, "get_params"):
        return type(value), value.get_params(deep=False)
    if is_dataclass(value):
        return type(value), [getattr(value, each.name) for each in fields(value) if each.repr]
    import joblib

    return joblib.hash(value)


def _describe_code(code: Any) -> Any:
    """Library code is known by its version, and a user's own by its source and the plain values that it reads."""
    version = getattr(sys.modules.get(code.__module__.partition(".")[0]), "__version__", None)
    if version is not None:
        return code.__module__, code.__qualname__, str(version)
    if inspect.isclass(code):
        bases = [base for base in code.__bases__ if base is not object]
        return code.__qualname__, bases, [each for each in vars(code).values() if inspect.isfunction(each)]
    seen = inspect.getclosurevars(code)
    read = [
        each for each in (seen.nonlocals | seen.globals).values() if not callable(each) and not inspect.ismodule(each)
    ]
    return code.__qualname__, inspect.getsource(code), code.__defaults__, read
