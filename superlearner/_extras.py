"""Importing optional dependencies."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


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
