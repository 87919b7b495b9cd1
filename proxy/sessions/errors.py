"""Logs the provider's errors about a session, and leaves the last one for its close to keep."""

import asyncio
from contextlib import suppress

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Failed
from proxy.sessions.state import Creating
from proxy.sessions.tasks import Tasks
from proxy.sessions.tracked import TrackedSession
from proxy.store.interface import LIVE_SECONDS, Store, StoreDown
from proxy.store.records import error_note
from proxy.telemetry.logs import log


class SessionErrors:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store, self._tasks = store, tasks

    async def report(self, call: Call, tracked: TrackedSession, failed: Failed) -> None:
        """A poll that keeps failing in the same way is logged once."""
        state, text = tracked.state, failed.text
        if text == tracked.last_error or (failed.is_gone and state.is_over):
            return
        tracked.last_error, facts = text, state.facts
        (log.info if failed.is_gone else log.warning)(
            "provider_error",
            upstream=facts.upstream,
            route=call.route.name,
            tenant=facts.tenant,
            user=facts.user,
            session=facts.session,
            provider_error=text,
        )
        with suppress(StoreDown):
            # That a session is gone says less than any error that came before.
            has_better = failed.is_gone and await self._store.read_note(error_note(facts.session))
            if not (has_better or isinstance(state.phase, Creating)):
                await self._keep(facts.session, text)

    def keep_soon(self, session: str, failed: Failed) -> asyncio.Task[None]:
        """For a client's call, which has its own log line and need not wait for the store."""
        return self._tasks.start(self._keep(session, failed.text))

    async def _keep(self, session: str, text: str) -> None:
        await self._store.write_note(error_note(session), text, LIVE_SECONDS)
