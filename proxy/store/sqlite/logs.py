"""The logs of replicated records."""

import time
from collections.abc import Sequence
from typing import get_args

from proxy.store.packing import pack_record, supersedes, unpack_record
from proxy.store.records import Kind, LogState, Record
from proxy.store.sqlite.steps import Tables, step


class Logs(Tables):
    _logs: dict[Kind, LogState]  # In memory, as every beat gives them.

    @step
    def write_records(self, kind: Kind, records: Sequence[Record]) -> list[Record]:
        now, standing = time.time(), []
        origin, last, _ = self._logs[kind]
        query = "SELECT record FROM records WHERE kind = ? AND key = ? AND coalesce(expires > ?, 1)"
        for record in records:
            text = self._value(query, kind, record.key, now)
            if text and not supersedes(record, stored := unpack_record(text)):
                standing.append(stored)
                continue
            last = max(last + 1, int(now * 1e6))
            self._run(
                "REPLACE INTO records VALUES (?, ?, ?, ?, ?)",
                *(kind, record.key, pack_record(record), last, record.expires),
            )
            standing.append(record)
        self._logs = self._logs | {kind: LogState(origin, last)}
        return standing

    @step
    def read_records(self, kind: Kind, after: int, most: int) -> tuple[list[Record], int]:
        query = (
            "SELECT record, position FROM records WHERE kind = ? AND position > ?"
            " ORDER BY position LIMIT ?"
        )
        rows = self._run(query, kind, after, most).fetchall()
        return [unpack_record(text) for text, _ in rows], rows[-1][1] if rows else after

    @step
    def _open_logs(self) -> None:
        origin, query = int(time.time() * 1e6), "SELECT max(position) FROM records WHERE kind = ?"
        self._logs = {
            kind: LogState(origin, self._value(query, kind) or 0) for kind in get_args(Kind)
        }
