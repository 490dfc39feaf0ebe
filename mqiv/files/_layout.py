"""Find the delimiter and the header of a text table from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mqiv._errors import DataError
from mqiv.files._names import (
    HEADER_SEARCH_ROWS,
    check_header,
    check_width,
    count_matches,
    extent,
    find_header,
    is_blank,
)
from mqiv.files._raw import Request
from mqiv.files._text import Record, lines, records

_DELIMITERS = ",;\t|"
_SAMPLE_CHARACTERS = 1 << 20


@dataclass(frozen=True)
class Layout:
    """Where a text table's data start and how they are split. `sample` holds their first rows."""

    delimiter: str
    header: list[str]
    width: int
    header_line: int
    first_line: int
    sample: list[list[str]]


def find_layout(path: Path, request: Request) -> Layout:
    options = request.options
    # Excel's way to declare a delimiter.
    declared = re.fullmatch(r'\ufeff?"?sep=([,;\t|:~^ ])"?[,;\t]*\s*', next(lines(path), ""), re.IGNORECASE)
    start = options.header_row or (2 if declared else 1)
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(path, start, request))
    top = _sample(path, delimiter, start)
    rows = [record.cells for record in top]
    if options.header_row and (not rows or is_blank(rows[0])):
        raise DataError(f"line {start} has no column names. Check --header-row, which counts from 1.")
    if all(map(is_blank, rows)):
        raise DataError("the file is empty.")
    index = 0
    if not options.header_row:
        index = find_header(rows, request.columns)
        check_header(rows, index, request.columns)
    header = top[index]
    if delimiter == " " and "" in header.cells[: extent(header.cells)]:
        raise DataError("its columns are aligned with runs of spaces. Save it with commas or tabs between cells.")
    data = [row for row in rows[index + 1 :] if not is_blank(row)]
    width = _data_width(header.cells, data)
    sample = [row for row in data if len(row) == width]
    return Layout(delimiter, header.cells[:width], width, header.line, header.line + len(header.source), sample)


def _sample(path: Path, delimiter: str, start: int) -> list[Record]:
    sample, size = [], 0
    for record in islice(records(path, delimiter, start), HEADER_SEARCH_ROWS):
        check_width(len(record.cells))
        sample.append(record)
        size += sum(map(len, record.source))
        if size > _SAMPLE_CHARACTERS:
            break
    return sample


def _find_delimiter(path: Path, start: int, request: Request) -> str:
    """The delimiter that reveals most of the requested names, and then splits most rows alike."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [record.cells for record in _sample(path, delimiter, start)]
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        matches = max((count_matches(request.columns, row) for row in rows), default=0)
        scores[delimiter] = (matches, max(lengths.values(), default=0))
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][1]:
        raise DataError(f"its cells could be separated by {best[0]!r} or by {best[1]!r}. Say which with --delimiter.")
    return best[0]


def _data_width(header: list[str], data: list[list[str]]) -> int:
    """The cells in a row. It differs from the header's if only the header, or only the data, end in a delimiter."""
    lengths = {len(row) for row in data}
    if len(lengths) == 1:
        length = lengths.pop()
        if extent(header) <= length < len(header) or (length > len(header) >= max(map(extent, data))):
            return length
    return len(header)
