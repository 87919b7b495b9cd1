"""Webhooks that wait, on every kind of store."""

import asyncio
import time

from proxy.store import interface
from proxy.store.records import Message, Outbox
from tests.support.stores import eventually, opened

MESSAGES = [Message("hooks", f"id-{9 - n}", f'{{"user":"🎥/\\u0000{n}"}}') for n in range(5)]


async def due(store, most=9, hold=60):
    return [delivery.message for delivery in await store.due("hooks", most, hold)]


async def test_messages_come_in_order_and_are_held_while_they_are_sent(store):
    assert await store.outbox("hooks") == Outbox(0, None, 0)
    before = time.time()
    await store.post([*MESSAGES, Message("other", "id-9", "{}")])
    await store.post([MESSAGES[0]._replace(body="changed")])
    assert [await due(store, 3) for _ in range(3)] == [MESSAGES[:3], MESSAGES[3:], []]
    await store.discard(MESSAGES[0])
    waiting, oldest, dropped = await store.outbox("hooks")
    assert (waiting, dropped) == (4, 0) and before - 0.01 <= oldest <= time.time() + 0.01
    assert (await store.outbox("other")).waiting == 1


async def test_an_unsettled_message_comes_again(store):
    await store.post(MESSAGES[:1])
    (first,) = await store.due("hooks", 9, 0.05)
    assert await eventually(lambda: store.due("hooks", 9, 60)) == [first]
    await store.postpone(first.message, 0.05)
    assert await eventually(lambda: store.due("hooks", 9, 60)) == [first._replace(attempts=1)]
    await store.discard(first.message)
    await store.postpone(first.message, 0)
    assert await due(store) == [] and await store.outbox("hooks") == Outbox(0, None, 0)


async def test_a_name_is_used_once(store):
    posts = await asyncio.gather(*(store.post([one], "80%") for one in MESSAGES))
    assert posts == [True, False, False, False, False]
    assert await due(store) == MESSAGES[:1]


async def test_past_the_bound_the_oldest_are_dropped_and_counted(url, monkeypatch):
    monkeypatch.setattr(interface, "OUTBOX_MESSAGES", 3)
    async with opened(url) as store:
        await store.post(MESSAGES)
        assert await due(store) == MESSAGES[2:]
        assert (await store.outbox("hooks"))[::2] == (3, 2)


async def test_a_step_back_of_the_clock_delays_no_message(monkeypatch):
    async with opened("memory://") as store:
        await store.post(MESSAGES[:1])
        earlier = time.time() - 3600
        monkeypatch.setattr("time.time", lambda: earlier)
        assert [await due(store), await due(store)] == [MESSAGES[:1], []]
