"""The warnings that reading gives. They are raised at once, and collected so that the result can keep them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Unlike the filters of `warnings`, these belong to one thread, and no filter of the user's empties the list.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if _is_quiet.get():
        return
    if (doubts := _collected.get()) is not None:
        doubts.append(message)
    warnings.warn(message, category, stacklevel=2)


@contextmanager
def collected() -> Iterator[list[str]]:
    doubts: list[str] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """For work on a partition. The user is told once, and not by every partition in every pass."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
