"""Read a sheet of an Excel or OpenDocument workbook."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mqiv._errors import DataError, suggestion
from mqiv.files._names import HEADER_SEARCH_ROWS, check_header, choose_table, find_header, is_blank, match_columns
from mqiv.files._notation import proven_marks
from mqiv.files._raw import Cells, Numbers, RawTable, Request, spelled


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
        headers = {name: top[starts[name]] if starts[name] < len(top) else [] for name, top in tops.items()}
        name = choose_table(headers, request.columns, "--sheet")
        rows = sheets[name].to_python(skip_empty_area=False)
    start = starts[name]
    if is_blank(headers[name]):
        raise DataError(f"row {start + 1} has no column names. Check --header-row, which counts from 1.")
    if not options.header_row:
        check_header(tops[name], start, request.columns)
    hint = f" The names were read from row {start + 1} (--header-row) of sheet {name!r} (--sheet)."
    positions = match_columns(request.columns, headers[name], hint)
    kept = [index for index in range(start + 1, len(rows)) if any(str(cell).strip() for cell in rows[index])]
    kept = kept[: max(0, len(kept) - (options.footer_rows or 0))]
    sample = zip(*(rows[index] for index in kept[:HEADER_SEARCH_ROWS]), strict=True)
    return RawTable(
        {column: _raw_column([rows[index][at] for index in kept]) for column, at in positions.items()},
        headers[name],
        locate=lambda index: f"row {kept[index] + 1} of sheet {name!r}",
        decimal_marks=proven_marks([cell for cell in cells if isinstance(cell, str)] for cells in sample),
        point_is_usual=False,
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
    n_rows = header_row or (sheet.start or (0, 0))[0] + HEADER_SEARCH_ROWS
    return [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=n_rows)]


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
