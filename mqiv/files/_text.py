"""Turn a text file in any encoding into checked UTF-8, and walk through its records."""

import codecs
import csv
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mqiv._errors import DataError

_BLOCK = 1 << 22
_MAX_LINE = 1 << 26
# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class TextFile:
    """A UTF-8 file, with what one pass over it has shown. `n_lines` leaves out empty lines at the end."""

    path: Path
    n_lines: int
    n_quotes: int
    encoding_is_assumed: bool = False


class Record(NamedTuple):
    """One row's cells, the number of its first line, and the lines that it takes up."""

    cells: list[str]
    line: int
    source: list[str]


def as_utf8(path: Path, encoding: str | None, scratch: Path) -> TextFile:
    """The file as UTF-8, copied to `scratch` only if it is in another encoding."""
    known = encoding or _marked_encoding(path)
    try:
        try:
            return survey(_transcoded(path, known or "utf-8", scratch))
        except UnicodeError:
            if known:
                raise
            # Code pages agree on digits and delimiters, so a wrong one can change only how names are spelled.
            codecs.register_error("mqiv.cp1252", _as_windows_1252)
            return replace(survey(_transcoded(path, "utf-8", scratch, "mqiv.cp1252")), encoding_is_assumed=True)
    except UnicodeError:
        raise DataError(
            f"it is not valid {known or 'UTF-8 or Windows-1252'} text. Name its encoding with --encoding "
            "(such as cp1250, cp1251 or shift_jis), or its format with --format."
        ) from None


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Decode only what is not UTF-8, so that a file joined from both encodings spells each name one way."""
    return error.object[error.start : error.end].decode("cp1252"), error.end


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte of every digit and delimiter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 + min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(path: Path, encoding: str, scratch: Path, errors: str = "strict") -> Path:
    if errors == "strict" and codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
        return path
    target = scratch / "utf8"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    with path.open("rb") as stream, target.open("wb") as copy:
        while block := stream.read(_BLOCK):
            copy.write(decoder.decode(block).encode())
        copy.write(decoder.decode(b"", final=True).encode())
    return target


def survey(path: Path) -> TextFile:
    decoder = codecs.getincrementaldecoder("utf-8")()
    n_breaks, n_quotes, previous = 0, 0, b""
    with path.open("rb") as stream:
        while block := stream.read(_BLOCK):
            if b"\0" in block:
                raise DataError(
                    "it holds zero bytes, so it is damaged or not a text table. Save it again, or name its "
                    "--format or --encoding."
                )
            decoder.decode(block)
            n_quotes += block.count(b'"') if b'"' in block else 0
            n_breaks += _count_breaks(block) - (previous.endswith(b"\r") and block.startswith(b"\n"))
            previous = block
    decoder.decode(b"", final=True)
    return TextFile(path, n_breaks + 1 - _count_breaks(previous[len(previous.rstrip(b"\r\n")) :]), n_quotes)


def _count_breaks(block: bytes) -> int:
    return block.count(b"\n") + (block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0)


def lines(path: Path) -> Iterator[str]:
    """Each line with its ending, be that LF, CR LF or CR."""
    with path.open(encoding="utf-8", newline="") as stream:
        while line := stream.readline(_MAX_LINE):
            if len(line) == _MAX_LINE:
                raise DataError(f"it has a line of over {_MAX_LINE:,} characters. Save only the columns you need.")
            yield line


def without_footer(text: TextFile, n_rows: int, scratch: Path) -> TextFile:
    """A copy that ends before the last `n_rows` lines that hold anything."""
    starts: deque[int] = deque(maxlen=n_rows)
    target = scratch / "body"
    with target.open("wb") as copy:
        for line in lines(text.path):
            if line.strip(",;|\t\r\n "):
                starts.append(copy.tell())
            copy.write(line.encode())
        copy.truncate(starts[0] if starts else 0)
    return replace(survey(target), encoding_is_assumed=text.encoding_is_assumed)


def records(path: Path, delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """The records from a line on. Slower than Arrow, but it knows line numbers."""
    source: list[str] = []

    def feed() -> Iterator[str]:
        for number, line in enumerate(lines(path), 1):
            if number >= first_line:
                source.append(line)
                yield line.lstrip("\ufeff") if number == 1 else line

    number = first_line
    reader = csv.reader(feed(), delimiter=delimiter)
    while True:
        try:
            cells = next(reader, None)
        except csv.Error:
            raise DataError(f'the quote (") on line {number} is never closed. Close or remove it.') from None
        if cells is None:
            return
        yield Record(cells, number, source.copy())
        number += len(source)
        source.clear()


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's process-wide limit on the length of a cell, which free text can exceed."""
    previous = csv.field_size_limit(_MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(previous)
