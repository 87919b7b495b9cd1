"""How a backlog gets from one replica to another: sealed, as it holds TURN credentials."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from proxy.identity.seals import BrokenSeal
from proxy.sessions.events import TotalInherited
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.streams.backlog import Backlog
from proxy.sessions.streams.stream import Results, SessionStream
from proxy.store.interface import DEAD_AFTER_SECONDS, Store, StoreDown
from proxy.store.records import Claim, Order

_WAIT_SECONDS = 0.8  # A replica collects its orders four times a second, if it lives.
_POLL_SECONDS = 0.025


class Handover:
    def __init__(self, registry: SessionRegistry, store: Store, results: Results) -> None:
        self._registry, self._store, self._results = registry, store, results

    async def save(self, stream: SessionStream, *, is_last: bool = False) -> None:
        """The backlog is also saved before the handover, in case this replica is killed."""
        state, backlog = stream.tracked.state, (stream.backlog or Backlog()).dump()
        counted = time.time() if state.seconds else None  # Release 0.2.0 reads it.
        content = [self._registry.replica, is_last, state.seconds, counted, backlog]
        sealed = self._registry.sealer.seal(_purpose(stream), content)
        with suppress(StoreDown):
            await self._store.leave_backlog(stream.tracked.name, sealed)

    def accept(self, stream: SessionStream, claim: Claim) -> None:
        """Takes in what a granted claim has brought."""
        stream.has_handed_over = False
        if not stream.tracked.upstream.config.follow:
            return
        content = self._unseal(stream, claim.backlog)
        if claim.previous_reader and not _is_last(content, claim.previous_reader):
            stream.previous_reader, stream.inherited = claim.previous_reader, content
        elif content and not (stream.backlog and content[0] == self._registry.replica):
            self._merge(stream, content, time.time())

    async def take_from(self, replica: str, stream: SessionStream, opened: float) -> float | None:
        """None if it has handed over. If not, the time of the last event that it saved."""
        inherited, stream.inherited = stream.inherited, None
        with suppress(StoreDown):
            await self._store.tell(Order("yield", stream.tracked.name), replica)
        last = await self._await_last(replica, stream, _WAIT_SECONDS, _POLL_SECONDS)
        if not (content := last or inherited):
            return 0
        self._merge(stream, content, opened)
        saved = (received.at for received in Backlog.load(content[4]).waiting)
        return None if _is_last(content, replica) else max(saved, default=0)

    async def take_late(
        self, replica: str, stream: SessionStream, since: float, opened: float
    ) -> None:
        """A replica that was busy, and not dead, still has events. Late is better than lost."""
        content = await self._await_last(replica, stream, DEAD_AFTER_SECONDS, _POLL_SECONDS * 10)
        if content and stream.backlog:
            stream.backlog.add_late(Backlog.load(content[4]), since, opened)

    async def _await_last(
        self, replica: str, stream: SessionStream, seconds: float, pause: float
    ) -> list[Any] | None:
        content, deadline = None, time.monotonic() + seconds
        with suppress(StoreDown):
            while not _is_last(content, replica) and time.monotonic() < deadline:
                await asyncio.sleep(pause)
                sealed = await self._store.take_backlog(stream.tracked.name)
                content = self._unseal(stream, sealed) or content
        return content

    def _unseal(self, stream: SessionStream, sealed: str | None) -> list[Any] | None:
        with suppress(BrokenSeal):
            return list(self._registry.sealer.unseal(_purpose(stream), sealed)) if sealed else None
        return None

    def _merge(self, stream: SessionStream, content: list[Any], opened: float) -> None:
        _, _, seconds, _, dumped = content[:5]
        self._results.post(stream.tracked, TotalInherited(seconds))
        stream.backlog = stream.backlog or Backlog()
        stream.backlog.merge(Backlog.load(dumped), opened, time.time())


def _is_last(content: list[Any] | None, replica: str) -> bool:
    return content is not None and content[:2] == [replica, True]


def _purpose(stream: SessionStream) -> str:
    return f"backlog 1 {stream.tracked.name}"
