"""Importing optional dependencies."""

import re
from importlib import import_module
from types import ModuleType

# How XGBoost and LightGBM fail to load without OpenMP. On Windows, LightGBM names only its own library.
_NO_OPENMP = re.compile(r"libomp|libgomp|vcomp\d+\.dll|Could not find module .*lib_lightgbm\.dll")
_OPENMP_REMEDY = (
    "It needs OpenMP: on macOS run `brew install libomp`, on Linux install libgomp, and on Windows the Visual C++ "
    "Redistributable."
)


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def failure_text(error: BaseException) -> str:
    """An error in one short line, with the remedy if a library could not be loaded for lack of OpenMP."""
    first_line = str(error).strip().partition("\n")[0]
    text = f"{type(error).__name__}: {first_line[:300]}"
    return f"{text} {_OPENMP_REMEDY}" if _NO_OPENMP.search(str(error)) else text


def load_problem(module: str) -> str | None:
    """Why a compiled library cannot be imported, or None if it can."""
    try:
        import_module(module)
    except Exception as error:  # XGBoost raises a ValueError, and LightGBM an OSError
        return f"{module} cannot be loaded. {failure_text(error)}"
    return None


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error with the command that installs the extra which provides it.

    Parameters
    ----------
    module : str
        The name to import.
    extra : str
        The extra of mqiv that provides it.

    Returns
    -------
    module
        The imported module.

    Raises
    ------
    MissingExtraError
        If it cannot be imported.
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which could not be imported ({error}). "
            f'Install it from the mqiv source folder with: pip install ".[{extra}]"'
        ) from error
