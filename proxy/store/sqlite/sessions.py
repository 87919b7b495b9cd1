"""A session in the store, from `enter` to `close`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import orjson

from proxy.store import interface
from proxy.store.history import Rewrite
from proxy.store.indexes import ended_place
from proxy.store.packing import PackedHistory, pack, pack_history, pack_live, unpack_history
from proxy.store.queries import place_of
from proxy.store.records import (
    Claim,
    Closing,
    Entry,
    History,
    LiveSession,
    Message,
    Order,
    Progress,
    error_note,
)
from proxy.store.sqlite.balances import Balances
from proxy.store.sqlite.indexes import Indexes
from proxy.store.sqlite.outbox import Outboxes
from proxy.store.sqlite.steps import step
from proxy.store.totals import first_kept_day, milliseconds, total_of


class Sessions(Indexes, Balances, Outboxes):
    @step
    def enter(
        self,
        live: LiveSession,
        public_id: str,
        replica: str,
        reservation: str | None = None,
        messages: Sequence[Message] = (),
    ) -> tuple[Entry, bool]:
        facts, expires = live.facts, time.time() + interface.LIVE_SECONDS
        session = facts.session
        if reservation is not None:
            self._free(reservation, live.slots)
        entry = self._entry(session)
        if entry.closed:
            return entry, False
        self._note_price(facts)
        if entry.live:
            self._renew(entry.live, live.ending, expires)
            if entry.owner == replica:
                self._replace(entry.live, live)
            return self._entry(session), False
        self._run(
            "INSERT INTO live (session, tenant, user, place, record, more, ending, owner, expires)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(session, facts.tenant, facts.user, place_of(live), *pack_live(live)),
            *(live.ending, replica, expires),
        )
        self._take(session, live.slots, expires, public_id)
        self._count_running(live, 1)
        self._post(messages)
        watched_until = max(live.begun, (self._last_beat(replica) or 0) / 1000)
        return Entry(replace(live, seconds=0, watched_until=watched_until), replica), True

    @step
    def save_progress(self, replica: str, progress: Mapping[str, Progress]) -> None:
        self._db.executemany(
            "UPDATE live SET total = max(total, ?),"
            " paused = CASE owner WHEN ? THEN ? ELSE paused END WHERE session = ?",
            [
                (milliseconds(seconds), replica, paused_at and milliseconds(paused_at), session)
                for session, (seconds, paused_at) in progress.items()
            ],
        )

    @step
    def find(self, session: str) -> Entry:
        return self._entry(session)

    @step
    def claim(self, session: str, replica: str, *, for_client: bool) -> Claim:
        entry = self._entry(session)
        if not (entry.live and entry.owner):
            return Claim(entry, None, self._take_backlog(session) if for_client else None)
        living = self._living()
        reader, known = self._row("SELECT reader, listeners FROM live WHERE session = ?", session)
        listeners = [name for name in orjson.loads(known) if name != replica and name in living]
        if for_client:
            listeners.append(replica)
            owner = replica
        else:
            candidates = [*reversed(listeners), entry.owner]
            owner = next(
                (name for name in candidates if name and living.get(name) is False), replica
            )
        is_granted = owner == replica
        self._run(
            "UPDATE live SET reader = ?, listeners = ? WHERE session = ?",
            *(replica if is_granted else reader, pack(listeners), session),
        )
        if owner != entry.owner:
            entry = self._hand_over(session, entry.owner, owner)
        if not is_granted:
            return Claim(entry)
        previous_reader = reader if reader != replica and reader in living else None
        return Claim(entry, previous_reader, self._take_backlog(session))

    @step
    def leave_backlog(self, session: str, sealed: str) -> None:
        self._set_note(f"backlog:{session}", sealed, interface.BACKLOG_SECONDS)

    @step
    def take_backlog(self, session: str) -> str | None:
        return self._take_backlog(session)

    @step
    def tell(self, order: Order, replica: str | None = None) -> bool:
        owner = self._value("SELECT owner FROM live WHERE session = ?", order.session)
        if order.kind == "end":
            statement = "UPDATE live SET ending = ? WHERE session = ? AND ending IS NULL"
            self._run(statement, order.reason, order.session)
        if recipient := replica or owner:
            self._leave_order(recipient, order)
        return owner is not None

    def _now(self) -> int:
        return milliseconds(time.time())

    @step
    def _close_first(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        slots: Sequence[str],
    ) -> Closing | PackedHistory:
        facts = history[0].facts
        session, day = facts.session, facts.day
        found = self._live("session = ?", session)
        for live, owner in found:
            self._forget(live)
            if owner != replica:
                self._leave_order(owner, Order("closed", session))
        if not found:
            self._free(session, slots)
        if day < first_kept_day(self._retention_days):
            self._charge(history[-1], only_if_better=True)
            return Closing(bool(found))
        if stored := self._history(session):
            return stored
        self._run(
            "INSERT INTO closed (session, day, tenant, user, place, facts, figure, correction,"
            " more) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(session, day, facts.tenant, facts.user, ended_place(facts), *self._packed(history)),
        )
        self._add_to_totals(facts, total := total_of(history[-1]))
        self._charge(history[-1], only_if_better=True)
        self._add_to_cells(facts, total)
        self._post(messages)
        return Closing(True, None, history)

    @step
    def _rewrite(self, rewrite: Rewrite) -> bool:
        before, after = rewrite.before[-1], rewrite.after[-1]
        if self._history(before.facts.session) != rewrite.expected:
            return False
        self._run(
            "UPDATE closed SET facts = ?, figure = ?, correction = ?, more = ? WHERE session = ?",
            *(*self._packed(rewrite.after), before.facts.session),
        )
        if any(change := rewrite.change):
            self._add_to_totals(before.facts, change)
        if before.facts.is_prepaid or after.facts.is_prepaid:
            self._charge(after, only_if_better=False)
        is_new = self._list_if_new(before.facts)
        self._add_to_cells(before.facts, total_of(after) if is_new else change)
        for message in rewrite.withdrawn:
            self._discard(message)
        self._post(rewrite.posted)
        return True

    def _packed(self, history: History) -> PackedHistory:
        has_error = any(figure.error for figure in history)
        if not has_error and (error := self._note(error_note(history[0].facts.session))):
            history = (replace(history[0], error=error), *history[1:])
        return pack_history(history)

    def _history(self, session: str) -> PackedHistory | None:
        query = "SELECT facts, figure, correction, more FROM closed WHERE session = ?"
        row = self._row(query, session)
        return PackedHistory(*row) if row else None

    def _entry(self, session: str) -> Entry:
        if found := self._live("session = ?", session):
            return Entry(*found[0])
        stored = self._history(session)
        return Entry(closed=unpack_history(stored)[-1] if stored else None)

    def _renew(self, live: LiveSession, ending: str | None, expires: float) -> None:
        session = live.facts.session
        statement = "UPDATE live SET expires = ?, ending = coalesce(ending, ?) WHERE session = ?"
        self._run(statement, expires, ending, session)
        self._db.executemany(
            "UPDATE slots SET expires = ? WHERE scope = ? AND holder = ?",
            [(expires, scope, session) for scope in live.slots],
        )

    def _replace(self, old: LiveSession, new: LiveSession) -> None:
        facts = new.facts
        self._run(
            "UPDATE live SET tenant = ?, user = ?, place = ?, record = ?, more = ?"
            " WHERE session = ?",
            *(facts.tenant, facts.user, place_of(new), *pack_live(new), facts.session),
        )
        self._free(facts.session, [scope for scope in old.slots if scope not in new.slots])
        self._count_running(old, -1)
        self._count_running(new, 1)

    def _hand_over(self, session: str, owner: str, new_owner: str) -> Entry:
        paused = None if owner in self._living() else self._last_beat(owner) or 0
        statement = "UPDATE live SET owner = ?, paused = coalesce(paused, ?) WHERE session = ?"
        self._run(statement, new_owner, paused, session)
        return self._entry(session)

    def _forget(self, live: LiveSession) -> None:
        self._run("DELETE FROM live WHERE session = ?", live.facts.session)
        self._free(live.facts.session, live.slots)
        self._count_running(live, -1)

    def _take_backlog(self, session: str) -> str | None:
        if (backlog := self._note(f"backlog:{session}")) is not None:
            self._run("DELETE FROM notes WHERE name = ?", f"backlog:{session}")
        return backlog

    def _leave_order(self, replica: str, order: Order) -> None:
        self._run(
            "INSERT OR IGNORE INTO orders VALUES (?, ?, ?, ?, ?)", replica, *order, time.time()
        )
