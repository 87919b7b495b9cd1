"""Timeouts for waits that last, of which each live session has two.

A timer of the loop's takes a kilobyte, and has to be made anew to be moved. Alarms that fall due
at about the same time share one, and putting an alarm off is an assignment.
"""

import asyncio
import math
from time import monotonic
from types import TracebackType

_buckets: dict[tuple[asyncio.AbstractEventLoop, float], set["Alarm"]] = {}


class Alarm:
    """Like `asyncio.timeout(seconds)`, but it may ring late by an eighth of what was left."""

    __slots__ = ("_bucket", "_timeout", "due")

    def __init__(self, seconds: float) -> None:
        self.due = monotonic() + seconds  # It may be set to a later time.
        self._timeout = asyncio.timeout(None)

    async def __aenter__(self) -> "Alarm":
        await self._timeout.__aenter__()
        self._enlist()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._bucket.discard(self)
        await self._timeout.__aexit__(kind, error, traceback)

    def expired(self) -> bool:
        return self._timeout.expired()

    def restart(self, seconds: float) -> None:
        """For a time that may be sooner than `due`."""
        if self in self._bucket:
            self._bucket.remove(self)
            self.due = monotonic() + seconds
            self._enlist()

    def _enlist(self) -> None:
        left = self.due - monotonic()
        if left <= 0:
            self._bucket: set[Alarm] = set()
            self._timeout.reschedule(0)
            return
        step = 2.0 ** (math.frexp(left)[1] - 4)
        key = loop, when = asyncio.get_running_loop(), math.ceil(self.due / step) * step
        if key not in _buckets:
            _buckets[key] = set()
            loop.call_later(when - monotonic(), _ring, key)
        self._bucket = _buckets[key]
        self._bucket.add(self)


def _ring(key: tuple[asyncio.AbstractEventLoop, float]) -> None:
    for alarm in _buckets.pop(key):
        alarm._enlist()
