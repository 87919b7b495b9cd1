"""Sessions that were given up with an estimate, and may still run.

A WHIP server may be unable to say whether a session lives. Its usage is closed when its lease runs
out, but the tenant, the operator or a revocation must still be able to end it.
"""

from contextlib import suppress
from dataclasses import replace

import orjson

from proxy.sessions.tracked import now
from proxy.store.interface import LIVE_SECONDS, Store, StoreDown
from proxy.store.packing import pack, pack_live, unpack_live
from proxy.store.records import LiveSession, Pulse, Record
from proxy.store.replicated import ReplicatedTable
from proxy.telemetry.logs import log

_FORMAT = 1
_MOST = 10_000  # Every replica holds them all.


class Unended:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._table = ReplicatedTable("unended", self._on_change)
        # Each with its beginning on the monotonic clock.
        self._sessions: dict[str, tuple[LiveSession, float]] = {}

    def __contains__(self, session: str) -> bool:
        return session in self._sessions

    def get(self, session: str) -> LiveSession | None:
        """Its dates follow the wall clock, if that has stepped since."""
        if session not in self._sessions:
            return None
        live, moment = self._sessions[session]
        begun = now().date(moment)
        return replace(live, begun=begun, watched_until=begun)

    def values(self) -> list[LiveSession]:
        return [live for live, _ in self._sessions.values()]

    async def keep(self, live: LiveSession) -> None:
        if live.facts.session not in self and len(self._sessions) >= _MOST:
            self.forget(oldest := next(iter(self._sessions)))
            log.warning("session_forgotten", session=oldest)
        record = self._add(live.facts.session, pack([_FORMAT, *pack_live(live), live.ending]))
        with suppress(StoreDown):  # The next heartbeat then writes it.
            await self._table.put(self._store, record)

    def forget(self, session: str) -> None:
        self._add(session, None)

    async def catch_up(self) -> None:
        """Another replica may have given one up since the last heartbeat. Raises StoreDown."""
        await self._table.catch_up(self._store)

    def notice(self, pulse: Pulse) -> None:
        self._table.notice(pulse)

    async def sync(self, pulse: Pulse) -> None:
        await self._table.sync(self._store, pulse)

    def _add(self, session: str, value: str | None) -> Record:
        wall, known = now().wall, self._table.get(session)
        version = max(int(wall * 1e6), known.version + 1 if known else 0)
        self._table.add(record := Record(version, session, value, wall + LIVE_SECONDS))
        return record

    def _on_change(self, record: Record) -> None:
        match orjson.loads(record.value or "null"):
            case [1, packed, more, ending]:
                live = unpack_live(packed, more, ending, 0, 0)
                self._sessions[record.key] = live, now().moment(live.begun)
            case _:
                self._sessions.pop(record.key, None)
