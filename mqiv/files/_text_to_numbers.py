"""Read a column of text as numbers, or name the cell that stands in the way."""

from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._errors import DataError
from mqiv._inputs.doubts import warn
from mqiv._inputs.values import EXACT_LIMIT
from mqiv.files import _notation as notation
from mqiv.files._missing import Missing
from mqiv.files._options import FileWarning, ReadOptions
from mqiv.files._question_rows import MOST_QUESTION_ROWS
from mqiv.files._untyped_columns import Cells, RawTable

Role = Literal["numeric", "binary", "instrument", "identifier", "categorical", "other"]


@dataclass(frozen=True)
class Column:
    """A column's name and role, and the file that it comes from.

    One that is `coded` keeps the file's own codes and precision, so that a user's values can be compared with them.
    """

    name: str
    role: Role
    table: RawTable
    options: ReadOptions
    missing: Missing
    coded: bool = False
    is_measured: bool = False  # the user says that its codes are a quantity
    joins_spellings: bool = False

    def warn(self, message: str) -> None:
        warn(f"Column {self.name!r} {message}", FileWarning)


def as_numbers(
    cells: Cells, texts: pa.Array, present: np.ndarray, counts: np.ndarray, column: Column
) -> np.ndarray | None:
    """The number for each text that is `present`, or None if the column is one of categories."""
    stored = np.full(len(texts), np.nan) if cells.stored is None else cells.stored
    written = present & np.isnan(stored)
    mark, fits = _decimal_mark(texts, written, counts, column)
    if (stray := written & ~fits).any():
        _check_words(cells, texts, present, stray, counts, column)
        return None
    if mark is None:
        _refuse_ambiguous(cells, texts, written, column)
    digits = notation.plain(texts.filter(written), mark)
    numbers = stored.copy()
    numbers[written] = digits.cast(pa.float64()).to_numpy()
    numbers = numbers[present]
    if not (written == present).all() or not notation.matches(digits, r"^-?[0-9]+$").all():
        return numbers
    largest = np.abs(numbers).max()
    if column.role == "numeric":
        return numbers.astype(np.int64) if largest < EXACT_LIMIT else numbers
    if largest >= EXACT_LIMIT:
        exact = largest < 2**63 and not counts[~present].any() and not column.options.na_values
        if not exact:
            return None
    whole = digits.cast(pa.int64()).to_numpy()
    # 01 beside 1 are two identifiers, which must stay apart.
    padded = notation.matches(digits, r"^-?0[0-9]").any()
    return None if column.role == "other" and padded and len(pd.unique(whole)) < len(pc.unique(digits)) else whole


def _decimal_mark(
    texts: pa.Array, written: np.ndarray, counts: np.ndarray, column: Column
) -> tuple[str | None, np.ndarray]:
    """The column's decimal mark, or None if nothing settles it, and which texts are numbers under it."""
    if chosen := notation.chosen_mark(column.options):
        return chosen, notation.is_number(texts, chosen)
    point, comma = (notation.is_number(texts, mark) & written for mark in ".,")
    if (point != comma).any():
        return (".", point) if counts[point].sum() >= counts[comma].sum() else (",", comma)
    has_comma = (point & notation.matches(texts, ",")).any()
    if not has_comma and not (point & notation.matches(texts, r"\.")).any():
        return ".", point
    # Every value is like 1.234 or 1,234, so only the rest of the file can tell.
    marks = column.table.decimal_marks
    if column.table.point_is_usual and not has_comma:
        return (None if marks == {","} else "."), point
    return (next(iter(marks)) if len(marks) == 1 else None), point


def first_cell(cells: Cells, texts: pa.Array, flagged: np.ndarray, column: Column) -> tuple[str, str]:
    """The first of the flagged texts in the file, and where it is."""
    index = int(flagged[cells.codes].argmax())
    return texts[cells.codes[index]].as_py()[:80], column.table.locate(index)


def _refuse_ambiguous(cells: Cells, texts: pa.Array, written: np.ndarray, column: Column) -> NoReturn:
    value, where = first_cell(cells, texts, written & notation.matches(texts, "[.,]"), column)
    raise DataError(
        f"column {column.name!r} has {value!r} in {where}, which could be {value.replace(',', '.')} or "
        f"{value.replace(',', '').replace('.', '')}. Name the decimal mark with --decimal point or --decimal comma."
    )


def _check_words(
    cells: Cells, texts: pa.Array, present: np.ndarray, stray: np.ndarray, counts: np.ndarray, column: Column
) -> None:
    """Refuse a column with words in it, unless it is plainly one of categories."""
    figures = present & (~stray | notation.resembles_number(texts))
    if column.role == "binary" and len(pc.unique(texts.filter(present))) <= 2:
        return
    if (
        column.role == "other"
        and 2 * figures.sum() < present.sum()
        and 2 * counts[figures].sum() < counts[present].sum()
    ):
        return
    truth = present & notation.is_truth_word(texts)
    if column.role != "other" and counts[truth].sum() >= counts[figures].sum() and (present & ~truth).any():
        stray = present & ~truth
    if column.role == "binary" and not (figures | truth).any():
        stray = present & (counts == counts[present].min())
    value, where = first_cell(cells, texts, stray, column)
    n_others = int(counts[stray].sum()) - 1
    needed = "one of two values" if column.role == "binary" else "a number"
    remedies = ["Correct it", "name it with --na-values if it means missing"]
    if any(notation.is_number(pa.array([value]), mark)[0] for mark in ".,"):
        remedies = ["Write the whole column with one decimal mark", "check --decimal and --thousands"]
    rows = np.flatnonzero(stray[cells.codes])
    if len(rows) <= MOST_QUESTION_ROWS and not any(map(str.isdigit, value)):
        if rows[-1] == len(rows) - 1:
            remedies.append(f"leave out rows of questions or units with --skip-rows {len(rows)}")
        elif rows[0] == len(cells.codes) - len(rows):
            remedies.append(f"leave out rows of totals or notes with --footer-rows {len(rows)}")
    if column.role == "other":
        remedies.append("name the column with --categorical if it holds codes")
    raise DataError(
        f"column {column.name!r} has {value!r} in {where}, where {needed} is expected"
        f"{f' (and {n_others:,} more such cells)' if n_others else ''}. {', or '.join(remedies)}."
    )
