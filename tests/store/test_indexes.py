"""The history of ended sessions and usage by any columns, against the sessions themselves."""

import asyncio
import itertools
import random
import sqlite3
import time
from collections import defaultdict
from contextlib import closing
from dataclasses import replace

import pytest

from proxy.admin import operations
from proxy.errors import ProxyError
from proxy.store import breakdowns, indexes
from proxy.store.records import error_note
from tests.store.test_samples import SAMPLES, load_into
from tests.support.stores import (
    ALL_DAYS,
    DAY,
    ODD_NAMES,
    closed,
    eventually,
    every_page,
    facts,
    opened,
)

NOW = int(time.time())
COLUMNS = ["day", "user", "model", "tier", "upstream"]
RANGES = [ALL_DAYS, (facts("", started=NOW - 35 * DAY).day, facts("", started=NOW - DAY).day)]


def some_sessions(count):
    dice = random.Random(1)
    for _ in range(count):
        seconds, basis = dice.randrange(99_999) / 1000, dice.choice(["provider", "estimate"])
        one = closed(
            dice.randbytes(10).hex(),
            seconds,
            basis,
            tenant=dice.choice(["a", "b"]),
            user=dice.choice([None, *ODD_NAMES]),
            model=dice.choice([None, "", "x,y"]),
            started=NOW - dice.choice([0, 1, 2, 35, 36, 70]) * DAY - dice.randrange(3),
        )
        terms = {"tier": dice.choice([None, "fast"]), "upstream": dice.choice("vw")}
        yield replace(one, facts=replace(one.facts, **terms))


def corrected(one):
    seconds = round(one.seconds + 5, 3)
    return replace(one, seconds=seconds, max_seconds=seconds, basis="provider", is_billed=True)


async def check(store, sessions, groupings, most=7):
    for tenant, days in itertools.product([None, "a"], RANGES):
        wanted = [
            one
            for one in sessions
            if tenant in (None, one.facts.tenant) and days[0] <= one.facts.day <= days[1]
        ]
        wanted.sort(key=lambda one: (one.facts.started, one.facts.session), reverse=True)
        for by in groupings:
            counted = defaultdict(lambda: [0, 0, 0])
            for one in wanted:
                sums = counted[one.facts.tenant, *(getattr(one.facts, name) for name in by)]
                sums[one.basis == "estimate"] += 1
                sums[2] += round(one.seconds * 1000)
            rows = await every_page(store.usage_by, tenant, days, by, most=most)
            assert len(rows) == len(counted)
            assert counted == {
                (row.tenant, *names): [
                    row.sessions,
                    row.open_sessions,
                    round((row.seconds + row.open_min_seconds) * 1000),
                ]
                for names, row in rows
            }
        for user in [None, "", "a", "a:b", "🎥", "nobody"]:
            found = await every_page(store.ended_sessions, tenant, user, days, most=most)
            assert found == [one for one in wanted if user in (None, one.facts.user)]


async def test_every_filter_and_grouping_agrees_with_the_sessions(store, monkeypatch):
    monkeypatch.setattr(breakdowns, "_CELLS_A_READ", 3)
    sessions = list(some_sessions(120))
    await asyncio.gather(*map(store.close, sessions))
    sessions[:30] = map(corrected, sessions[:30])
    await asyncio.gather(*map(store.close, sessions))
    await check(store, sessions, [["tier"], ["upstream", "user"], ["tier", "day"], COLUMNS])


def as_release_2(keys):
    """Gives a function that undoes all that has been written in format 3 since."""
    saved = {key: keys.execute_command("DUMP", key, NEVER_DECODE=1) for key in keys.keys("*:3:*")}

    def undo():
        for key in keys.keys("*:3:*"):
            keys.delete(key)
        for key, value in saved.items():
            keys.restore(key, 600_000, value)

    return undo


async def test_what_release_2_closes_and_corrects_beside_us_is_found(redis_url, keys):
    sessions = list(some_sessions(90))
    async with opened(redis_url) as store:
        await asyncio.gather(*map(store.close, sessions[:40]))
        for changed in (slice(30, 50), slice(45, 60)):
            undo = as_release_2(keys)
            await asyncio.gather(*map(store.close, sessions))
            sessions[changed] = map(corrected, sessions[changed])
            await asyncio.gather(*map(store.close, sessions))
            undo()
            # One of them is corrected here too, before any query has caught up.
            sessions[changed.start + 1] = corrected(sessions[changed.start + 1])
            await store.close(sessions[changed.start + 1])
            await check(store, sessions, [["tier", "user"], ["upstream"]], most=50)


@pytest.mark.parametrize("kind", ["file", "redis"])
async def test_the_sessions_of_format_2_are_indexed(kind, tmp_path, guarded_server, redis_url):
    url = redis_url if kind == "redis" else f"sqlite:///{tmp_path}/books.db"
    load_into(guarded_server, SAMPLES / "store-redis.txt")
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        database.executescript((SAMPLES / "store.sql").read_text())
    async with opened(url, usage_retention_days=36500) as store:
        await asyncio.gather(store.catch_up(), store.catch_up())
        (found,), _ = await store.ended_sessions(None, "ada", ALL_DAYS, None, 9)
        assert (found.facts.session, found.seconds) == ("1b7f0c2d9e4a5f607182", 12.345)
        ((names, row),), _ = await store.usage_by(None, ALL_DAYS, ["upstream"], None, 9)
        assert (names, [row]) == (("video",), (await store.usage(None, ALL_DAYS, None, None, 9))[0])


async def test_a_day_that_cannot_be_repaired_is_not_read_for_every_query(redis_url, keys):
    async with opened(redis_url) as store:
        await store.close(closed("a"))
        keys.delete(*keys.keys("*:indexed"))
        reads = []
        for _ in range(2):
            keys.config_resetstat()
            assert len((await store.ended_sessions(None, None, ALL_DAYS, None, 9))[0]) == 1
            reads.append(keys.info("commandstats").get("cmdstat_zscore"))
        assert reads[0] and not reads[1]


async def test_the_close_keeps_the_last_error_and_later_figures_do_not_lose_it(store):
    first, text = closed("a", 5, "estimate"), 'The "GPU" failed/é'
    await store.write_note(error_note("a"), "an earlier one", 60)
    await store.write_note(error_note("a"), text, 60)
    await store.close(first)
    await store.write_note(error_note("a"), "no such session", 60)
    await store.close(corrected(first))
    await store.merge((replace(corrected(corrected(first)), stamp=1),), None, (), lambda _: ())
    stored = (await store.find("a")).closed
    assert (stored.seconds, stored.error) == (15, text)
    # As a backup is restored.
    await store.merge((replace(stored, facts=facts("b")),), None, (), lambda _: ())
    assert (await store.find("b")).closed.error == text


async def test_retention_removes_the_indexes_of_a_file(tmp_path):
    url = f"sqlite:///{tmp_path}/books.db"
    async with opened(url) as store:
        await store.close(closed("old", user="ada", started=NOW - 99 * DAY))
    async with opened(url, usage_retention_days=30) as store:
        assert await store.ended_sessions(None, "ada", ALL_DAYS, None, 9) == ([], None)
        await store.beat("one")
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        assert not database.execute("SELECT 1 FROM closed UNION SELECT 1 FROM totals").fetchall()


async def test_on_redis_the_indexes_expire_with_their_sessions(redis_url, keys):
    async with opened(redis_url) as store:
        await store.close(closed("old", user="ada", started=NOW - 99 * DAY))
    (record,) = keys.keys("*:2:closed:*")
    lives = [keys.pttl(key) for key in keys.keys("*:3:ended:*") + keys.keys("*:3:cells:*")]
    assert lives and lives == pytest.approx([keys.pttl(record)] * len(lives), abs=30_000)


async def test_the_sample_of_the_indexes_is_read_as_it_is(guarded_server, redis_url, keys):
    load_into(guarded_server, SAMPLES.parent / "3/store-redis-indexes.txt")
    before = set(keys.keys("*:3:[ce]*"))
    async with opened(redis_url, usage_retention_days=36500) as store:
        (found,), _ = await store.ended_sessions("acme", "ada", ALL_DAYS, None, 9)
        ((names, row),), _ = await store.usage_by(None, ALL_DAYS, ["user", "tier"], None, 9)
    assert (found.error, names, row.credits) == ("503: Worker lost", ("ada", "fast"), 20)
    assert set(keys.keys("*:3:[ce]*")) == before


async def test_queries_that_run_out_of_time_index_it_all_in_the_end(redis_url, keys, monkeypatch):
    monkeypatch.setattr(indexes, "_SESSIONS_A_STEP", 1)
    monkeypatch.setattr(indexes, "_PAUSE_SECONDS", 600)
    monkeypatch.setattr(operations, "INDEXING_SECONDS", 0.1)
    async with opened(redis_url) as store:
        await asyncio.gather(*(store.close(closed(name)) for name in "abc"))
        keys.delete(*keys.keys("*:3:*"))
        refusals = []

        async def ask():
            try:
                async with operations.awaiting_indexes():
                    return (await store.ended_sessions(None, None, ALL_DAYS, None, 9))[0]
            except ProxyError as refusal:
                refusals.append((refusal.status, refusal.code))

        assert len(await eventually(ask)) == 3
        assert set(refusals) == {(503, "indexing")}
