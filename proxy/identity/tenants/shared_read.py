"""A read of the store that anyone may ask for, so it is shared and spaced out."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from time import monotonic

from proxy.store.interface import StoreDown

PAUSE_SECONDS = 0.1


class SharedRead:
    def __init__(self, read: Callable[[], Awaitable[None]]) -> None:
        self._read = read
        self._next: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()
        self._due = 0.0

    async def wait(self) -> None:
        """For a read that begins after this call. One under way may miss the latest change."""
        if not self._next:
            self._next = asyncio.create_task(self._run(), context=Context())
        await asyncio.shield(self._next)

    async def _run(self) -> None:
        async with self._turn:
            await asyncio.sleep(self._due - monotonic())
            self._next, self._due = None, monotonic() + PAUSE_SECONDS
            with suppress(StoreDown):
                await self._read()
