"""A plain log: one timestamped line an event, with no colour and no cursor movement."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from mqiv.batch._messages import one_line


@dataclass(frozen=True)
class Log:
    echo: Callable[[str], None]
    path: Path | None

    def __call__(self, level: str, message: str) -> None:
        line = f"{datetime.now().astimezone().isoformat(timespec='seconds')} {level:<7} {one_line(message)}"
        self.echo(line)
        if self.path is None:
            return
        try:
            with self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                print(line, file=file)
        except OSError as error:
            raise OSError(
                error.errno, f"Could not write the log {self.path}: {error.strerror}. Free some space, then run again."
            ) from error
