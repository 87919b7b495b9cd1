"""Lets the running totals of many sessions be handled together.

A process that wakes for one event finds the CPU's caches cold, and takes several times as long
over it as over the next. Nobody waits for a running total, so a busy replica gathers them.
"""

import asyncio
from time import monotonic

GATHER_SECONDS = 0.05
_BUSY_SECONDS = 0.025  # With totals further apart than this, a batch would be too small to help.
_QUIET_SECONDS = 1


class Batcher:
    def __init__(self) -> None:
        self._batch: asyncio.Event | None = None
        self._busy_until = 0.0

    async def turn(self, last_event: float | None) -> None:
        """A stream that has just had an event never waits, so its delays cannot add up."""
        now = monotonic()
        if last_event is not None and now < last_event + _QUIET_SECONDS:
            return
        is_busy, self._busy_until = now < self._busy_until, now + _BUSY_SECONDS
        if is_busy and not self._batch:
            self._batch = asyncio.Event()
            asyncio.get_running_loop().call_later(GATHER_SECONDS, self._release, self._batch)
        if self._batch:
            await self._batch.wait()

    def _release(self, batch: asyncio.Event) -> None:
        self._batch = None
        batch.set()
