"""Settings of the whole process, which `serve` may change and a mounted app may not."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

import sniffio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MIB = 1 << 20


def tune_threads() -> None:
    """For pyqwest's, which start later and inherit what is set here."""
    # It would start one for each core, and one loop cannot keep two of them busy.
    os.environ.setdefault("TOKIO_WORKER_THREADS", "1")
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) == 1:
        # On one core, that thread and the loop would interrupt each other at every call.
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def tune_allocator() -> None:
    """Gives each large body its own mapping, which grows with no copy and is freed whole.

    glibc would move them to its heap, where bodies that grow side by side leave gaps.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _MIB)
        mallopt(_M_TRIM_THRESHOLD, 8 * _MIB)  # The line above has stopped this from adapting.


def tune_collector() -> None:
    # What exists by now lasts, so collections need not walk it again and again.
    gc.freeze()
    # Requests leave few cycles, and the default would walk those in flight every few of them.
    gc.set_threshold(20_000)


def name_async_library() -> None:
    """For this thread. pyqwest asks at every call, and finding out takes longer than the answer."""
    sniffio.thread_local.name = "asyncio"


def raise_file_limit() -> int:
    if sys.platform == "win32":
        return 1 << 16
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS reports no hard limit, and refuses any above its own.
    for wanted in (1 << 20 if hard == resource.RLIM_INFINITY else hard, 10_240):
        if wanted > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft
