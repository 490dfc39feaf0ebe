"""Read Stata, SPSS and SAS files, with their value labels."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from mqiv._errors import DataError
from mqiv.files._names import match_columns
from mqiv.files._raw import Cells, Numbers, RawTable, Request, from_arrow

_READERS: dict[str, Any] = {
    "stata": pyreadstat.read_dta,
    "spss": pyreadstat.read_sav,
    "por": pyreadstat.read_por,
    "sas": pyreadstat.read_sas7bdat,
    "xport": pyreadstat.read_xport,
}
_XPORT_RECORD = 80


def read_labelled(path: Path, request: Request, kind: str) -> RawTable:
    # A transport file does not say how many rows it has, so its length is the only sign of a cut.
    if kind == "xport" and path.stat().st_size % _XPORT_RECORD:
        raise DataError("the SAS transport file is cut short. Copy or export it again.")
    settings: dict[str, Any] = {"disable_datetime_conversion": True}
    if request.options.encoding and kind != "por":
        settings["encoding"] = request.options.encoding
    try:
        _, description = _READERS[kind](str(path), metadataonly=True, **settings)
        header = description.column_names
        names = {name: header[position] for name, position in match_columns(request.columns, header).items()}
        frame, metadata = _READERS[kind](str(path), usecols=list(names.values()), **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise DataError(f"its text cannot be decoded ({error}). Name its encoding with --encoding.") from error
        raise
    labels = metadata.variable_value_labels
    columns = {name: _raw_column(name, frame[stored], labels.get(stored, {})) for name, stored in names.items()}
    return RawTable(columns, header)


def _raw_column(name: str, values: pd.Series, labels: Mapping[Any, str]) -> Numbers | Cells:
    raw = from_arrow(name, pa.array(values, from_pandas=True))
    if isinstance(raw, Cells):
        return raw
    # Labels of extended missing values (.a) have letters for codes.
    return Numbers(raw.values, {code: label for code, label in labels.items() if not isinstance(code, str)})
