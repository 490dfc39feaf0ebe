"""The value of an expression in each row. A condition is 1, 0, or NaN where a missing value leaves it open."""

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._errors import DataError, suggestion
from mqiv._inputs.codes import (
    Labels,
    at_precision,
    count_rows,
    doubt_about,
    labelled,
    level_text,
    listed,
    named_values,
    typed_number,
)
from mqiv._inputs.columns import as_numbers, is_number, times_of, unusable
from mqiv._inputs.crossing import crossed, formula_doubts, meant_as_list
from mqiv._inputs.dates import Clock, in_days, is_time, time_text, typed_time
from mqiv._inputs.doubts import warn
from mqiv._inputs.syntax import Node, Typed
from mqiv._inputs.values import EXACT_LIMIT

Vector = NDArray[np.float64]

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS = _ORDERINGS | {"in": operator.eq, "not in": operator.ne}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "ln": np.log,
    "asinh": np.arcsinh,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil")},
}
_A_DATE = pd.Series([], dtype="M8[us]")


@dataclass(frozen=True)
class Scope:
    """The columns that expressions may name, which share one index, as the user's own program holds them.

    `identifiers` has those of a file that are crossed, read so that every spelling stays apart.
    """

    columns: Mapping[str, pd.Series] | pd.DataFrame
    index: pd.Index
    labels: Mapping[str, Labels] = field(default_factory=dict)
    clocks: Mapping[str, Clock] = field(default_factory=dict)
    counts: NDArray[np.intp] | None = None  # for messages, where each row stands for several
    identifiers: Mapping[str, pd.Series] | pd.DataFrame = field(default_factory=dict)

    def column(self, node: Node, missing: str) -> pd.Series:
        """The values of a role. A row that the arithmetic itself loses, as by log(0), is never lost in silence."""
        if node.operation == "crossed":
            return self._series(crossed([self._label(part, missing) for part in node.parts]), node)
        if node.operation == "code":
            return self._label(node.parts[0], missing)
        if node.operation == "sum":
            try:
                return self.column(node.parts[0], missing)
            except DataError as error:
                raise DataError(f"{error} {meant_as_list(node)}") from None
        values = self._value(node).rename(node.text)
        if node.operation == "column" or not (lost := unusable(values)).any():
            return values
        for name in node.columns:
            lost = lost & self.columns[name].notna().to_numpy()
        if lost.any():
            at = int(lost.argmax())
            inputs = ", ".join(f"{name} is {level_text(self.columns[name].tolist()[at])}" for name in node.columns)
            problem = (
                f"{node.text!r} has no finite value in {count_rows(lost, self.counts):,} row(s), first in row "
                f"{self.index[at : at + 1].tolist()[0]!r}, where {inputs}."
            )
            if missing == "raise":
                raise DataError(f"{problem} Leave those rows out (--subset), or use a function that they allow.")
            warn(f"{problem} They count as missing.")
        return values.where(~unusable(values))

    def _label(self, node: Node, missing: str) -> pd.Series:
        if node.operation == "column":
            return (self.identifiers if node.text in self.identifiers else self.columns)[node.text].rename(node.text)
        values = self.column(node, missing)
        # Arithmetic is done in floats. Long codes in a file may have been read as text.
        for each in (*(self._value(Node("column", name)) for name in _quantities(node)), values):
            if not is_time(each) and (np.abs(_as_floats(each)) >= EXACT_LIMIT).any():
                raise DataError(
                    f"{node.text!r} calculates with codes of 16 or more digits, which would merge some of them. To "
                    "cross labels, join their names with ^; or else make the column beforehand."
                )
        return values

    def truth(self, node: Node) -> Vector:
        values = self._numbers(node)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise DataError(
                f"{node.text!r} is not 0 or 1 in every row, so it is no condition. Compare it with a value."
            )
        return values

    def doubts(self, nodes: list[Node], but: Collection[str] = (), measured: Collection[str] = ()) -> list[str]:
        """A sentence for each expression that may not say what was meant, and then `column_doubts`."""
        return formula_doubts(nodes, self.cells) + self.column_doubts(nodes, but, measured)

    def column_doubts(self, nodes: list[Node], but: Collection[str] = (), measured: Collection[str] = ()) -> list[str]:
        """A sentence for each column behind these expressions whose codes may mean missing, or may be no quantity."""
        found = []
        nodes = [part for node in nodes for part in node.computed]
        averaged = {name for node in nodes for name in _quantities(node)} - set(measured)
        for name in dict.fromkeys(name for node in nodes for name in node.columns):
            if name not in but and is_number(column := self.columns[name]):
                values = column.to_numpy(dtype=float, na_value=np.nan)
                if doubt := doubt_about(name, values, self.labels.get(name, {}), name in averaged, self.counts):
                    found.append(f"The column {name!r} {doubt}")
        return found

    def cells(self, code: Node) -> pd.DataFrame:
        """The distinct values of some arithmetic, in the first column, and of its operands."""
        operands = [code, *(each for each in code.operands() if each.columns)]
        values = pd.DataFrame({each.text: self._value(each) for each in operands})
        return values[~unusable(values[code.text])].drop_duplicates()

    def _series(self, values: Any, node: Node) -> pd.Series:
        return pd.Series(values, self.index, name=node.text)

    def _value(self, node: Node) -> pd.Series:
        operation, parts = node.operation, node.parts
        if operation == "column":
            column = self.columns[node.text]
            times = times_of(column)
            return column.infer_objects() if times is None else times
        if operation == "number":
            return self._series(float(node.text), node)
        if operation == "text":
            if (time := typed_time(node.text, _A_DATE)) is None:
                raise DataError(f"{node.text!r} is neither a column nor a date such as 2024-01-31.")
            return self._series(time, node)
        if operation in _COMPARISONS:
            return self._series(self._compare(node), node)
        if operation in ("and", "or", "not"):
            truths = np.array([self.truth(part) for part in parts])
            if operation == "not":
                return self._series(1 - truths[0], node)
            settles = float(operation == "or")  # one such part decides, whatever the others lack
            return self._series(np.where((truths == settles).any(axis=0), settles, truths.min(axis=0)), node)
        if operation == "missing":
            return self._series(self._value(parts[0]).isna().to_numpy(dtype=float), node)
        if operation in ("year", "month"):
            if (dates := self._value(parts[0])).dtype.kind != "M":
                raise DataError(f"{operation} takes a date, and {parts[0].text!r} is none.")
            return self._series(getattr(dates.dt, operation).to_numpy(dtype=float, na_value=np.nan), node)
        return self._arithmetic(node)

    def _arithmetic(self, node: Node) -> pd.Series:
        values = [self._value(part) for part in node.parts]
        numbers = list(map(_as_floats, values))
        with np.errstate(all="ignore"):
            found = _ARITHMETIC[node.operation](*numbers)
        found = np.where(np.isnan(numbers).any(axis=0), np.nan, found)  # to NumPy, NaN to the power 0 is 1
        dated = [each.dtype.kind == "M" for each in values]
        is_date = {"+": sum(dated) == 1, "-": dated == [True, False], "min": all(dated), "max": all(dated)}
        if any(dated) and not is_date.get(node.operation) and not (node.operation == "-" and all(dated)):
            raise DataError(f"{node.text!r} calculates with a date. Subtract another date first, which gives days.")
        if is_date.get(node.operation):
            zone = getattr(values[dated.index(True)].dtype, "tz", None)
            return Clock("1970-01-01", 86_400e6, zone).times(found).set_axis(self.index).rename(node.text)
        return self._series(found, node)

    def _numbers(self, node: Node) -> Vector:
        return _as_floats(self._value(node))

    def _compare(self, node: Node) -> Vector:
        subject, *other = node.parts
        column = self._value(subject)
        labels = self.labels.get(subject.text, {}) if subject.operation == "column" else {}
        compare = self._ordering if node.operation in _ORDERINGS else self._membership
        found = compare(node, column, labels)
        if found is not None:
            return np.where(column.isna(), np.nan, found)
        # A label such as 18-24, mistyped, must not pass for a subtraction.
        if not other or not (other[0].columns or (is_number(column) and not labels and other[0].parts)):
            self._refuse(node, column, labels)
        right = self._value(other[0])
        if (column.dtype.kind == "M") != (right.dtype.kind == "M"):
            raise DataError(f"{node.text!r} compares a date with something else.")
        is_text = not any(is_number(each) or is_time(each) for each in (column, right))
        if is_text and node.operation not in _ORDERINGS:
            sides = [each.astype(object).to_numpy(na_value=None) for each in (column, right)]
        elif column.dtype.kind in "iu" and right.dtype.kind in "iu":  # as floats, long identifiers would be equal
            sides = [each.fillna(0).to_numpy() for each in (column, right)]
        else:
            sides = [_as_floats(column), _as_floats(right)]
            if not other[0].columns and column.dtype.kind == "f":
                sides[1] = at_precision(sides[1][0], _stored(column))
        return np.where(column.isna() | right.isna(), np.nan, _COMPARISONS[node.operation](*sides))

    def _time(self, value: Typed, column: pd.Series) -> Any:
        if (number := typed_number(value.text)) is None:
            return typed_time(value.text, column)
        clock = Clock(None, 86_400e6) if column.dtype.kind == "m" else self.clocks.get(str(column.name))
        if clock is None or not clock.is_shown:
            return None
        time = clock.times([number]).iloc[0]
        if clock.origin and 1900 <= number <= 2100:
            warn(
                f"{value.text} is taken as the number that the file stores for {time_text(time)}. For a year, compare "
                f"year({column.name})."
            )
        return time

    def _named(self, value: Typed, column: pd.Series, labels: Labels) -> list[Any]:
        if is_time(column):
            time = self._time(value, column)
            return [time] if time is not None and (column == time).any() else []
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        distinct = pd.Series(column.cat.categories if is_category else column.dropna().unique(), name=column.name)
        return named_values(value.text, distinct, labels, value.quoted)

    def _membership(self, node: Node, column: pd.Series, labels: Labels) -> NDArray[np.bool_] | None:
        if node.parts[0].operation == "missing" or node.parts[0].operation in _COMPARISONS:
            labels = {0: "false", 1: "true"}  # either may occur in no row
        chosen = []
        for value in node.values:
            if not (found := self._named(value, column, labels)):
                if len(node.values) == 1:
                    return None
                self._refuse(node, column, labels, value)
            chosen += found
        is_among = column.isin(chosen).to_numpy(dtype=bool)
        return is_among if node.operation == "in" else ~is_among

    def _ordering(self, node: Node, column: pd.Series, labels: Labels) -> NDArray[np.bool_] | None:
        (value,), compare = node.values, _ORDERINGS[node.operation]
        if is_time(column):
            time = self._time(value, column)
            return None if time is None else compare(column, time).to_numpy(dtype=bool)
        if getattr(column.dtype, "ordered", False) and len(levels := self._named(value, column, {})) == 1:
            return compare(column.cat.codes.to_numpy(), column.cat.categories.get_loc(levels[0]))
        number, codes = typed_number(value.text), labelled(value.text, labels) if is_number(column) else []
        if len(codes) == 1 and (value.quoted or number is None):
            number = codes[0]
        elif number is None:
            return None
        elif 2 * len(odd := [k for k, v in labels.items() if typed_number(v) not in (None, k)]) > len(labels):
            warn(
                f"{node.text!r} compares the codes of {column.name!r}, which differ from the numbers in its labels "
                f'({listed(odd, labels, 3)}). To compare with a label, quote it: "{value.text}".'
            )
        if column.dtype.kind in "iu":
            return compare(column.fillna(0).to_numpy(), number)
        return compare(_as_floats(column), at_precision(number, _stored(column)) if is_number(column) else number)

    def _refuse(self, node: Node, column: pd.Series, labels: Labels, value: Typed | None = None) -> NoReturn:
        text, name = (value or node.values[0]).text, column.name
        present = column.dropna().drop_duplicates()
        if text in (".", "NA", "NaN", "nan", "None", ""):
            remedy = f"For missing values, write missing({name}) or not missing({name})."
        elif is_time(column):
            remedy = (
                f"Its values run from {time_text(present.min())} to {time_text(present.max())}; write one like those."
            )
        elif labels:
            remedy = f"Give a code or a label: {listed(labels, labels, 12)}."
        elif node.operation in _ORDERINGS and not getattr(column.dtype, "ordered", False):
            remedy = "It is neither a number nor a column. To choose among words, list them after `in`."
        else:
            remedy = suggestion(text, map(level_text, present.tolist()))
        if node.operation in _ORDERINGS:
            raise DataError(f"{name!r} cannot be compared with {text!r}. {remedy}")
        raise DataError(f"{node.text!r} names {text!r}, but no row of {name!r} has it. {remedy}")


def _stored(column: pd.Series) -> NDArray[Any]:
    single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
    return column.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)


def _as_floats(column: pd.Series) -> Vector:
    if is_time(column):
        return in_days(column)
    if is_number(column) or column.dtype.kind == "b":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values, known = np.full(len(column), np.nan), column.notna().to_numpy()
    values[known] = as_numbers(column[known], "column")
    return values


def _quantities(node: Node) -> list[str]:
    """The columns whose values arithmetic carries into the expression's own, with no comparison between."""
    if node.operation not in _ARITHMETIC:
        return []
    return [name for part in node.parts for name in ([part.text] if part.operation == "column" else _quantities(part))]
