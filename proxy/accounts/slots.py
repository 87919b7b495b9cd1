"""Slots: the places that `concurrent_sessions` allows. A create reserves one before it is sent."""

import hashlib
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress

from proxy.accounts.scopes import Scope
from proxy.errors import ProxyError, at_capacity
from proxy.store.interface import Store, StoreDown

_SUSPECTS = 4  # How many sessions one refused create may check with the provider.
_REPLAY_SECONDS = 24 * 3600


class Reservation:
    """Creates with one replay key and one body make one session, so they share a slot."""

    def __init__(
        self, store: Store, scopes: list[Scope], replay_key: str | None, body: bytes | bytearray
    ) -> None:
        self.replay_key = replay_key
        self.name = (
            hashlib.sha256(replay_key.encode() + body).hexdigest()
            if replay_key
            else os.urandom(12).hex()
        )
        self._store = store
        self._capped = _capped(scopes)
        self._is_first = True
        self._credit: dict[str, int] = {}  # Slots that it holds only until it is a session.

    @property
    def _caps(self) -> dict[str, int]:
        return {key: scope.limits.concurrent_sessions or 0 for key, scope in self._capped.items()}

    async def is_replay(self) -> bool:
        return bool(self.replay_key and await self._store.read_note(f"replay:{self.replay_key}"))

    async def first_cap(self, cap: int | None) -> int | None:
        """A replay must repeat its body, though less of a budget is left by then."""
        if not self.replay_key:
            return cap
        if first := await self._store.read_note(f"cap:{self.name}"):
            return int(first)
        if cap:
            await self._store.write_note(f"cap:{self.name}", str(cap), _REPLAY_SECONDS)
        return cap

    async def take(self, seconds: float, check: Callable[[list[str]], Awaitable[None]]) -> None:
        """0 seconds is a dry run. Before a refusal, `check` gets sessions that may have ended."""
        caps, checked = self._caps, set()
        while caps and (full := await self._store.reserve(self.name, caps, seconds)):
            if await self.is_replay():  # An identical create has just succeeded.
                return
            if full in checked:
                kind = self._capped[full].kind
                if kind == "service":
                    raise at_capacity(429, "concurrent_sessions", retry_after=5)
                message = f"The {kind} is at its limit of {caps[full]} concurrent sessions."
                raise ProxyError(429, "concurrent_sessions", message, retry_after=5)
            checked.add(full)
            await check(await self._store.suspects(full, _SUSPECTS))

    async def move(self, scopes: list[Scope]) -> None:
        """Keeps the slots that it has in these scopes, and frees the others. `take` comes next."""
        before, self._capped = self._capped, _capped(scopes)
        await self._store.release(self.name, [key for key in before if key not in self._capped])

    async def take_credit(self, caps: dict[str, int], seconds: float) -> str | None:
        """Gives the first scope that is full."""
        await self.give_back_credit()
        self._credit = caps
        return await self._store.reserve(self.name, caps, seconds)

    async def give_back_credit(self) -> None:
        scopes, self._credit = list(self._credit), {}
        await self._store.release(self.name, scopes)

    async def renew(self, seconds: float) -> None:
        with suppress(StoreDown):
            await self._store.reserve(self.name, self._caps | self._credit, seconds)

    async def mark_sent(self, seconds: float) -> None:
        """A duplicate that fails must not free the slot of the create that is still in flight."""
        if self.replay_key:
            self._is_first = not await self._store.write_note(f"sent:{self.name}", "1", seconds)

    async def mark_answered(self) -> None:
        if self.replay_key and self._is_first:
            await self._store.write_note(f"sent:{self.name}", "", 1)

    async def was_replayed(self, session: str) -> bool:
        """Notes the session that the create has made. If it is not new, the slot is given back."""
        if not self.replay_key:
            return False
        # Read before it is written: the provider's own day runs from the first create.
        name = f"replay:{self.replay_key}"
        known = await self._store.read_note(name)
        if known != session:
            known = await self._store.write_note(name, session, _REPLAY_SECONDS)
        if known == session:
            await self._store.release(self.name, [*self._capped, *self._credit])
        return known == session

    async def give_back(self) -> None:
        await self.give_back_credit()
        if self._capped and self._is_first:
            await self._store.release(self.name, list(self._capped))


def _capped(scopes: list[Scope]) -> dict[str, Scope]:
    return {scope.key: scope for scope in scopes if scope.limits.concurrent_sessions}
