"""What the texts given for the roles stand for: columns, expressions, formulas of labels, wildcards and ranges."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from mqiv._errors import DataError, suggestion
from mqiv._inputs.crossing import summed_terms
from mqiv._inputs.doubts import warn
from mqiv._inputs.syntax import FUNCTIONS, Names, Node, formula_terms, parse

# In this order, each takes its matches before the next.
LISTS = ("placebos", "fixed_effects", "covariates")
# Their values only tell rows apart.
LABELS = ("fixed_effects", "cluster")
_CORE = ("outcome", "treatment", "instrument")


@dataclass(frozen=True)
class Selection:
    """Each role's items with formulas, wildcards and ranges written out, and the trees of its expressions."""

    items: dict[str, list[Any]]
    expressions: dict[str, Node]


def select(given: Mapping[str, list[Any]], names: Names, reserved: Iterable[Any] = ()) -> Selection:
    """Read the texts among each role's items. No pattern takes a column of another role, or one that is `reserved`.

    A plain word that is no column is left for the caller, whose message knows more about the table.
    """
    given, expressions = _without_formulas(given, names)
    patterns: dict[tuple[str, str], list[str]] = {}
    used: dict[str, list[str]] = {role: [] for role in given}
    for role, items in given.items():
        for text in (each for each in items if isinstance(each, str)):
            if name := names.find(text):
                used[role].append(name)
            elif text in expressions:
                used[role] += expressions[text].columns
            elif role in LISTS and (matches := _matches(text, names)) is not None:
                patterns[role, text] = matches
            elif not re.fullmatch(r"[\w.]*", text):
                with _understanding(text, role, names):
                    expressions[text] = _for_role(parse(text, names), text, role)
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


def _without_formulas(given: Mapping[str, list[Any]], names: Names) -> tuple[dict[str, list[Any]], dict[str, Node]]:
    """The items with each formula of labels as its terms, and the trees of the terms that are no plain column."""
    written, trees = dict(given), {}
    quantities = {each for role in given if role not in LABELS for each in given[role] if isinstance(each, str)}
    for role in (role for role in LABELS if role in given):
        written[role] = []
        for item in given[role]:
            terms = _terms(item, role, names) if isinstance(item, str) and not names.find(item) else []
            if not terms:
                written[role].append(item)
            for term in terms:
                text = term.text
                if term.operation == "crossed" and text in quantities:  # there it is a product or a power
                    text = _crossing_text(term.parts, ":")
                written[role].append(text)
                if term.operation != "column":
                    trees[text] = term
    return written, trees


def _terms(text: str, role: str, names: Names) -> list[Node]:
    """The labels of a formula, or none if the text is something else."""
    matches = _fitting(text, names) if role in LISTS and _may_be_wildcard(text) else []
    try:
        with _understanding(text, role, names):
            terms = formula_terms(text, names) or []
    except DataError:
        if matches or not re.search(r"[+^:#~]", text):
            return []  # a wildcard or a plain name, which have messages of their own
        raise
    if terms and matches:
        raise DataError(
            f"{text!r} could be crossed labels, or a wildcard for {_some(matches)}. Cross them with ^, or list the "
            "columns."
        )
    nodes = []
    for parts in dict.fromkeys(terms):
        if len(parts) > 1:
            nodes.append(Node("crossed", text if len(terms) == 1 else _crossing_text(parts, "^"), parts))
        elif parts[0].operation == "column":
            nodes.append(parts[0])
        else:
            nodes.append(Node("code", text if len(terms) == 1 else parts[0].text, parts))
    return nodes


def _crossing_text(parts: Iterable[Node], sign: str) -> str:
    is_whole = ("column", *FUNCTIONS)
    return sign.join(part.text if part.operation in is_whole else f"({part.text})" for part in parts)


def _for_role(node: Node, text: str, role: str) -> Node:
    """The tree, marked if its arithmetic may not be what the user meant."""
    if role in LABELS:
        if node.operation == "/" and all(part.operation == "column" for part in node.parts):
            raise DataError(f"Labels cannot be divided. For their cells, write {_crossing_text(node.parts, '^')!r}.")
        return Node("code", node.text, (node,))
    terms = summed_terms(node)
    # Brackets around the whole, or a weight on every term, show that a sum is meant.
    is_weighted = all(any(not each.columns for each in term.operands(("*", "/"))) for term in terms)
    if role in LISTS and len(terms) > 1 and node.text == text.strip() and not is_weighted:
        return Node("sum", node.text, (node,))
    return node


def _columns_of(text: str, names: Names) -> list[str]:
    with suppress(DataError):
        return [name] if (name := names.find(text)) else parse(text, names).columns
    return []


@contextmanager
def _understanding(text: str, role: str, names: Names) -> Iterator[None]:
    """Makes an error of the grammar say whose text it is."""
    try:
        yield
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
    if not _may_be_wildcard(text):
        return None
    found = _fitting(text, names)
    is_product = bool(_columns_of(text, names))
    if found and is_product:
        raise DataError(
            f"{text!r} could be a product, or a wildcard for {_some(found)}. Put spaces around the * of a product, or "
            "list the columns."
        )
    if not found and not is_product and not re.search(r"[()<>=]", text):
        raise DataError(f"No column matches {text!r}. {suggestion(re.sub(r'[*?]', '', text), names.all)}")
    return found or None


def _may_be_wildcard(text: str) -> bool:
    return bool(re.search(r"[*?]", text)) and not re.search(r"\s\*\s", text)


def _fitting(wildcard: str, names: Names) -> list[str]:
    pattern = ".*".join(".".join(map(re.escape, part.split("?"))) for part in re.split(r"\*+", wildcard))
    found = [name for name in names.all if re.fullmatch(pattern, name.strip(), re.DOTALL)]
    if not found and names.loosely:
        found = [name for name in names.all if re.fullmatch(pattern, name.strip(), re.DOTALL | re.IGNORECASE)]
    return found


def _range(text: str, first: str, last: str, columns: list[str]) -> list[str]:
    start, end = columns.index(first), columns.index(last)
    if start > end:
        raise DataError(
            f"The range {text!r} runs backwards: {last!r} comes before {first!r} in the data. Swap its ends, or put "
            "spaces around the - of a difference."
        )
    found = columns[start : end + 1]
    if len({re.sub(r"\d+", "", name) for name in found}) > 1:
        warn(
            f"{text!r} is taken as the {len(found):,} columns from one to the other in the data's order "
            f"({_some(found)}). For a difference, put spaces around the -."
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
