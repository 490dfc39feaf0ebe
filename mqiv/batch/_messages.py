"""Errors and warnings as single plain lines."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from superlearner import MissingExtraError

# The failures that a user can mend. Any other is a fault of ours, and keeps its traceback.
USER_ERRORS = (ValueError, OSError, MissingExtraError, MemoryError)


def one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines() if line.strip())


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Use fewer rows, covariates or threads, or the fast library."
    if isinstance(error, OSError) and error.strerror:
        return one_line(f"{error.filename}: {error.strerror}." if error.filename else error.strerror)
    return one_line(error if isinstance(error, USER_ERRORS) else f"{type(error).__name__}: {error}")


@contextmanager
def warnings_to(report: Callable[[str], object]) -> Iterator[None]:
    """Pass each distinct warning to `report`, once and without its place in the source."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := one_line(message)) not in seen:
            seen.add(line)
            report(line)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
