"""Adopting the sessions of other replicas, and writing back to a store that is behind."""

import asyncio
import time
from contextlib import suppress
from time import monotonic

from proxy.accounts import usage
from proxy.accounts.recorder import Recorder
from proxy.relay.files import open_files
from proxy.sessions import events as on
from proxy.sessions.access import Access
from proxy.sessions.peers import Peers
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.runner import SessionRunner
from proxy.sessions.saver import SessionSaver
from proxy.sessions.streams.rules import On
from proxy.sessions.tasks import Tasks
from proxy.sessions.tracked import TrackedSession, now
from proxy.store.interface import Store, StoreDown
from proxy.store.records import ClosedSession, Entry, LiveSession, Order
from proxy.telemetry.metrics import Metrics

_BATCH = 125  # Sessions adopted, or entered again, in one step.
_RENEW_SECONDS = 86400  # The store drops a session that nobody has entered for days.
_CLOCK_STEP_SECONDS = 1


class Recovery:
    def __init__(
        self,
        registry: SessionRegistry,
        runner: SessionRunner,
        store: Store,
        saver: SessionSaver,
        recorder: Recorder,
        access: Access,
        peers: Peers,
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self._registry, self._runner, self._store, self._saver = registry, runner, store, saver
        self._recorder, self._access, self._peers = recorder, access, peers
        self._metrics, self._tasks = metrics, tasks
        self._has_lost_data = self._may_own_unknown = False
        self._enter_all_at = monotonic() + _RENEW_SECONDS
        self._clock_offset = time.time() - monotonic()

    def note_outage(self, *, has_lost_data: bool = False) -> None:
        self._peers.mark_stale()
        self._enter_all_at = 0
        self._has_lost_data |= has_lost_data

    def note_clock_step(self) -> None:
        """The store has dates, so those of live sessions are written again."""
        offset = time.time() - monotonic()
        if abs(offset - self._clock_offset) > _CLOCK_STEP_SECONDS:
            self._clock_offset, self._enter_all_at = offset, 0
            self._peers.wait_for_others()

    # Writing back

    async def write_back(self) -> None:
        """Raises StoreDown, and goes on from there the next time."""
        await self._recorder.flush()
        if self._saver.has_missed_writes or monotonic() >= self._enter_all_at:
            self._saver.has_missed_writes = False
            self._enter_all_at, self._may_own_unknown = monotonic() + _RENEW_SECONDS, True
            self._registry.clear_store_cache()
            sessions = list(self._registry.followed.values())
            for start in range(0, len(sessions), _BATCH):
                await asyncio.gather(*map(self._enter_again, sessions[start : start + _BATCH]))
                if self._saver.has_missed_writes:
                    raise StoreDown
        if self._has_lost_data:
            self._has_lost_data = False
            try:
                await self._recorder.write_back()
            except StoreDown:
                self._has_lost_data = True
                raise

    async def _enter_again(self, tracked: TrackedSession) -> None:
        await self._runner.send(tracked, on.StoreBehind())
        if tracked.state.is_followed:
            self._runner.streams.notify(tracked, On.STORE_BEHIND)

    # Adopting

    async def adopt(self, has_orphans: bool) -> None:
        registry = self._registry
        if self._may_own_unknown:
            await self._adopt_own()
            self._may_own_unknown = False
        room = min(_BATCH, registry.config.bounds.streams - registry.places.used)
        room = min(room, open_files.room_for_sessions)
        if has_orphans and room > 0:
            await asyncio.gather(*map(self._adopt, await self._store.adopt(registry.replica, room)))

    async def _adopt_own(self) -> None:
        """The store may have gone back to a time when other sessions were this replica's."""
        registry, cursor = self._registry, None
        while True:
            page, cursor = await self._store.live_sessions(None, None, cursor, _BATCH)
            names = [live.facts.session for live in page]
            unknown = [name for name in names if name not in registry.followed]
            for live, owner, _ in await asyncio.gather(*map(self._store.find, unknown)):
                if live and owner == registry.replica:
                    await self._adopt(live)
            if not cursor:
                return

    async def redirect(self, order: Order) -> None:
        """The session has moved on since the order was given, or was never picked up here."""
        with suppress(StoreDown):
            live, owner, _ = await self._store.find(order.session)
            if live and owner == self._registry.replica:
                await self._adopt(live)
            elif live:
                await self._store.tell(order)

    async def _adopt(self, live: LiveSession) -> None:
        registry = self._registry
        if live.facts.session not in registry.followed:
            self._metrics.sessions_adopted.labels(live.facts.upstream).inc()
        if live.watched_until > time.time() + _CLOCK_STEP_SECONDS:
            self._enter_all_at = 0  # The clock has stepped back since its dates were written.
        if tracked := registry.take_up(live):
            await self._runner.found(tracked, Entry(live, registry.replica), is_adopted=True)
        else:
            self._tasks.start(self._close_unfollowed(live))

    async def _close_unfollowed(self, live: LiveSession) -> None:
        """Its upstream or its secret is unknown here, unless a new configuration is on its way."""
        begun = now().moment(live.begun)
        while self._access.may_be_new(begun) and not self._registry.restore(live):
            await asyncio.sleep(1)
        if self._registry.restore(live):
            await self._adopt(live)
            return
        most = round(max(live.seconds, min(monotonic() - begun, live.cap or float("inf"))), 3)
        unwatched = round(max(0, most - max(live.seconds, live.watched_until - live.begun)), 3)
        bounds = round(time.time(), 3), live.seconds, most
        closed = ClosedSession(live.facts, *bounds, "estimate", "unfollowed", unwatched=unwatched)
        usage.record_end(closed, "follower", None)
        await self._recorder.close(closed, self._registry.replica, live.slots)
