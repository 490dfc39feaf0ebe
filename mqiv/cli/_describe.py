"""`mqiv describe`."""

import argparse
import re
import textwrap
from typing import Any

from mqiv.batch import _values
from mqiv.batch._options import FILE, READING, given
from mqiv.cli._shared import add_json, add_options, print_json, settings_of
from mqiv.files import ReadOptions

_WIDTH = 110


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [COLUMNS] [options]"
    parser.add_argument("file", type=FILE.read, metavar=FILE.metavar, help=FILE.help)
    parser.add_argument("columns", nargs="*", metavar="COLUMNS", help="names, wildcards and ranges (default: all)")
    add_json(parser)
    add_options(parser, *READING, title="reading the file")


def run(args: argparse.Namespace) -> int:
    from mqiv.files._describe import describe

    wanted = [name for text in args.columns for name in _values.names(text)]
    found = describe(args.file, wanted, ReadOptions(**given(settings_of(args), *READING)))
    if args.json:
        print_json(found)
    else:
        print("\n".join(_lines(found, most=None if wanted else 8)))
    return 0


def _printable(text: str) -> str:
    """A file's text must not drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _lines(found: dict[str, Any], most: int | None) -> list[str]:
    columns = found["columns"]
    rows = [["column", "read as", "missing", "distinct", "values"]]
    for each in columns:
        counts = ["" if each[key] is None else f"{each[key]:,}" for key in ("n_missing", "n_distinct")]
        rows.append([_printable(each["name"]), each["type"], *counts, _printable(each["values"])])
    widths = [min(30, max(len(row[j]) for row in rows)) for j in range(4)]
    lines = [f"{_printable(found['file'])}: {found['n_rows']:,} rows, {found['n_columns']:,} columns", ""]
    for row, each in zip(rows, [None, *columns], strict=True):
        name, kind, missing, distinct, values = row
        line = f"{name:<{widths[0]}}  {kind:<{widths[1]}}  {missing:>{widths[2]}}  {distinct:>{widths[3]}}  {values}"
        lines.append(line.rstrip())
        for detail in [] if each is None else _details(each, most):
            lines += textwrap.wrap(
                _printable(detail), _WIDTH, initial_indent="    ", subsequent_indent="      ", break_on_hyphens=False
            )
    return lines


def _details(column: dict[str, Any], most: int | None) -> list[str]:
    details = [column["label"]] if column["label"] else []
    if labels := column["value_labels"]:
        shown = [f"{each['code']} = {each['label']} ({each['n_rows']:,})" for each in labels[:most]]
        details.append(
            "; ".join(shown) + (f"; and {len(labels) - len(shown):,} more" if len(labels) > len(shown) else "")
        )
    return details + [f"! {note}" for note in column["notes"]]
