"""What becomes of a result: its analyses, and the files that settings ask for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from mqiv._report import write_report
from mqiv._result import Result
from mqiv.analysis import Comparison, PlaceboTest
from mqiv.analysis._attrition import has_attrition
from mqiv.analysis._compare import Column, side_by_side
from mqiv.analysis._placebo import has_placebos
from mqiv.batch._analyses import analysis, requested
from mqiv.batch._destinations import Destinations, check_folder, check_writable, refuse_clashes
from mqiv.batch._messages import describe
from mqiv.batch._options import OPTIONS, OUTPUTS, Settings, given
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
    """A result with the analyses and files that were asked for. A step that fails costs nothing but itself."""

    result: Any  # a Result; or Results, in the subclass for those
    settings: Settings
    analyses: dict[str, Any] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    @property
    def level(self) -> float:
        return self.settings.get("level", 0.95)

    @property
    def parts(self) -> dict[Any, "Findings"]:
        """Those of each outcome or horizon, if there are several."""
        return {}

    @contextmanager
    def step(self, what: str) -> Iterator[None]:
        """Keep any failure in `failures`, and go on."""
        try:
            yield
        except Exception as error:
            # An error of writing names its file.
            message = describe(error) if isinstance(error, OSError) else f"{what} failed: {describe(error)}"
            if message not in self.failures:
                self.failures.append(message)

    def complete(self) -> None:
        """Run the analyses and write the files. The result is saved first, since all else can be had from it."""
        self._write("save", self.result.save)
        self.analyse()
        self._write("export_nuisances", lambda path: write_table(nuisances_table(self.result), path))
        for name in ("latex", "markdown"):
            self._write(name, partial(self._write_tables, name))
        self._write("report", partial(write_report, self.result, analyses=self.analyses.values(), level=self.level))

    def analyse(self) -> None:
        for name in requested(self.settings):
            with self.step(OPTIONS[name].flag):
                self.analyses[name] = analysis(name, self.result, self.settings)

    def _write(self, option: str, writer: Callable[[Path], object]) -> None:
        if option in self.settings:
            with self.step(OPTIONS[option].flag):
                Destinations().write(self.settings[option], writer)

    def _write_tables(self, form: str, path: Path) -> None:
        digits = given(self.settings, "digits")
        label = given(self.settings, "label") if form == "latex" else {}
        tables = [getattr(self.result, f"to_{form}")(level=self.level, **digits, **label)]
        write_text("\n\n".join(table.rstrip() for table in (*tables, *self.tables_of_analyses(form))), path)

    def tables_of_analyses(self, form: str, about: str = "") -> list[str]:
        """In LaTeX or Markdown. Each caption ends with the outcome that it is `about`, if that needs saying."""
        digits = self.settings.get("digits", 3)

        def source(found: Any) -> str:
            table = found._at(digits)
            return getattr(replace(table, caption=f"{table.heading} ({about})") if about else table, form)(digits)

        return list(self._each(self.tabulated(), source).values())

    def _each(self, analyses: dict[str, Any], form: Callable[[Any], Any]) -> dict[str, Any]:
        found = {}
        for name, each in analyses.items():
            with self.step(OPTIONS[name].flag if name in OPTIONS else f"The {name}"):
                found[name] = form(each)
        return found

    def summary(self) -> str:
        # The result's own summary runs some analyses, such as the placebo tests and the ratio.
        own = self.result.tidy(self.level).to_string()
        with self.step("The summary"):
            own = self.result.summary(self.level)
        others = self._each(self.analyses, lambda each: each.summary()).values()
        return "\n\n".join([own, *(text for text in others if text not in own)])

    def tabulated(self) -> dict[str, Any]:
        """The analyses that get a table. To name placebos is to ask for their tests, and so with attrition."""
        implied = {}
        if has_attrition(self.result):
            with self.step("The attrition"):
                implied["attrition"] = self.result.attrition(self.level)
        if "placebo_test" not in self.analyses and has_placebos(self.result):
            with self.step(OPTIONS["placebo_test"].flag):
                implied["placebo_test"] = self.result.placebo_test(self.level)
        return implied | self.analyses

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.result.tidy(self.level)} | self._each(self.tabulated(), _rows)

    def to_dict(self) -> dict[str, Any]:
        own = {"level": self.level, "estimates": self.result.tidy(self.level).to_dict("index")}
        with self.step("The summary"):
            own = self.result.to_dict(self.level)
        analyses = self._each(self.analyses, lambda each: each.to_dict())
        return own | ({"analyses": analyses} if analyses else {})


def _rows(found: Any) -> pd.DataFrame:
    """An analysis's table, with one label a row."""
    if isinstance(found, PlaceboTest):
        return pd.concat([found._flat(), pd.DataFrame({"p_value": [found.p_value]}, index=["joint"])])
    return found.tidy()


def output_paths(settings: Settings) -> list[Path]:
    return list(given(settings, *OUTPUTS).values())


def check_outputs(settings: Settings) -> None:
    """Refuse now what could only fail after the fit."""
    refuse_clashes(output_paths(settings), given(settings, "file").values())
    for path in output_paths(settings):
        check_writable(path)
    if (export := settings.get("export_nuisances")) and export.suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"The nuisances cannot be exported to {export}. End the name with .csv or .parquet.")
    if folder := settings.get("checkpoint"):
        check_folder(next(each for each in (folder, *folder.absolute().parents) if each.exists()), folder)


def comparison_of(columns: dict[str, Column], settings: Settings) -> Comparison:
    keywords = given(settings, "estimands", "intervals", "level", "title", "comparators")
    keywords.setdefault("intervals", "level" in settings)  # to name a level is to ask for them
    return side_by_side(columns, **keywords)


def write_comparison(comparison: Comparison, form: str, settings: Settings, destinations: Destinations) -> None:
    """Write the file of one of `COMPARISON_FILES`."""
    text = getattr(comparison, f"to_{form}")(**given(settings, "digits"))
    if form == "html":
        text = _TABLE_PAGE.format(title=escape(comparison._table().title), table=text)
    destinations.write(settings[form], partial(write_text, text))


def write_text(text: str, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode(errors="backslashreplace"))


def nuisances_table(result: Result) -> pd.DataFrame:
    parts = {}
    for number, split in enumerate(result.splits, start=1):
        part = split.nuisances if split.folds is None else split.nuisances.assign(fold=split.folds)
        parts[number] = part.reset_index(drop=True).add_suffix(f"_{number}" if len(result.splits) > 1 else "")
    table = pd.concat(parts.values(), axis=1)
    rows = result.data.covariates.index
    table.insert(0, "row", rows if pd.api.types.is_numeric_dtype(rows) else [str(label) for label in rows])
    return table


def write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(table, path)
    else:
        with atomic_write(path) as file:
            table.to_parquet(file, index=False)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with atomic_write(path) as file:
        without_formulas(table).to_csv(file, index=False, lineterminator="\r\n", errors="backslashreplace")


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""

    def guarded(column: pd.Series) -> pd.Series:
        cells = [
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
            for cell in column
        ]
        return pd.Series(cells, index=column.index, dtype=object)

    texts = {name: guarded(column) for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)}
    return table.assign(**texts)
