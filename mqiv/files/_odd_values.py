"""Values that look like slips, for `mqiv describe`. They may be real, so nothing else acts on them."""

import numpy as np
from numpy.typing import NDArray

from mqiv._inputs.codes import listed

# A slip is rare: what more than one row in twenty holds is part of the distribution.
_RARE = 0.05
# An order of magnitude, as a misplaced decimal point gives. Even a long tail seldom has such a gap.
_FAR = 10


def odd_values(values: NDArray[np.float64]) -> list[str]:
    """A note for each kind of odd value in a column, as the rest of a sentence about it."""
    notes = []
    if (n_infinite := np.isinf(values).sum()) > 0:
        notes.append(f"is infinite in {n_infinite:,} row(s).")
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return notes
    is_far = _is_far_above(values) | _is_far_above(-values[::-1])[::-1]
    rest = values[~is_far]
    if is_far.any():
        notes.append(_note(values[is_far], f"far from its other values, {rest[0]:.7g} to {rest[-1]:.7g}"))
    distinct, counts = np.unique(rest, return_counts=True)
    if (pair := _two_answers(distinct, counts)) is not None:
        notes.append(_note(rest[~np.isin(rest, pair)], f"and otherwise only {pair[0]:g} and {pair[1]:g}"))
    elif len(distinct) > 2 and distinct[0] < 0 <= distinct[1] and distinct[0] % 1 == 0 and _is_rare(counts[0], rest):
        notes.append(_note(rest[rest < 0], "and is otherwise never negative"))
    return notes


def _is_rare(count: int, values: NDArray[np.float64]) -> bool:
    return count <= _RARE * len(values)


def _is_far_above(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which of the sorted values lie beyond a gap many times as wide as the range of those below it."""
    n_rare = max(1, int(_RARE * len(values)))
    for first in range(max(len(values) - n_rare, n_rare + 1), len(values)):
        # From above the rare lowest values, which may be slips too.
        spread = values[first - 1] - values[n_rare]
        if spread > 0 and values[first] - values[first - 1] > _FAR * spread:
            return values >= values[first]
    return np.zeros(len(values), dtype=bool)


def _two_answers(distinct: NDArray[np.float64], counts: NDArray[np.intp]) -> list[float] | None:
    """The codes 0 and 1, or 1 and 2, if the column is made of them but for one other value or two."""
    for pair in ([0.0, 1.0], [1.0, 2.0]):
        is_answer = np.isin(distinct, pair)
        if is_answer.sum() < 2 or not 1 <= (~is_answer).sum() <= 2:
            continue
        n_others = counts[~is_answer].sum()
        # A negative code for "no answer" may well be common.
        is_code = (distinct[~is_answer] < 0).all() and n_others < counts[is_answer].sum() / 2
        if is_code or n_others <= min(_RARE * counts.sum(), counts[is_answer].min()):
            return pair
    return None


def _note(odd: NDArray[np.float64], contrast: str) -> str:
    return (
        f"has {listed(np.unique(odd).tolist(), {})} in {len(odd):,} row(s), {contrast}. Check that; a value that means "
        "missing can be named with --na-values."
    )
