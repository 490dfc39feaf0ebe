"""An instrument with more than two values, or several: which kind each is, and its arms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError
from mqiv._inputs.codes import Labels, level_text
from mqiv._inputs.columns import as_binary, as_fixed_effect, is_number
from mqiv._inputs.dates import in_days, is_time
from mqiv._inputs.roles import Roles
from mqiv._inputs.source import Source
from mqiv._inputs.syntax import Node

Kind = Literal["arms", "continuous"]
KINDS = ("arms", "continuous")
# The test of the model has a covariance matrix with a row for each arm.
MAX_ARMS = 2_000
# A number with more values than this is taken to be continuous, and is cut into at most so many bins.
_MOST_BINS = 10
# Fewer rows than this would leave too few treated to tell a bin's direct effect. There are at least three bins.
_ROWS_OF_A_BIN, _FEWEST_BINS = 200, 3
# With fewer rows to an arm, the other folds seldom hold a treated row of it.
_FEWEST_ROWS_OF_AN_ARM = 5


@dataclass(frozen=True)
class Instrument:
    """One column of an instrument that is not binary. The arms of a continuous one are bins of its values."""

    name: str
    kind: Kind
    arms: tuple[str, ...]  # their labels
    edges: tuple[float, ...] = ()  # the highest value in each bin but the last

    def arm_of(self, values: NDArray[np.float64]) -> NDArray[np.intp]:
        """From a column of `Data.z_values`."""
        return values.astype(np.intp) if self.kind == "arms" else np.searchsorted(self.edges, values)

    @property
    def description(self) -> str:
        return f"{len(self.arms):,} arms" if self.kind == "arms" else "continuous"

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["name"], stored["kind"], tuple(stored["arms"]), tuple(stored["edges"]))


def is_binary(column: pd.Series) -> bool:
    """Whether it has at most two values. The first rows nearly always show more."""
    return all(column.iloc[:n].nunique() <= 2 for n in (100, None))


def checked_kinds(given: Any, n_instruments: int) -> list[Kind | None]:
    """`instrument_kind` for each instrument; None where it is to be guessed."""
    kinds = list(given) if isinstance(given, list | tuple) else [given]
    if len(kinds) not in (1, n_instruments) or any(kind not in (None, "auto", *KINDS) for kind in kinds):
        raise ValueError(
            'instrument_kind (--instrument-kind) must be "auto", "arms" or "continuous", or a list of those with one '
            f"for each instrument, not {given!r}."
        )
    return [None if kind == "auto" else kind for kind in kinds] * (n_instruments // len(kinds))


def as_instruments(
    columns: Sequence[pd.Series], roles: Roles, source: Source, counts: Sequence[NDArray[np.intp]] | None = None
) -> tuple[tuple[Instrument, ...], list[NDArray[np.float64]]]:
    """What each column is, and its values as numbers: an arm's number from 0, or the quantity itself.

    With `counts`, each value stands for that many rows.
    """
    if roles.instrument_level is not None:
        raise DataError(
            f"instrument_level (--instrument-level) says which of two values is 1, but the instrument "
            f"{', '.join(repr(each.name) for each in columns)} has more. Leave it out to use them all, or keep only "
            "the rows of two (--subset)."
        )
    instruments, values = [], []
    for number, kind in enumerate(checked_kinds(roles.instrument_kind, len(columns))):
        column = columns[number]
        labels = source.value_labels.get(str(column.name), {})
        rows = np.ones(len(column), dtype=np.intp) if counts is None else counts[number]
        if is_binary(column) and column.nunique() == 1:
            as_binary(column, "instrument", None, labels)  # which refuses it
        convert = _continuous if (kind or _guessed_kind(column, labels)) == "continuous" else _arms
        instrument, numbers = convert(column, labels, rows)
        instruments.append(instrument)
        values.append(numbers)
    return tuple(instruments), values


def _guessed_kind(column: pd.Series, labels: Labels) -> Kind:
    if not (is_number(column) or is_time(column)):
        return "arms"
    distinct = column.unique()
    return "arms" if len(distinct) <= _MOST_BINS or all(value in labels for value in distinct) else "continuous"


def _arms(column: pd.Series, labels: Labels, rows: NDArray[np.intp]) -> tuple[Instrument, NDArray[np.float64]]:
    category = as_fixed_effect(column)
    levels = category.cat.categories.tolist()
    if len(levels) > min(MAX_ARMS, max(rows.sum() / _FEWEST_ROWS_OF_AN_ARM, 2)):
        raise DataError(
            f"The instrument {column.name!r} has too many arms for its {rows.sum():,} rows: the limit is {MAX_ARMS:,}, "
            f"and one for every {_FEWEST_ROWS_OF_AN_ARM} rows. Keep only the rows of its larger arms (--subset). If it "
            'is a quantity, store it as numbers and set instrument_kind="continuous" (--instrument-kind).'
        )
    names = [labels.get(level, level_text(level)) for level in levels]
    if len(set(names)) < len(names):
        names = [f"{level_text(level)}: {name}" for level, name in zip(levels, names, strict=True)]
    return Instrument(str(column.name), "arms", tuple(names)), category.cat.codes.to_numpy(dtype=float)


def _continuous(column: pd.Series, labels: Labels, rows: NDArray[np.intp]) -> tuple[Instrument, NDArray[np.float64]]:
    if not (is_number(column) or is_time(column)):
        raise DataError(
            f"The instrument {column.name!r} holds labels, so it cannot be continuous. Convert it to numbers, or leave "
            "out instrument_kind (--instrument-kind)."
        )
    numbers = in_days(column) if is_time(column) else column.to_numpy(dtype=float)
    distinct, place = np.unique(numbers, return_inverse=True)
    ends = _ends_of_bins(np.bincount(place, rows))
    shown = column.iloc[np.unique(place, return_index=True)[1]]
    names = [_span(shown.iloc[start], shown.iloc[end]) for start, end in zip([0, *(ends[:-1] + 1)], ends, strict=True)]
    if len(set(names)) < len(names):
        names = [f"bin {number}: {name}" for number, name in enumerate(names, 1)]
    return Instrument(str(column.name), "continuous", tuple(names), tuple(distinct[ends[:-1]].tolist())), numbers


def _ends_of_bins(counts: NDArray[Any]) -> NDArray[np.intp]:
    """The last of the sorted values in each bin. The bins share the rows evenly, also beside a value that most have."""
    cumulative, before = np.cumsum(counts), 0.0
    ends: list[int] = []
    n_bins = int(np.clip(cumulative[-1] // _ROWS_OF_A_BIN, _FEWEST_BINS, _MOST_BINS))
    for left in range(n_bins, 1, -1):
        end = int(np.searchsorted(cumulative, before + (cumulative[-1] - before) / left))
        if end == len(counts) - 1:
            end -= 1
        if ends and end <= ends[-1]:
            break
        ends.append(end)
        before = cumulative[end]
    return np.array([*ends, len(counts) - 1])


def _span(low: Any, high: Any) -> str:
    first, last = (f"{each:.4g}" if isinstance(each, float | np.floating) else level_text(each) for each in (low, high))
    return first if low == high else f"{first} to {last}"


def merging_doubts(name: Any, expressions: Mapping[str, Node], inputs: Mapping[str, pd.Series]) -> list[str]:
    """About a binary instrument that is a condition on more than two values. `inputs` has the expressions' columns."""
    if name not in expressions:
        return []
    names = list(dict.fromkeys(expressions[name].columns))
    if prod(inputs[each].nunique() for each in names) <= 2:
        return []
    remedy = f"Give {names[0]!r} itself" if len(names) == 1 else "Give the columns themselves, or their combination,"
    return [
        f"The instrument {name!r} merges values of {' and '.join(map(repr, names))}. If those differ in uptake and "
        f"in their direct effect on the outcome, the ATT is biased. {remedy} as the instrument."
    ]
