"""How a backlog gets from one replica to another: sealed, as it holds TURN credentials."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from proxy.identity.seals import BrokenSeal
from proxy.sessions.backlog import Backlog
from proxy.sessions.books import Books
from proxy.sessions.held import Held
from proxy.store.interface import DEAD_AFTER_SECONDS, StoreDown
from proxy.store.records import Claim, Order

_PATIENCE_SECONDS = 0.8  # A rival collects its orders four times a second, if it lives.
_POLL_SECONDS = 0.025


class Handover:
    def __init__(self, books: Books) -> None:
        self._books = books

    async def save(self, held: Held, *, is_last: bool = False) -> None:
        """An earlier one than the last is there in case this replica is killed."""
        backlog = (held.backlog or Backlog()).dump()
        content = [self._books.replica, is_last, held.seconds, held.counted, backlog]
        sealed = self._books.sealer.seal(_purpose(held), content)
        with suppress(StoreDown):
            await self._books.store.leave_backlog(held.facts.session, sealed)

    def accept(self, held: Held, claim: Claim) -> str | None:
        """Takes in what a claim has brought. Gives the rival that has yet to hand over."""
        held.has_yielded = False
        if not held.upstream.config.follow:
            return None
        content = self._unseal(held, claim.backlog)
        if claim.rival and not _is_last(content, claim.rival):
            held.inherited = content
            return claim.rival
        if content and not (held.backlog and content[0] == self._books.replica):
            _merge(held, content, time.time())
        return None

    async def take_from(self, rival: str, held: Held, opened: float) -> float | None:
        """None if the rival has handed over. If not, the time of the last event that it saved."""
        content, held.inherited = held.inherited, None
        with suppress(StoreDown):
            await self._books.store.tell(Order("yield", held.facts.session), rival)
        content = await self._await_last(rival, held, _PATIENCE_SECONDS, _POLL_SECONDS) or content
        saved = Backlog.load(content[4]).waiting if content else []
        if content:
            _merge(held, content, opened)
        return None if _is_last(content, rival) else max((heard.at for heard in saved), default=0)

    async def take_late(self, rival: str, held: Held, since: float, opened: float) -> None:
        """A rival that was busy, and not dead, still has events. Late is better than lost."""
        content = await self._await_last(rival, held, DEAD_AFTER_SECONDS, _POLL_SECONDS * 10)
        if content and held.backlog:
            held.backlog.add_late(Backlog.load(content[4]), since, opened)

    async def _await_last(
        self, rival: str, held: Held, seconds: float, pause: float
    ) -> list[Any] | None:
        content, deadline = None, time.monotonic() + seconds
        with suppress(StoreDown):
            while not _is_last(content, rival) and time.monotonic() < deadline:
                await asyncio.sleep(pause)
                sealed = await self._books.store.take_backlog(held.facts.session)
                content = self._unseal(held, sealed) or content
        return content

    def _unseal(self, held: Held, sealed: str | None) -> list[Any] | None:
        with suppress(BrokenSeal):
            return list(self._books.sealer.unseal(_purpose(held), sealed)) if sealed else None
        return None


def _is_last(content: list[Any] | None, rival: str) -> bool:
    return content is not None and content[:2] == [rival, True]


def _merge(held: Held, content: list[Any], opened: float) -> None:
    _, _, seconds, counted, dumped = content[:5]
    if counted:
        held.count(seconds, counted)
    held.backlog = held.backlog or Backlog()
    held.backlog.merge(Backlog.load(dumped), opened, time.time())


def _purpose(held: Held) -> str:
    return f"backlog 1 {held.facts.session}"
