"""Writing a file so that it is whole or absent, whenever the process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4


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
        partial.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(
            error.errno,
            f"Could not write {target}: {error.strerror}. Nothing saved earlier was changed. "
            "Check that the folder exists, is writable and has free disk space, then run again",
        ) from error
    finally:
        if partial.exists():
            partial.unlink()
