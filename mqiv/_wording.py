"""Numbers and lists as they stand in a sentence, which must stay true after rounding."""

from collections.abc import Iterable, Sequence
from math import floor, isfinite, log10

_MOST_PLACES = 8  # with more, scientific notation is easier to read
_EXACT_DIGITS = 17  # so many significant digits give any float back
_USUAL_TEST_LEVELS = (0.01, 0.05, 0.1)


def decimals(value: float, places: int, beside: Iterable[float] = (0,)) -> str:
    """`value` to `places` decimals, or to as many more as keep it on its own side of each number in `beside`.

    Pass whatever the sentence compares it with: an F of 9.96 that is called "below 10" must not read 10.0.
    """
    if not isfinite(value):
        return str(value)
    marks = list(beside)

    def sides(number: float) -> list[tuple[bool, bool]]:
        return [(number < mark, number > mark) for mark in marks]

    # Adding 0 turns −0.0 into 0.0.
    candidates = [f"{round(value, count) + 0:,.{count}f}" for count in range(places, _MOST_PLACES + 1)]
    candidates += [f"{value:.{count}g}" for count in range(3, _EXACT_DIGITS + 1)]
    return next(text for text in candidates if sides(float(text.replace(",", ""))) == sides(value))


def rounded(value: float, precision: float | None = None, beside: Iterable[float] = (0,)) -> str:
    """`value` to the place of the second significant digit of `precision`, or else of its own. See `decimals`."""
    size = abs(precision or value)
    places = max(1 - floor(log10(size)), 0) if size and isfinite(size) else 2
    return decimals(value, places, beside)


def percentage(share: float, places: int = 0, beside: Iterable[float] = ()) -> str:
    """A share as a percentage, which reads 0% or 100% only if it is."""
    return decimals(100 * share, places, [100 * mark for mark in (0, 1, *beside)]) + "%"


def p_value_text(p_value: float, places: int = 3, alpha: float = 0.05) -> str:
    """Such as "p = 0.0496", on its own side of `alpha` and of the usual levels of a test."""
    smallest = 10.0**-places
    if p_value < smallest:
        return f"p < {smallest:.{places}f}"
    # 1 − 0.95 is not exactly 0.05.
    return f"p = {decimals(p_value, places, (round(alpha, 12), *_USUAL_TEST_LEVELS))}"


def counted(number: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(texts: Sequence[str], most: int | None = 4) -> str:
    """Such as "a, b and c". Past `most` of them, the rest are only counted."""
    if most is not None and len(texts) > most + 1:
        texts = [*texts[:most], f"{len(texts) - most:,} more"]
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} and {texts[-1]}"
