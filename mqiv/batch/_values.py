"""The kinds of value that an option takes. Each reads a flag's text and a job file's value alike."""

import csv
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mqiv._errors import suggestion

Reader = Callable[[Any], Any]


def text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"expected some text, not {value!r}.")
    return value


def label(value: Any) -> str | float:
    """A value that a column may hold."""
    return value if isinstance(value, int | float) else text(value)


def printed(value: Any) -> str:
    """Text, which may also be written as a bare number."""
    return str(label(value))


def path(value: Any) -> Path:
    return Path(os.path.expanduser(text(value)))


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, not {value!r}.")
    return value


def _as_number(value: Any, convert: Reader) -> Any:
    try:
        # Through text, so that neither 2.5 nor true passes for a whole number.
        return convert(str(value))
    except ValueError:
        return None


def _limits(limits: dict[str, float]) -> list[str]:
    return [f" {word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]


def whole(least: float = -math.inf, most: float = math.inf) -> Reader:
    def read(value: Any) -> int:
        found = _as_number(value, int)
        if found is None or not least <= found <= most:
            bounds = "".join(_limits({"from": least, "to": most}))
            raise ValueError(f"expected a whole number{bounds}, not {value!r}.")
        return found

    return read


def number(above: float = -math.inf, below: float = math.inf) -> Reader:
    def read(value: Any) -> float:
        found = _as_number(value, float)
        if found is None or not above < found < below:
            bounds = " and".join(_limits({"above": above, "below": below}))
            raise ValueError(f"expected a number{bounds}, not {value!r}.")
        return found

    return read


def probability_or_column(value: Any) -> float | str:
    return text(value) if _as_number(value, float) is None else number(0, 1)(value)


def choice(options: Sequence[str]) -> Reader:
    def read(value: Any) -> str:
        if value not in options:
            raise ValueError(f"there is no choice {value!r}. {suggestion(value, options)}")
        return value

    return read


def _items(value: Any) -> list[Any]:
    if not isinstance(value, str):
        return value if isinstance(value, list) else [value]
    try:
        parts = next(csv.reader([value], skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ValueError(
            f'could not split {value!r} at its commas. Put a name that holds a comma in double quotes: x1,"b,c".'
        ) from error
    items: list[str] = []
    for place, part in enumerate(parts):
        # The commas of max(a,b) part no items.
        if items and items[-1].count("(") > items[-1].count(")") and ")" in "".join(parts[place:]):
            items[-1] += f",{part}"
        else:
            items.append(part)
    return [item.strip() for item in items]


def names(value: Any) -> list[str]:
    """A list, or text split at commas, where double quotes protect a name that holds one."""
    return [text(item) for item in _items(value)]


def name_or_names(value: Any) -> str | list[str]:
    """A list, or text that is left whole, since only the data can tell whether a comma in it is part of a name."""
    return names(value) if isinstance(value, list) else text(value)


def printed_list(value: Any) -> list[str]:
    return [printed(item) for item in _items(value)]


def values_by_column(value: Any) -> list[str]:
    """Values for every column, or as COLUMN=VALUE for one. In one text, the values after such an item are its too."""
    if isinstance(value, dict):
        return [f"{column}={each}" for column, values in value.items() for each in printed_list(values)]
    items, column = [], ""
    for item in printed_list(value):
        named = re.match(r"[^<>!=]+=", item)
        column = named[0] if named and isinstance(value, str) else column
        items.append(item if named else column + item)
    return items


def numbers(value: Any) -> list[float]:
    return [number()(item) for item in _items(value)]


def texts(value: Any) -> list[str]:
    """A list, or one text that is not split."""
    return [text(item) for item in (value if isinstance(value, list) else [value])]


def named_lists(value: Any) -> dict[str, list[str]]:
    """A table of lists, or the text NAME=ITEM,ITEM."""
    if isinstance(value, str) and "=" in value:
        name, _, items = value.partition("=")
        value = {name.strip(): items}
    if not isinstance(value, dict):
        raise ValueError(f"expected NAME=ITEM,ITEM or a table of lists, not {value!r}.")
    return {name: names(items) for name, items in value.items()}
