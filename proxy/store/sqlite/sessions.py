"""A session in the books, from `enter` to `close`."""

import time
from collections.abc import Sequence

import orjson

from proxy.store import interface
from proxy.store.packing import pack, pack_facts, pack_figure, pack_live, unpack_closed, unpack_live
from proxy.store.queries import place_of
from proxy.store.records import Claim, ClosedSession, Closing, Entry, LiveSession, Message, Order
from proxy.store.sqlite.accounts import Accounts
from proxy.store.sqlite.outbox import Outboxes
from proxy.store.sqlite.steps import step
from proxy.store.totals import added, first_kept_day, total_of


class Sessions(Accounts, Outboxes):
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
        if entry.live:
            self._run("UPDATE live SET expires = ? WHERE session = ?", expires, session)
            self._db.executemany(
                "UPDATE slots SET expires = ? WHERE scope = ? AND holder = ?",
                [(expires, scope, session) for scope in entry.live.slots],
            )
        if entry.live or entry.closed:
            return entry, False
        self._run(
            "INSERT INTO live (session, tenant, user, place, record, ending, owner, expires)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            *(session, facts.tenant, facts.user, place_of(live), pack_live(live)),
            *(live.ending, replica, expires),
        )
        self._take(session, live.slots, expires, public_id)
        self._count_running(live, 1)
        self._post(messages)
        return Entry(live, replica), True

    @step
    def find(self, session: str) -> Entry:
        return self._entry(session)

    @step
    def claim(self, session: str, replica: str, *, for_client: bool) -> Claim:
        entry = self._entry(session)
        if not entry.live:
            return Claim(entry, None, self._take_backlog(session) if for_client else None)
        living = self._living()
        reader, known = self._row("SELECT reader, listeners FROM live WHERE session = ?", session)
        listeners = [name for name in orjson.loads(known) if name != replica and name in living]
        if for_client:
            listeners.append(replica)
            owner = replica
        else:
            heirs = [*reversed(listeners), entry.owner]
            owner = next((name for name in heirs if name and living.get(name) is False), replica)
        is_granted = owner == replica
        self._run(
            "UPDATE live SET owner = ?, reader = ?, listeners = ? WHERE session = ?",
            *(owner, replica if is_granted else reader, pack(listeners), session),
        )
        if not is_granted:
            return Claim(Entry(entry.live, owner))
        rival = reader if reader != replica and reader in living else None
        return Claim(Entry(entry.live, owner), rival, self._take_backlog(session))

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

    @step
    def close(
        self, closed: ClosedSession, replica: str | None = None, messages: Sequence[Message] = ()
    ) -> Closing:
        facts, day = closed.facts, closed.facts.day
        live, owner, before = self._entry(facts.session)
        if live and owner:
            self._forget(live)
            if owner != replica:
                self._leave_order(owner, Order("closed", facts.session))
        if day < first_kept_day(self._retention_days):
            return Closing(live is not None)
        if not before:
            self._run(
                "INSERT INTO closed VALUES (?, ?, ?, ?, ?, NULL)",
                *(facts.session, day, facts.tenant, pack_facts(facts), pack_figure(closed)),
            )
            self._add_to_totals(facts, total_of(closed))
            self._post(messages)
            return Closing(True)
        if closed.worth <= before.worth:
            return Closing(False)
        statement = "UPDATE closed SET correction = ? WHERE session = ?"
        self._run(statement, pack_figure(closed), facts.session)
        self._add_to_totals(before.facts, added([total_of(closed), (-n for n in total_of(before))]))
        return Closing(False, before)

    def _entry(self, session: str) -> Entry:
        if row := self._row("SELECT record, ending, owner FROM live WHERE session = ?", session):
            return Entry(unpack_live(row[0], row[1]), row[2])
        query = "SELECT facts, coalesce(correction, figure) FROM closed WHERE session = ?"
        row = self._row(query, session)
        return Entry(closed=row and unpack_closed(*row))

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

    def _living(self) -> dict[str, bool]:
        """Whether each is draining."""
        since = time.monotonic() - interface.DEAD_AFTER_SECONDS
        rows = self._run("SELECT name, draining FROM replicas WHERE seen > ?", since)
        return {name: bool(draining) for name, draining in rows}
