"""The errors and warnings that mqiv raises."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_NO_MEMORY = re.compile(
    r"bad_alloc|Cannot allocate memory|failed to map segment|can't start new thread|Failed to launch worker thread"
)


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the cause and the remedy."""


class WeakFirstStageWarning(UserWarning):
    """The instrument barely moves the treatment, so the usual intervals may mislead."""


class OverlapWarning(UserWarning):
    """Some rows have a probability so near 0 or 1 that they may dominate the estimate."""


class FewClustersWarning(UserWarning):
    """The standard errors rest on few clusters, in all or in one arm of the instrument."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Compiled libraries, the loader and the thread library each say so in a way of their own."""
    if error is None:
        return False
    is_own = isinstance(error, MemoryError) or bool(_NO_MEMORY.search(str(error)))
    return is_own or is_out_of_memory(error.__cause__)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest of the `known` names, or else lists the first of them."""
    names = [str(each) for each in known]
    folded = {each.strip().casefold(): each for each in names}
    close = get_close_matches(str(name).strip().casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else ''}."
