"""Sessions and replicas, on every kind of store."""

import asyncio
import time
from dataclasses import replace

import pytest

from proxy.config.schema import Config
from proxy.config.storage import parse_storage
from proxy.store import interface, open_store
from proxy.store.records import Account, Claim, Closing, Entry, Message, Order, Progress
from proxy.store.sqlite import steps
from proxy.telemetry.metrics import Metrics
from tests.support.stores import DAY, closed, enter, eventually, is_free, live, opened

STARTED, ENDED = Message("hooks", "started", "{}"), Message("hooks", "ended", "{}")


@pytest.fixture
async def session(store):
    for replica in ("one", "two", "three"):
        await store.beat(replica)
    return await enter(store, "a")


async def test_a_session_is_entered_once_and_closed_once(store):
    assert await store.find("a") == Entry()
    first = live("a", user="ada")
    assert await store.enter(first, "id", "one", None, [STARTED]) == (Entry(first, "one"), True)
    await store.discard(STARTED)
    again = await store.enter(live("a"), "id", "two", None, [STARTED])
    assert again == (Entry(first, "one"), False)
    assert await store.close(end := closed(first), "one", [ENDED]) == Closing(True)
    assert [one.message for one in await store.due("hooks", 9, 60)] == [ENDED]
    await store.discard(ENDED)
    assert await store.close(end, "one", [ENDED]) == Closing(False)
    assert await store.enter(first, "id", "one", None, [STARTED]) == (Entry(closed=end), False)
    assert await is_free(store) and (await store.outbox("hooks")).waiting == 0


async def test_only_a_better_figure_replaces_another(store):
    started = time.time()
    figures = [
        closed("a", 5, "estimate", 20, started=started),
        closed("a", 8, "estimate", 12, started=started),
        closed("a", 7.001, "clock", started=started),
        closed("a", 7.002, started=started),
        closed("a", 6, is_billed=True, started=started),
    ]
    assert await store.close(figures[0]) == Closing(True)
    for position, figure in enumerate(figures[1:], 1):
        assert await store.close(figure) == Closing(False, figures[position - 1])
        for lesser in figures[: position + 1]:
            assert await store.close(lesser) == Closing(False)
        assert await store.find("a") == Entry(closed=figure)


async def test_a_session_older_than_the_kept_days_is_freed_and_not_recorded(store):
    old = await enter(store, "old", started=time.time() - 402 * DAY)
    assert await store.close(closed(old), "one", [ENDED]) == Closing(True)
    assert await store.close(closed(old), "one", [ENDED]) == Closing(False)
    assert await store.find("old") == Entry()
    assert await is_free(store) and (await store.outbox("hooks")).waiting == 0


async def test_a_client_takes_over_and_gets_the_backlog_once(store, session):
    assert await store.claim("a", "one", for_client=False) == Claim(Entry(session, "one"))
    await store.leave_backlog("a", "missed")
    assert await store.claim("a", "two", for_client=False) == Claim(Entry(session, "one"))
    claim = await store.claim("a", "two", for_client=True)
    assert claim == Claim(Entry(session, "two"), "one", "missed")
    assert await store.claim("a", "two", for_client=True) == Claim(Entry(session, "two"))
    await store.leave_backlog("a", "late")
    assert [await store.take_backlog("a") for _ in range(2)] == ["late", None]


async def test_a_client_gets_the_backlog_of_a_closed_session(store, session):
    await store.leave_backlog("a", "missed")
    await store.close(end := closed(session))
    assert await store.claim("a", "two", for_client=False) == Claim(Entry(closed=end))
    assert await store.claim("a", "two", for_client=True) == Claim(
        Entry(closed=end), None, "missed"
    )


async def test_a_session_goes_to_whoever_still_has_a_client(store, session):
    for replica in ("one", "two", "three"):
        await store.claim("a", replica, for_client=True)
    await store.beat("two", draining=True)
    assert (await store.claim("a", "three", for_client=False)).entry.owner == "one"
    assert await store.claim("a", "one", for_client=False) == Claim(Entry(session, "one"), "three")


async def test_a_draining_owner_is_a_previous_reader_and_a_dead_one_is_not(store, session):
    await store.claim("a", "one", for_client=False)
    await store.beat("one", draining=True)
    assert await store.claim("a", "two", for_client=False) == Claim(Entry(session, "two"), "one")
    await store.retire("two")
    assert await store.claim("a", "three", for_client=False) == Claim(Entry(session, "three"))


async def test_orders_reach_their_replica_once_and_in_order(store, session):
    end, later = Order("end", "a", "revoked"), Order("yield", "a")
    assert await store.tell(end) and await store.tell(later) and await store.tell(end)
    assert await store.tell(Order("end", "a", "budget_exhausted"), "two")
    assert not await store.tell(Order("end", "unknown", "revoked"))
    assert [(await store.beat("one")).orders for _ in range(2)] == [[end, later], []]
    assert (await store.beat("two")).orders == [Order("end", "a", "budget_exhausted")]
    await store.retire("one")
    assert await store.adopt("two", 9) == [replace(session, ending="revoked")]


async def test_the_owner_hears_of_a_close_by_another(store, session):
    await store.close(closed(await enter(store, "own")), "one")
    await store.close(closed(session), "two")
    assert (await store.beat("one")).orders == [Order("closed", "a")]


async def test_each_orphan_is_adopted_by_one_replica(store, session):
    await asyncio.gather(*(enter(store, f"s{n}", ("one", "gone")[n % 2]) for n in range(19)))
    assert not (await store.beat("one", draining=True)).has_lapsed
    pulse = await store.beat("two")
    assert pulse.has_orphans and pulse.peers == {"three"}
    shares = await asyncio.gather(*(store.adopt(name, 7) for name in ("two", "three") * 2))
    assert [len(share) for share in shares] == [7, 7, 6, 0]
    assert len({one.facts.session for share in shares for one in share}) == 20
    assert (await store.find(shares[1][0].facts.session)).owner == "three"
    assert not (await store.beat("two")).has_orphans


async def progress_of(store, name="a"):
    found = (await store.find(name)).live
    return found.seconds, found.watched_until


async def test_the_highest_total_stands_and_only_the_owner_pauses(store):
    await store.beat("one")
    session = await enter(store, "a", begun=int(time.time()) - 60)
    paused, beat = session.begun + 5, await store.last_beat("one")
    assert beat == pytest.approx(time.time(), abs=30) and await store.last_beat("two") is None
    for replica, sent, kept in [
        ("two", Progress(40, paused), (40, beat)),
        ("one", Progress(12.5, paused), (40, paused)),
        ("two", Progress(40.5, None), (40.5, paused)),
        ("one", Progress(0, session.begun - 9), (40.5, session.begun)),
        ("one", Progress(0, None), (40.5, beat)),
    ]:
        await store.save_progress(replica, {"a": sent, "unknown": sent})
        assert await progress_of(store) == kept
    assert await store.find("unknown") == Entry()


@pytest.mark.parametrize("is_dead", [True, False])
@pytest.mark.parametrize("step", ["adopt", "claim"])
async def test_a_session_is_paused_at_its_dead_owners_last_heartbeat(store, step, is_dead):
    await enter(store, "a", begun=time.time() - 60)
    await store.beat("one", draining=True)
    await asyncio.sleep(0.01)
    if is_dead:
        await store.retire("one")
    pulse = await store.beat("two")
    assert pulse.living == (set() if is_dead else {"one"}) and not pulse.peers
    if step == "adopt":
        (taken,) = await store.adopt("two", 9)
    else:
        taken = (await store.claim("a", "two", for_client=True)).entry.live
    assert taken.watched_until == await store.last_beat("one" if is_dead else "two")
    await store.retire("two")
    assert (await store.adopt("three", 9))[0].watched_until == taken.watched_until


async def test_only_the_owner_replaces_the_record(store):
    now = int(time.time())
    first, other = [await enter(store, name, begun=now + n) for n, name in enumerate("ab")]
    fast = replace(first.facts, tier="fast")
    moved = replace(first, facts=fast, begun=now + 5, sealed="new", cap=60, ending="tenant")
    await store.save_progress("one", {"a": Progress(3, None)})
    entry, _ = await store.enter(replace(moved, ending="revoked"), "id", "two")
    assert entry.live == replace(first, ending="revoked")
    entry, is_new = await store.enter(moved, "id", "one")
    assert (entry.live, entry.live.seconds, is_new) == (replace(moved, ending="revoked"), 3, False)
    assert await store.live_sessions("acme", None, None, 9) == ([other, entry.live], None)
    accounts = [Account("acme", None, first.facts.day)]
    assert await store.spend(accounts, now + 10) == [(14, 2, 0, 0)]
    await store.close(replace(closed(moved, 3, "estimate", 60), unwatched=50))
    assert await store.spend(accounts, now + 10) == [(19, 1, 10, 50)]
    await store.close(closed(moved, 7))
    assert await store.spend(accounts, now + 10) == [(16, 1, 7, 0)]


def test_a_store_starts_again_on_another_event_loop(url):
    config = Config.model_construct(storage=parse_storage(url), storage_timeout_seconds=20)
    store = open_store(config, Metrics())

    async def run(name):
        await store.start()
        await enter(store, name)
        assert not (await store.beat(name)).is_behind and (await store.find(name)).live
        await store.stop()

    for name in "ab":
        asyncio.run(run(name))


async def test_a_silent_replica_is_taken_for_dead(url, monkeypatch):
    monkeypatch.setattr(interface, "DEAD_AFTER_SECONDS", 0.1)
    async with opened(url) as store:
        await store.beat("one")
        session = await enter(store, "a")
        assert await eventually(lambda: store.adopt("two", 9)) == [session]
        assert (await store.beat("one")).has_lapsed


async def test_a_session_that_nobody_closes_stops_counting(url, monkeypatch):
    monkeypatch.setattr(interface, "LIVE_SECONDS", 0.1)
    monkeypatch.setattr(steps, "SWEEP_SECONDS", 0.1)
    async with opened(url) as store:
        session = await enter(store, "a")

        async def has_expired():
            await store.beat("two")
            return await store.find("a") == Entry()

        await eventually(has_expired)
        assert await is_free(store) and not (await store.beat("two")).has_orphans
        assert await store.spend([Account("acme", None, session.facts.day)], time.time()) == [
            (0, 0, 0, 0)
        ]
        assert await store.live_sessions(None, None, None, 9) == ([], None)
