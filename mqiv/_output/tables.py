"""A table with its title and notes as plain text, HTML, LaTeX or Markdown. Users' names stay text in each."""

import html
import re
from dataclasses import dataclass
from math import isfinite, isnan
from typing import Any
from unicodedata import combining, east_asian_width

import pandas as pd

from mqiv._method.comparators import COMPARATORS
from mqiv._method.estimands import ESTIMANDS
from mqiv._output import latex

_HEADINGS = {
    "estimate": "Estimate",
    "std_error": "Std. error",
    "ci_lower": "CI lower",
    "ci_upper": "CI upper",
    "p_value": "p-value",
    "p_adjusted": "Adjusted p",
    "joint_lower": "Joint lower",
    "joint_upper": "Joint upper",
    "n_rows": "Rows",
    "n_treated": "Treated",
    "n_seen": "Seen",
    "share_seen": "Share seen",
    "mean_seen": "Mean of the seen",
    "mean_corrected": "Corrected mean",
    "mean_z0": "Mean, Z=0",
    "mean_z1": "Mean, Z=1",
    "mean_low_uptake": "Mean, low uptake",
    "mean_high_uptake": "Mean, high uptake",
    "before": "Before",
    "after": "After",
    "largest_gap": "Largest gap",
    "predicted": "Predicted",
    "observed": "Observed",
    "change": "Change",
    "value": "Value",
    "bias": "Bias",
    "arm": "Arm",
    "uptake": "Uptake",
    "outcome": "Outcome",
}
_ROW_NAMES = {
    **{name: each.label for name, each in COMPARATORS.items()},
    "att_minus_wald": "ATT less Wald",
    "compliance_weighted": "Effect on those moved",
    "ratio": "Ratio",
    "first_stage_mean": "Mean first stage",
    "first_stage_std_error": "Its standard error",
    "first_stage_f": "First-stage F",
    "share_negative_first_stage": "Share of rows with a negative first stage",
    "rows_floored": "Rows whose first stage was moved away from 0",
    "values_clipped": "Chances moved away from 0 or 1",
    "largest_variance_share": "Largest share of the variance from one row or cluster",
    "n_splits": "Repeated splits into folds",
    "split_std": "Standard deviation over the splits",
    "degrees_of_freedom": "Degrees of freedom",
}


class Text(str):
    """A string that shows as it prints when it is typed bare at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def in_words(code: str) -> str:
    """What a reader calls an estimand, or another row that has a code name."""
    return ESTIMANDS[code].label if code in ESTIMANDS else _ROW_NAMES.get(code, code)


def figure(value: float, digits: int = 4) -> str:
    """`digits` decimals, or scientific notation where those would hide the number."""
    smallest = 10.0 ** -(digits if digits < 4 else digits - 1)
    if value == 0 or smallest <= abs(value) < 1e9:
        return f"{value + 0:.{digits}f}"
    return f"{value:.{min(digits, 2)}e}"


def percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def plain(value: Any) -> Any:
    """`value` in strict JSON values: a number that is not finite becomes None, and an unknown object its text."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def check_digits(digits: int) -> None:
    if not isinstance(digits, int) or not 0 <= digits <= 15:
        raise ValueError(f"digits must be a whole number from 0 to 15, not {digits!r}.")


def cell(value: Any, column: str, digits: int) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if isnan(value):
        return "-"
    if column in ("p_value", "p_adjusted"):
        decimals = max(digits, 3)
        return f"<{10.0**-decimals:.{decimals}f}" if value < 10.0**-decimals else f"{value:.{decimals}f}"
    return figure(value, digits)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _width(text: str) -> int:
    """The columns that text takes on a terminal."""
    return sum(0 if combining(each) else 1 + (east_asian_width(each) in "WF") for each in text)


def _markdown(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|~$#@])", r"\\\1", _one_line(text)), quote=False)


@dataclass(frozen=True, eq=False)
class Table:
    """What is shown of a result: a title, a table whose index labels its rows, and notes.

    Plain text keeps the code names, which are what a user types. The forms for publishing have words for them.
    """

    title: str
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    # Set where the columns are results, headed by the user's own words: the row at which their estimates end.
    rule: int | None = None
    has_code_names: bool = False  # as the rows' labels; a user's own names must never be taken for those
    caption: str | None = None  # the title for publishing, if it differs

    @property
    def heading(self) -> str:
        return self.caption or self.title

    def _grid(self, digits: int, is_published: bool = True) -> list[list[str]]:
        check_digits(digits)
        table, headings = self.table, _HEADINGS if is_published and self.rule is None else {}
        labels = [f"{label:.10g}" if isinstance(label, float) else str(label) for label in table.index]
        if is_published and self.has_code_names:
            labels = [in_words(label) for label in labels]
        corner = str(table.index.name or "")
        columns = [[headings.get(corner, corner), *labels]]
        for name, column in table.items():
            columns.append([headings.get(name, str(name)), *(cell(value, name, digits) for value in column.tolist())])
        return [list(row) for row in zip(*columns, strict=True)]

    def text(self) -> Text:
        grid = [[_one_line(each) for each in row] for row in self._grid(4, is_published=False)]
        widths = [max(map(_width, column)) for column in zip(*grid, strict=True)]
        lines = []
        for row in grid:
            gap, *gaps = (" " * (width - _width(each)) for each, width in zip(row, widths, strict=True))
            lines.append("  ".join([row[0] + gap, *map(str.__add__, gaps, row[1:])]))
        if self.rule is not None:
            for place in (len(lines), self.rule + 1, 1):
                lines.insert(place, "-" * (sum(widths) + 2 * len(widths) - 2))
        return Text("\n".join([self.title, *lines, *self.notes]))

    def bare_html(self, digits: int = 4) -> str:
        head, *body = ([html.escape(each) for each in row] for row in self._grid(digits))
        right, ruled = 'style="text-align: right"', ' style="border-top: 2px solid #777"'
        rows = [
            f'<tr{ruled * (place == self.rule)}><th style="text-align: left">{label}</th>'
            f"{''.join(f'<td {right}>{each}</td>' for each in cells)}</tr>"
            for place, (label, *cells) in enumerate(body)
        ]
        headings = f'<th style="text-align: left">{head[0]}</th>' + "".join(f"<th {right}>{h}</th>" for h in head[1:])
        return f"<table><thead><tr>{headings}</tr></thead><tbody>{''.join(rows)}</tbody></table>"

    def html(self, digits: int = 4) -> str:
        # The classes stop a notebook from typesetting what lies between two dollar signs in a name.
        return (
            f'<div class="mqiv tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.heading)}</strong></p>'
            f"{self.bare_html(digits)}<p>{'<br>'.join(map(html.escape, self.notes))}</p></div>"
        )

    def latex(self, digits: int, label: str | None = None) -> Text:
        return Text(latex.table(self.heading, self._grid(digits), " ".join(self.notes), self.rule, label))

    def markdown(self, digits: int) -> Text:
        head, *body = (f"| {' | '.join(map(_markdown, row))} |" for row in self._grid(digits))
        rule = "|:--" + "|--:" * self.table.shape[1] + "|"
        return Text("\n".join([_markdown(self.heading), "", head, rule, *body, "", _markdown(" ".join(self.notes))]))
