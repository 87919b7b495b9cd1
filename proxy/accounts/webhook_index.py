"""The receivers that have had an outbox lately, so that a changed URL strands no event.

An outbox is named after its receiver's whole URL, and a store cannot list its outboxes. Every
replica adds what it knows to one note, so a store that forgets the note is told again.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from proxy.accounts.webhook_receivers import Receiver
from proxy.store.interface import OUTBOX_SECONDS, Store

NOTE = "webhook-receivers:1"
_REFRESH_SECONDS = 3600
_KEPT_SECONDS = OUTBOX_SECONDS + _REFRESH_SECONDS
_MOST_ENTRIES = 100


class _Entry(NamedTuple):
    seen: float  # When it was last configured.
    endpoints: list[str]
    beside: list[str]  # The receivers that were configured with it, and so do not replace it.


class ReceiverIndex:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._receivers: Sequence[Receiver] = ()
        self._entries: dict[str, _Entry] = {}

    def configure(self, receivers: Sequence[Receiver]) -> None:
        self._receivers = receivers
        self._add_configured()

    async def sync(self) -> None:
        note = await read_stored_note(self._store, NOTE)
        stored = {name: _Entry(*entry) for name, entry in orjson.loads(note or "{}").items()}
        for name, entry in stored.items():
            self._entries[name] = max(entry, self._entries.get(name, entry))
        self._add_configured()
        newest = sorted(self._entries.items(), key=lambda item: (item[1], item[0]))[-_MOST_ENTRIES:]
        since = time.time() - _KEPT_SECONDS
        self._entries = {name: entry for name, entry in newest if entry.seen > since}
        if self._entries != stored:
            text = orjson.dumps(self._entries, default=list).decode()
            await self._store.write_note(NOTE, text, _KEPT_SECONDS)

    def removed(self) -> dict[str, str | None]:
        """Each name that is no longer configured, with the receiver that replaces it, if any."""
        names = self._entries.keys() - {receiver.name for receiver in self._receivers}
        return {name: self._successor(self._entries[name]) for name in sorted(names)}

    def _successor(self, entry: _Entry) -> str | None:
        newcomers = [one for one in self._receivers if one.name not in entry.beside]
        for endpoint in entry.endpoints:
            matches = [one.name for one in newcomers if endpoint in one.endpoints]
            if len(matches) == 1:
                return matches[0]
        return None

    def _add_configured(self) -> None:
        now = time.time()
        for receiver in self._receivers:
            beside = sorted(one.name for one in self._receivers if one is not receiver)
            known = self._entries.get(receiver.name)
            if not known or known.beside != beside or now - known.seen > _REFRESH_SECONDS:
                self._entries[receiver.name] = _Entry(now, receiver.endpoints, beside)


async def read_stored_note(store: Store, name: str) -> str | None:
    """Raises StoreDown in an outage, where `read_note` would say that there is no such note."""
    note = await store.read_note(name)
    if note is None:
        await store.outbox(name)
    return note
