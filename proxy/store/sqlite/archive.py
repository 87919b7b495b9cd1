"""The SQLite store, for backup and restore."""

import sqlite3
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any

import orjson

from proxy.store.archive import Note, SessionCharge
from proxy.store.backend import Outage
from proxy.store.credits import Charge
from proxy.store.packing import pack
from proxy.store.records import Message, TopUp
from proxy.store.sqlite.steps import step
from proxy.store.sqlite.store import SqliteStore
from proxy.store.totals import name_of


class SqliteArchive(SqliteStore):
    async def list_items(self, notes: Sequence[str]) -> AsyncIterator[TopUp | SessionCharge | Note]:
        for tenant, name, label, credits in self._rows("tenant, id, label, credits FROM grants"):
            yield TopUp(tenant, name, name_of(label), credits)
        for session, text in self._rows("session, charge FROM charges"):
            yield SessionCharge(session, Charge(*orjson.loads(text)))
        for row in self._rows("name, text, expires FROM notes WHERE expires > ?", time.time()):
            if row[0].startswith(tuple(notes)):
                yield Note(*row)

    async def list_messages(self) -> AsyncIterator[Message]:
        for row in self._rows("receiver, id, body FROM messages ORDER BY receiver, posted"):
            yield Message(*row)

    @step
    def restore_charge(self, item: SessionCharge) -> bool:
        session, new = item
        if text := self._value("SELECT charge FROM charges WHERE session = ?", session):
            old = Charge(*orjson.loads(text))
            if (new.rank, new.milliseconds) <= (old.rank, old.milliseconds):
                return False
            self._draw(old, -old.credits)
        elif self._history(session):
            return False
        self._run("REPLACE INTO charges VALUES (?, ?)", session, pack(tuple(new)))
        self._draw(new, new.credits)
        return True

    def _rows(self, selection: str, *values: object) -> Iterator[Any]:
        try:
            rows = self._run(f"SELECT {selection}", *values)
            while row := rows.fetchone():
                yield row
        except sqlite3.Error as error:
            raise Outage(str(error)) from None
