"""The settings that settle what a file leaves ambiguous."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from mqiv._errors import DataError, suggestion

FORMATS = ("csv", "parquet", "feather", "stata", "spss", "por", "sas", "xport", "r", "excel")
_NAMED_MARKS = {
    "comma": ",",
    "point": ".",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
    "tab": "\t",
    "\\t": "\t",
    "apostrophe": "'",
}


class FileWarning(UserWarning):
    """A file was read under an assumption that its owner should check."""


def _option(kind: type, description: str) -> Any:
    return field(default=() if kind is list else None, metadata={"help": description, "type": kind})


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. What is left unset is detected; each field is also a flag, such as `--header-row`.

    Parameters
    ----------
    format : str, optional
        "csv", "parquet", "feather", "stata", "spss", "por", "sas", "xport", "r" or "excel".
    encoding : str, optional
        The text encoding, such as "utf-8", "cp1250" or "shift_jis".
    delimiter : str, optional
        The character between cells, or "tab" or "space".
    decimal : str, optional
        The decimal mark: "point" or "comma".
    thousands : str, optional
        The thousands separator: "comma", "point", "space" or "apostrophe".
    header_row : int, optional
        The line or sheet row with the column names, from 1.
    footer_rows : int, optional
        How many rows of totals or notes to leave out at the end.
    sheet : str, optional
        The name of the Excel sheet, or its number from 1.
    table : str, optional
        The name of the data frame in an R file, the data set in a SAS transport file, or the file in a zip archive.
    na_values : sequence of str, optional
        More values or value labels that mean missing: "-99" in every column, or "health=9" in one. A dict of values by
        column does the same.
    keep_values : sequence of str, optional
        Usual missing markers that are real values here, such as "NA" or "country=NA".
    categorical : sequence of str, optional
        Columns to read as categories even if they hold numbers.
    continuous : sequence of str, optional
        Columns to read as numbers even if every value has a label, or the file stores them as text.
    date_order : str, optional
        How to read a date such as 01/02/2024: "dmy", "mdy" or "ymd".
    join_spellings : sequence of str, optional
        Columns in which values that differ only in case or spaces, such as "north" and "North", are one.
    skip_rows : int, optional
        How many rows below the column names to leave out, such as a survey's questions.
    """

    format: str | None = _option(str, f"file format, one of {', '.join(FORMATS)} (default: detected)")
    encoding: str | None = _option(str, "text encoding, such as utf-8, cp1250 or shift_jis (default: detected)")
    delimiter: str | None = _option(str, "character between cells, or tab or space (default: detected)")
    decimal: str | None = _option(str, "decimal mark, point or comma (default: detected)")
    thousands: str | None = _option(str, "thousands separator: comma, point, space or apostrophe (default: detected)")
    header_row: int | None = _option(int, "line or sheet row with the column names, from 1 (default: detected)")
    footer_rows: int | None = _option(int, "number of rows of totals or notes to leave out at the end")
    sheet: str | None = _option(str, "name of the Excel sheet, or its number from 1")
    table: str | None = _option(str, "name of the table in an R or SAS transport file, or of the file in a zip")
    na_values: Sequence[str] = _option(list, "more values or value labels that mean missing, such as -99 or health=8,9")
    keep_values: Sequence[str] = _option(list, "usual missing markers that are real values here, such as NA")
    categorical: Sequence[str] = _option(list, "columns to read as categories even if they hold numbers")
    continuous: Sequence[str] = _option(list, "columns to read as numbers even if they are labelled or stored as text")
    date_order: str | None = _option(str, "how to read a date such as 01/02/2024: dmy, mdy or ymd (default: detected)")
    join_spellings: Sequence[str] = _option(list, "columns in which north and North are one value")
    skip_rows: int | None = _option(int, "rows of questions below the column names to leave out (default: detected)")

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, _tidied(each.name, each.metadata["type"], getattr(self, each.name)))
        if self.format is not None and self.format not in FORMATS:
            raise DataError(f"--format {self.format!r} is unknown. {suggestion(self.format, FORMATS)}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise DataError(f"--encoding {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise DataError(f"--delimiter must be one punctuation mark, tab or space, not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"--decimal must be point or comma, not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise DataError(f"--thousands must be comma, point, space or apostrophe, not {self.thousands!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise DataError(f"--decimal and --thousands are both {self.decimal!r}. They must differ.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise DataError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise DataError(f"--header-row counts from 1, so it cannot be {self.header_row}.")
        for flag, count in (("--footer-rows", self.footer_rows), ("--skip-rows", self.skip_rows)):
            if count is not None and count < 0:
                raise DataError(f"{flag} cannot be negative, and is {count}.")


def _tidied(name: str, kind: type, value: Any) -> Any:
    """The value in its one hashable spelling, whether it came from Python, a flag or a job file."""
    if value is None:
        return () if kind is list else None
    if kind is list and isinstance(value, Mapping):
        return tuple(f"{column}={each}" for column, values in value.items() for each in _tidied(name, list, values))
    if kind is list:
        return (str(value),) if isinstance(value, str | int | float) else tuple(map(str, value))
    if kind is int:
        if type(value) is not int:
            raise DataError(f"--{name.replace('_', '-')} must be a whole number, not {value!r}.")
        return value
    return _NAMED_MARKS.get(str(value), str(value)) if name in ("delimiter", "decimal", "thousands") else str(value)


def _is_delimiter(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0'
