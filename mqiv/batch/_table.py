"""What became of each job, and the one table of all results."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mqiv._outcomes.display import label
from mqiv.analysis._compare import Column
from mqiv.batch._jobfile import Job
from mqiv.batch._options import given
from mqiv.batch._outputs import Findings

_FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
_SETTINGS = ["file", "outcome", "treatment", "instrument", "subset", "learners"]
_COUNTS = ["n_rows", "n_dropped"]
_COLUMNS = ["job", "status", "analysis", "term", *_FIGURES, "level", *_COUNTS, *_SETTINGS, "warnings", "error"]


@dataclass
class JobRecord:
    """A job's figures without its rows, so that memory does not grow with the number of jobs."""

    job: Job
    status: str = "pending"  # then "ok" or "failed"
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    result: dict[str, Any] | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)
    columns: dict[str, Column] = field(default_factory=dict)  # of the comparison: one, or one for each outcome
    digest: int | None = None  # of the job's data, when they were checked

    def keep(self, findings: Findings) -> None:
        """A job whose analysis or file failed has failed too, but keeps every figure that there is."""
        self.result = findings.to_dict()
        self.rows = _rows(findings, self.result)
        for key, part in findings.parts.items():
            outcome = {"outcome": part.result.facts.roles["outcome"]}
            self.rows += [row | outcome for row in _rows(part, self.result["results"][label(key)])]
        with findings.step("The comparison"):
            named = {f"{self.job.name}-{label(key)}": part for key, part in findings.parts.items()}
            for name, each in (named or {self.job.name: findings}).items():
                self.columns[name] = Column.of(each.result, with_comparators="comparators" in each.analyses)
        self.status, self.error = ("failed", " ".join(findings.failures)) if findings.failures else ("ok", None)

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.job.name} | {key: getattr(self, key) for key in ("status", "error", "warnings", "result")}


def _rows(findings: Findings, figures: dict[str, Any]) -> list[dict[str, Any]]:
    facts = {name: figures.get(name) for name in ("level", *_COUNTS)}
    return [
        {"analysis": analysis, "term": term, **facts, **row}
        for analysis, table in findings.tables().items()
        for term, row in zip(table.index, table.to_dict(orient="records"), strict=True)
    ]


def results_table(records: Iterable[JobRecord]) -> pd.DataFrame:
    """A row for each job and term, or one row for a job without a result. An analysis may add columns at the end."""
    rows = []
    for record in records:
        settings = given(record.job.settings, *_SETTINGS)
        shared = {
            "job": record.job.name,
            "status": record.status,
            **{key: "; ".join(value) if isinstance(value, list) else str(value) for key, value in settings.items()},
            "warnings": " | ".join(record.warnings),
            "error": record.error,
        }
        rows += [shared | row for row in record.rows or [{}]]
    columns = dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)])
    # As objects, counts stay whole numbers beside the empty cells of other rows.
    return pd.DataFrame(rows, columns=list(columns), dtype=object)
