"""One connection, until it is a session. It may be resuming a session that the proxy has cut."""

import asyncio
import time
from contextlib import suppress
from types import TracebackType
from typing import Self

from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.errors import ProxyError, at_capacity, token_expired
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.resumes import MOST_AT_ONCE, Resume, Resumes, Terms
from proxy.store.interface import DEAD_AFTER_SECONDS, Store, StoreDown

_OLDEST_SECONDS = 86400  # Since its token expired. This ends a chain of resumed sessions.
_WAIT_SECONDS = 2 * DEAD_AFTER_SECONDS
_POLL_SECONDS = 0.25
_PAGE = 100


class Attempt:
    """Entering it refuses an expired credential that has no session to resume."""

    def __init__(
        self, store: Store, registry: SessionRegistry, call: Call, dialogue: Dialogue
    ) -> None:
        self._store, self._registry, self._caller = store, registry, call.caller
        who = call.caller.tenant, call.caller.user, call.caller.credential_id
        self._terms = Terms(call.upstream.config.mount, *who, dialogue.model, dialogue.tier)
        self._resumes = Resumes(store, self._terms)
        self._resume: Resume | None = None
        self._began, self._is_settled = time.time(), False

    async def __aenter__(self) -> Self:
        if self._began > self._caller.expires + _OLDEST_SECONDS:
            raise token_expired()
        # A valid token takes it too, or it would be left for when the token has expired.
        self._resume = await self._resumes.take()
        if self._caller.expired and not self._resume:
            await self._wait_for_lost_sessions()
            if not (resume := await self._resumes.take()):
                raise token_expired()
            self._resume = resume
        return self

    async def __aexit__(
        self, _kind: object, error: BaseException | None, _traceback: TracebackType | None
    ) -> None:
        await self.fail()
        # A refusal would stop the SDK for good, though a restart is all that it has met with.
        is_limited = isinstance(error, ProxyError) and error.status == 429 and not error.is_capacity
        if isinstance(error, ProxyError) and is_limited and await self._follows_a_cut(error):
            raise at_capacity(429, error.code, error.retry_after or 1)

    async def succeed(self) -> None:
        if not self._is_settled:
            self._is_settled = True
            if not self._resume:
                await self._resumes.note_new_session(self._began)

    async def fail(self) -> None:
        """Leaves the resume for the SDK's next try, unless the attempt has succeeded."""
        if not self._is_settled:
            self._is_settled = True
            if self._resume:
                await self._resumes.put(self._resume)

    def forfeit(self) -> None:
        self._is_settled = True

    async def _follows_a_cut(self, refusal: ProxyError) -> bool:
        if refusal.code == "concurrent_sessions":
            with suppress(StoreDown):
                await self._wait_for_lost_sessions()
        return await self._resumes.has_recent_cut()

    async def _wait_for_lost_sessions(self) -> None:
        """An SDK is back at once, and a dead replica's sessions are closed only some seconds later.

        So this waits until each session on these terms is closed, or its replica shows life.
        """
        store, deadline = self._store, time.monotonic() + _WAIT_SECONDS
        sockets = await self._sockets_elsewhere()
        beats = {replica: await store.last_beat(replica) for replica in set(sockets.values())}
        for session, replica in sockets.items():
            while await store.last_beat(replica) == beats[replica]:
                if not (await store.find(session)).live:
                    break
                if time.monotonic() > deadline:
                    raise at_capacity(503, "unavailable", retry_after=1)
                await asyncio.sleep(_POLL_SECONDS)

    async def _sockets_elsewhere(self) -> dict[str, str]:
        """Live sessions on these terms, and the other replicas that have their sockets."""
        terms, sockets = self._terms, dict[str, str]()
        page, _ = await self._store.live_sessions(terms.tenant, terms.user, None, _PAGE)
        for live in page:
            if len(sockets) < MOST_AT_ONCE and (tracked := self._registry.restore(live)):
                replica = tracked.socket_replica
                is_elsewhere = replica != self._registry.replica and not live.ending
                if replica and is_elsewhere and Terms.of(tracked) == terms:
                    sockets[tracked.name] = replica
        return sockets
