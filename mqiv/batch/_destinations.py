"""Where output goes: paths that are checked before the fit, and another name for a file that is locked after it."""

import os
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from uuid import uuid4


def refuse_clashes(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """No output may replace an input or another output.

    Windows and macOS take Data.csv for data.csv. An input is protected from that on every system, since job files
    travel and the loss is for good; two outputs clash only where their folder does so.
    """
    read = set(map(_real, inputs))
    taken = {_identity(path): "is also an input" for path in read}
    read_in_any_case, written_in_any_case = {_folded(path): path for path in read}, set()
    for path in outputs:
        real = _real(path)
        problem = taken.get(_identity(real))
        if not problem and (twin := read_in_any_case.get(_folded(real))):
            problem = f"differs only in case from the input {twin.name}, which Windows and macOS would replace"
        if not problem and _folded(real) in written_in_any_case and _folds_case(real.parent):
            problem = "is named twice, since its folder takes no notice of case"
        if path.suffix.lower() == ".parquet" and read.intersection(real.parents):
            problem = "would become a part of the input"
        if problem:
            raise ValueError(f"The output {path} {problem}. Give each output a file of its own.")
        taken[_identity(real)] = "is named twice"
        written_in_any_case.add(_folded(real))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _folded(path: Path) -> str:
    """macOS also ignores how accents are composed."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _identity(path: Path) -> Path | tuple[int, int]:
    """The same for every name of a file that exists, unless its drive gives files no numbers."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return path


def _folds_case(folder: Path) -> bool:
    try:
        probe = _new_file(folder)
    except OSError:
        return False  # `check_writable` says why
    try:
        return probe.with_name(probe.name.upper()).exists()
    finally:
        probe.unlink()


def _new_file(folder: Path) -> Path:
    """One attempt. On Windows, `tempfile` takes a denial for a name in use, and tries 2³¹ others."""
    path = folder / f".mqiv-{uuid4().hex[:12]}"
    path.touch(exist_ok=False)
    return path


def check_writable(path: Path) -> None:
    # An atomic write replaces its target, which must never happen to a device such as /dev/null.
    if path.exists() and not path.is_file():
        raise ValueError(f"The output {path} is a folder or a device. Name an ordinary file.")
    check_folder(path.parent, path)


def check_folder(folder: Path, target: Path) -> None:
    try:
        probe = _new_file(folder)
    except OSError as error:
        raise ValueError(
            f"Cannot write {target}: {error.strerror}. Check that the folder {folder} exists and is writable."
        ) from error
    with suppress(OSError):  # a virus scanner may have opened it
        probe.unlink()


class Destinations:
    """Writes files. One that cannot be replaced, as while Excel has it open, is written beside itself instead."""

    def __init__(self) -> None:
        self._spares: dict[Path, Path] = {}

    def where(self, path: Path) -> Path:
        """The file that holds what was last written for `path`."""
        return self._spares.get(path, path)

    def write(self, path: Path, writer: Callable[[Path], object]) -> None:
        """Raises the first OSError if neither file can be written."""
        try:
            writer(path)
        except OSError as error:
            self._write_spare(path, writer, error)
            return
        if spare := self._spares.pop(path, None):
            with suppress(OSError):
                spare.unlink()

    def _write_spare(self, path: Path, writer: Callable[[Path], object], problem: OSError) -> None:
        names = (path.with_name(f"{path.stem}.new{number if number > 1 else ''}{path.suffix}") for number in count(1))
        unused = next(each for each in names if not os.path.lexists(each))
        # The user may have opened the earlier spare by now.
        for spare in dict.fromkeys([self._spares.get(path, unused), unused]):
            try:
                writer(spare)
            except OSError:
                continue
            self._spares[path] = spare
            reason = os.strerror(problem.errno) if problem.errno else problem
            warnings.warn(
                f"{path} could not be replaced ({reason}), and is out of date. Does another program have it open? What "
                f"belongs there is in {spare}.",
                stacklevel=2,
            )
            return
        raise problem
