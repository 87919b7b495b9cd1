"""The database's life, and the heartbeat, which also clears away what has expired."""

import asyncio
import secrets
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from proxy.store.interface import ORDER_SECONDS, ORDERS_PER_BEAT
from proxy.store.packing import unpack_live
from proxy.store.records import LiveSession, Order, Pulse, Quota, Window
from proxy.store.sqlite.file import open_database
from proxy.store.sqlite.sessions import Sessions
from proxy.store.sqlite.steps import SWEEP_ROWS, step

CLOSED_IN_MEMORY = 100_000  # Without a file, older sessions stay only in the totals.
_PROBE = "." * 256 * 1024  # A disk with less room than this is still full.

# These are never in the file, so to the next process all earlier replicas are dead.
_TEMPORARY = """
CREATE TEMP TABLE replicas (name TEXT PRIMARY KEY, seen REAL, draining INTEGER);
CREATE TEMP TABLE orders (
  replica TEXT, kind TEXT, session TEXT, reason TEXT, given REAL, UNIQUE (replica, kind, session)
);
"""


class SqliteStore(Sessions):
    kind = "sqlite"
    is_shared = False

    def __init__(self, path: Path | None, retention_days: int) -> None:
        self._path = path
        self._retention_days = retention_days
        self._close: Callable[[], object] = lambda: None
        self._revision = secrets.token_hex(8)

    async def start(self) -> None:
        await self.stop()
        if self._path:  # Checking a large file takes seconds.
            self._db = await asyncio.to_thread(open_database, self._path)
        else:
            self._db = open_database(None)
        self._close = weakref.finalize(self, self._db.close)
        self._db.executescript(_TEMPORARY)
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
        self._sweep_all(time.time())
        living = self._living()
        self._run("REPLACE INTO replicas VALUES (?, ?, ?)", replica, time.monotonic(), draining)
        query = "SELECT rowid, kind, session, reason FROM orders WHERE replica = ? ORDER BY rowid"
        orders = self._run(f"{query} LIMIT ?", replica, ORDERS_PER_BEAT).fetchall()
        if orders:
            self._run("DELETE FROM orders WHERE replica = ? AND rowid <= ?", replica, orders[-1][0])
        return Pulse(
            has_lapsed=replica not in living,
            peers=frozenset(name for name in living if name != replica and not living[name]),
            has_orphans=any(self._absent_owners(replica, living)),
            orders=[Order(*order[1:]) for order in orders],
            revision=self._revision,
        )

    @step
    def adopt(self, replica: str, most: int) -> list[LiveSession]:
        adopted: list[LiveSession] = []
        query = "SELECT record, ending FROM live WHERE owner = ? LIMIT ?"
        for owner in self._absent_owners(replica, self._living()):
            adopted += [unpack_live(*row) for row in self._run(query, owner, most - len(adopted))]
        for live in adopted:
            self._run("UPDATE live SET owner = ? WHERE session = ?", replica, live.facts.session)
        return adopted

    @step
    def retire(self, replica: str) -> None:
        self._run("DELETE FROM replicas WHERE name = ?", replica)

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
        query = "SELECT record, ending FROM live WHERE expires <= ? LIMIT ?"
        for row in self._run(query, now, SWEEP_ROWS).fetchall():
            self._forget(unpack_live(*row))
        self._sweep("slots", "rowid", "expires <= ?", now)
        self._sweep("notes", "rowid", "expires <= ?", now)
        self._sweep("orders", "rowid", "given <= ?", now - ORDER_SECONDS)
        self._sweep_accounts(now)
        self._sweep_outboxes(now)
        if not self._path:
            surplus = "rowid <= (SELECT max(rowid) FROM closed) - ?"
            self._sweep("closed", "rowid", surplus, CLOSED_IN_MEMORY)
