"""What a Dask worker needs beside the task: the shared data, the caller's versions, and a way to pass on warnings."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from threading import Lock, local
from typing import Any
from weakref import WeakValueDictionary

from superlearner._extras import require


class ClusterError(ValueError):
    """The Dask cluster cannot do the work."""


def await_worker(client: Any) -> None:
    """Return once a worker answers. Asking with a task makes an adaptive cluster start one."""
    if client.status != "running":
        raise ClusterError(f"The Dask client is {client.status}. Connect again with Client(address).")
    if client.nthreads():
        return
    dask = require("dask", "dask")
    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    try:
        client.submit(int, pure=False).result(timeout=patience)
    except TimeoutError as error:
        raise ClusterError(
            f"The Dask cluster has had no worker for {patience:g} s. Start one with `dask worker ADDRESS`, or wait "
            "for queued ones with client.wait_for_workers(1)."
        ) from error


@dataclass(eq=False)
class Parcel:
    """Scattered data, of which a process holds one copy however often it is sent there.

    Dask's memory manager drops idle replicas and fetches them again later. The copy that is already there has the
    bins, bases and device arrays built on it, so it is the one to keep.
    """

    token: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.token, self.value)


_PARCELS: WeakValueDictionary[str, Parcel] = WeakValueDictionary()


def _received(token: str, value: Any) -> Parcel:
    return _PARCELS.setdefault(token, Parcel(token, value))


def hold(parcel: Parcel) -> Parcel:
    """As a task's result the parcel has one replica, which the memory manager never drops."""
    return parcel


def warn_of_other_versions(learner: str, here: Sequence[str], callers: Sequence[str]) -> None:
    if list(here) != list(callers):
        warnings.warn(
            f"A Dask worker fits {learner} with other versions of mqiv or the learner's libraries ({', '.join(here)}) "
            f"than the caller has ({', '.join(callers)}), so results may differ. Install the same ones everywhere.",
            stacklevel=2,
        )


@dataclass(frozen=True)
class Warned:
    text: str
    category: type[Warning]
    filename: str
    line: int

    def repeat(self) -> None:
        try:
            message = self.category(self.text)
        except TypeError:  # the class takes other arguments
            message = UserWarning(self.text)
        warnings.warn_explicit(message, type(message), self.filename, self.line)


class _WarningRecorder:
    """Warning filters are process-wide, so the first task in sets them and the last one out restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._thread, self._undo = Lock(), 0, local(), ExitStack()

    def _install(self) -> None:
        self._undo.enter_context(warnings.catch_warnings(action="always"))
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any, **named: Any) -> None:
            if (caught := getattr(self._thread, "caught", None)) is None:
                usual(message, category, filename, lineno, *rest, **named)
            else:
                caught.add(Warned(str(message), category, filename, lineno))

        warnings.showwarning = show

    @contextmanager
    def __call__(self) -> Iterator[set[Warned]]:
        """Collect the warnings of the calling thread."""
        with self._lock:
            if not self._users:
                self._install()
            self._users += 1
        self._thread.caught = set()
        try:
            yield self._thread.caught
        finally:
            del self._thread.caught
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


recorded_warnings = _WarningRecorder()
