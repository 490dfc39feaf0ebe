"""Find the delimiter and the header of a text table from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mqiv._errors import DataError
from mqiv._inputs.doubts import warn
from mqiv.files._names import (
    HEADER_SEARCH_ROWS,
    check_header,
    check_width,
    count_matches,
    extent,
    find_header,
    is_blank,
)
from mqiv.files._options import FileWarning
from mqiv.files._question_rows import QuestionRows, question_rows
from mqiv.files._spaced import split_words, with_tabs
from mqiv.files._text import Record, TextFile, lines, records
from mqiv.files._untyped_columns import Request

_DELIMITERS = ",;\t|"
_SAMPLE_CHARACTERS = 1 << 20


@dataclass(frozen=True)
class Layout:
    """Where a text table's data start and how they are split. `sample` holds their first rows."""

    delimiter: str
    split_at: str  # the delimiter of the user's own file
    header: list[str]
    width: int
    header_line: int
    first_line: int
    sample: list[list[str]]
    skipped: QuestionRows


def find_layout(text: TextFile, request: Request, scratch: Path) -> tuple[TextFile, Layout]:
    """The layout, and the text that it describes: a copy with tabs, line for line, of a table laid out with spaces."""
    options = request.options
    # Excel's way to declare a delimiter.
    declared = re.fullmatch(r'\ufeff?"?sep=([,;\t|:~^ ])"?[,;\t]*\s*', next(lines(text.path), ""), re.IGNORECASE)
    start = options.header_row or (2 if declared else 1)
    split_at = options.delimiter or (declared[1] if declared else _find_delimiter(text.path, start, request))
    delimiter = split_at
    top = _sample(text.path, delimiter, start)
    if split_at == " " and not _is_plainly_spaced(top, request):
        words = [split_words("".join(record.source)) for record in top]
        index = 0 if options.header_row or not any(words) else find_header(words, request.columns)
        text, delimiter = with_tabs(text, top[index].line if top else start, scratch), "\t"
        top = _sample(text.path, delimiter, start)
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
    data = [record for record in top[index + 1 :] if not is_blank(record.cells)]
    first_line = header.line + len(header.source)
    skipped = question_rows([record.cells for record in data], options)
    if skipped.count:
        filled = (record for record in records(text.path, delimiter, first_line) if not is_blank(record.cells))
        if (first := next(islice(filled, skipped.count, None), None)) is None:
            raise DataError(f"it has no rows of data below the {skipped.count} that are left out (--skip-rows).")
        first_line = first.line
        data = [record for record in _sample(text.path, delimiter, first_line) if not is_blank(record.cells)]
    names = ["", *header.cells] if _has_row_names(header, data, split_at) else header.cells
    width = _data_width(names, [record.cells for record in data])
    sample = [record.cells for record in data if len(record.cells) == width]
    return text, Layout(delimiter, split_at, names[:width], width, header.line, first_line, sample, skipped)


def _is_plainly_spaced(top: list[Record], request: Request) -> bool:
    """Whether single spaces part the cells, so that two in a row enclose an empty one."""
    rows = [record for record in top if not is_blank(record.cells)]
    if not rows:
        return True
    header, *data = rows[
        0 if request.options.header_row else find_header([each.cells for each in rows], request.columns) :
    ]
    widths = {len(record.cells) - len(header.cells) for record in data}
    is_escaped = any('\\"' in line for record in rows for line in record.source)
    is_indented = any(not record.cells[0] for record in data) and not header.cells[0]
    has_gaps = any("" in record.cells[1:-1] for record in data) and not header.source[0].startswith('"')
    if "" in header.cells[1 : extent(header.cells)] or is_escaped or is_indented:
        return False
    return widths <= {0} or (widths == {1} and not has_gaps and all(record.cells[0] for record in data))


def _has_row_names(header: Record, data: list[Record], split_at: str) -> bool:
    """Whether each row starts with a name for which the header has no cell, as R's write.table leaves it."""
    if not data or {len(record.cells) for record in data} != {len(header.cells) + 1}:
        return False
    names = [record.cells[0].strip() for record in data]
    if len(set(names)) < len(names) or "" in names:
        return False
    is_quoted = all(record.source[0].lstrip("\ufeff").startswith('"') for record in (header, *data))
    if not any(record.cells[-1].strip() for record in data):  # a delimiter ends each row
        return is_quoted and not any(record.source[-1].rstrip().endswith(f'"{split_at}') for record in data)
    if is_quoted:
        return True
    # With commas, an extra cell in every row may also come of a decimal comma.
    is_counted = names == [str(number + 1) for number in range(len(names))]
    if split_at == "," and not is_counted and all(re.fullmatch(r"[-+\d.]+", name) for name in names):
        return False
    warn(
        f"Each row has one cell more than the header on line {header.line}, so the first ({names[0]!r}) is taken as a "
        "row name, as R writes it. If it is not, give every column a name, and quote cells that hold the delimiter.",
        FileWarning,
    )
    return True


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
    if _is_spaced(path, start, request, *max(scores.values())):
        return " "
    if len(best) > 1 and scores[best[0]][1]:
        raise DataError(f"its cells could be separated by {best[0]!r} or by {best[1]!r}. Say which with --delimiter.")
    return best[0]


def _is_spaced(path: Path, start: int, request: Request, other_matches: int, other_rows: int) -> bool:
    """Whether spaces do better than the best other delimiter. Names and values hold spaces too, so a tie is a no."""
    top = [line[:_SAMPLE_CHARACTERS] for line in islice(lines(path), start - 1, start - 1 + HEADER_SEARCH_ROWS)]
    rows = [split_words(line) for line in top if line.strip()]
    if request.columns:
        # A name counts only where it stands clear of other delimiters.
        header = max(rows, key=lambda row: count_matches(request.columns, row), default=[])
        is_clear = not any(word.endswith(tuple(_DELIMITERS)) for word in header)
        return count_matches(request.columns, header) > other_matches and is_clear and other_rows < len(rows)
    if not other_rows and len(rows) > 1 and len(rows[0]) > 1 and any("  " in line.strip() for line in top):
        return True
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    usual = max(lengths, key=lengths.__getitem__, default=0)
    return lengths[usual] > max(other_rows, 1) and lengths[usual] + (len(rows[0]) == usual - 1) > 0.8 * len(rows)


def _data_width(header: list[str], data: list[list[str]]) -> int:
    """The cells in a row. It differs from the header's if only the header, or only the data, end in a delimiter."""
    lengths = {len(row) for row in data}
    if len(lengths) == 1:
        length = lengths.pop()
        if extent(header) <= length < len(header) or (length > len(header) >= max(map(extent, data))):
            return length
    return len(header)
