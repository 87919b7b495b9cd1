"""Work that no request waits for: its tasks, and its pace."""

import asyncio
import random
from collections.abc import Coroutine
from time import monotonic
from typing import Any

from proxy.telemetry.logs import log, where

_LONGEST_BACKOFF_SECONDS = 15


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


def backoff(failures: int) -> float:
    """With jitter, so that the sessions of a provider that was down do not return at once."""
    return min(0.25 * 2.0 ** min(failures, 10), _LONGEST_BACKOFF_SECONDS) * random.uniform(0.5, 1)
