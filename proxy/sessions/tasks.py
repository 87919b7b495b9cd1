"""Work that no request waits for: its tasks, its timers and its pace."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Hashable
from time import monotonic
from typing import Any, Generic, TypeVar

from proxy.telemetry.logs import log, where

_Key = TypeVar("_Key", bound=Hashable)
_FINEST_SECONDS = 1 / 32


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._on_done = self._done  # One bound method for all, not one each.

    def start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._on_done)
        return task

    async def cancel(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _done(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("internal_error", cause=where(error))


class Timers(Generic[_Key]):
    """One timer for each key. It is never early, and at most 1/32 s late.

    A timer of the loop's takes a kilobyte, so those that fall due at about the same time share
    one. A distant timer waits in a coarse group, and moves to a finer one as its time comes near.
    """

    def __init__(self, fire: Callable[[_Key], object]) -> None:
        self._fire = fire
        self._group_of: dict[_Key, dict[_Key, float]] = {}
        self._groups: dict[float, dict[_Key, float]] = {}

    def set(self, key: _Key, seconds: float) -> None:
        self.cancel(key)
        now = monotonic()
        due, step = now + seconds, 2.0 ** (math.frexp(seconds)[1] - 3)
        if seconds <= 0:
            when = 0.0
        elif step > _FINEST_SECONDS:
            when = math.floor(due / step) * step
        else:
            when = math.ceil(due / _FINEST_SECONDS) * _FINEST_SECONDS
        if (group := self._groups.get(when)) is None:
            group = self._groups[when] = {}
            asyncio.get_running_loop().call_later(max(0, when - now), self._ring, when)
        group[key] = due
        self._group_of[key] = group

    def cancel(self, key: _Key) -> None:
        if (group := self._group_of.pop(key, None)) is not None:
            del group[key]

    def clear(self) -> None:
        for key in tuple(self._group_of):
            self.cancel(key)

    def _ring(self, when: float) -> None:
        group = self._groups.pop(when)
        for key in tuple(group):
            if key not in group:  # Another key's work has set it anew.
                continue
            if (left := group[key] - monotonic()) > 0:
                self.set(key, left)
                continue
            self.cancel(key)
            try:
                self._fire(key)
            except Exception as error:
                log.error("internal_error", cause=where(error))


class Pacer:
    """Spaces calls evenly."""

    def __init__(self) -> None:
        self._next = 0.0

    async def turn(self, per_second: float) -> None:
        start = max(self._next, now := monotonic())
        self._next = start + 1 / per_second
        if start > now:
            await asyncio.sleep(start - now)

    def pause(self, seconds: float) -> None:
        self._next = max(self._next, monotonic() + seconds)
