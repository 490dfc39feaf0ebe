"""Running under a limit on memory, as `ulimit -v` and many job schedulers set one.

When such a limit is reached inside compiled code, the process often just crashes. Only a parent can then say why.
"""

import os
import signal
import sys
from contextlib import suppress

_SET_PARENT_DEATH_SIGNAL = 1


def memory_cap() -> int | None:
    """In bytes. Only Linux enforces one."""
    if sys.platform != "linux":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)


def watched() -> int | None:
    """Fork. The child gets None and does the work; the parent gets its exit status, or minus its fatal signal."""
    import ctypes

    # Arrow's own allocator would set aside a gigabyte of addresses, which count against the limit.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    awaited = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGCHLD}
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    if not (child := os.fork()):
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        return None
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        received = signal.sigwaitinfo(awaited)
        if received.si_signo != signal.SIGCHLD and received.si_pid:  # the terminal signals the child itself
            with suppress(ProcessLookupError):
                os.kill(child, received.si_signo)
    return os.waitstatus_to_exitcode(ended[1])
