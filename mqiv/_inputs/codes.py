"""What a value that the user types means in a column, and which of a column's codes may be no answer at all."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mqiv._inputs.dates import is_time, time_text, typed_time
from mqiv._inputs.doubts import warn

Labels = Mapping[Any, str]

TRUTH = {"yes": 1, "no": 0, "true": 1, "false": 0, "1": 1, "0": 0}
# Initials count only as a pair of their own: F is also female, and T treated.
_INITIALS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_NUMBERING = re.compile(r"^[\[(]?-?\d+[\]).:]? +")  # as in "1. Yes"
_NO_ANSWER = re.compile(
    r"refus|\b(don'?t|do not|doesn'?t|does not|not) (know|apply|recall|remember)|\bnot sure|\bunknown|\bmissing"
    r"|\bno (answer|response|data|information|opinion)|\bnon-?response|\binap|\bdeclined|\bprefer not"
    r"|\bnot (applicable|asked|ascertained|answered|available|stated|reported|in universe)|\bskip|\binvalid"
    r"|\bcan'?t (say|choose)|^(dk|na|n/a|nr|niu|iap)\b"
)
_SENTINEL = re.compile(r"-[1-9]|-?(?:9*[789]|9+[56]|6{2,}|7{2,}|8{2,})(?:\.9*[789])?")


def level_text(level: Any) -> str:
    if isinstance(level, pd.Timestamp | pd.Timedelta):
        return time_text(level)
    return str(int(level)) if isinstance(level, float) and level.is_integer() and abs(level) < 1e15 else str(level)


def plain(text: str) -> str:
    """The text with no regard to case, runs of spaces or the shape of an apostrophe."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("’", "'").casefold().split())


def typed_number(text: str) -> float | None:
    text = text.strip().replace("−", "-")
    if not _NUMBER.fullmatch(text):
        return None
    # A long identifier would lose its last digits as a float.
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 20 else float(text)


def truth_values(words: Iterable[str]) -> list[int] | None:
    """1 or 0 for each word, if every one of them is a spelling of yes or no."""
    lowered = [_NUMBERING.sub("", word.strip().lower()) for word in words]
    for meanings in (TRUTH, *_INITIALS):
        if all(word in meanings for word in lowered):
            return [meanings[word] for word in lowered]
    return None


def is_single(values: NDArray[Any]) -> bool:
    """Whether the numbers are of 32 bits, or were so before some program widened them."""
    if values.dtype != np.float64:
        return values.dtype == np.float32
    with np.errstate(over="ignore", invalid="ignore"):
        fits = all(np.array_equal(each.astype(np.float32), each, equal_nan=True) for each in (values[:100], values))
        return fits and bool((values * 64 % 1 > 0).any())


def at_precision(number: float, values: NDArray[Any]) -> float:
    """The number as a column of these values would store it."""
    return float(np.float32(number)) if abs(number) < 3e38 and is_single(values) else number


def labelled(text: str, labels: Labels) -> list[Any]:
    """The codes that have this label: to the letter if any does, else in any case, else but for its numbering."""
    for form in (str.strip, plain, lambda label: _NUMBERING.sub("", plain(label))):
        if codes := [code for code, label in labels.items() if form(label) == form(text)]:
            return codes
    return []


def named_values(text: str, values: pd.Series, labels: Labels, quoted: bool = False) -> list[Any]:
    """Those of a column's distinct `values` and labelled codes that `text` names.

    As in Stata and SPSS, a number is a code before it is a label, unless it is `quoted`.
    """
    if is_time(values):
        time = typed_time(text, values)
        return [] if time is None else values[values == time].tolist()
    known, by_label, number = [*values.tolist(), *labels], labelled(text, labels), typed_number(text)
    if quoted and by_label:
        return by_label
    if number is not None and values.dtype.kind == "f":
        number = at_precision(number, values.to_numpy(dtype=getattr(values.dtype, "numpy_dtype", values.dtype)))
    by_code = [each for each in known if (each == number if isinstance(each, int | float) else str(each) == text)]
    if by_code and by_label and not set(by_label) & set(by_code):
        warn(
            f"In {values.name!r}, {text} is taken as the code {listed(by_code[:1], labels)}. It is also the label of "
            f"the code {level_text(by_label[0])}: type that code if you mean the label."
        )
    if found := by_code or by_label:
        return list(dict.fromkeys(found))
    words = {each: str(each) for each in known if not isinstance(each, int | float)}
    if found := [k for k, word in words.items() if plain(word) == plain(text) or typed_number(word) == number != None]:  # noqa: E711
        return found
    if number is not None and not words:
        return []
    meanings = {each: truth_values([labels.get(each, level_text(each))]) for each in known}
    if set(known) <= {0, 1}:
        meanings = {each: meaning or [int(each)] for each, meaning in meanings.items()}
    elif not labels and not words:
        return []
    truth = truth_values([text])
    return [each for each, meaning in meanings.items() if truth and meaning == truth]


def listed(codes: Iterable[Any], labels: Labels, most: int = 6) -> str:
    """Such as: 1 = 'Yes', 2 = 'No', 9."""
    codes = list(codes)
    shown = [
        (repr(code) if isinstance(code, str) else code_text(code)) + (f" = {labels[code]!r}" if code in labels else "")
        for code in codes[:most]
    ]
    return ", ".join(shown) + (", ..." if len(codes) > most else "")


def code_text(code: Any) -> str:
    """A code as its owner wrote it: 999.9, where 32 bits hold 999.9000244140625."""
    with suppress(TypeError), np.errstate(over="ignore"):
        if isinstance(code, float) and not code.is_integer() and float(np.float32(code)) == code:
            return str(np.float32(code))
    return level_text(code)


def telling(labels: Labels) -> dict[Any, str]:
    """The labels that say more than their codes: where most are like 30 = "30 years", those are left out."""
    units = {
        code: (found[2] or "").removesuffix("s")
        for code, label in labels.items()
        if (found := re.fullmatch(r"(-?[\d.]+)(?: ?([^\W\d]+|%)(?: old)?)?", plain(label)))
        and typed_number(found[1]) == code
    }
    usual = max(set(units.values()), key=list(units.values()).count, default=None)
    restating = {code for code, unit in units.items() if unit in (usual, "")}
    if 2 * len(restating) <= len(labels):
        return dict(labels)
    return {code: label for code, label in labels.items() if code not in restating}


def suspect_codes(values: NDArray[Any], labels: Labels, counts: NDArray[np.intp] | None = None) -> list[float]:
    """The values that look like "no answer": by their label, or as a code such as 99 or -9 that stands far off.

    With `counts`, each value stands for that many rows.
    """
    is_finite = np.isfinite(values)
    values = values[is_finite].astype(float)
    if not len(values) or not (labels or any(_is_sentinel(each) for each in (values.min(), values.max()))):
        return []
    if counts is None:
        distinct, counts = np.unique(values, return_counts=True)
    else:
        distinct, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places, counts[is_finite]).astype(np.intp)
    named = np.isin(distinct, [code for code, label in labels.items() if _NO_ANSWER.search(plain(label))])
    found, rest, counts = distinct[named].tolist(), distinct[~named], counts[~named]
    low, high = 0, len(rest)
    while low < high - 2 and rest[low] < 0 and _is_sentinel(rest[low]):
        low += 1
    while high > low + 2 and rest[high - 1] > 0 and _is_sentinel(rest[high - 1]):
        high -= 1
    # Of the run of such codes at each end, those beyond a gap wider than the range of all other values.
    high = next((k for k in range(high, len(rest)) if rest[k] - rest[k - 1] > rest[k - 1] - rest[low]), len(rest))
    gaps = (k for k in range(low, 0, -1) if rest[k] - rest[k - 1] > rest[high - 1] - rest[k])
    never_negative = low and rest[low] >= 0 and (rest[low - 1] <= -7 or rest[high - 1] > -10 * rest[0])
    low = low if never_negative else next(gaps, 0)
    for end in (slice(0, low), slice(high, None)):
        found += rest[end].tolist() if counts[end].sum() > 1 else []  # one odd row is no code
    return sorted(found)


def count_rows(flags: NDArray[np.bool_], counts: NDArray[np.intp] | None) -> int:
    """The rows that are flagged, where each entry may stand for several."""
    return int(flags.sum() if counts is None else counts[flags].sum())


def _is_sentinel(value: float) -> bool:
    return bool(_SENTINEL.fullmatch(code_text(float(value))))


def doubt_about(
    name: Any, values: NDArray[Any], labels: Labels, is_averaged: bool, counts: NDArray[np.intp] | None = None
) -> str | None:
    """What to tell a user who takes these codes for quantities, as the rest of a sentence about the column."""
    if suspects := suspect_codes(values, labels, counts):
        n_rows = count_rows(np.isin(values, suspects), counts)
        return (
            f"has {listed(suspects, labels)} in {n_rows:,} row(s), taken as real values. If "
            f"they mean missing, say so with --na-values {_flag_value(name, suspects)} (in Python, set them to NaN)."
        )
    if not is_averaged or not labels:
        return None
    seen = np.unique(values[np.isfinite(values)]).tolist()
    shown = telling({code: labels[code] for code in seen if code in labels})
    if not shown or (set(seen) <= {0, 1} and truth_values(shown.values()) in (None, list(shown))):
        return None
    return (
        f"is read as its numeric codes, though it has value labels ({listed(shown, labels)}). If a code means missing, "
        f"name it or its label with --na-values. For the share of one answer, give the role as an expression, such as "
        f"'{name} == {code_text(next(iter(shown)))}'. If the codes are the quantity, --continuous says so."
    )


def _flag_value(name: Any, codes: list[float]) -> str:
    text = f"{name}={','.join(map(code_text, codes))}"
    return text if re.fullmatch(r"[\w=,.-]+", text) else f"'{text}'"
