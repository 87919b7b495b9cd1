"""Timeouts, of which each live session has two, and each call to a provider one.

A timer of the loop's takes a kilobyte, and has to be made anew to be moved. Alarms that fall due
at about the same time share one, and putting an alarm off is an assignment.
"""

import asyncio
import math
from time import monotonic

_FINEST_SECONDS = 1 / 128
_buckets: dict[tuple[asyncio.AbstractEventLoop, float], set["Alarm"]] = {}


class Alarm:
    """Like `asyncio.timeout(seconds)`, but it may ring late by an eighth of what was left."""

    __slots__ = ("_bucket", "_cancelling", "_task", "due", "has_rung")
    _is_punctual = False

    def __init__(self, seconds: float) -> None:
        self.due = monotonic() + seconds  # It may be set to a later time.
        self.has_rung = False

    def __enter__(self) -> "Alarm":
        task = asyncio.current_task()
        assert task
        self._task, self._cancelling = task, task.cancelling()
        self._enlist()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._bucket.discard(self)
        # If anyone else has cancelled the task too, it stays cancelled.
        is_only_ours = self.has_rung and self._task.uncancel() <= self._cancelling
        if is_only_ours and kind is asyncio.CancelledError:
            raise TimeoutError

    def restart(self, seconds: float) -> None:
        """For a time that may be sooner than `due`."""
        if self in self._bucket:
            self._bucket.remove(self)
            self.due = monotonic() + seconds
            self._enlist()

    def _enlist(self) -> None:
        left = self.due - monotonic()
        loop, when = self._task.get_loop(), 0.0  # Once it is due, it cannot be put off.
        if left > 0:
            step = 2.0 ** (math.frexp(left)[1] - 4)
            is_early = self._is_punctual and step > _FINEST_SECONDS
            when = (math.floor if is_early else math.ceil)(self.due / step) * step
        if (bucket := _buckets.get((loop, when))) is None:
            bucket = _buckets[loop, when] = set()
            loop.call_later(max(0, when - monotonic()), _ring, (loop, when))
        self._bucket = bucket
        bucket.add(self)


class Deadline(Alarm):
    """It is 1/128 s late at most. It waits in an earlier group, and then moves to a finer one."""

    __slots__ = ()
    _is_punctual = True


def _ring(key: tuple[asyncio.AbstractEventLoop, float]) -> None:
    bucket, now, was_due = _buckets.pop(key), monotonic(), not key[1]
    while bucket:
        alarm = bucket.pop()
        if alarm.due > now and not was_due:
            alarm._enlist()
        else:
            alarm.has_rung = True
            alarm._task.cancel()
