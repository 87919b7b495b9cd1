"""What a backup takes from a store, and how a store takes it back."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from itertools import islice
from typing import Literal, TypeVar

import orjson

from proxy.accounts import webhook_index, webhook_thresholds
from proxy.accounts.budgets import LOADED_NOTE
from proxy.backup.file import RECORD_KINDS, Closed, Item, Reader, Replicated
from proxy.store.archive import ONCE, Archive, Note, SessionCharge
from proxy.store.records import History, LiveSession, Message, Progress, TopUp, error_note

Result = Literal["added", "corrected", "known", "merged", "expired"]
_T = TypeVar("_T")

_NOTES = (ONCE, webhook_thresholds.NOTE, webhook_index.NOTE, error_note(""))
_RESTORED = "restored:"  # Marks a webhook that a restore has posted to this store.
_OWNER = "restore"  # It has no heartbeat, so a replica adopts its sessions.
_ALL_DAYS = ("0001-01-01", "9999-12-31")
_PAGE = 200
_AT_ONCE = 25  # Few enough to leave a shared store to the replicas in between.


async def read_all(store: Archive) -> AsyncIterator[Item]:
    """Redis has no snapshot, so each kind is read before those that it can turn into.

    A session that closes meanwhile is then found as live, as closed or as both. Its charge never
    comes without it, and neither it nor a threshold's mark comes without a webhook that waits.
    """
    async for live in _pages(partial(store.live_sessions, None, None)):
        yield live
    async for item in store.list_items(_NOTES):
        if not (isinstance(item, Note) and item.name.startswith(ONCE + _RESTORED)):
            yield item
    async for history in _pages(partial(store.closed_sessions, None, _ALL_DAYS)):
        yield Closed(history)
    for kind in RECORD_KINDS:
        position, is_full = 0, True
        while is_full:
            page, position = await store.read_records(kind, position, _PAGE)
            is_full = len(page) == _PAGE
            for record in page:
                if not _has_passed(record.expires):
                    yield Replicated(kind, record)
    async for message in store.list_messages():
        yield message


async def merge_all(store: Archive, backup: Reader) -> AsyncIterator[tuple[str, Result]]:
    """Gives each item's kind, and what became of it. It can be interrupted and repeated."""
    for items in _stages(backup):
        while batch := list(islice(items, _AT_ONCE)):
            results = await asyncio.gather(*(_merge(store, item) for _, item in batch))
            for (kind, _), result in zip(batch, results, strict=True):
                yield kind, result
    await store.write_note(LOADED_NOTE, secrets.token_hex(8), 3600)


def _stages(backup: Reader) -> Iterator[Iterator[tuple[str, Item]]]:
    """In an order that is safe while replicas serve.

    Credit comes before what was spent, so that no session is ended early. Live sessions come after
    closed ones, so that no replica adopts one that the backup also has as closed.
    """

    def takes_credit(item: Item) -> bool:
        return isinstance(item, TopUp) and item.credits < 0

    first = backup.items([*RECORD_KINDS, "note", "grant"])
    yield ((kind, item) for kind, item in first if not takes_credit(item))
    yield backup.items(["closed"])
    last = backup.items(["grant", "charge", "webhook"])
    yield ((kind, item) for kind, item in last if kind != "grant" or takes_credit(item))
    yield backup.items(["live"])


async def _merge(store: Archive, item: Item) -> Result:
    match item:
        case Closed():
            return await _merge_closed(store, item.history)
        case LiveSession():
            is_new = await _merge_live(store, item)
        case TopUp():
            is_new = await store.grant(item, is_restored=True) == "added"
        case SessionCharge():
            is_new = await store.restore_charge(item)
        case Message():
            is_new = await store.post([item], once=f"{_RESTORED}{item.receiver}:{item.id}")
        case Note():
            return await _merge_note(store, item)
        case Replicated():
            if _has_passed(item.record.expires):
                return "expired"
            await store.write_records(item.kind, [item.record])
            return "merged"
    return "added" if is_new else "known"


async def _merge_closed(store: Archive, history: History) -> Result:
    closing = await store.merge(history, None, (), lambda _: ())
    if not closing.history:
        return "expired"
    return "added" if closing.is_first else "corrected" if closing.replaced else "known"


async def _merge_live(store: Archive, live: LiveSession) -> bool:
    session = live.facts.session
    known, _, closed = await store.find(session)
    if closed:
        return False
    progress = Progress(live.seconds, max(live.watched_until, (known or live).watched_until))
    # Sent together, so that no replica adopts it without its running total.
    (_, is_new), _ = await asyncio.gather(
        store.enter(live, "", _OWNER), store.save_progress(_OWNER, {session: progress})
    )
    return is_new


async def _merge_note(store: Archive, note: Note) -> Result:
    name, text, expires = note
    if _has_passed(expires):
        return "expired"
    if name.startswith(ONCE):
        return "added" if await store.post((), once=name.removeprefix(ONCE)) else "known"
    stored = await store.read_note(name)
    if stored is not None:
        if name != webhook_index.NOTE:
            return "known"
        # The webhooks that waited for a former URL are found through this note.
        text = orjson.dumps(orjson.loads(text) | orjson.loads(stored)).decode()
    await store.write_note(name, text, expires - time.time())
    return "added" if stored is None else "known"


async def _pages(
    query: Callable[[str | None, int], Awaitable[tuple[list[_T], str | None]]],
) -> AsyncIterator[_T]:
    cursor = None
    while True:
        page, cursor = await query(cursor, _PAGE)
        for row in page:
            yield row
        if cursor is None:
            return
        await asyncio.sleep(0)  # SQLite never waits, and a signal needs a turn.


def _has_passed(moment: float | None) -> bool:
    return moment is not None and moment <= time.time()
