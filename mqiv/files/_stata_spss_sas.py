"""Read Stata, SPSS and SAS files, with their value labels."""

import codecs
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from mqiv._errors import DataError
from mqiv._inputs.dates import DAY, Clock
from mqiv.files._sas_transport import one_data_set
from mqiv.files._untyped_columns import Cells, Numbers, Raw, RawTable, Request, from_arrow

_READERS: dict[str, Any] = {
    "stata": pyreadstat.read_dta,
    "spss": pyreadstat.read_sav,
    "por": pyreadstat.read_por,
    "sas": pyreadstat.read_sas7bdat,
    "xport": pyreadstat.read_xport,
}
# Where iconv, with which ReadStat decodes, differs from Python by more than a hyphen.
_ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS", "mac-cyrillic": "MACCYRILLIC"}
# These programs store a date as a number, and only its display format tells.
_SPSS = {r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS": Clock("1582-10-14", 1e6)}
_SAS = {
    r"(?i)DATETIME|DATEAMPM|MDYAMPM|NLDATM|(E|B|IS)8601D[TNZX]|DT(DATE|MONYY|WKDATX|YEAR)": Clock("1960-01-01", 1e6),
    r"(?i)DATE|DDMMYY|MMDDYY|YYMM|YYQ|MMYY|MONYY|WEEKDAT|WORDDAT|JULIAN|NLDATE|(E|B|IS)8601DA": Clock(
        "1960-01-01", DAY
    ),
}
_STATA = {r"%-?t?d": Clock("1960-01-01", DAY), r"%-?t[cC]": Clock("1960-01-01", 1e3)}
_CLOCKS = {"stata": _STATA, "spss": _SPSS, "por": _SPSS, "sas": _SAS, "xport": _SAS}


def read_labelled(path: Path, request: Request, kind: str, scratch: Path) -> RawTable:
    settings: dict[str, Any] = {"disable_datetime_conversion": True}
    if (encoding := request.options.encoding) and kind != "por":
        settings["encoding"] = _iconv_name(encoding)

    def names_in(file: Path) -> list[str]:
        return _READERS[kind](str(file), metadataonly=True, **settings)[1].column_names

    try:
        if kind == "xport":
            path = one_data_set(path, request, scratch, names_in)
        header = names_in(path)
        names = {name: header[position] for name, position in request.positions(header).items()}
        frame, metadata = _READERS[kind](str(path), usecols=list(names.values()), **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            remedy = f"Check --encoding {encoding}" if encoding else "Name its encoding with --encoding"
            raise DataError(f"its text cannot be decoded ({error}). {remedy}; cp1252 and utf-8 are usual.") from error
        raise
    columns = {name: _raw_column(frame[stored], metadata, kind) for name, stored in names.items()}
    labels = {name: metadata.column_names_to_labels.get(stored) for name, stored in names.items()}
    return RawTable(columns, header, variable_labels={name: label for name, label in labels.items() if label})


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    if name.startswith(("utf-16", "utf-32")):
        raise DataError(f"a file of this type cannot be in --encoding {encoding}. Leave that out, or try cp1252.")
    return _ICONV_NAMES.get(name) or re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-").upper()


def _raw_column(values: pd.Series, metadata: Any, kind: str) -> Raw:
    labels = metadata.variable_value_labels.get(values.name, {})
    stored_as = metadata.readstat_variable_types.get(values.name)
    if stored_as == "string":
        cells = from_arrow(pa.array(values.astype(object), pa.large_string(), from_pandas=True))
        return replace(cells, labels=labels) if isinstance(cells, Cells) else cells
    numbers = pa.array(values, from_pandas=True)
    if stored_as == "float" or pa.types.is_null(numbers.type):
        numbers = numbers.cast(pa.float32())
    shown_as = metadata.original_variable_types.get(values.name) or ""
    clock = next((each for pattern, each in _CLOCKS[kind].items() if re.match(pattern, shown_as)), None)
    return Numbers(numbers, labels, clock)
