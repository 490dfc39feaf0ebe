"""Writing a file so that it is whole or absent, whenever the process dies."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

# Windows cannot replace a file that is open, and virus scanners open each new one for a moment.
_PAUSES_SECONDS = (0.02, 0.08, 0.3)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once it is complete and on disk.

    Parameters
    ----------
    path : path
        The file to write or replace. Its folder must exist.

    Yields
    ------
    binary file
        Open for writing. If the block raises, `path` stays as it was.

    Examples
    --------
    >>> from superlearner import atomic_write
    >>> with atomic_write("notes.txt") as file:
    ...     file.write(b"whole or not at all")
    19
    """
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "Check that the folder exists, is writable and has free disk space"
        if isinstance(error, PermissionError):
            remedy = "Close any program that has it open, and check that the folder is writable"
        raise OSError(
            error.errno,
            f"Could not write {target}: {error.strerror}. Nothing saved earlier was changed. {remedy}, then run again.",
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, target: Path) -> None:
    for pause in _PAUSES_SECONDS:
        try:
            partial.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    partial.replace(target)
