"""Text and grids of cells as LaTeX that needs no package but booktabs."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon "
_GREEK += "phi chi psi omega"
_MATHEMATICS = (
    {chr(0x3B1 + place): "o" if name == "-" else f"\\{name}" for place, name in enumerate(_GREEK.split())}
    | {"Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi", "Σ": r"\Sigma"}
    | {"Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx"}
    | {"−": "-", "∞": r"\infty", "′": "'", "″": "''", "⁰": "^0", "⁻": "^-", "⁺": "^+"}
    | {chr(0x2070 + digit): f"^{digit}" for digit in range(4, 10)}
    | {chr(0x2080 + digit): f"_{digit}" for digit in range(10)}
)
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {character: "{" + character + "}" for character in "[]*"}
    | {character: f"${command}$" for character, command in _MATHEMATICS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",  # bare, it is a closing quote, or a command under babel
    }
)
# What pdfLaTeX cannot set, and what it sets only in the T1 font encoding.
_NEEDS_UNICODE = re.compile(
    r"[^\x00-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e\u0218-\u021b–—‘’“”†‡•…‰€™←→‚„‹›]"
)
_NEEDS_T1 = re.compile("[«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›]")
_NUMBER = r"[<-]?(?:\d[\d.,]*(?:e[+-]\d+)?|inf)"
_LABEL = re.compile(r"[A-Za-z0-9:._/+-]+")
_MOST_LABEL_WORDS = 12

# Widths are in ems of the table's type, and fit the standard article class at 10, 11 and 12 points.
_SMALL, _SMALLER = r"\small", r"\footnotesize\setlength{\tabcolsep}{3pt}"
_LINE = {_SMALL: 35.5, _SMALLER: 38.5}
_GAP = {_SMALL: 1.3, _SMALLER: 0.75}  # between two columns
_PAGE_LINES = 36  # of a float with its caption and notes
# Text is wrapped to these widths, unless a word is wider. The rows' labels also get any room that is left.
_RESULT_WIDTH, _LABEL_WIDTH = 6.5, 11.0
_WIDEST_WORD = 17.0  # a wider one would leave no room for a second column, so it may be hyphenated
# An upper bound on each character's width in Computer Modern.
_WIDTHS = (
    dict.fromkeys("il.,;:'![]", 0.28)
    | dict.fromkeys(" fj-", 0.34)
    | dict.fromkeys("Irst()", 0.4)
    | dict.fromkeys("cez", 0.45)
    | dict.fromkeys("0123456789ago_/", 0.5)
    | dict.fromkeys("JSbdhknpquvxy", 0.56)
    | dict.fromkeys("BCEFLPTZw", 0.73)
    | dict.fromkeys("mMW%#—", 1.03)
)
_OTHER_WIDTH = 0.8
# A name such as income_before_tax or log(pay)/hours may be broken after its punctuation, though a number may not.
_JOINT = re.compile(r"(?<=[_=/:*+])(?=[^\W_])|(?<=[^\W\d][.,(-])(?=\w)|(?<=[a-z]{2})(?=[A-Z][a-z])")


def escape(text: str) -> str:
    spaced = "".join(" " if each.isspace() else each for each in unicodedata.normalize("NFC", text))
    visible = "".join(each for each in spaced if unicodedata.category(each)[0] != "C")
    # The pairs would be joined into dashes and quotes.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", visible.translate(_ESCAPES))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|\({_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\]", text))


def _number(text: str) -> str:
    text = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text)
    return "$" + re.sub(",(?! )", "{,}", text.replace("inf", r"\infty")) + "$"


def _width(text: str) -> float:
    if _is_number(text):  # as mathematics sets it
        text = text.replace("e", "×1").replace("-", "−").replace("<", "< ")
    wide = sum(unicodedata.east_asian_width(each) in "WF" for each in text)
    return sum(_WIDTHS.get(each, _OTHER_WIDTH) for each in text) + wide * (1 - _OTHER_WIDTH)


def _pieces(word: str) -> list[str]:
    """The parts of a word between which a line may end. Only a word too wide for a narrow column has several."""
    return _JOINT.split(word) if _width(word) > _RESULT_WIDTH else [word]


def _breakable(text: str) -> str:
    """Escaped text in which TeX can wrap even a long name."""

    def piece_source(piece: str) -> str:
        return r"\-".join(map(escape, piece)) if _width(piece) > _WIDEST_WORD else escape(piece)

    words = unicodedata.normalize("NFC", text).split()
    return " ".join(r"\allowbreak{}".join(map(piece_source, _pieces(word))) for word in words)


def _least_width(text: str, wrapped_to: float) -> float:
    """The width that a cell needs if its text is wrapped between words."""
    if _is_number(text) or _width(text) <= wrapped_to:
        return _width(text)
    widest = max((_width(piece) for word in text.split() for piece in _pieces(word)), default=0.0)
    return max(wrapped_to, min(widest, _WIDEST_WORD))


def _count_lines(text: str, width: float) -> int:
    lines, used = 1, 0.0
    for word in text.split():
        for piece in _pieces(word):
            if used and used + _width(piece) > width:
                lines, used = lines + 1, 0.0
            hyphenated, used = divmod(used + _width(piece), width + _WIDTHS[" "])
            lines += int(hyphenated)
        used += _WIDTHS[" "]
    return lines


def _cell(text: str, width: float, alignment: str, anchor: str = "t") -> str:
    if _width(text) <= width:
        return escape(text)
    ragged = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}[alignment]
    return rf"\parbox[{anchor}]{{{width:.2f}em}}{{{ragged}\strut{{}}{_breakable(text)}\strut}}"


@dataclass(frozen=True)
class _Panel:
    """Some columns of a grid, after that of the rows' labels, with the width that each may take."""

    grid: list[list[str]]
    widths: list[float]
    size: str
    alignment: str  # of the columns after the labels

    def lines_in(self, row: int) -> int:
        cells = zip(self.grid[row], self.widths, strict=True)
        return max(1 if _width(text) <= width else _count_lines(text, width) for text, width in cells)

    def source_of(self, row: int) -> str:
        (label, *cells), anchor = self.grid[row], "t" if row else "b"
        sources = [_number(label) if _is_number(label) else _cell(label, self.widths[0], "l", anchor)]
        for text, width in zip(cells, self.widths[1:], strict=True):
            sources.append(_number(text) if row and _is_number(text) else _cell(text, width, self.alignment, anchor))
        return " & ".join(sources) + r" \\"

    def tabular(self, rows: range, rule: int | None) -> list[str]:
        lines = [rf"\begin{{tabular}}{{@{{}}l{self.alignment * (len(self.widths) - 1)}@{{}}}}"]
        lines += [r"\toprule", self.source_of(0), r"\midrule"]
        for row in rows:
            if row - 1 == rule and row != rows[0]:
                lines.append(r"\midrule")
            lines.append(self.source_of(row))
        return [*lines, r"\bottomrule", r"\end{tabular}"]

    def pages(self, other_lines: int) -> Iterator[range]:
        """The rows after the heading, in runs that fit on a page with so many lines of caption and notes."""
        room = max(_PAGE_LINES - other_lines - self.lines_in(0), _PAGE_LINES // 4)
        first, used = 1, 0
        for row in range(1, len(self.grid)):
            # A row with no label, such as a standard error, stays with the one above it.
            if used + self.lines_in(row) > room and row > first and self.grid[row][0]:
                yield range(first, row)
                first, used = row, 0
            used += self.lines_in(row)
        yield range(first, len(self.grid))


def _runs(widths: list[float], room: float, longest: int) -> list[slice]:
    """Runs of at most `longest` neighbouring columns, each as long as there is room for."""
    runs, first = [], 0
    for place in range(1, len(widths)):
        if place - first == longest or sum(widths[first : place + 1]) > room:
            runs.append(slice(first, place))
            first = place
    return [*runs, slice(first, len(widths))]


def _panels(grid: list[list[str]], has_results: bool) -> list[_Panel]:
    """The columns in as few parts as fit on a line, of about equal length, and in the larger type if it will do."""
    labels, *columns = zip(*grid, strict=True)
    label_width = max(_least_width(label, _LABEL_WIDTH) for label in labels)
    widths = []
    for heading, *cells in columns:
        needed = [_least_width(text, _RESULT_WIDTH) for text in cells]
        widths.append(max([_least_width(heading, _RESULT_WIDTH if has_results else 0), *needed]))

    # In order of preference among those with the fewest parts.
    layouts = [
        (size, _runs([width + _GAP[size] for width in widths], _LINE[size] - label_width, longest))
        for size in (_SMALL, _SMALLER)
        for longest in range(1, len(columns) + 1)
    ]
    size, runs = min(layouts, key=lambda layout: len(layout[1]))

    panels = []
    for run in runs:
        part = [[row[0], *row[1:][run]] for row in grid]
        room = _LINE[size] - _GAP[size] * len(widths[run])
        # Text stays on one line if all of it can.
        shown = [max(map(_width, column)) for column in zip(*part, strict=True)]
        if sum(shown) > room:
            shown = [max(room - sum(widths[run]), label_width), *widths[run]]
        panels.append(_Panel(part, shown, size, "c" if has_results else "r"))
    return panels


def _checked_label(label: str | None, title: str) -> str:
    if label is None:
        letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
        return "tab:" + ("-".join(re.findall("[a-z0-9]+", letters)[:_MOST_LABEL_WORDS]) or "mqiv")
    if not isinstance(label, str) or not _LABEL.fullmatch(label):
        raise ValueError(f'label takes letters, digits and the signs : . _ / + -, as in "tab:main", not {label!r}.')
    return label


def table(title: str, grid: list[list[str]], notes: str, rule: int | None = None, label: str | None = None) -> str:
    """A table environment, and further ones for the columns or rows that do not fit on its page.

    With a `rule`, the columns are results, and a line follows so many rows. `label` is made from the title by default.
    """
    other_lines = _count_lines(title, _LINE[_SMALL]) + _count_lines(notes, _LINE[_SMALLER])
    caption = rf"\caption{{{_breakable(title)}}}\label{{{_checked_label(label, title)}}}"
    parts = []
    for panel in _panels(grid, has_results=rule is not None):
        for rows in panel.pages(other_lines):
            lines = [
                r"\begin{table}[htbp]",
                r"\centering" + panel.size,
                caption + r"\smallskip",
                *panel.tabular(rows, rule),
                rf"\par\smallskip{{\footnotesize\raggedright {_breakable(notes)}\par}}",
                r"\end{table}",
            ]
            parts.append("\n".join(lines))
            caption = rf"\caption{{{_breakable(title)} (continued)}}"
    source = "\n\n".join(parts)
    if need := _need(source):
        warnings.warn(f"The LaTeX table holds {need}", stacklevel=4)
        return f"% This table holds {need}\n{source}"
    return source


def _need(source: str) -> str | None:
    """What a plain pdfLaTeX document lacks for these letters."""
    for letters, remedy in (
        (_NEEDS_UNICODE, "XeLaTeX or LuaLaTeX, and a font that has them"),
        (_NEEDS_T1, r"\usepackage[T1]{fontenc}, XeLaTeX or LuaLaTeX"),
    ):
        if found := list(dict.fromkeys(letters.findall(source))):
            return f"characters such as {' '.join(found[:5])}. Compile it with {remedy}."
    return None
