"""Give each raw column its type: numbers, 1/0 or categories."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Literal, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._errors import DataError
from mqiv.files import _notation as notation
from mqiv.files._options import FileWarning, ReadOptions
from mqiv.files._raw import Cells, Numbers, RawTable, from_arrow, spelled

Role = Literal["numeric", "binary", "identifier", "categorical", "other"]
Values: TypeAlias = np.ndarray | pd.Categorical

# From here on, floats skip whole numbers.
_EXACT_LIMIT = 2**53


@dataclass(frozen=True)
class Column:
    """A column's name and role, and the file that it comes from."""

    name: str
    role: Role
    table: RawTable
    options: ReadOptions

    def warn(self, message: str) -> None:
        warnings.warn(f"Column {self.name!r} {message}", FileWarning, stacklevel=2)


def typed(raw: Numbers | Cells, column: Column) -> Values:
    values = _from_numbers(raw, column) if isinstance(raw, Numbers) else _from_cells(raw, column)
    if column.role == "binary" and isinstance(values, np.ndarray) and _ends_in_total(values):
        raise DataError(
            f"column {column.name!r} has {spelled(values[-1])} in {column.table.locate(len(values) - 1)}, the sum of "
            "the rows above it. Leave out a row of totals with --footer-rows 1."
        )
    return values


def _ends_in_total(values: np.ndarray) -> bool:
    above = values[:-1]
    return bool(len(above) and 1 < values[-1] == np.nansum(above) and (above == 0).any() and (above == 1).any())


def _categories(texts: pa.Array, present: np.ndarray, codes: np.ndarray) -> pd.Categorical:
    """Sorted levels, so that the result depends on neither the format nor the order of the rows."""
    levels = pc.unique(texts.filter(present)).sort()
    level_of = np.where(present, pc.index_in(texts, levels).fill_null(-1).to_numpy(), -1)
    return pd.Categorical.from_codes(level_of[codes], pd.Index(levels.to_pandas()))


def _from_numbers(raw: Numbers, column: Column) -> Values:
    absent = notation.missing_numbers(column.options)
    absent += [code for code, label in raw.labels.items() if label.strip() in column.options.na_values]
    values = np.asarray(raw.values)
    if pa.types.is_integer(raw.values.type):
        if (values >= _EXACT_LIMIT).any() or (values <= -_EXACT_LIMIT).any():
            return typed(from_arrow(column.name, raw.values.cast(pa.large_string())), column)
        values = values.astype(np.float64 if raw.values.null_count else np.int64)
    values = _blanked(values, absent)
    if column.role == "identifier":
        if (np.abs(values) >= _EXACT_LIMIT).any():
            raise DataError(
                f"column {column.name!r} stores identifiers of 16 or more digits as floating-point numbers, which "
                "may have merged some of them. Export the column as text."
            )
        return values
    if raw.labels or column.role == "categorical":
        return _from_labelled(values, raw, column)
    return values


def _blanked(values: np.ndarray, absent: list[float]) -> np.ndarray:
    if absent and (missing := np.isin(values, absent)).any():
        return np.where(missing, np.nan, values)
    return values


def _from_labelled(values: np.ndarray, raw: Numbers, column: Column) -> Values:
    codes, seen = pd.factorize(values)
    labels = {code: raw.labels[code].strip() for code in seen if raw.labels.get(code, "").strip()}
    complete = len(labels) == len(seen)
    if column.role != "categorical":
        truth = notation.truth_values(labels.values()) if complete else None
        zero_one = len(seen) <= 2 and set(seen) <= {0, 1}
        if truth and column.role != "numeric" and not zero_one:
            return np.array([*truth, np.nan] if (codes < 0).any() else truth)[codes]
        if zero_one or column.role == "numeric" or (not complete and (column.role == "other" or len(seen) != 2)):
            if (truth and truth != list(seen)) or (labels and not complete and not zero_one):
                shown = ", ".join(f"{spelled(code)} = {label!r}" for code, label in sorted(labels.items())[:6])
                column.warn(
                    f"is read as its numeric codes, though it has value labels ({shown}). If a code means "
                    "missing, name it or its label with --na-values."
                )
            return values
    names = [labels.get(code, spelled(code)) for code in seen]
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({spelled(code)})" for name, code in zip(names, seen, strict=True)]
    # The code of a missing value, -1, points at the extra entry.
    return _categories(pa.array([*names, ""]), np.arange(len(names) + 1) < len(names), codes)


def _from_cells(cells: Cells, column: Column) -> Values:
    texts = notation.cleaned(cells.texts)
    counts = np.bincount(cells.codes, minlength=len(texts))
    declared = cells.factor and column.role not in ("numeric", "binary")
    markers = ["", *column.options.na_values] if declared else notation.missing_markers(column.options)
    present = (counts > 0) & ~notation.is_among(texts, markers)
    numbers = None
    if column.role != "categorical" and not declared:
        # Plain whole numbers have one spelling each, so they suit identifiers too.
        if notation.matches(texts, r"^(?:0|-?[1-9][0-9]{0,14})$")[present].all():
            numbers = texts.filter(present).cast(pa.int64()).to_numpy()
        elif column.role != "identifier":
            numbers = _as_numbers(cells, texts, present, counts, column)
    if numbers is None:
        if column.table.encoding_is_assumed and (foreign := present & notation.matches(texts, r"[^\x00-\x7f]")).any():
            column.warn(
                f"is not UTF-8 and was read as Windows-1252. If {texts[foreign.argmax()].as_py()!r} looks wrong, "
                "name the file's encoding with --encoding."
            )
        return _categories(texts, present, cells.codes)
    numbers = _blanked(numbers, notation.missing_numbers(column.options))
    value_of = np.full(len(texts), np.nan) if counts[~present].any() else np.zeros(len(texts), numbers.dtype)
    value_of[present] = numbers
    return value_of[cells.codes]


def _as_numbers(
    cells: Cells, texts: pa.Array, present: np.ndarray, counts: np.ndarray, column: Column
) -> np.ndarray | None:
    """The number for each text that is `present`, or None if the column is one of categories."""
    # Far more than any mixture of cases and spaces can make of yes and no.
    if present.sum() <= 1000 and (truth := notation.truth_values(texts.filter(present).to_pylist())) is not None:
        return np.array(truth, dtype=np.int64)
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
        return numbers.astype(np.int64) if largest < _EXACT_LIMIT else numbers
    if largest >= _EXACT_LIMIT:
        exact = largest < 2**63 and not counts[~present].any() and not notation.missing_numbers(column.options)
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


def _first(cells: Cells, texts: pa.Array, flagged: np.ndarray, column: Column) -> tuple[str, str]:
    """The first of the flagged texts in the file, and where it is."""
    index = int(flagged[cells.codes].argmax())
    return texts[cells.codes[index]].as_py()[:80], column.table.locate(index)


def _refuse_ambiguous(cells: Cells, texts: pa.Array, written: np.ndarray, column: Column) -> NoReturn:
    value, where = _first(cells, texts, written & notation.matches(texts, "[.,]"), column)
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
    value, where = _first(cells, texts, stray, column)
    n_others = int(counts[stray].sum()) - 1
    needed = "one of two values" if column.role == "binary" else "a number"
    remedies = ["Correct it", "name it with --na-values if it means missing"]
    if any(notation.is_number(pa.array([value]), mark)[0] for mark in ".,"):
        remedies = ["Write the whole column with one decimal mark", "check --decimal and --thousands"]
    if column.role == "other":
        remedies.append("name the column with --categorical if it holds codes")
    raise DataError(
        f"column {column.name!r} has {value!r} in {where}, where {needed} is expected"
        f"{f' (and {n_others:,} more such cells)' if n_others else ''}. {', or '.join(remedies)}."
    )
