"""What becomes of the results of several outcomes or horizons: their joint tables, and each one's analyses."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from mqiv._outcomes.display import label
from mqiv._outcomes.results import Results
from mqiv._report import write_report
from mqiv._result import Result
from mqiv.batch._options import Settings, given
from mqiv.batch._outputs import Findings, nuisances_table, write_table, write_text


def findings_of(result: Result | Results, settings: Settings) -> Findings:
    return JointFindings(result, settings) if isinstance(result, Results) else Findings(result, settings)


@dataclass(frozen=True)
class JointFindings(Findings):
    """Each file holds every outcome."""

    @cached_property
    def parts(self) -> dict[Any, Findings]:
        return {key: Findings(each, self.settings, failures=self.failures) for key, each in self.result.items()}

    @property
    def _estimand(self) -> Settings:
        return {"estimand": self.settings.get("analysis_estimand")}

    def complete(self) -> None:
        self._write("save", self.result.save)
        for part in self.parts.values():
            part.analyse()
        self._write("export_nuisances", self._export_nuisances)
        for name in ("latex", "markdown"):
            self._write(name, partial(self._write_tables, name))
        analyses = {key: part.analyses.values() for key, part in self.parts.items()}
        self._write("report", partial(write_report, self.result, analyses=analyses, level=self.level))

    def _export_nuisances(self, path: Path) -> None:
        tables = {label(key): nuisances_table(each) for key, each in self.result.items()}
        write_table(pd.concat(tables, names=["outcome"]).reset_index(level=0), path)

    def _write_tables(self, form: str, path: Path) -> None:
        options = given(self.settings, "digits", "comparators", *(["label"] if form == "latex" else []))
        tables = [getattr(self.result, f"to_{form}")(level=self.level, **self._estimand, **options)]
        for key, part in self.parts.items():
            tables += part.tables_of_analyses(form, about=label(key))
        write_text("\n\n".join(table.rstrip() for table in tables), path)

    def summary(self) -> str:
        sections = [self.result.tidy(self.level).to_string()]
        with self.step("The summary"):
            sections = [self.result.summary(self.level, **self._estimand)]
        for key, part in self.parts.items():
            texts = part._each(part.analyses, lambda each: each.summary()).values()
            sections += [f"[{label(key)}] {text}" for text in texts]
        return "\n\n".join(sections)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The joint inference alone, with the test as a last row. Each outcome's own tables are those of its part."""
        table = self.result.tidy(self.level, **self._estimand).rename(index=label)
        if test := self.result.joint_test(**self._estimand):
            table = pd.concat([table, pd.DataFrame({"p_value": [test.p_value]}, index=["joint"])])
        return {"joint": table}

    def to_dict(self) -> dict[str, Any]:
        own: dict[str, Any] = {"level": self.level}
        with self.step("The summary"):
            own = self.result.to_dict(self.level)
        return own | {"results": {label(key): part.to_dict() for key, part in self.parts.items()}}
