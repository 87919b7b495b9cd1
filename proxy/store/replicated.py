"""Records that every replica holds in memory, so that no request waits for the store.

The store keeps a log of each kind. A heartbeat tells whether the log has grown, and a replica then
reads only what is new. Records merge by version, in any order. A removal is a record too, so what
a store lacks has been lost, and each replica writes it back.
"""

import time
from collections.abc import Callable, Sequence
from itertools import islice

from proxy.store.interface import RECORDS_PER_WRITE, Store
from proxy.store.packing import supersedes
from proxy.store.records import Kind, LogState, Pulse, Record

_PAGE = 500
_SWEEP_SECONDS = 60


class ReplicatedTable:
    """`on_change` gets each record that takes effect. One that expires comes again as removed."""

    def __init__(self, kind: Kind, on_change: Callable[[Record], None]) -> None:
        self.is_loaded = False  # Whether the store has been read to its end once.
        self._kind, self._on_change = kind, on_change
        self._records: dict[str, Record] = {}
        self._unsaved: set[str] = set()  # Keys whose record the store may lack.
        self._log = LogState(0, 0)
        self._position = 0
        self._ahead = 0  # Where `catch_up` goes on from. A loss does not set it back to 0.
        self._must_read = True
        self._has_changed = False
        self._sweep_due = 0.0

    def __len__(self) -> int:
        return len(self._records)

    def get(self, key: str) -> Record | None:
        return self._records.get(key)

    def add(self, record: Record) -> None:
        """Takes effect here at once, and goes to the store with the next `sync`."""
        if self._take(record):
            self._unsaved.add(record.key)

    async def put(self, store: Store, record: Record) -> Record:
        """Writes to the store first, and returns the record that won there. Raises StoreDown."""
        (standing,) = await store.write_records(self._kind, [record])
        self._take(standing)
        return standing

    async def put_all(self, store: Store, records: Sequence[Record]) -> None:
        """Up to RECORDS_PER_WRITE, in one step of the store. Raises StoreDown."""
        await self._write(store, records)

    async def catch_up(self, store: Store) -> None:
        """Reads what is new without waiting for a beat. It may run beside `sync`."""
        while True:
            page, self._ahead = await store.read_records(self._kind, self._ahead, _PAGE)
            for record in page:
                self._take(record)
            if len(page) < _PAGE:
                return

    def notice(self, pulse: Pulse) -> None:
        """Notes what `sync` has to do. A pulse tells of a loss only once."""
        log, before = pulse.logs[self._kind], self._log
        has_gone_back = log.origin != before.origin or log.last < before.last
        if pulse.is_behind or pulse.has_lapsed or has_gone_back:
            self._position, self._unsaved, self._must_read = 0, set(self._records), True
        self._log, self._must_read = log, self._must_read or log != before

    async def sync(self, store: Store, pulse: Pulse) -> bool:
        """Follows each beat, and tells whether anything has changed since the last time.

        It raises StoreDown, and the next call then carries on. Calls must not overlap.
        """
        self.notice(pulse)
        self._sweep()
        if self._must_read:
            await self._read(store)
        while keys := list(islice(self._unsaved, RECORDS_PER_WRITE)):
            await self._write(store, [self._records[key] for key in keys])
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    async def _read(self, store: Store) -> None:
        while self._must_read:
            page, self._position = await store.read_records(self._kind, self._position, _PAGE)
            for record in page:
                self._take(record)
                self._confirm(record)
            self._must_read = len(page) == _PAGE
        self._ahead, self.is_loaded = self._position, True

    async def _write(self, store: Store, records: Sequence[Record]) -> None:
        for standing in await store.write_records(self._kind, records):
            self._take(standing)
            self._confirm(standing)
        for record in records:  # Also those that lost to a record which has expired here.
            self._confirm(record)

    def _confirm(self, record: Record) -> None:
        if self._records.get(record.key) == record:
            self._unsaved.discard(record.key)

    def _take(self, record: Record) -> bool:
        known = self._records.get(record.key)
        if _has_expired(record) or (known and not supersedes(record, known)):
            return False
        self._records[record.key], self._has_changed = record, True
        self._on_change(record)
        return True

    def _sweep(self) -> None:
        if time.monotonic() >= self._sweep_due:
            self._sweep_due = time.monotonic() + _SWEEP_SECONDS
            for record in list(filter(_has_expired, self._records.values())):
                del self._records[record.key]
                self._unsaved.discard(record.key)
                self._on_change(record._replace(value=None))


def _has_expired(record: Record) -> bool:
    return record.expires is not None and record.expires <= time.time()
