"""Text and grids of cells as LaTeX that needs no package but booktabs."""

import re
import unicodedata
import warnings
from textwrap import wrap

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
# In characters: a cell of a side-by-side table, and a line of small type in an article.
_CELL_WIDTH, _LINE_WIDTH = 14, 76


def escape(text: str) -> str:
    spaced = "".join(" " if each.isspace() else each for each in unicodedata.normalize("NFC", text))
    visible = "".join(each for each in spaced if unicodedata.category(each)[0] != "C")
    # The pairs would be joined into dashes and quotes.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", visible.translate(_ESCAPES))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|\({_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\]", text))


def _cell(text: str, wraps: bool) -> str:
    if _is_number(text):
        text = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text)
        return "$" + re.sub(",(?! )", "{,}", text.replace("inf", r"\infty")) + "$"
    return _stacked(text, "t") if wraps else escape(text)


def _stacked(text: str, anchor: str) -> str:
    lines = [escape(line) for line in wrap(text, _CELL_WIDTH)]
    if len(lines) < 2:
        return "".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}c@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _panels(grid: list[list[str]]) -> list[list[list[str]]]:
    """The columns in as few equal parts as fit on a line, each with the rows' labels."""

    def width(text: str) -> int:
        return len(text) if _is_number(text) else max(map(len, wrap(text, _CELL_WIDTH)), default=0)

    labels, *columns = zip(*grid, strict=True)
    widths, room = [max(map(width, column)) + 2 for column in columns], _LINE_WIDTH - max(map(len, labels))
    for count in range(1, len(columns) + 1):
        size = -(-len(columns) // count)
        starts = range(0, len(columns), size)
        if all(sum(widths[start : start + size]) <= room for start in starts):
            break
    return [[[row[0], *row[1 + start : 1 + start + size]] for row in grid] for start in starts]


def _tabular(grid: list[list[str]], rule: int | None) -> list[str]:
    (head, *body), wraps = grid, rule is not None
    rows = [" & ".join([escape(label), *(_cell(each, wraps) for each in cells)]) + r" \\" for label, *cells in body]
    if rule is not None:
        rows.insert(rule, r"\midrule")
    return [
        rf"\begin{{tabular}}{{l{'rc'[wraps] * (len(head) - 1)}}}",
        r"\toprule",
        " & ".join(_stacked(each, "b") if wraps else escape(each) for each in head) + r" \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]


def table(title: str, grid: list[list[str]], notes: str, rule: int | None = None) -> str:
    """A table environment. With a `rule`, the columns are results, and those that do not fit go on in another."""
    parts, size = [], r"\small"
    if rule is None:
        size = r"\footnotesize\setlength{\tabcolsep}{3pt}" * (len(_panels(grid)) > 1)
    for number, panel in enumerate([grid] if rule is None else _panels(grid)):
        lines = [
            r"\begin{table}[htbp]",
            r"\centering" + size,
            rf"\caption{{{escape(title)}{' (continued)' * bool(number)}}}",
            *_tabular(panel, rule),
            rf"\par\smallskip{{\footnotesize {escape(notes)}\par}}",
            r"\end{table}",
        ]
        parts.append("\n".join(lines))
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
