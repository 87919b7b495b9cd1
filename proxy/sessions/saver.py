"""Performs the actions that involve the store, and gives what the store answered as an event."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from proxy.accounts.budgets import Budgets
from proxy.accounts.recorder import Recorder
from proxy.accounts.webhooks import Webhooks
from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.events import Event
from proxy.sessions.peers import Peers
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.resumes import Resume, Resumes, Terms
from proxy.sessions.tasks import Tasks
from proxy.sessions.tracked import TrackedSession, now, to_store
from proxy.sessions.unended import Unended
from proxy.store.interface import DEAD_AFTER_SECONDS, Store, StoreDown
from proxy.store.records import Entry, Facts, LiveSession, Order, Progress

_SLOT_SECONDS = 15  # For which a socket that is not a session yet renews its slots.
_PROGRESS_SECONDS = 0.25  # Between two writes of running totals.
_SKEW_SECONDS = 2 * DEAD_AFTER_SECONDS  # No heartbeat of a living replica is so old.


class SessionSaver:
    def __init__(
        self,
        registry: SessionRegistry,
        store: Store,
        recorder: Recorder,
        webhooks: Webhooks,
        budgets: Budgets,
        unended: Unended,
        peers: Peers,
        tasks: Tasks,
    ) -> None:
        self.has_missed_writes = False
        self._registry, self._store, self._recorder = registry, store, recorder
        self._webhooks, self._budgets, self._unended = webhooks, budgets, unended
        self._peers, self._tasks = peers, tasks
        self._progress: dict[str, Progress] = {}
        self._is_saving = False

    async def perform(
        self, tracked: TrackedSession, action: do.Action, live: LiveSession | None
    ) -> Event | None:
        """`live` is the session's record, if that has just been made."""
        store, replica = self._store, self._registry.replica
        match action:
            case do.Enter():
                return await self._enter(tracked, live or self.record_of(tracked))
            case do.Record(figure, _, announces_start):
                slots = tracked.slots
                await self._recorder.close(figure, replica, slots, announce_start=announces_start)
                self._budgets.watch(figure.facts)
            case do.LookUp():
                return await self._look_up(tracked)
            case do.ReleaseSlots() if tracked.reservation:
                await tracked.reservation.give_back()
            case do.ReleaseSlots():
                await store.release(tracked.name, tracked.slots)
            case do.RenewSlots() if tracked.reservation:
                await tracked.reservation.renew(_SLOT_SECONDS)
            case do.TellOwner(is_stopping):
                with suppress(StoreDown):  # The owner then finds out for itself.
                    await store.tell(
                        Order("gone", tracked.name, "stopping" if is_stopping else None)
                    )
            case do.AllowResume(cut):
                await Resumes(store, Terms.of(tracked)).allow(Resume(tracked.name, cut))
            case do.DenyResume():
                await Resumes(store, Terms.of(tracked)).deny(tracked.name)
            case do.KeepEndable():
                await self._unended.keep(self.record_of(tracked))
            case do.ForgetEndable():
                self._unended.forget(tracked.name)
        return None

    def record_of(self, tracked: TrackedSession) -> LiveSession:
        return to_store(tracked, self._registry.sealer, now())

    def event_of(self, tracked: TrackedSession, entry: Entry, *, is_adopted: bool = False) -> Event:
        # This replica may have closed it while the store was down, or before the store went back.
        if closed := entry.closed or self._recorder.recent(tracked.name):
            if given_up := self._unended.get(tracked.name):
                return on.FoundClosed(closed, may_run=True, begun=now().moment(given_up.begun))
            return on.FoundClosed(closed)
        if not (live := entry.live):
            return on.NotFound()
        is_known = tracked.state.is_followed and tracked.credential
        if stored := None if is_known else self._registry.restore(live):
            tracked.credential, tracked.socket_replica = stored.credential, stored.socket_replica
        if is_ours := entry.owner == self._registry.replica:
            self._budgets.watch(live.facts)
        record = stored.state if stored else None
        return on.FoundLive(is_ours, live.seconds, live.ending, record, is_adopted)

    def save_progress(self, facts: Facts, progress: Progress) -> None:
        """It is written at once, unless the last write was just now. Then many share the next."""
        self._progress[facts.session] = progress
        if not self._is_saving:
            self._is_saving = True
            self._tasks.start(self._keep_saving())

    async def flush_progress(self) -> None:
        progress, self._progress = self._progress, {}
        try:
            if progress:
                await self._store.save_progress(self._registry.replica, progress)
        except StoreDown:
            self.has_missed_writes = True
            # Writing back covers only the sessions that are followed here.
            self._progress = progress | self._progress

    async def _keep_saving(self) -> None:
        try:
            while self._progress:
                await self.flush_progress()
                await asyncio.sleep(_PROGRESS_SECONDS)
        finally:
            self._is_saving = False

    async def _enter(self, tracked: TrackedSession, live: LiveSession) -> Event:
        store, public_id = self._store, tracked.session.public_id
        held, tracked.reservation = tracked.reservation, None
        reservation = held.name if held else None
        # From its sealed id alone, its start could not be announced in the same words again.
        messages = self._webhooks.started(live.facts) if tracked.credential else []
        try:
            entry, is_new = await store.enter(
                live, public_id, self._registry.replica, reservation, messages
            )
        except StoreDown:
            self.has_missed_writes = True
            if reservation:
                await store.hold(tracked.name, public_id, live.slots, reservation)
                self._budgets.watch(live.facts)
            return on.StoreFailed()
        finally:
            if held:
                await held.give_back_credit()
        if messages and not (is_new or tracked.state.is_announced):
            await store.post(messages, once=messages[0].id)  # Another replica entered it first.
        if messages:
            self._webhooks.wake()
        return self.event_of(tracked, entry)

    async def _look_up(self, tracked: TrackedSession) -> Event:
        try:
            entry = await self._on_our_clock(await self._store.find(tracked.name))
            # A replica of release 0.1.0 leaves the figure of a session that it ends in a note.
            if tracked.state.is_over and not entry.closed:
                figure = await self._store.read_note(f"ended:{tracked.name}")
                if seconds := round(float(figure or 0), 3):
                    return on.EndSeen("replica", seconds)
        except StoreDown:
            recent = self._recorder.recent(tracked.name)
            return self.event_of(tracked, Entry()) if recent else on.StoreFailed()
        return self.event_of(tracked, entry)

    async def _on_our_clock(self, entry: Entry) -> Entry:
        """A record's dates are its owner's, whose heartbeat shows how far our clocks differ."""
        live, owner, _ = entry
        if not (live and owner and self._peers.is_alive(owner)):
            return entry
        if abs(now().wall - live.watched_until) < _SKEW_SECONDS:
            return entry
        beat = await self._store.last_beat(owner)
        if beat is None or abs(skew := now().wall - beat) < _SKEW_SECONDS:
            return entry
        moved = replace(live, begun=live.begun + skew, watched_until=live.watched_until + skew)
        return entry._replace(live=moved)
