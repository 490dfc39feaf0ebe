"""When two texts are one label, and when a text is no label at all. Files and frames share these rules."""

import unicodedata
from collections import Counter
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

_SHEET_ERRORS = ("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?")
_MISSING = ("NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "\\N", ".", *_SHEET_ERRORS)
# How programs write a missing value as text.
USUAL_MISSING = (*_MISSING, *(f".{letter}" for letter in ascii_lowercase))


def cleaned(texts: pa.Array) -> pa.Array:
    """Without surrounding spaces, and with accents composed, as macOS stores them apart from their letters."""
    texts = pc.utf8_trim_whitespace(texts)
    if pc.string_is_ascii(texts).false_count:
        return pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()], texts.type)
    return texts


def holds_text(column: pd.Series) -> bool:
    """As text, or as a category of it."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind == "O" and types.infer_dtype(values) == "string"


def with_clean_labels(column: pd.Series) -> pd.Series:
    """A column that `holds_text`, in which "Ely " is "Ely"."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    codes, labels = (column.cat.codes.to_numpy(), column.cat.categories) if is_category else pd.factorize(column)
    try:
        texts = pa.array(labels.to_numpy(dtype=object), pa.large_string())
    except UnicodeEncodeError:  # bytes that were never decoded have no other spelling
        return column
    if (clean := cleaned(texts)).equals(texts):
        return column
    places, levels = pd.factorize(clean.to_pandas())
    category = pd.Categorical.from_codes(np.append(places, -1)[codes], levels, is_category and column.cat.ordered)
    joined = pd.Series(category, column.index, name=column.name)
    return joined if is_category else joined.astype(column.dtype)


@dataclass(frozen=True)
class Blanks:
    """The texts in a frame's column that a file would count as missing, with the rows that hold each.

    A frame has missing values of its own, so "NA" there may be Namibia: it stays a label, with a warning. An empty
    text is missing, unless that would refuse the data or leave a box that is ticked or blank with one value.
    """

    counts: Counter[str]
    others: frozenset[str]  # two labels that are not blank, if there are so many

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        if not holds_text(column):
            return cls(Counter(), frozenset())
        # A declared category has the levels that its owner meant.
        suspects = [""] if isinstance(column.dtype, pd.CategoricalDtype) else ["", *USUAL_MISSING]
        counts = column.value_counts(sort=False)
        counts = counts[counts > 0]
        return cls(
            Counter(counts[counts.index.isin(suspects)].to_dict()), frozenset(counts.index[counts.index != ""][:2])
        )

    @classmethod
    def added(cls, parts: list[Self]) -> Self:
        others = sorted(frozenset().union(*(part.others for part in parts)))
        return cls(sum((part.counts for part in parts), Counter()), frozenset(others[:2]))

    def are_missing(self, missing: str) -> bool:
        """Whether there are empty texts, and they count as missing."""
        return self.counts[""] > 0 and missing != "raise" and len(self.others) > 1

    def doubts(self, name: Any, missing: str) -> list[str]:
        doubts = []
        if self.counts[""] and not self.are_missing(missing):
            remedy = 'say missing="drop" or "keep"' if len(self.others) > 1 else "set it to None"
            doubts.append(
                f"The column {name!r} is blank in {self.counts['']:,} row(s), which are taken to share one label. If "
                f"blank means missing, as it does in a file, {remedy}; if not, give those rows a label."
            )
        if markers := sorted(text for text in self.counts if text):
            n_rows = sum(self.counts[text] for text in markers)
            doubts.append(
                f"The column {name!r} has {', '.join(map(repr, markers))} in {n_rows:,} row(s), taken as a real label. "
                "If it means missing, as it does in a file, set it to None; if not, convert the column with "
                '.astype("category").'
            )
        return doubts


def without_blanks(column: pd.Series) -> pd.Series:
    """With a missing value for each empty text."""
    if not holds_text(column):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.cat.categories.drop("", errors="ignore"))
    return column.mask(column.isin([""]).to_numpy())
