"""Gets each session's end into the store, with its webhooks, and again if the store loses it."""

import asyncio
from collections import OrderedDict
from dataclasses import replace
from itertools import islice

import orjson

from proxy.accounts.scopes import scope_keys
from proxy.accounts.webhooks import Webhooks
from proxy.store.history import merged, with_terms
from proxy.store.interface import Store, StoreDown
from proxy.store.packing import PackedHistory, pack, pack_history, unpack_history
from proxy.store.records import ClosedSession, Closing, History
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_REMEMBERED = 20_000  # About 11 MB. Older sessions come back from the logs, by `load-usage`.
_PENDING = 100_000
_BATCH = 100


class Recorder:
    def __init__(self, store: Store, webhooks: Webhooks, metrics: Metrics) -> None:
        self._store, self._webhooks, self._metrics = store, webhooks, metrics
        self._announce = webhooks.of_history
        # A history is packed once the store has it.
        self._histories: OrderedDict[str, History | str] = OrderedDict()
        # Closes that the store has not confirmed, and whether each announces its start too.
        self._pending: dict[ClosedSession, bool] = {}
        self._replica: str | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(
        self,
        closed: ClosedSession,
        replica: str,
        slots: tuple[str, ...],
        *,
        announce_start: bool = False,
    ) -> None:
        """Goes through even if the caller is cancelled. In an outage it is kept for `flush`."""
        self._replica = replica
        try:
            await self._close(closed, slots, announce_start)
        except asyncio.CancelledError:
            self._keep(closed, announce_start)  # In case the task is cancelled too.
            task = asyncio.create_task(self._close(closed, slots, announce_start))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            raise

    def recent(self, session: str) -> ClosedSession | None:
        """The best figure of a session that this replica has closed lately."""
        history = self._history(session)
        return history[-1] if history else None

    async def flush(self) -> None:
        """Records the closes that were kept in an outage. Raises StoreDown."""
        while batch := list(islice(self._pending.items(), _BATCH)):
            await asyncio.gather(*(self._record_late(*pending) for pending in batch))

    async def write_back(self) -> None:
        """Offers all that it remembers to a store that is behind. Raises StoreDown."""
        await self.flush()
        sessions = list(reversed(self._histories))  # The latest are the likeliest to be lost.
        for start in range(0, len(sessions), _BATCH):
            await asyncio.gather(*map(self._write_back, sessions[start : start + _BATCH]))

    async def _close(
        self, closed: ClosedSession, slots: tuple[str, ...], announce_start: bool
    ) -> None:
        try:
            await self._record(closed, announce_start, slots)
        except StoreDown:
            self._keep(closed, announce_start)
            await self._store.release(closed.facts.session, slots)

    async def _record_late(self, closed: ClosedSession, announce_start: bool) -> None:
        """In the outage, only its sealed id may have told of it. The store has its real terms."""
        if closed.facts.is_guess or not closed.facts.terms:
            live = (await self._store.find(session := closed.facts.session)).live
            if live and live.facts.terms != closed.facts.terms:
                known = (
                    with_terms(one, live.facts.terms) for one in (*self._history(session), closed)
                )
                self._remember(session, merged(known))
        # Its follower may have given it its slots since they were released here.
        await self._record(closed, announce_start, _slots_of(closed))

    async def _record(
        self, closed: ClosedSession, announce_start: bool, slots: tuple[str, ...]
    ) -> None:
        session = closed.facts.session
        figure = closed if closed.stamp is None else replace(closed, stamp=None)
        history = merged([*self._history(session), figure])
        self._remember(session, history)
        started = self._webhooks.started(closed.facts) if announce_start else []
        closing = await self._store.merge(history, self._replica, started, self._announce, slots)
        self._pending.pop(closed, None)
        self._note(session, closing)
        self._count(closed, closing)
        if started and not (closing.is_first or closing.replaced):  # Another has closed it first.
            await self._store.post(started, once=started[0].id)

    async def _write_back(self, session: str) -> None:
        if history := self._history(session):
            started, slots = self._webhooks.started(history[0].facts), _slots_of(history[0])
            closing = await self._store.merge(
                history, self._replica, started, self._announce, slots
            )
            self._note(session, closing)

    def _keep(self, closed: ClosedSession, announce_start: bool) -> None:
        if len(self._pending) < _PENDING:
            self._pending[closed] = announce_start or self._pending.get(closed, False)
        else:
            log.error("session_unbooked", session=closed.facts.session)

    def _history(self, session: str) -> History:
        history = self._histories.get(session, ())
        if isinstance(history, str):
            return unpack_history(PackedHistory(*orjson.loads(history)))
        return history

    def _remember(self, session: str, history: History | str) -> None:
        self._histories[session] = history
        if len(self._histories) > _REMEMBERED:
            self._histories.popitem(last=False)

    def _note(self, session: str, closing: Closing) -> None:
        """Keeps the store's stamps, and any figure that came while the store was answering."""
        if history := merged([*closing.history, *self._history(session)]):
            self._remember(session, pack(tuple(pack_history(history))))
        self._webhooks.wake()

    def _count(self, closed: ClosedSession, closing: Closing) -> None:
        upstream, before = closed.facts.upstream, closing.replaced
        is_estimate = closed.basis == "estimate"
        if closing.is_first:
            self._metrics.sessions_ended.labels(upstream).inc()
            self._metrics.sessions_estimated.labels(upstream).inc(is_estimate)
        if (closing.is_first or before) and not is_estimate:
            counted = before.seconds if before and before.basis != "estimate" else 0
            self._metrics.generated_seconds.labels(upstream).inc(max(0, closed.seconds - counted))


def _slots_of(closed: ClosedSession) -> tuple[str, ...]:
    return scope_keys(closed.facts.tenant, closed.facts.user, closed.facts.upstream)
