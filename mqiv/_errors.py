"""The errors and warnings that mqiv raises."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self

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


class NeedsRowsError(AttributeError, ValueError):
    """A partitioned result was asked for something that only its rows could give."""


class ResultWarning(str):
    """The text of a warning that a result keeps, with its `topic` in a few words and the `category` it is raised as."""

    topic: str
    category: type[Warning]

    def __new__(cls, text: str, topic: str = "Warning", category: type[Warning] = UserWarning) -> Self:
        warning = super().__new__(cls, text)
        warning.topic, warning.category = topic, category
        return warning

    @property
    def message(self) -> str:
        return str(self)

    def to_dict(self) -> dict[str, str]:
        return {"message": str(self), "topic": self.topic, "category": self.category.__name__}

    @classmethod
    def from_text(cls, text: str) -> Self:
        """One that was stored as text alone."""
        kinds = {
            "Weak first stage": WeakFirstStageWarning,
            "Poor overlap": OverlapWarning,
            "Few clusters": FewClustersWarning,
        }
        return next((cls(text, topic, kind) for topic, kind in kinds.items() if text.startswith(topic)), cls(text))

    @classmethod
    def from_dict(cls, stored: dict[str, str]) -> Self:
        known = {each.__name__: each for each in (WeakFirstStageWarning, OverlapWarning, FewClustersWarning)}
        return cls(stored["message"], stored["topic"], known.get(stored["category"], UserWarning))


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
