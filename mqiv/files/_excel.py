"""Read a sheet of an Excel or OpenDocument workbook."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mqiv._errors import DataError, suggestion
from mqiv.files._names import HEADER_SEARCH_ROWS, check_header, choose_table, extent, find_header, folded, is_blank
from mqiv.files._notation import proven_marks
from mqiv.files._question_rows import question_rows
from mqiv.files._untyped_columns import Cells, Numbers, RawTable, Request, spelled

# The first and the last cell of some that are merged, each as its row and column.
Range = tuple[tuple[int, int], tuple[int, int]]


def read_excel(path: Path, request: Request) -> RawTable:
    options = request.options
    # From a stream, calamine goes by the content and not by the file's ending.
    with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
        sheets = {name: workbook.get_sheet_by_name(name) for name in _candidates(workbook, options.sheet)}
        tops = {name: _top(sheet, options.header_row) for name, sheet in sheets.items()}
        tops = {name: top for name, top in tops.items() if not all(map(is_blank, top))}
        if not tops:
            raise DataError(f"the {'workbook' if options.sheet is None else 'sheet'} is empty.")
        starts = {
            name: options.header_row - 1 if options.header_row else find_header(top, request.columns)
            for name, top in tops.items()
        }
        merged = {name: getattr(sheets[name], "merged_cell_ranges", None) or [] for name in tops}
        blocks = {name: _header_rows(top, starts[name], merged[name]) for name, top in tops.items()}
        headers = {name: _names(top, blocks[name], merged[name], request.columns) for name, top in tops.items()}
        if request.columns is None:  # a sheet of notes has one column, and is no rival
            headers = {name: names for name, names in headers.items() if extent(names) > 1} or headers
        name = choose_table(headers, request.columns, "--sheet")
        rows = sheets[name].to_python(skip_empty_area=False)
    start = starts[name]
    if is_blank(headers[name]):
        raise DataError(f"row {start + 1} has no column names. Check --header-row, which counts from 1.")
    if not options.header_row:
        check_header(tops[name], start, request.columns)
    start = blocks[name][-1]
    for (first, left), (last, _) in merged[name]:  # a cell merged downwards is the value of each of its rows
        for index in range(first + 1, min(last + 1, len(rows))) if first > start and left < len(rows[0]) else ():
            rows[index][left] = rows[first][left] if any(cell != "" for cell in rows[index]) else ""
    hint = f" The names were read from row {start + 1} (--header-row) of sheet {name!r} (--sheet)."
    positions = request.positions(headers[name], hint)
    kept = [index for index in range(start + 1, len(rows)) if any(str(cell).strip() for cell in rows[index])]
    kept = kept[: max(0, len(kept) - (options.footer_rows or 0))]
    skipped = question_rows([list(map(_text, rows[index])) for index in kept[:HEADER_SEARCH_ROWS]], options)
    kept = kept[skipped.count :]
    sample = zip(*(rows[index] for index in kept[:HEADER_SEARCH_ROWS]), strict=True)
    return RawTable(
        {column: _raw_column([rows[index][at] for index in kept]) for column, at in positions.items()},
        headers[name],
        locate=lambda index: f"row {kept[index] + 1} of sheet {name!r}",
        decimal_marks=proven_marks([cell for cell in cells if isinstance(cell, str)] for cells in sample),
        point_is_usual=False,
        variable_labels=skipped.labels(positions),
    )


def _candidates(workbook: CalamineWorkbook, wanted: str | None) -> list[str]:
    sheets = [each for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in sheets]
    if wanted is None:
        return [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    if wanted in names:
        return [wanted]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return [names[int(wanted) - 1]]
    raise DataError(f"it has no sheet {wanted!r} (--sheet). {suggestion(wanted, names)}")


def _top(sheet: Any, header_row: int | None) -> list[list[str]]:
    n_rows = (header_row or (sheet.start or (0, 0))[0]) + HEADER_SEARCH_ROWS
    return [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=n_rows)]


def _header_rows(top: list[list[str]], start: int, merged: list[Range]) -> range:
    """The row of names, and those that merged cells join to it: a heading over several names, or a tall name."""
    first = last = start
    if start >= len(top):
        return range(start, start + 1)
    for (upper, _), (lower, _) in merged:
        if upper <= start <= lower < min(upper + 4, len(top)):
            first, last = min(first, upper), max(last, lower)
    wide = [(upper, left, right) for (upper, left), (lower, right) in merged if right > left and upper == lower]
    below = top[last + 1] if last + 1 < len(top) else []
    # A wide cell in the last row is a heading, unless the cells below it are values.
    under = [cell for upper, left, right in wide if upper == last for cell in below[left : right + 1]]
    if (
        under
        and all(under)
        and all(not cell or not above for cell, above in zip(below, top[last], strict=True) if cell not in under)
    ):
        last += 1
    elif any(
        upper == first - 1 and right - left + 1 < extent(top[first]) - top[first][: extent(top[first])].count("")
        for upper, left, right in wide
    ):
        first -= 1
    return range(first, last + 1)


def _names(top: list[list[str]], block: range, merged: list[Range], requested: Sequence[str] | None) -> list[str]:
    """Each column's lowest name; with its headings in front where that name repeats, or is asked for so."""
    rows = [list(top[index]) for index in block if index < len(top)]
    if len(rows) < 2:
        return rows[0] if rows else []
    for (upper, left), (_, right) in merged:
        if upper in block and left < len(row := rows[upper - block[0]]):
            row[left : right + 1] = [row[left]] * len(row[left : right + 1])
    parts = [[cell.strip() for cell in cells if cell.strip()] or [""] for cells in zip(*rows, strict=True)]
    uses, asked = Counter(each[-1] for each in parts), set(map(folded, requested or ()))
    return [" ".join(each) if uses[each[-1]] > 1 or folded("".join(each)) in asked else each[-1] for each in parts]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float)


def _text(cell: Any) -> str:
    return spelled(cell) if _is_number(cell) else str(cell)


def _raw_column(cells: Sequence[Any]) -> Numbers | Cells:
    if all(_is_number(cell) or cell == "" for cell in cells):
        return Numbers(pa.array(np.array([np.nan if cell == "" else cell for cell in cells], dtype=np.float64)))
    entries: dict[Any, int] = {}
    codes = np.array([entries.setdefault(cell, len(entries)) for cell in cells])
    stored = np.array([cell if _is_number(cell) else np.nan for cell in entries], dtype=np.float64)
    return Cells(pa.array(map(_text, entries), pa.large_string()), codes, stored)
