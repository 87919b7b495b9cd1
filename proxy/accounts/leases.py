"""Concurrent sessions, as leases that expire. Only scopes with a cap keep any."""

import asyncio
from collections.abc import Iterable

from proxy.accounts.fixed_windows import Scope
from proxy.identity.sessions import Session
from proxy.store.store import Store

_SUSPECTS = 4  # How many sessions one refused create may check with the provider.


class Leases:
    def __init__(self, store: Store, scopes: Iterable[Scope]) -> None:
        self._store = store
        self._scopes = [scope for scope in scopes if scope.limits.concurrent_sessions]
        self._keys = [f"sessions:{scope.key}" for scope in self._scopes]

    async def reserve(self, reservation: str, seconds: float) -> Scope | None:
        """Holds a slot in every scope, or gives the one that is full. 0 seconds only looks."""
        if not self._keys:
            return None
        caps = [scope.limits.concurrent_sessions for scope in self._scopes]
        full = await self._store.run("reserve", self._keys, reservation, caps, _ms(seconds))
        return self._scopes[full - 1] if full else None

    async def confirm(self, reservation: str, session: Session, seconds: float) -> None:
        if self._keys:
            member, duration = session.fingerprint, max(1, _ms(seconds))
            await asyncio.gather(
                self._store.run("swap", [f"session:{member}"], session.public_id, duration),
                self._store.run("confirm", self._keys, reservation, member, duration),
            )

    async def release(self, member: str) -> None:
        if self._keys:
            await self._store.run("release", self._keys, member)

    async def suspects(self, scope: Scope) -> list[str]:
        """Sealed ids of the sessions in `scope` that have gone unchecked longest."""
        members = await self._store.run("suspects", [f"sessions:{scope.key}"], _SUSPECTS)
        found = await asyncio.gather(
            *(self._store.run("recall", [f"session:{member}"]) for member in members)
        )
        return [public_id for public_id in found if public_id]


def _ms(seconds: float) -> int:
    return round(seconds * 1000)
