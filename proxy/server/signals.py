"""What signals do to `serve` before and after the server handles them.

This is imported ahead of the libraries, which take a second or more to load, so it imports none.
"""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def prepare() -> None:
    """SIGHUP waits until the server can reload. SIGTERM and SIGINT end the start with status 0."""
    # Without a handler, a container's first process would ignore SIGTERM until it is killed.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})


@contextmanager
def on_hangup(handle: Callable[[], object]) -> Iterator[None]:
    """Afterwards SIGHUP is ignored. asyncio would restore the default, which ends the process."""
    if sys.platform == "win32":
        yield
        return
    signal.signal(signal.SIGHUP, lambda *_: handle())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
