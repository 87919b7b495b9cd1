"""The real SQLite store in memory, behind connections that behave like a network."""

import asyncio
from copy import copy
from functools import partialmethod
from typing import NamedTuple

from proxy.store.backend import Outage
from proxy.store.sqlite import SqliteStore
from tests.simulation.machine import Process, now

_TIMEOUT_SECONDS = 0.2
_RETENTION_DAYS = 400
_IN_MEMORY = ("_logs", "_heartbeats")


class Snapshot(NamedTuple):
    file: bytes
    temporary: dict  # The rows of the tables that SQLite keeps outside its file.
    memory: dict  # What the store keeps in Python, such as the heartbeats.
    batches: dict


class Database:
    def __init__(self, host, is_shared):
        self.is_shared = is_shared
        self.batches = {}  # How many calls each connection has made. It is lost with the data.
        self._process = Process("store", host)
        self._store = SqliteStore(None, _RETENTION_DAYS)
        self.ask("start")
        self.when_empty = self.snapshot()

    def ask(self, step, *arguments, **options):
        """This store may give way to other tasks, but never waits, so a step is done in one go."""
        advance = getattr(self._store, step)(*arguments, **options).send
        try:
            while self._process.call(advance, None) is None:
                pass
        except StopIteration as done:
            return done.value
        raise AssertionError(f"the store's {step} has waited")

    def rows(self, query):
        return self._store._db.execute(query).fetchall()

    def snapshot(self):
        tables = self.rows("SELECT name FROM sqlite_temp_master WHERE type = 'table'")
        temporary = {name: self.rows(f"SELECT * FROM {name}") for (name,) in tables}
        memory = {name: copy(getattr(self._store, name)) for name in _IN_MEMORY}
        return Snapshot(self._store._db.serialize(), temporary, memory, dict(self.batches))

    def restore(self, snapshot):
        database = self._store._db
        database.deserialize(snapshot.file)
        for name, rows in snapshot.temporary.items():
            database.execute(f"DELETE FROM {name}")
            for row in rows:
                database.execute(f"INSERT INTO {name} VALUES ({','.join('?' * len(row))})", row)
        vars(self._store).update({name: copy(value) for name, value in snapshot.memory.items()})
        self.batches = dict(snapshot.batches)

    def reopen(self):
        """As a new process opens the file."""
        self.restore(self.when_empty._replace(file=self.snapshot().file))
        self.ask("_open_logs")
        self.ask("_void_reservations")


class Connection(SqliteStore):
    """Each transaction is a round trip: it takes effect when it is sent, and its reply takes time.

    What the store does in several transactions runs in the replica, so faults can fall between.
    """

    def __init__(self, world, process):
        super().__init__(None, _RETENTION_DAYS)
        self._world, self._process, self._database = world, process, world.database
        self.is_shared = self._database.is_shared
        self.kind = "redis" if self.is_shared else "sqlite"
        self._batch = 0
        self._is_behind = False

    async def start(self):
        if self.is_shared:
            await self.recover()
        else:
            self._database.reopen()

    async def recover(self):
        await self.read_note("probe")

    async def _send(self, step, *arguments, **options):
        outage = self._world.ongoing("store down", self._process)
        if outage and outage.how != "replies lost":
            if outage.how == "silent":
                await asyncio.sleep(_TIMEOUT_SECONDS)
            raise Outage(outage.how)
        batches = self._database.batches
        self._is_behind |= batches.get(self, 0) < self._batch
        batches[self] = self._batch = self._batch + 1
        result = self._database.ask(step, *arguments, **options)
        if outage:
            await asyncio.sleep(_TIMEOUT_SECONDS)
            raise Outage(outage.how)
        if step == "beat":
            self._process.beats.append(now())
            if self._is_behind:
                self._is_behind, result = False, result._replace(is_behind=True)
        if self.is_shared:
            await asyncio.sleep(self._world.plan.store_latency)
        return result


for _name in dir(SqliteStore):
    if hasattr(getattr(SqliteStore, _name), "__wrapped__") and _name not in vars(Connection):
        setattr(Connection, _name, partialmethod(Connection._send, _name))
