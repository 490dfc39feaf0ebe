"""Choosing rows by conditions such as `age >= 30 and region in north,south`. Nothing is evaluated as code."""

import operator
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.columns import as_numbers, is_number, spells
from mqiv._inputs.source import SOURCE, Source

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS = {*_ORDERINGS, "=", "==", "!=", "in"}
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[<>=!]=|[<>=,]|[^\s<>=!,"'][^\s<>=!,]*|\S""")
_NOT_UNDERSTOOD = {"or", "|", "||", "&", "&&", "!", '"', "'"}
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(frozen=True)
class Condition:
    column: str
    comparison: str  # an ordering, "in" or "not in"
    values: tuple[str, ...]

    def holds(self, column: pd.Series) -> NDArray[np.bool_]:
        """Where the condition is true, in a column with no missing value."""
        if self.comparison in _ORDERINGS:
            values = column.to_numpy() if is_number(column) else as_numbers(column, "subset column")
            return np.asarray(_ORDERINGS[self.comparison](values, float(self.values[0])), dtype=bool)
        present = pd.Series(column.unique()).tolist()
        chosen = [level for value in self.values for level in self._levels(value, present)]
        found = column.isin(chosen).to_numpy(dtype=bool)
        return found if self.comparison == "in" else ~found

    def _levels(self, value: str, present: list[Any]) -> list[Any]:
        for spelling in (value, _TRUTH.get(value.casefold(), value)):
            if levels := [level for level in present if spells(spelling, level)]:
                return levels
        raise DataError(
            f"The subset names {value!r}, but no row of {self.column!r} has it. {suggestion(value, present)}"
        )


def parse(subset: Sequence[str]) -> list[Condition]:
    """The conditions of each text, all of which must hold."""
    conditions = []
    for text in subset:
        parts = _split(_TOKEN.findall(text), "and") or [[]]
        conditions += [_condition(tokens, text) for tokens in parts]
    return conditions


def _split(tokens: list[str], separator: str) -> list[list[str]]:
    return [list(part) for is_separator, part in groupby(tokens, separator.__eq__) if not is_separator]


def _words(tokens: list[str]) -> str:
    return " ".join(token[1:-1] if token[0] in "\"'" else token for token in tokens)


def _condition(tokens: list[str], text: str) -> Condition:
    places = [place for place, token in enumerate(tokens) if token in _COMPARISONS]
    if len(places) == 1 and not _NOT_UNDERSTOOD.intersection(tokens):
        left, comparison, right = tokens[: places[0]], tokens[places[0]], tokens[places[0] + 1 :]
        values = tuple(_words(part) for part in _split(right, ","))
        if comparison == "in" and left[-1:] == ["not"]:
            left, comparison = left[:-1], "not in"
        fits = len(values) == 1 or (len(values) > 1 and comparison.endswith("in"))
        if left and fits and (comparison not in _ORDERINGS or np.isfinite(pd.to_numeric(values[0], errors="coerce"))):
            return Condition(_words(left), {"=": "in", "==": "in", "!=": "not in"}.get(comparison, comparison), values)
    raise ValueError(
        f"The subset {text!r} is not understood. Write COLUMN == VALUE (or !=), COLUMN < NUMBER (or <=, >, >=) or "
        "COLUMN in A,B (or not in), join conditions with 'and', and quote names that hold such a sign or word."
    )


def select(table: pd.DataFrame, conditions: Sequence[Condition], missing: str) -> pd.DataFrame:
    """The rows for which every condition holds."""
    if not conditions:
        return table
    excluded, unknown = np.zeros((2, len(table)), dtype=bool)
    for condition in conditions:
        column = table[condition.column]
        known = column.notna().to_numpy()
        excluded[known] |= ~condition.holds(column[known])
        unknown |= ~known
    if (undecided := unknown & ~excluded).any():
        problem = (
            f"The subset cannot be decided for {undecided.sum():,} row(s) with a missing value, "
            f"first in row {table.index[undecided][:1].tolist()[0]!r}."
        )
        if missing != "drop":
            raise DataError(
                f'{problem} Fill them in, or drop them with --missing drop (missing = "drop" in a job file).'
            )
        warnings.warn(f"{problem} They were dropped.", stacklevel=2)
    if (excluded | unknown).all():
        raise DataError(f"None of the {len(table):,} rows is in the subset. Check its conditions.")
    rows = table[~(excluded | unknown)]
    rows.attrs[SOURCE] = replace(
        Source.of(table), n_outside_subset=int(excluded.sum()), n_undecided=int(undecided.sum())
    )
    return rows
