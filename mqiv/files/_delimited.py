"""Read CSV and its kin with Arrow, accounting for every line."""

import csv
import mmap
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mqiv._errors import DataError
from mqiv._inputs.codes import plain, typed_number
from mqiv.files._layout import Layout, find_layout
from mqiv.files._missing import Missing
from mqiv.files._names import extent, folded, is_blank
from mqiv.files._notation import chosen_mark, proven_mark, proven_marks
from mqiv.files._text import Record, TextFile, as_utf8, lines, long_cells, records, without_footer
from mqiv.files._untyped_columns import Numbers, Raw, RawTable, Request, encoded

_TEXT = pa.dictionary(pa.int32(), pa.string())
_BLOCK = 1 << 22
# The end-of-file character of DOS programs.
_END_OF_FILE = "\x1a"


def read_delimited(path: Path, request: Request, scratch: Path) -> RawTable:
    options = request.options
    text = as_utf8(path, options.encoding, scratch)
    if options.footer_rows:
        text = without_footer(text, options.footer_rows, scratch)
    with long_cells():
        text, layout = find_layout(text, request, scratch)
        positions = request.positions(layout.header, _hint(text, layout))
        if all(record.cells == ["\ufeff"] for record in _data_records(text, layout)):
            raise DataError("it has column names but no rows.")
        marks = proven_marks(zip(*layout.sample, strict=True))
        mark = chosen_mark(options) or ("," if marks == {","} else ".")
        types = {
            str(position): pa.float64() if _holds_fractions(name, position, layout, request, mark) else _TEXT
            for name, position in positions.items()
        }
        unnamed = [str(position) for position in range(len(layout.header), layout.width)]
        convert = {"decimal_point": mark, "null_values": Missing(options, layout.header).usual()}
        table = _read_rows(text, layout, types | dict.fromkeys(unnamed, _TEXT), convert)
        if not all(_is_empty(table[key]).all() for key in unnamed):
            _check_records(text, layout)
    table = _without_blank_rows(table, text, layout)
    locate = partial(_locate, text, layout, _has_row_per_line(table, text, layout))
    columns: dict[str, Raw] = {}
    for name, position in positions.items():
        values = table[str(position)]
        table = table.drop_columns(str(position))
        columns[name] = encoded(values) if values.type == _TEXT else Numbers(values)
    labels = layout.skipped.labels(positions)
    return RawTable(columns, layout.header, locate, marks, layout.split_at in ", ", text.encoding_is_assumed, labels)


def _hint(text: TextFile, layout: Layout) -> str:
    hint = f" The names were read from line {layout.header_line} (--header-row)"
    hint += f", split at {layout.split_at!r} (--delimiter)"
    return hint + (", as Windows-1252 text (--encoding)." if text.encoding_is_assumed else ".")


def _holds_fractions(name: str, position: int, layout: Layout, request: Request, mark: str) -> bool:
    """Whether the first rows prove a column to be fractions, which Arrow can convert without keeping their text."""
    if folded(name) in request.verbatim:
        return False
    cells = {row[position].strip() for row in layout.sample}
    # A word of --na-values would fail the conversion, and cost another pass.
    words = {
        plain(item.rpartition("=")[2])
        for item in request.options.na_values
        if typed_number(item.rpartition("=")[2]) is None
    }
    return proven_mark(cells) == mark and not words.intersection(map(plain, cells))


def _parse(text: TextFile, layout: Layout, types: dict[str, pa.DataType], checked: bool, **convert: Any) -> pa.Table:
    """One pass by Arrow. In a `checked` file, the only rows of another width are blank, and are skipped."""
    with pa.OSFile(str(text.path)) as stream:
        stream.seek(sum(len(line.encode()) for line in islice(lines(text.path), layout.first_line - 1)))
        return arrow_csv.read_csv(
            stream,
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(layout.width))),
                # A row longer than a block is the other reason for a first pass to fail.
                block_size=16 * _BLOCK if checked else _BLOCK,
                use_threads=not checked,
            ),
            arrow_csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=text.n_quotes > 0,
                invalid_row_handler=(lambda row: "skip") if checked else None,
            ),
            arrow_csv.ConvertOptions(column_types=types, include_columns=list(types), **convert),
        )


def _read_rows(text: TextFile, layout: Layout, types: dict[str, pa.DataType], convert: dict[str, Any]) -> pa.Table:
    """Every row of the columns in `types`. A column that Arrow cannot convert is read again as text."""
    checked = False
    while True:
        try:
            table = _parse(text, layout, types, checked, **convert)
        except pa.ArrowInvalid as error:
            failed = re.match(r"In CSV column #(\d+)", str(error))
            if failed and types.get(failed[1]) == pa.float64():
                types = types | {failed[1]: _TEXT}
            elif checked:
                raise
            else:
                _check_records(text, layout)
                checked = True
            continue
        # A stray quote swallows the lines after it, and Arrow does not object.
        if not checked and text.n_quotes and (text.n_quotes % 2 or not _has_row_per_line(table, text, layout)):
            _check_records(text, layout)
        return table


def _has_row_per_line(table: pa.Table, text: TextFile, layout: Layout) -> bool:
    return table.num_rows == text.n_lines - layout.first_line + 1


def _data_records(text: TextFile, layout: Layout) -> Iterator[Record]:
    for record in records(text.path, layout.delimiter, layout.first_line):
        if not is_blank(record.cells) and (layout.width == 1 or record.cells != [_END_OF_FILE]):
            yield record


def _check_records(text: TextFile, layout: Layout) -> None:
    """Refuse the first row whose cells do not line up with the header."""
    for record in _data_records(text, layout):
        if len(record.source) > 1 and _swallows_rows(record, layout):
            raise DataError(f'a stray quote (") on line {record.line} joins it to the next rows. Close or remove it.')
        if len(record.cells) != layout.width or extent(record.cells) > len(layout.header):
            short = len(record.cells) < layout.width
            remedy = (
                "Complete the row; if the file was cut short, copy it again; if these are notes below the table, "
                "leave them out with --footer-rows."
                if short
                else f"Quote the cells that contain {layout.split_at!r}, give every column a name, or "
                "set --delimiter or --header-row."
            )
            raise DataError(
                f"line {record.line} has {_cells(len(record.cells))}, but the header on line {layout.header_line} "
                f"has {len(layout.header)}: {record.source[0].rstrip()[:80]!r}. {remedy}"
            )
    if record.source[-1].count('"') % 2 and _is_badly_quoted(record, layout):
        raise DataError(f'the quote (") on line {record.line} is never closed. The file may be cut short.')


def _cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count} cells"


def _swallows_rows(record: Record, layout: Layout) -> bool:
    """Whether a record of several lines is badly quoted, or is made of lines that are each a whole row."""

    def is_row(line: str) -> bool:
        spare = line.count(layout.delimiter) - (layout.width - 1)
        # A line of prose can have as many commas as a row, but it seldom starts with a figure as well.
        return spare == 0 or (spare > 0 and line.lstrip(' "-')[:1].isdigit())

    return _is_badly_quoted(record, layout) or all(is_row(line) for line in record.source if line.strip())


def _is_badly_quoted(record: Record, layout: Layout) -> bool:
    try:
        list(csv.reader(record.source, delimiter=layout.delimiter, strict=True))
    except csv.Error:
        return True
    return False


def _is_empty(values: pa.ChunkedArray) -> np.ndarray:
    if values.type == pa.float64():
        return values.is_null().to_numpy()
    chunks = [pc.equal(pc.utf8_trim_whitespace(each.dictionary), "").take(each.indices) for each in values.chunks]
    return pa.chunked_array(chunks, pa.bool_()).to_numpy()


def _without_blank_rows(table: pa.Table, text: TextFile, layout: Layout) -> pa.Table:
    """Drop rows like `,,,`. One that is empty only in the requested columns stays, as missing values."""
    suspect = np.ones(table.num_rows, dtype=bool)
    for values in table.columns:
        suspect &= _is_empty(values)
        if not suspect.any():
            return table
    # Most such files have no blank row at all, which a search shows far sooner than a walk.
    blank_line = rb'[\r\n]["\t\v\f\x1c-\x20\x80-\xff%b]+(?:[\r\n]|\Z)' % re.escape(layout.delimiter.encode())
    with text.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if not re.search(blank_line, content):
            return table
    with long_cells():
        rows = records(text.path, layout.delimiter, layout.first_line)
        filled = [not is_blank(record.cells) for record in rows if len(record.cells) == layout.width]
    return table.filter(pa.array(filled))


def _locate(text: TextFile, layout: Layout, row_per_line: bool, index: int) -> str:
    line = layout.first_line + index
    if not row_per_line:
        with long_cells():
            line = next(islice(_data_records(text, layout), index, None)).line
    return f"row {index + 1} (line {line})"
