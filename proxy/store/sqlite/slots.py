"""Slots and notes."""

import time
from collections.abc import Mapping, Sequence

from proxy.store import interface
from proxy.store.sqlite.steps import Tables, step


class Slots(Tables):
    @step
    def reserve(self, reservation: str, caps: Mapping[str, int], seconds: float) -> str | None:
        now = time.time()
        self._run("DELETE FROM slots WHERE expires <= ?", now)
        for scope, cap in caps.items():
            held = self._value("SELECT held FROM scopes WHERE scope = ?", scope) or 0
            if held >= cap and not self._row(
                "SELECT 1 FROM slots WHERE scope = ? AND holder = ?", scope, reservation
            ):
                return scope
        if seconds:
            self._take(reservation, list(caps), now + seconds)
        return None

    @step
    def release(self, holder: str, scopes: Sequence[str]) -> None:
        self._free(holder, scopes)

    @step
    def hold(self, session: str, public_id: str, scopes: Sequence[str], instead_of: str) -> None:
        self._free(instead_of, scopes)
        if not self._row("SELECT 1 FROM closed WHERE session = ?", session):
            self._take(session, scopes, time.time() + interface.LIVE_SECONDS, public_id)

    @step
    def suspects(self, scope: str, most: int) -> list[str]:
        now, sessions = time.time(), "FROM slots WHERE scope = ? AND checked IS NOT NULL"
        found = self._run(
            f"SELECT rowid, public_id {sessions} ORDER BY checked LIMIT ?", scope, most
        ).fetchall()
        last = max(now, self._value(f"SELECT max(checked) {sessions}", scope) or now)
        for turn, (row, _) in enumerate(found, 1):
            self._run("UPDATE slots SET checked = ? WHERE rowid = ?", last + turn / 1000, row)
        return [public_id for _, public_id in found]

    @step
    def read_note(self, name: str) -> str | None:
        return self._note(name)

    @step
    def write_note(self, name: str, text: str, seconds: float) -> str | None:
        before = self._note(name)
        self._set_note(name, text, seconds)
        return before

    def _take(
        self, holder: str, scopes: Sequence[str], expires: float, public_id: str | None = None
    ) -> None:
        checked = None if public_id is None else time.time()
        self._db.executemany(
            "INSERT INTO slots VALUES (?, ?, ?, ?, ?)"
            " ON CONFLICT (scope, holder) DO UPDATE SET expires = excluded.expires",
            [(scope, holder, expires, public_id, checked) for scope in scopes],
        )

    def _free(self, holder: str, scopes: Sequence[str]) -> None:
        statement = "DELETE FROM slots WHERE scope = ? AND holder = ?"
        self._db.executemany(statement, [(scope, holder) for scope in scopes])

    def _note(self, name: str) -> str | None:
        query = "SELECT text FROM notes WHERE name = ? AND expires > ?"
        text: str | None = self._value(query, name, time.time())
        return text

    def _set_note(self, name: str, text: str, seconds: float) -> None:
        self._run("REPLACE INTO notes VALUES (?, ?, ?)", name, text, time.time() + seconds)
