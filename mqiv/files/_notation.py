"""How numbers, truth values and missing values are spelled in text."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mqiv._inputs.codes import TRUTH
from mqiv._inputs.labels import USUAL_MISSING
from mqiv.files._options import ReadOptions

_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"
# What word processors and web pages make of the marks that are typed; the last are invisible.
_TYPESET = {"[‘’ʼ´]": "'", "[“”„]": '"', "[‐‑‒–—−]": "-", "[\u00ad\u200b\u2060\ufeff]": ""}
_DOTTED_DATE = r"^[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{2,4}$"
_OTHER_MARK = {".": ",", ",": "."}


def loosened(texts: pa.Array) -> pa.Array:
    """With no regard to case, runs of spaces, full-width letters, curly quotes, dashes or a closing full stop."""
    if pc.string_is_ascii(texts).false_count:
        for typeset, typed in _TYPESET.items():
            texts = pc.replace_substring_regex(texts, typeset, typed)
        texts = pc.utf8_normalize(texts, "NFKC")
    return pc.utf8_rtrim(pc.utf8_lower(pc.replace_substring_regex(texts, r"\s+", " ")), ".")


def is_truth_word(texts: pa.Array) -> np.ndarray:
    return is_among(pc.utf8_lower(texts), list(TRUTH))


def chosen_mark(options: ReadOptions) -> str | None:
    """The decimal mark that the options state or imply."""
    return options.decimal or _OTHER_MARK.get(options.thousands or "")


def _pattern(mark: str) -> str:
    """A number with this decimal mark. Digits may be grouped in threes, or in the Indian way."""
    point = re.escape(mark)
    grouped = [rf"[1-9][0-9]{{0,2}}(?:[{each}][0-9]{{3}})+" for each in (_OTHER_MARK[mark], _SPACES, _APOSTROPHES)]
    if mark == ".":
        grouped.append(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")
    digits = rf"(?:(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    return rf"^[+−-]?(?:{digits}|(?:{'|'.join(grouped)})(?:{point}[0-9]*)?|(?i:inf|infinity))$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER_MARK}
_COMPILED = {mark: re.compile(pattern, re.ASCII) for mark, pattern in _PATTERNS.items()}


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def is_among(texts: pa.Array, words: list[str]) -> np.ndarray:
    return pc.is_in(texts, pa.array(words, texts.type)).to_numpy(zero_copy_only=False)


def is_number(texts: pa.Array, mark: str) -> np.ndarray:
    return matches(texts, _PATTERNS[mark])


def resembles_number(texts: pa.Array) -> np.ndarray:
    """Figures with a currency sign, a per cent sign, brackets or quotes, which must not pass for categories."""
    dress = r"[\s\p{Zs}\p{Sc}%()\"'=+−–-]*"
    return matches(texts, rf"^{dress}(?:[0-9]+[.,'\p{{Zs}}])*[.,]?[0-9]+{dress}$") & ~matches(texts, _DOTTED_DATE)


def plain(texts: pa.Array, mark: str) -> pa.Array:
    """Numbers with this decimal mark, spelled as Arrow reads them."""
    texts = pc.replace_substring_regex(texts, f"^[+]|[{_OTHER_MARK[mark]}{_SPACES}{_APOSTROPHES}]", "")
    return pc.replace_substring(pc.replace_substring(texts, "−", "-"), mark, ".")


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of a column of mostly numbers, if they fit one mark and not the other."""
    texts = {cell.strip() for cell in cells}.difference(USUAL_MISSING, [""])
    if not any("." in text or "," in text for text in texts):
        return None
    point, comma = ({text for text in texts if _COMPILED[mark].match(text)} for mark in ".,")
    if 2 * len(point | comma) <= len(texts):
        return None
    return "." if point > comma else "," if comma > point else None


def proven_marks(columns: Iterable[Iterable[str]]) -> frozenset[str]:
    return frozenset(filter(None, map(proven_mark, columns)))
