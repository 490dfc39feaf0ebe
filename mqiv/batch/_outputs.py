"""What becomes of a result: its analyses, and the files that settings ask for."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, Self

import pandas as pd

from mqiv._report import write_report
from mqiv._result import Result
from mqiv.analysis import Comparison, PlaceboTest
from mqiv.analysis._compare import Column, side_by_side
from mqiv.analysis._placebo import has_placebos
from mqiv.batch._analyses import analyse
from mqiv.batch._options import COMPARISON_FILES, OUTPUTS, Settings, given
from superlearner import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TABLE_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 15px/1.4 system-ui, sans-serif; }}
table {{ border-collapse: collapse; border-block: 2px solid #777; }}
thead {{ border-bottom: 1px solid #777; }}
th, td {{ padding: 0.1rem 0.7rem; font-weight: normal; }}
</style>
{table}
</html>"""


@dataclass(frozen=True)
class Findings:
    """A result with the analyses that were asked for."""

    result: Result
    analyses: dict[str, Any]
    level: float

    @classmethod
    def of(cls, result: Result, settings: Settings) -> Self:
        return cls(result, analyse(result, settings), settings.get("level", 0.95))

    def summary(self) -> str:
        own = self.result.summary(self.level)
        # The result's own summary may have the placebo tests and the ratio already.
        return "\n\n".join([own, *(text for each in self.analyses.values() if (text := each.summary()) not in own)])

    def tabulated(self) -> dict[str, Any]:
        """The analyses that get a table. To name placebos is to ask for their tests."""
        if "placebo_test" in self.analyses or not (isinstance(self.result, Result) and has_placebos(self.result)):
            return self.analyses
        return {"placebo_test": self.result.placebo_test(self.level)} | self.analyses

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: _rows(each) for name, each in self.tabulated().items()}
        return {"estimates": self.result.tidy(self.level)} | tables

    def to_dict(self) -> dict[str, Any]:
        analyses = {name: each.to_dict() for name, each in self.analyses.items()}
        return self.result.to_dict(self.level) | ({"analyses": analyses} if analyses else {})


def _rows(analysis: Any) -> pd.DataFrame:
    """An analysis's table, with one label a row."""
    if isinstance(analysis, PlaceboTest):
        return pd.concat([analysis._flat(), pd.DataFrame({"p_value": [analysis.p_value]}, index=["joint"])])
    return analysis.tidy()


def output_paths(settings: Settings) -> list[Path]:
    return list(given(settings, *OUTPUTS).values())


def refuse_clashes(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """No output may replace an input or another output."""
    taken = {os.path.realpath(path): "is also an input" for path in inputs}
    for path in outputs:
        if problem := taken.get(os.path.realpath(path)):
            raise ValueError(f"The output {path} {problem}. Give each output a file of its own.")
        taken[os.path.realpath(path)] = "is named twice"


def check_writable(path: Path) -> None:
    # An atomic write replaces its target, which must never happen to a device such as /dev/null.
    if path.exists() and not path.is_file():
        raise ValueError(f"The output {path} is a folder or a device. Name an ordinary file.")
    _probe(path.parent, path)


def check_outputs(settings: Settings) -> None:
    """Refuse now what could only fail after the fit."""
    refuse_clashes(output_paths(settings), given(settings, "file").values())
    for path in output_paths(settings):
        check_writable(path)
    if (export := settings.get("export_nuisances")) and export.suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"The nuisances cannot be exported to {export}. End the name with .csv or .parquet.")
    if folder := settings.get("checkpoint"):
        _probe(next(each for each in (folder, *folder.absolute().parents) if each.exists()), folder)


def _probe(folder: Path, target: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write {target}: {error.strerror}. Check that the folder {folder} exists and is writable."
        ) from error


def write_outputs(findings: Findings, settings: Settings) -> None:
    result, level = findings.result, findings.level
    if "save" in settings:
        result.save(settings["save"])
    if "export_nuisances" in settings:
        _export_nuisances(result, settings["export_nuisances"])
    for name in given(settings, "latex", "markdown"):
        digits = given(settings, "digits")
        tables = [getattr(result, f"to_{name}")(level=level, **digits)]
        tables += [getattr(each, f"to_{name}")(**digits) for each in findings.tabulated().values()]
        with atomic_write(settings[name]) as file:
            file.write(("\n\n".join(table.rstrip() for table in tables) + "\n").encode())
    if "report" in settings:
        write_report(result, settings["report"], analyses=findings.analyses.values(), level=level)


def comparison_of(columns: dict[str, Column], settings: Settings) -> Comparison:
    keywords = given(settings, "estimands", "intervals", "level", "title")
    keywords.setdefault("intervals", "level" in settings)  # to name a level is to ask for them
    return side_by_side(columns, **keywords)


def write_comparison(comparison: Comparison, settings: Settings) -> None:
    for name, path in given(settings, *COMPARISON_FILES).items():
        text = getattr(comparison, f"to_{name}")(**given(settings, "digits"))
        if name == "html":
            text = _TABLE_PAGE.format(title=escape(comparison._table().title), table=text)
        with atomic_write(path) as file:
            file.write(f"{text}\n".encode(errors="backslashreplace"))


def _export_nuisances(result: Result, path: Path) -> None:
    parts = {}
    for number, split in enumerate(result.splits, start=1):
        part = split.nuisances if split.folds is None else split.nuisances.assign(fold=split.folds)
        parts[number] = part.reset_index(drop=True).add_suffix(f"_{number}" if len(result.splits) > 1 else "")
    table = pd.concat(parts.values(), axis=1)
    rows = result.data.covariates.index
    table.insert(0, "row", rows if pd.api.types.is_numeric_dtype(rows) else [str(label) for label in rows])
    if path.suffix.lower() == ".csv":
        write_csv(table, path)
    else:
        with atomic_write(path) as file:
            table.to_parquet(file, index=False)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table`, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def guarded(column: pd.Series) -> pd.Series:
        cells = [
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
            for cell in column
        ]
        return pd.Series(cells, index=column.index, dtype=object)

    texts = {name: guarded(column) for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)}
    with atomic_write(path) as file:
        table.assign(**texts).to_csv(file, index=False, lineterminator="\r\n", errors="backslashreplace")
