"""The values that a user declares missing, or real: where they apply, and whether they matched anything."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._errors import DataError
from mqiv._inputs.codes import Labels, at_precision, labelled, listed, plain, typed_number
from mqiv._inputs.dates import typed_time
from mqiv._inputs.doubts import warn
from mqiv._inputs.labels import USUAL_MISSING
from mqiv.files._names import folded, match_columns
from mqiv.files._notation import chosen_mark, is_among
from mqiv.files._options import FileWarning, ReadOptions


@dataclass(frozen=True)
class _Entry:
    item: str  # as it was typed
    position: int | None  # of its column; None for all
    text: str


class Missing:
    """`--na-values` and `--keep-values` for one file."""

    def __init__(self, options: ReadOptions, header: Sequence[str]) -> None:
        self.header, self.options = header, options
        self.absent = [entry for item in options.na_values for entry in self._entries(item)]
        self.kept = [entry for item in options.keep_values for entry in self._entries(item)]
        self.asked: set[_Entry] = set()
        # For each entry, the columns where it matched, and whether it lay among their other values.
        self.hits: dict[_Entry, dict[str, bool]] = defaultdict(dict)

    def _entries(self, item: str) -> list[_Entry]:
        name, _, text = item.partition("=")
        if not text or not name.strip() or folded(name) not in map(folded, self.header):
            return [_Entry(item, None, item.strip())]
        (position,) = match_columns([name], self.header).values()
        is_list = re.fullmatch(r"[-\d\s]+(,[-\d\s]+)+", text) and chosen_mark(self.options) != ","
        return [_Entry(item, position, each.strip()) for each in (text.split(",") if is_list else [text])]

    def _of(self, entries: list[_Entry], name: str) -> list[_Entry]:
        own = any(each.position is not None for each in entries) and match_columns([name], self.header)[name]
        found = [each for each in entries if each.position is None or each.position == own]
        self.asked.update(found)
        return found

    def usual(self, name: str | None = None) -> list[str]:
        """The markers that need no flag: in this column, or in every one."""
        kept = {each.text for each in (self.kept if name is None else self._of(self.kept, name))}
        return ["", *(each for each in USUAL_MISSING if each not in kept)]

    def in_texts(self, name: str, texts: pa.Array, labels: Labels) -> np.ndarray:
        found = np.zeros(len(texts), dtype=bool)
        if entries := self._of(self.absent, name):
            loose = pc.utf8_lower(pc.replace_substring(texts, "’", "'"))
            for entry in entries:
                spellings = [entry.text.replace("’", "'").lower(), plain(entry.text)]
                flags = is_among(loose, spellings) | is_among(texts, codes := labelled(entry.text, labels))
                if codes or flags.any():
                    self.hits[entry][name] = False
                found |= flags
        return found

    def in_numbers(self, name: str, values: np.ndarray, labels: Labels, others: Labels) -> np.ndarray:
        """`others` are the labels of values that the file itself declares missing."""
        found, matched = np.zeros(len(values), dtype=bool), {}
        for entry in self._of(self.absent, name):
            number = typed_number(entry.text)
            if number is None and not re.fullmatch(r".*,\d{3}", entry.text):
                number = typed_number(entry.text.replace(",", "."))
            codes, by_label = [] if number is None else [at_precision(number, values)], labelled(entry.text, labels)
            if not codes or not (codes[0] in labels or (values == codes[0]).any()):
                codes = by_label
            elif by_label and codes != by_label:
                _warn(
                    f"--na-values {entry.item} is taken as the code {listed(codes, labels)} of {name!r}. It is also "
                    f"the label of the code {listed(by_label, {})}: name that code if you mean the label."
                )
            if codes or labelled(entry.text, others):
                matched[entry] = [] if by_label else codes
                found |= np.isin(values, codes)
        rest = values[~found & ~np.isnan(values)] if matched else values[:0]
        for entry, codes in matched.items():
            self.hits[entry][name] = any(len(rest) and rest.min() < code < rest.max() for code in codes)
        return found

    def in_times(self, name: str, times: pd.Series) -> np.ndarray:
        found = np.zeros(len(times), dtype=bool)
        for entry in self._of(self.absent, name):
            if (time := typed_time(entry.text, times)) is not None and (flags := (times == time).to_numpy()).any():
                self.hits[entry][name] = False
                found |= flags
        return found

    def include(self, other: "Missing") -> None:
        """Add what was met in other rows or columns of the same file."""
        self.asked |= other.asked
        for entry, hits in other.hits.items():
            for name, is_among_others in hits.items():
                self.hits[entry][name] = is_among_others or self.hits[entry].get(name, False)

    def report(self) -> None:
        """Once the columns are read: tell of a value that matched nothing, or more than it was likely meant to."""
        for entry in self.absent:
            hits = self.hits[entry]
            if not hits and entry in self.asked and entry.text not in USUAL_MISSING:
                if entry.position is None and (named := re.match(r"([^<>!=]*\w)\s*=[^=]", entry.item)):
                    try:
                        match_columns([named[1]], self.header)
                    except DataError as error:
                        raise DataError(f"--na-values {entry.item}: {error}") from None
                place = "the columns that were read" if entry.position is None else repr(self.header[entry.position])
                _warn(
                    f"--na-values {entry.text!r} matches no value or label in {place}. Check it with `mqiv describe`."
                )
            elif len(hits) > 1 and any(hits.values()):
                _warn(
                    f"--na-values {entry.item} makes values missing in {', '.join(map(repr, hits))}, though in "
                    f"{next(name for name in hits if hits[name])!r} it lies among the others. For one column, write "
                    f"--na-values {min(hits, key=hits.__getitem__)}={entry.item}."
                )


def _warn(message: str) -> None:
    warn(message, FileWarning)
