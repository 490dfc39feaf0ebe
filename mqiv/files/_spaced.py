"""Tables whose cells are parted, or lined up, by spaces."""

import csv
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mqiv._errors import DataError
from mqiv.files._text import TextFile, lines, survey

# R's write.table puts a backslash before a quote within a cell.
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_RULE = re.compile(r"[-=+\s]*[-=]{3}[-=+\s]*")


def split_words(line: str) -> list[str]:
    line = line.lstrip("\ufeff")
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('\\"', '"').replace('""', '"') for quoted, bare in _WORD.findall(line)]


def with_tabs(text: TextFile, header_line: int, scratch: Path) -> TextFile:
    """A copy with a tab between cells, and the same line numbers."""
    widths, filled = [], np.zeros(0, dtype=bool)
    for line in map(_content, islice(lines(text.path), header_line - 1, None)):
        if line:
            widths.append(len(split_words(line)))
            marks = np.frombuffer(line.encode("utf-32-le"), dtype=np.uint32) != ord(" ")
            filled = filled if len(marks) <= len(filled) else np.pad(filled, (0, len(marks) - len(filled)))
            filled[: len(marks)] |= marks
    header = _content(next(islice(lines(text.path), header_line - 1, None), ""))
    spans = _spans(header, filled)
    # Counting words fails on an empty cell, or on one with a space in it; then only their places tell.
    has_row_names = len(widths) > 1 and widths[1] == widths[0] + 1
    width = widths[0] + has_row_names if widths else 0
    by_count = set(widths[1:]) <= {width}
    is_lined_up = len(spans) > 1 and not any("  " in header[span].strip() for span in spans)
    is_one_each = is_lined_up and all(len(header[span].split()) <= 1 for span in spans)
    by_place = is_lined_up and '"' not in header and (is_one_each or not by_count)
    target = scratch / "tabbed"
    with target.open("w", encoding="utf-8", newline="") as copy:
        writer = csv.writer(copy, delimiter="\t", lineterminator="\n")
        for number, line in enumerate(map(_content, lines(text.path)), 1):
            cells = split_words(line)
            if by_place and line and number >= header_line:
                cells = [" ".join(split_words(line[span])) for span in spans]
            elif line and number > header_line and len(cells) != width:
                raise DataError(
                    f"line {number} has {len(cells)} cells parted by spaces, where {width} are expected: "
                    f"{line[:80]!r}. Write NA in empty cells and quote those that hold a space; leave out notes below "
                    "the table with --footer-rows."
                )
            writer.writerow(cells)
    return replace(survey(target), encoding_is_assumed=text.encoding_is_assumed)


def _content(line: str) -> str:
    """The line without its ending, and nothing of a rule drawn under the names."""
    return "" if _RULE.fullmatch(line) else line.lstrip("\ufeff").rstrip().expandtabs()


def _spans(header: str, filled: np.ndarray) -> list[slice]:
    """The stretches between places that are blank in every line. One with no name joins its nearer neighbour."""
    edges = np.flatnonzero(np.diff(filled, prepend=False, append=False)).reshape(-1, 2).tolist()
    at = 1  # the first may hold row names
    while at < len(edges):
        start, end = edges[at]
        is_flush_right = header[edges[at - 1][0] :].startswith(" ")  # which settles a tie
        if header[start:end].strip():
            at += 1
        elif at + 1 < len(edges) and edges[at + 1][0] - end < start - edges[at - 1][1] + is_flush_right:
            edges[at + 1][0] = start
            del edges[at]
        else:
            edges[at - 1][1] = end
            del edges[at]
    return [slice(*each) for each in edges]
