"""Opening and closing the database, and the heartbeat, which also clears away what has expired."""

import asyncio
import math
import secrets
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from proxy.store.interface import ORDER_SECONDS, ORDERS_PER_BEAT
from proxy.store.records import Entry, LiveSession, Order, Pulse, Quota, Window
from proxy.store.sqlite import steps
from proxy.store.sqlite.file import open_database
from proxy.store.sqlite.logs import Logs
from proxy.store.sqlite.sessions import Sessions
from proxy.store.sqlite.steps import SWEEP_ROWS, step

CLOSED_IN_MEMORY = 100_000  # Without a file, older sessions stay only in the totals.
_PROBE = "." * 256 * 1024  # A disk with less room than this is still full.

# Never in the file, as no replica outlives the process.
_TEMPORARY = """
CREATE TEMP TABLE orders (replica TEXT, kind TEXT, session TEXT, reason TEXT, given REAL);
CREATE UNIQUE INDEX each_order_once ON orders (replica, kind, session, coalesce(reason, ''));
"""


class SqliteStore(Sessions, Logs):
    kind = "sqlite"
    is_shared = False

    def __init__(self, path: Path | None, retention_days: int) -> None:
        super().__init__()
        self._path = path
        self._retention_days = retention_days
        self._close: Callable[[], object] = lambda: None

    async def start(self) -> None:
        await self.stop()
        if self._path:  # Checking a large file takes seconds.
            self._db = await asyncio.to_thread(open_database, self._path)
        else:
            self._db = open_database(None)
        self._close = weakref.finalize(self, self._db.close)
        self._db.executescript(_TEMPORARY)
        self._heartbeats, self._sweep_due = {}, -math.inf
        await self._open_logs()
        await self._void_reservations()

    async def stop(self) -> None:
        self._close()

    @step
    def recover(self) -> None:
        self._set_note("probe", _PROBE + secrets.token_hex(8), 0)

    async def count(self, quotas: Sequence[Quota]) -> list[Window] | None:
        return None

    @step
    def beat(self, replica: str, *, draining: bool = False) -> Pulse:
        if time.monotonic() >= self._sweep_due:
            self._sweep_all(time.time())
        living = self._living()
        self._note_beat(replica, draining)
        query = "SELECT rowid, kind, session, reason FROM orders WHERE replica = ? ORDER BY rowid"
        orders = self._run(f"{query} LIMIT ?", replica, ORDERS_PER_BEAT).fetchall()
        if orders:
            self._run("DELETE FROM orders WHERE replica = ? AND rowid <= ?", replica, orders[-1][0])
        return Pulse(
            has_lapsed=replica not in living,
            peers=frozenset(name for name in living if name != replica and not living[name]),
            has_orphans=any(self._absent_owners(replica, living)),
            orders=[Order(*order[1:]) for order in orders],
            logs=self._logs,
            living=frozenset(living.keys() - {replica}),
        )

    @step
    def adopt(self, replica: str, most: int) -> list[LiveSession]:
        entries: list[Entry] = []
        query = "SELECT session FROM live WHERE owner = ? ORDER BY session LIMIT ?"
        for owner in self._absent_owners(replica, self._living()):
            for (session,) in self._run(query, owner, most - len(entries)).fetchall():
                entries.append(self._hand_over(session, owner, replica))
        return [entry.live for entry in entries if entry.live]

    def _absent_owners(self, replica: str, living: dict[str, bool]) -> Iterator[str]:
        """Hops from one owner to the next in the index, and so reads no session."""
        owner = ""
        while owner := self._value("SELECT min(owner) FROM live WHERE owner > ?", owner):
            if owner != replica and living.get(owner) is not False:
                yield owner

    @step
    def _void_reservations(self) -> None:
        self._run("DELETE FROM slots WHERE public_id IS NULL")

    def _sweep_all(self, now: float) -> None:
        self._sweep_due = time.monotonic() + steps.SWEEP_SECONDS
        for live, _ in self._live("expires <= ? LIMIT ?", now, SWEEP_ROWS):
            self._forget(live)
            self._sweep_due = -math.inf  # There may be more.
        self._sweep_replicas(now)
        self._sweep("slots", "rowid", "expires <= ?", now)
        self._sweep("notes", "rowid", "expires <= ?", now)
        self._sweep("orders", "rowid", "given <= ?", now - ORDER_SECONDS)
        self._sweep("records", "rowid", "expires <= ?", now)
        self._sweep_accounts()
        self._sweep_outboxes(now)
        if not self._path:
            surplus = "rowid <= (SELECT max(rowid) FROM closed) - ?"
            self._sweep("closed", "rowid", surplus, CLOSED_IN_MEMORY)
            surplus = "rowid <= (SELECT max(rowid) FROM charges) - ?"
            self._sweep("charges", "rowid", surplus, CLOSED_IN_MEMORY)
