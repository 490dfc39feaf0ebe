"""What a file holds, column by column. A column that cannot be read is reported, and stops nothing."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mqiv._errors import DataError
from mqiv._inputs.codes import code_text, doubt_about, suspect_codes
from mqiv._inputs.dates import is_time, time_text
from mqiv._inputs.selection import select
from mqiv._inputs.syntax import Names, words_of
from mqiv.files._loaded_file import LoadedFile
from mqiv.files._odd_values import odd_values
from mqiv.files._options import ReadOptions
from mqiv.files._read_table import opened


def describe(path: Path, wanted: Sequence[str], options: ReadOptions) -> dict[str, Any]:
    """Plain JSON values for the columns that `wanted` names or matches, or else for all."""
    repeated: list[str] = []

    def choose(header: Sequence[str]) -> list[str]:
        names = Names((name.strip() for name in header), loosely=True)
        with warnings.catch_warnings(action="ignore"):
            chosen = select({"covariates": list(wanted)}, names).items["covariates"] if wanted else names.all
        uses, chosen = Counter(names.all), list(dict.fromkeys(names.find(name) or name for name in chosen))
        repeated.extend(name for name in chosen if uses[name] > 1)
        return [name for name in chosen if uses[name] <= 1]

    expected = [word for text in wanted for word in words_of(text)]
    with opened(path, expected or None, options, choose=choose) as file:
        columns = [_column(file, name) for name in file.names]
    lengths = [each.pop("n_rows") for each in columns]
    note = "Several columns have this name. Rename all but one in the file."
    columns += [_blank(name, None) | {"notes": [note]} for name in repeated]
    n_columns = sum(bool(name.strip()) for name in file.table.header)
    return {"file": path.name, "n_rows": max(lengths, default=0), "n_columns": n_columns, "columns": columns}


def _blank(name: str, label: str | None) -> dict[str, Any]:
    facts = {"type": "unreadable", "n_missing": None, "n_distinct": None, "values": ""}
    return {"name": name, "label": label, **facts, "value_labels": [], "suspect_codes": [], "notes": []}


def _column(file: LoadedFile, name: str) -> dict[str, Any]:
    found: dict[str, Any] = _blank(name, file.table.variable_labels.get(name)) | {"n_rows": 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found["type"] = _type(pd.Series(file.column(name).values))
            own = file.column(name, coded=True)
        except DataError as error:
            found["notes"].append(str(error).removeprefix(f"column {name!r} "))
            try:
                own, found["type"] = file.column(name, "categorical", coded=True), "unclear"
            except DataError:
                return found
    notes = found["notes"] + [str(each.message).removeprefix(f"Column {name!r} ") for each in caught]
    column = pd.Series(own.values)
    counts = column.value_counts()
    if column.dtype.kind in "if":
        found["suspect_codes"] = suspect_codes(values := column.to_numpy(dtype=float), own.labels)
        notes += filter(None, [doubt_about(name, values, own.labels, is_averaged=False)])
        notes += odd_values(values[~np.isin(values, found["suspect_codes"])])
    return found | {
        "n_rows": len(column),
        "n_missing": int(column.isna().sum()),
        "n_distinct": len(counts),
        "values": _values(column, counts),
        "value_labels": [
            {"code": code_text(code), "label": label, "n_rows": int((column == code).sum())}
            for code, label in own.labels.items()
        ],
        "notes": list(dict.fromkeys(notes)),
    }


def _type(column: pd.Series) -> str:
    """As a covariate."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "ordered category" if column.cat.ordered else "category"
    if is_time(column):
        return "date" if column.dtype.kind == "M" else "duration"
    return "0/1" if set(column.dropna().unique()) == {0, 1} else "number"


def _values(column: pd.Series, counts: pd.Series) -> str:
    if counts.empty:
        return ""
    if is_time(column):
        return f"{time_text(column.min())} to {time_text(column.max())}"
    if not isinstance(column.dtype, pd.CategoricalDtype):
        with np.errstate(invalid="ignore"):
            return f"{column.min():.7g} to {column.max():.7g}, mean {column.astype(float).mean():.4g}"
    shown = counts.sort_index() if column.cat.ordered else counts
    levels = [f"{level[:30]} ({count:,})" for level, count in shown.iloc[:5].items()]
    return (" < " if column.cat.ordered else ", ").join(levels + ["..."] * (len(counts) > 5))
