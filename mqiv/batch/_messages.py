"""Errors and warnings as single plain lines."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mqiv._errors import DataError, is_out_of_memory
from superlearner import MissingExtraError

# The failures that a user can mend. Any other is a fault of ours, and keeps its traceback.
USER_ERRORS = (ValueError, OSError, MissingExtraError, MemoryError)
OUT_OF_MEMORY = (
    "Memory ran out. Allow the program more, or use fewer rows (--subset), covariates or threads (--n-jobs 1), or "
    "--learners fast. Parquet can be read a part at a time (--partitioned)."
)


def one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines() if line.strip())


def describe(error: BaseException) -> str:
    if is_out_of_memory(error) and not isinstance(error, DataError):
        return OUT_OF_MEMORY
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
