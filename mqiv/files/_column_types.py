"""Give each raw column its type: numbers, 1/0, times or categories."""

import re
import shlex
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._errors import DataError
from mqiv._inputs.codes import doubt_about, telling, truth_values
from mqiv._inputs.dates import Clock, in_days, read_times, time_text
from mqiv._inputs.labels import cleaned
from mqiv._inputs.values import EXACT_LIMIT
from mqiv.files import _notation as notation
from mqiv.files._text_to_numbers import Column, as_numbers, first_cell
from mqiv.files._untyped_columns import Cells, Numbers, Raw, Unreadable, spelled


@dataclass(frozen=True)
class Typed:
    """A column's values, the labels of those values, and the clock by which the file counts them if they are dates."""

    values: Any  # an array of numbers or times, or a Categorical
    labels: dict[Any, str] = field(default_factory=dict)
    clock: Clock | None = None


def typed(raw: Raw, column: Column) -> Typed:
    if isinstance(raw, Unreadable):
        raise DataError(f"column {column.name!r} {raw.reason}. Save it as plain numbers or text.")
    found = _from_numbers(raw, column) if isinstance(raw, Numbers) else _from_cells(raw, column)
    values = found.values
    if column.role == "binary" and column.table.is_whole and isinstance(values, np.ndarray) and _ends_in_total(values):
        raise DataError(
            f"column {column.name!r} has {spelled(values[-1])} in {column.table.locate(len(values) - 1)}, the sum of "
            "the rows above it. Leave out a row of totals with --footer-rows 1."
        )
    return found


def _ends_in_total(values: np.ndarray) -> bool:
    above = values[:-1]
    return bool(len(above) and 1 < values[-1] == np.nansum(above) and (above == 0).any() and (above == 1).any())


def _categories(texts: pa.Array, present: np.ndarray, codes: np.ndarray, ordered: bool = False) -> pd.Categorical:
    """Levels with no order of their own are sorted, so that they depend on neither the format nor the rows' order."""
    levels = pc.unique(texts.filter(present))
    levels = levels if ordered else levels.sort()
    level_of = np.where(present, pc.index_in(texts, levels).fill_null(-1).to_numpy(), -1)
    return pd.Categorical.from_codes(level_of[codes], pd.Index(levels.to_pandas()), ordered=ordered)


def _from_numbers(raw: Numbers, column: Column) -> Typed:
    # Stata's extended missing values (.a) have letters for codes, and haven's have NaN.
    labels = {k: v.strip() for k, v in raw.labels.items() if isinstance(k, int | float) and k == k and v.strip()}
    values = np.asarray(raw.values)
    if pa.types.is_integer(raw.values.type):
        if (values >= EXACT_LIMIT).any() or (values <= -EXACT_LIMIT).any():
            return _from_long_integers(raw.values, column)
        values = values.astype(np.float64 if raw.values.null_count else np.int64)
    absent = column.missing.in_numbers(column.name, values, labels, raw.labels)
    values = np.where(absent, np.nan, values) if absent.any() else values
    if values.dtype == np.float32 and not column.coded and column.role != "identifier":
        values = values.astype(np.float64)
    if raw.clock:
        return _from_times(raw.clock.times(values), column, raw.clock)
    if column.role == "identifier" and (np.abs(values[np.isfinite(values)]) >= EXACT_LIMIT).any():
        raise DataError(
            f"column {column.name!r} stores identifiers of 16 or more digits as floating-point numbers, which "
            "may have merged some of them. Export the column as text."
        )
    if column.coded or column.role == "identifier" or not (labels or column.role == "categorical"):
        return Typed(values, labels)
    return _from_labelled(values, labels, column)


def _from_long_integers(stored: pa.Array | pa.ChunkedArray, column: Column) -> Typed:
    """These never become floats to make room for a missing value, which would merge them."""
    values, gaps = np.array(stored.fill_null(0)), np.array(pc.is_null(stored))
    gaps[~gaps] = column.missing.in_numbers(column.name, values[~gaps], {}, {})
    if column.role == "numeric":
        return Typed(np.where(gaps, np.nan, values))
    integers = pd.arrays.IntegerArray(values, gaps)
    if column.role == "categorical" and not column.coded:
        codes, seen = pd.factorize(integers)
        return Typed(_named(list(map(str, seen)), codes))
    return Typed(integers if gaps.any() else values)


def _from_times(times: pd.Series, column: Column, clock: Clock | None = None) -> Typed:
    times = times.mask(column.missing.in_times(column.name, times))
    if column.role == "numeric":
        return Typed(in_days(times))
    if column.role != "categorical" or column.coded:
        return Typed(times.array, clock=clock)
    codes, seen = pd.factorize(times)
    return Typed(_named(list(map(time_text, seen)), codes))


def _named(names: list[str], codes: np.ndarray) -> pd.Categorical:
    # The code of a missing value, -1, points at the extra entry.
    return _categories(pa.array([*names, ""]), np.arange(len(names) + 1) < len(names), codes)


def _from_labelled(values: np.ndarray, known: dict[float, str], column: Column) -> Typed:
    codes, seen = pd.factorize(values)
    labels = {code: known[code] for code in seen.tolist() if code in known}
    if column.role != "categorical":
        complete = len(telling(labels)) == len(seen)
        truth = truth_values(labels.values()) if complete else None
        zero_one = len(seen) <= 2 and set(seen) <= {0, 1}
        if truth and column.role != "numeric" and not zero_one:
            recoded = np.array([*truth, np.nan] if (codes < 0).any() else truth)[codes]
            return Typed(recoded, dict(zip(truth, labels.values(), strict=True)))
        if zero_one or column.role == "numeric" or (not complete and (column.role == "other" or len(seen) != 2)):
            if labels and (doubt := doubt_about(column.name, values, labels, is_averaged=not column.is_measured)):
                column.warn(doubt)
            return Typed(values, known)
    names = [labels.get(code, spelled(code)) for code in seen]
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({spelled(code)})" for name, code in zip(names, seen, strict=True)]
    return Typed(_named(names, codes))


def _from_cells(cells: Cells, column: Column) -> Typed:
    texts, missing = cleaned(cells.texts), column.missing
    counts = np.bincount(cells.codes, cells.counts, minlength=len(texts)).astype(np.intp)
    labels = {code.strip(): label.strip() for code, label in cells.labels.items() if isinstance(code, str)}
    is_factor = cells.declared in ("factor", "ordered") and column.role not in ("numeric", "binary")
    present = (counts > 0) & ~notation.is_among(texts, [""] if is_factor else missing.usual(column.name))
    present &= ~missing.in_texts(column.name, texts, labels)
    if column.role == "categorical" or is_factor:
        return Typed(_as_categories(cells, texts, present, counts, column), labels)
    if column.role != "identifier" and (truth := _as_truth(texts, present)):
        words = dict(zip(truth, texts.filter(present).to_pylist(), strict=True))
        flags = _spread(np.array(truth, dtype=np.int64), present, counts, cells, column)
        return Typed(flags, {code: labels.get(word, word) for code, word in words.items() if word != str(code)})
    if column.role in ("other", "numeric") and (times := _as_times(cells, texts, present, counts, column)) is not None:
        return _from_times(times, column)
    numbers = None
    if column.role == "other" and (cells.declared == "text" or _is_padded(texts, present)):
        _tell_of_figures(cells, texts, present, column)
    # Plain whole numbers have one spelling each, so they suit identifiers too.
    elif notation.matches(texts, r"^(?:0|-?[1-9][0-9]{0,14})$")[present].all():
        numbers = texts.filter(present).cast(pa.int64()).to_numpy()
    elif column.role != "identifier":
        numbers = as_numbers(cells, texts, present, counts, column)
    if numbers is None:
        return Typed(_as_categories(cells, texts, present, counts, column), labels)
    by_number = {float(code): label for code, label in labels.items() if re.fullmatch(r"-?[0-9]+", code)}
    return Typed(_spread(numbers, present, counts, cells, column), by_number)


def _spread(numbers: np.ndarray, present: np.ndarray, counts: np.ndarray, cells: Cells, column: Column) -> np.ndarray:
    """From a number for each text that is `present` to one for each row."""
    absent = column.missing.in_numbers(column.name, numbers, {}, {})
    numbers = np.where(absent, np.nan, numbers) if absent.any() else numbers
    value_of = np.full(len(present), np.nan) if counts[~present].any() else np.zeros(len(present), numbers.dtype)
    value_of[present] = numbers
    return value_of[cells.codes]


def _as_truth(texts: pa.Array, present: np.ndarray) -> list[int] | None:
    # Far more than any mixture of cases and spaces can make of yes and no.
    return truth_values(texts.filter(present).to_pylist()) if present.sum() <= 1000 else None


def _is_padded(texts: pa.Array, present: np.ndarray) -> bool:
    """Whether these are whole numbers and some start with a zero, as ZIP codes do and quantities do not."""
    return bool(
        notation.matches(texts, "^0[0-9]")[present].any() and notation.matches(texts, "^[0-9]+$")[present].all()
    )


def _tell_of_figures(cells: Cells, texts: pa.Array, present: np.ndarray, column: Column) -> None:
    """Figures that stay text may yet be a quantity. Leading zeros in a column declared as text leave no doubt."""
    figures = present & (notation.is_number(texts, ".") | notation.is_number(texts, ","))
    if column.coded or figures.sum() <= 2 or 2 * figures.sum() <= present.sum():
        return
    if cells.declared != "text" or not _is_padded(texts, present):
        column.warn(
            f"{'is stored as text' if cells.declared else 'has leading zeros'}, so its {present.sum():,} values are "
            "read as categories. Say so with --categorical, or name it with --continuous if it is a quantity."
        )


def _as_categories(
    cells: Cells, texts: pa.Array, present: np.ndarray, counts: np.ndarray, column: Column
) -> pd.Categorical:
    if column.table.encoding_is_assumed and (foreign := present & notation.matches(texts, r"[^\x00-\x7f]")).any():
        column.warn(
            f"is not UTF-8 and was read as Windows-1252. If {texts[foreign.argmax()].as_py()!r} looks wrong, "
            "name the file's encoding with --encoding."
        )
    loose = notation.loosened(texts)
    if len(pc.unique(loose.filter(present))) < len(pc.unique(texts.filter(present))):
        spellings = pd.DataFrame({"loose": loose.to_pandas(), "text": texts.to_pandas(), "rows": counts})[present]
        spellings = (
            spellings.groupby(["loose", "text"], as_index=False)
            .sum()
            .sort_values("rows", ascending=False, kind="stable")
        )
        if column.joins_spellings:
            commonest = spellings.drop_duplicates("loose").set_index("loose")["text"]
            texts = pa.array(loose.to_pandas().map(commonest).fillna(""), texts.type)
        else:
            first = spellings[spellings.duplicated("loose")]["loose"].iloc[0]
            column.warn(
                f"has {' beside '.join(map(repr, spellings[spellings['loose'] == first]['text'][:3]))}, which count as "
                f"different values. If they are one, join them with --join-spellings {shlex.quote(column.name)}."
            )
    return _categories(texts, present, cells.codes, cells.declared == "ordered")


def _as_times(
    cells: Cells, texts: pa.Array, present: np.ndarray, counts: np.ndarray, column: Column
) -> pd.Series | None:
    found = read_times(texts.filter(present), column.options.date_order)
    if found is None:
        return None
    stray = np.zeros(len(texts), dtype=bool)
    stray[present] = found.times.isna()
    if stray.any():
        if column.role == "numeric" and counts[stray].sum() >= counts[present & ~stray].sum():
            return None
        value, where = first_cell(cells, texts, stray, column)
        raise DataError(
            f"column {column.name!r} has {value!r} in {where}, where a date like the others is expected. Correct it, "
            "name it with --na-values if it means missing, check --date-order, or name the column with --categorical "
            "if it holds codes."
        )
    if found.rival is not None:
        at = int((found.times != found.rival).argmax())
        raise DataError(
            f"column {column.name!r} has {texts.filter(present)[at].as_py()!r}, which could be "
            f"{time_text(found.times[at])} or {time_text(found.rival[at])}. Say which with --date-order dmy, mdy or "
            "ymd, or name the column with --categorical if it holds codes."
        )
    if found.century_is_assumed:
        column.warn(
            f"has years of two digits, which are read as 1969 to 2068: from {time_text(found.times.min())} to "
            f"{time_text(found.times.max())}. If that is wrong, save them with four."
        )
    place = np.where(present, np.cumsum(present) - 1, -1)
    return pd.Series(found.times.array.take(place[cells.codes], allow_fill=True))
