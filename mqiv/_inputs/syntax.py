"""The grammar of subsets and of roles such as `log(wage)` or `educ > 12 and region in north,south`.

A text becomes a tree of the few operations below. Nothing in it is ever run as code.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

from mqiv._errors import DataError, suggestion

# Each function, and how many arguments it takes; None for two or more.
FUNCTIONS: dict[str, int | None] = {"min": None, "max": None} | dict.fromkeys(
    ("log", "ln", "log2", "log10", "log1p", "exp", "sqrt", "abs", "asinh", "floor", "ceil", "year", "month", "missing"),
    1,
)
_SIGNS = {"=": "in", "==": "in", "in": "in", "!=": "not in", "~=": "not in", "<>": "not in", "not in": "not in"} | {
    sign: sign for sign in ("<", "<=", ">", ">=")
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_JOINTS = {"or": ("or", "|", "||"), "and": ("and", "&", "&&")}
_NEGATIONS = ("not", "!", "~")
_TOKEN = re.compile(
    r"""(?P<quoted>"[^"]*"|(?<!\w)'[^']*'|`[^`]*`)|(?P<date>\d{4}-\d\d?-\d\d?(?![\w.]))"""
    r"""|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))|(?P<sign>(?:not\s+in|and|or|not|in)(?![\w.']))"""
    r"""|(?P<word>[\w.][\w.']*)|(?P<mark>[<>=!~]=|<>|\*\*|##|&&|\|\||\S)"""
)
_MOST_TOKENS = 500
# How the formulas of fixest, R, patsy and Stata cross two labels, and say that a column is one.
_CROSSINGS = ("^", "**", "*", ":", "#", "##")
_AS_LABEL = ("factor", "as.factor", "C", "i")
OPERATORS = ("+", "-", "*", "/", "^")


def folded(name: str) -> str:
    """The name with no regard to case, spaces, stray quotes or the way that accents are composed."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).strip('"\ufeff\u200b')


class Names:
    """The columns of a table, in order. Those of a file are also found `loosely`, whatever the case and spaces."""

    def __init__(self, names: Iterable[Any], loosely: bool = False) -> None:
        self.all = [name for name in names if isinstance(name, str) and name.strip()]
        self.loosely = loosely
        self._exact = set(self.all)

    @cached_property
    def _loose(self) -> dict[str, set[str]]:
        found = defaultdict(set)
        for name in self.all if self.loosely else ():
            found[folded(name)].add(name)
        return found

    def find(self, text: str) -> str | None:
        if text in self._exact:
            return text
        matches = self._loose.get(folded(text), ())
        return next(iter(matches)) if len(matches) == 1 else None


class Typed(NamedTuple):
    """A value on the right of a comparison, whose meaning depends on the column on the left."""

    text: str
    quoted: bool


@dataclass(frozen=True)
class Node:
    """An operation on `parts`. The leaves "column", "number" and "text" have only their `text`.

    A comparison has its right side as `values`, and also as a second part if that side reads as arithmetic.
    Three operations come of the role and not of the text: "crossed" gives the cells of its parts, while "code" and
    "sum" mark arithmetic that stands for a label, or that may have been meant as a list.
    """

    operation: str
    text: str
    parts: tuple["Node", ...] = ()
    values: tuple[Typed, ...] = ()

    @property
    def columns(self) -> list[str]:
        own = [self.text] if self.operation == "column" else []
        return list(dict.fromkeys([*own, *(name for part in self.parts for name in part.columns)]))

    @property
    def computed(self) -> list["Node"]:
        """The expressions within a role's tree. A column that is only crossed is a label, and no part of any."""
        if self.operation not in ("crossed", "code", "sum"):
            return [self]
        return [part for part in self.parts if part.operation != "column"]

    def operands(self, operators: Sequence[str] = OPERATORS) -> list["Node"]:
        """What these operators join, from left to right."""
        if self.operation not in operators:
            return [self]
        return [operand for part in self.parts for operand in part.operands(operators)]


# The terms of a formula, each as the labels that it crosses.
Terms = list[tuple[Node, ...]]
_Tree = TypeVar("_Tree")


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse(text: str, names: Names) -> Node:
    """The tree of `text`. A DataError says what is wrong with it, but not where the text came from."""
    parser = _Parser(text, names)
    node = parser.whole(parser.logic)
    if not node.columns:
        raise DataError(f"It names no column. {suggestion(text, names.all)}")
    return node


def formula_terms(text: str, names: Names) -> Terms | None:
    """The terms of labels that are listed with + and crossed, as in `~ firm + site^wave`.

    None for arithmetic, which is told by a number, a - or a / among the terms, as in `100*state + county`.
    """
    parser = _Parser(text.strip().removeprefix("~"), names)
    if text.strip().startswith("~") and parser.is_condition(parser.tokens):
        return None  # there the ~ means "not"
    return parser.whole(parser.terms)


def words_of(text: str) -> list[str]:
    """What may be names in a text, before the columns are known."""
    pieces = re.split(r"\b(?:and|or|not|in)\b|\bi\.|[-+*/^:#(),<>=!~&|]", text)
    return [text, *(piece.strip(" \"'`") for piece in pieces if re.search(r"[^\W\d]", piece))]


class _Parser:
    """Splits a run of tokens at its loosest operator, so that a side that is no arithmetic can stay plain text."""

    def __init__(self, text: str, names: Names) -> None:
        self.text, self.names = text, names
        self.tokens = list(self._scan())

    def whole(self, rule: Callable[[list[_Token]], _Tree]) -> _Tree:
        try:
            if len(self.tokens) <= _MOST_TOKENS:
                return rule(self.tokens)
        except RecursionError:
            pass
        raise DataError("It is too long. Compute it beforehand, as a column.")

    def _scan(self) -> Iterator[_Token]:
        # A name such as "pay (net)" or "a-b" is one token, wherever it stands.
        odd = [name for name in self.names.all if name in self.text and not _is_one_token(name)]
        names = re.compile("|".join(rf"{re.escape(name)}(?![\w.])" for name in sorted(odd, key=len, reverse=True)))
        place = 0
        while found := _TOKEN.search(self.text, place):
            kind = "sign" if found.lastgroup == "mark" else str(found.lastgroup)
            if odd and kind != "quoted" and (name := names.match(self.text, found.start())):
                kind, found = "word", name
            place = found.end()
            yield _Token(kind, " ".join(found[0].split()) if kind == "sign" else found[0], found.start(), place)

    def _source(self, tokens: list[_Token]) -> str:
        return self.text[tokens[0].start : tokens[-1].end] if tokens else ""

    def _outer(self, tokens: list[_Token], signs: Iterable[str]) -> list[int]:
        """The places of these signs, outside any brackets."""
        places, depth = [], 0
        for place, token in enumerate(tokens):
            if token.kind == "sign":
                depth = max(0, depth + (token.text in ("(", "[")) - (token.text in (")", "]")))
                if not depth and token.text in signs:
                    places.append(place)
        return places

    def _split(self, tokens: list[_Token], signs: Iterable[str]) -> list[list[_Token]]:
        places = self._outer(tokens, signs)
        return [tokens[start + 1 : end] for start, end in zip([-1, *places], [*places, len(tokens)], strict=True)]

    def _is_bracketed(self, tokens: list[_Token], pair: str = "()") -> bool:
        return len(tokens) > 1 and tokens[0].text == pair[0] and self._outer(tokens, pair[1:]) == [len(tokens) - 1]

    def is_condition(self, tokens: list[_Token]) -> bool:
        return bool(self._outer(tokens, (*_SIGNS, *_JOINTS["or"], *_JOINTS["and"], *_NEGATIONS)))

    def terms(self, tokens: list[_Token]) -> Terms | None:
        if not tokens or (len(tokens) == 1 and tokens[0].kind == "number"):
            return None
        text = self._source(tokens)
        if name := self.names.find(text) or self.names.find(text.removeprefix("i.")):
            return [(Node("column", name),)]
        if self.is_condition(tokens):
            return [(self.logic(tokens),)]
        if len(pieces := self._split(tokens, ("+",))) > 1:
            listed = [self.terms(piece) for piece in pieces]
            return [term for terms in listed for term in terms or ()] if all(listed) else None
        if self._outer(tokens, ("-", "/")):
            return None
        if len(pieces := self._split(tokens, _CROSSINGS)) > 1:
            return self._crossing(pieces)
        if self._is_bracketed(tokens):
            return self.terms(tokens[1:-1])
        if tokens[0].text in _AS_LABEL and self._is_bracketed(tokens[1:]):
            return self.terms(tokens[2:-1])
        node = self._arithmetic(tokens)
        return [(node,)] if node.columns else None

    def _crossing(self, pieces: list[list[_Token]]) -> Terms | None:
        """As in a formula, `(a + b)^c` is `a^c + b^c`."""
        product: Terms = [()]
        for piece in pieces:
            factor = self.terms(piece)
            if factor is None and self._is_bracketed(piece) and (node := self.logic(piece)).columns:
                factor = [(node,)]  # site^(year - cohort)
            if factor is None:
                return None
            if len(product) * len(factor) > _MOST_TOKENS:
                raise DataError("It has too many terms.")
            product = [left + right for left in product for right in factor]
        return product

    def logic(self, tokens: list[_Token]) -> Node:
        for operation, signs in _JOINTS.items():
            if len(parts := self._split(tokens, signs)) > 1:
                try:
                    return _joined(operation, self._source(tokens), tuple(map(self.logic, parts)))
                except DataError:
                    if not self._is_in_a_value(tokens, signs):
                        raise
        if tokens and tokens[0].kind == "sign" and tokens[0].text in _NEGATIONS:
            return _joined("not", self._source(tokens), (self.logic(tokens[1:]),))
        places = self._outer(tokens, _SIGNS)
        if len(places) > 1:
            raise DataError("Join comparisons with 'and' or 'or', and quote a name or value that holds a sign or 'in'.")
        if not places:
            return self._arithmetic(tokens)
        return self._comparison(tokens[: places[0]], tokens[places[0]].text, tokens[places[0] + 1 :])

    def _is_in_a_value(self, tokens: list[_Token], signs: Iterable[str]) -> bool:
        """As in `sector == R&D`."""
        return all(
            0 < at < len(tokens) - 1 and tokens[at - 1].end + 1 == tokens[at + 1].start
            for at in self._outer(tokens, signs)
        )

    def _comparison(self, left: list[_Token], sign: str, right: list[_Token]) -> Node:
        text, operation = f"{self._source(left)} {sign} {self._source(right)}", _SIGNS[sign]
        subject, other = self._side(left), self._attempt(right)
        if not subject.columns and other and other.columns:  # 30 <= age
            subject, other, right, operation = other, subject, left, _MIRRORED.get(operation, operation)
        is_list = sign.endswith("in")
        if is_list and (self._is_bracketed(right) or self._is_bracketed(right, "[]")):
            right = right[1:-1]
        items = self._split(right, ",")
        if not all(items) or (len(items) > 1 and not is_list):
            raise DataError(f"{sign} takes {'a list of values' if is_list else 'one value; `in` takes a list'}.")
        values = tuple(
            Typed(item[0].text[1:-1], True)
            if len(item) == 1 and item[0].kind == "quoted"
            else Typed(self._source(item), False)
            for item in items
        )
        return Node(operation, text, (subject, other) if other and not is_list else (subject,), values)

    def _side(self, tokens: list[_Token]) -> Node:
        """On the left of a comparison, even 2019 is a column if the table has one of that name."""
        name = self.names.find(self._source(tokens)) if tokens else None
        return self._arithmetic(tokens) if name is None else Node("column", name)

    def _attempt(self, tokens: list[_Token]) -> Node | None:
        try:
            return self._arithmetic(tokens)
        except DataError:
            return None

    def _arithmetic(self, tokens: list[_Token]) -> Node:
        if not tokens:
            raise DataError("A sign has nothing on one side.")
        text = self._source(tokens)
        if len(tokens) > 1 and (name := self.names.find(text)):
            return Node("column", name)
        for signs in (("+", "-"), ("*", "/")):
            after_a_value = [
                at
                for at in self._outer(tokens, signs)
                if at and (tokens[at - 1].kind != "sign" or tokens[at - 1].text == ")")
            ]
            if after_a_value:
                return self._binary(tokens, after_a_value[-1])
        if tokens[0].text in ("+", "-"):
            return Node(tokens[0].text, text, (Node("number", "0"), self._arithmetic(tokens[1:])))
        if powers := self._outer(tokens, ("^", "**")):
            return self._binary(tokens, powers[0])
        if self._is_bracketed(tokens):
            return self.logic(tokens[1:-1])
        if tokens[0].kind == "word" and self._is_bracketed(tokens[1:]):
            return self._call(tokens[0].text, self._split(tokens[2:-1], ","), text)
        return self._leaf(tokens)

    def _binary(self, tokens: list[_Token], at: int) -> Node:
        parts = self._arithmetic(tokens[:at]), self._arithmetic(tokens[at + 1 :])
        return Node(tokens[at].text.replace("**", "^"), self._source(tokens), parts)

    def _call(self, function: str, arguments: list[list[_Token]], text: str) -> Node:
        if (name := function.lower()) not in FUNCTIONS:
            raise DataError(f"There is no function {function!r}. Choose from {', '.join(sorted(FUNCTIONS))}.")
        if (len(arguments) == 1) != (FUNCTIONS[name] == 1):
            raise DataError(f"{name} takes {'one argument' if FUNCTIONS[name] else 'two or more arguments'}.")
        return Node(name, text, tuple(map(self.logic, arguments)))

    def _leaf(self, tokens: list[_Token]) -> Node:
        kind, text = tokens[0].kind if len(tokens) == 1 else "word", self._source(tokens)
        if kind == "number":
            return Node("number", text)
        text = text[1:-1] if kind == "quoted" else text
        if name := self.names.find(text):
            return Node("column", name)
        if kind == "date" or (kind == "quoted" and text[:1].isdigit()):
            return Node("text", text)
        raise DataError(f"There is no column {text!r}. {suggestion(text, self.names.all)}")


def _joined(operation: str, text: str, parts: tuple[Node, ...]) -> Node:
    """Conditions joined by logic. The slips of everyday speech are refused, since they hold in every row."""
    for part in parts:
        if not part.columns:
            raise DataError(
                f"{part.text!r} names no column, so it is no condition. For one of several values, write a list, as in "
                "'site in 1,2'."
            )
    if operation == "or":
        for first, second in combinations((part for part in parts if part.operation == "not in"), 2):
            is_of_values = not any(side.columns for side in (*first.parts[1:], *second.parts[1:]))
            if is_of_values and first.parts[0] == second.parts[0] and set(first.values).isdisjoint(second.values):
                raise DataError(f"Every row has {first.text} or {second.text}. To leave out both, join them by 'and'.")
    return Node(operation, text, parts)


def _is_one_token(name: str) -> bool:
    return bool(_TOKEN.fullmatch(name)) or name != name.strip()
