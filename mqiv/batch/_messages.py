"""Errors, warnings and a batch's log as single plain lines."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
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


class Log:
    """One timestamped line an event. Lines that the file cannot take stop nothing, and wait until it can."""

    def __init__(self, echo: Callable[[str], None], path: Path | None) -> None:
        self.echo, self.path = echo, path
        self._unwritten: list[str] = []

    def __call__(self, level: str, message: str) -> None:
        line = self._echoed(level, message)
        if self.path is None:
            return
        was_whole = not self._unwritten
        self._unwritten.append(line)
        try:
            with self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.writelines(f"{each}\n" for each in self._unwritten)
        except OSError as error:
            if was_whole:
                problem = f"Could not write the log {self.path}: {error.strerror}. The batch goes on, and logs here."
                self._unwritten.append(self._echoed("WARNING", problem))
        else:
            self._unwritten.clear()

    def _echoed(self, level: str, message: str) -> str:
        line = f"{datetime.now().astimezone().isoformat(timespec='seconds')} {level:<7} {one_line(message)}"
        self.echo(line)
        return line
