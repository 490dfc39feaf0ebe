"""What the texts given for the roles stand for: columns, expressions, wildcards and ranges."""

import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mqiv._errors import DataError, suggestion
from mqiv._inputs.syntax import Names, Node, parse

# In this order, each takes its matches before the next.
LISTS = ("placebos", "fixed_effects", "covariates")
_CORE = ("outcome", "treatment", "instrument")


@dataclass(frozen=True)
class Selection:
    """Each role's items with wildcards and ranges written out, and the trees of those that are expressions."""

    items: dict[str, list[Any]]
    expressions: dict[str, Node]


def select(given: Mapping[str, list[Any]], names: Names, reserved: Iterable[Any] = ()) -> Selection:
    """Read the texts among each role's items. No pattern takes a column of another role, or one that is `reserved`.

    A plain word that is no column is left for the caller, whose message knows more about the table.
    """
    expressions: dict[str, Node] = {}
    patterns: dict[tuple[str, str], list[str]] = {}
    used: dict[str, list[str]] = {role: [] for role in given}
    for role, items in given.items():
        for text in (each for each in items if isinstance(each, str)):
            if name := names.find(text):
                used[role].append(name)
            elif role in LISTS and (matches := _matches(text, names)) is not None:
                patterns[role, text] = matches
            elif not re.fullmatch(r"[\w.]*", text):
                expressions[text] = _parsed(text, role, names)
                used[role] += expressions[text].columns
    taken = {name for each in reserved if isinstance(each, str) for name in _columns_of(each, names)}
    written = dict(given)
    for role in (role for role in LISTS if role in given):
        # A column may stand beside its own square, so a role's own expressions keep nothing from its patterns.
        others = taken.union(*(columns for other, columns in used.items() if other != role))
        written[role] = _written_out(role, given[role], patterns, others, names)
        used[role] += [each for each in written[role] if isinstance(each, str)]
    _refuse_shared_inputs(written, expressions, names)
    return Selection(written, expressions)


def _columns_of(text: str, names: Names) -> list[str]:
    with suppress(DataError):
        return [name] if (name := names.find(text)) else parse(text, names).columns
    return []


def _parsed(text: str, role: str, names: Names) -> Node:
    try:
        return parse(text, names)
    except DataError as error:
        subject = f"The {role.removesuffix('s' if role in LISTS else '').replace('_', ' ')} {text!r} is not a column"
        hint = suggestion(text, names.all)
        if re.fullmatch(r"[\w. ]*", text) and " in " not in text:
            raise DataError(f"{subject} of the data. {hint}") from None
        close = f" {hint}" if hint.endswith("?") and not str(error).endswith("?") else ""
        raise DataError(f"{subject} of the data, nor an expression of them. {error}{close}") from None


def _matches(text: str, names: Names) -> list[str] | None:
    """The columns of a range or a wildcard, or None if the text is neither. Arithmetic is told by its spaces."""
    for dash in re.finditer(r"(?<=\S)-(?=\S)", text):
        first, last = names.find(text[: dash.start()]), names.find(text[dash.end() :])
        if first and last:
            return _range(text, first, last, names.all)
    if not re.search(r"[*?]", text) or re.search(r"\s\*\s", text):
        return None
    pattern = ".*".join(".".join(map(re.escape, part.split("?"))) for part in re.split(r"\*+", text))
    found = [name for name in names.all if re.fullmatch(pattern, name.strip(), re.DOTALL)]
    if not found and names.loosely:
        found = [name for name in names.all if re.fullmatch(pattern, name.strip(), re.DOTALL | re.IGNORECASE)]
    is_product = bool(_columns_of(text, names))
    if found and is_product:
        raise DataError(
            f"{text!r} could be a product, or a wildcard for {_some(found)}. Put spaces around the * of a product, or "
            "list the columns."
        )
    if not found and not is_product and not re.search(r"[()<>=]", text):
        raise DataError(f"No column matches {text!r}. {suggestion(re.sub(r'[*?]', '', text), names.all)}")
    return found or None


def _range(text: str, first: str, last: str, columns: list[str]) -> list[str]:
    start, end = columns.index(first), columns.index(last)
    if start > end:
        raise DataError(
            f"The range {text!r} runs backwards: {last!r} comes before {first!r} in the data. Swap its ends, or put "
            "spaces around the - of a difference."
        )
    found = columns[start : end + 1]
    if len({re.sub(r"\d+", "", name) for name in found}) > 1:
        warnings.warn(
            f"{text!r} is taken as the {len(found):,} columns from one to the other in the data's order "
            f"({_some(found)}). For a difference, put spaces around the -.",
            stacklevel=2,
        )
    return found


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def _written_out(
    role: str, items: list[Any], patterns: Mapping[tuple[str, str], list[str]], others: set[str], names: Names
) -> list[Any]:
    own = {names.find(each) for each in items if isinstance(each, str)}
    found = []
    for item in items:
        if not isinstance(item, str) or (role, item) not in patterns:
            found.append(item)
            continue
        if not (free := [name for name in patterns[role, item] if name not in others]):
            raise DataError(f"Every column that {item!r} matches has another role ({_some(patterns[role, item])}).")
        found += [name for name in free if name not in own]
        own.update(free)
    return found


def _refuse_shared_inputs(items: Mapping[str, list[Any]], expressions: Mapping[str, Node], names: Names) -> None:
    """Adjusting for what makes up the outcome, the treatment or the instrument leaves nothing to compare."""

    def inputs(text: Any) -> set[str]:
        if not isinstance(text, str):
            return set()
        return set(expressions[text].columns) if text in expressions else {names.find(text) or text}

    adjusted = [each for role in LISTS[1:] for each in items.get(role, ()) if isinstance(each, str)]
    plain = {name for each in adjusted if each not in expressions for name in inputs(each)}
    for role in _CORE:
        for text in (each for each in items.get(role, ()) if isinstance(each, str)):
            if text in expressions and inputs(text) <= plain:
                raise DataError(
                    f"The {role} {text!r} is made of {_some(sorted(inputs(text)))}, so to adjust for that leaves "
                    "nothing to compare. Leave it out of the covariates and fixed effects."
                )
            for other in adjusted:
                if other in expressions and inputs(text) <= inputs(other):
                    raise DataError(f"The covariate {other!r} is made of the {role} {text!r}. Leave it out.")
