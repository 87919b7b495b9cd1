"""Each format of each store still opens. In the samples, everything expires after a century."""

import asyncio
import json
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from proxy.cli.restore import restore
from proxy.config.schema import Config
from proxy.identity.revocations import Revocations
from proxy.store.records import Account, Claim, Entry, Message, Record, Revocation, UsageRow
from proxy.store.revocations import record_of
from tests.support.processes import ROOT, program
from tests.support.stores import ALL_DAYS, ODD_NAMES, closed, is_free, live, opened

SAMPLES = ROOT / "tests/samples/2"
ADA = {"user": "ada", "started": 1797840000}


@pytest.fixture
def file(tmp_path):
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        database.executescript((SAMPLES / "store.sql").read_text())
    return f"sqlite:///{tmp_path}/books.db"


def load_into(server, sample):
    with sample.open() as commands:
        client = [program("redis-cli"), "-p", str(server.port), "-n", "2"]
        subprocess.run(client, stdin=commands, check=True)


@pytest.fixture
def shared(guarded_server, redis_url):
    load_into(guarded_server, SAMPLES / "store-redis.txt")
    return redis_url


@pytest.mark.parametrize("kind", ["file", "shared"])
async def test_a_sample_opens(request, kind):
    name, slots = "0603e198534b199b8637", ("user:acme:ada", "tenant:acme")
    session = replace(live(name, slots, 1797840000.5, **ADA), ending="revoked")
    first = closed("1b7f0c2d9e4a5f607182", 8, "estimate", 20, **ADA)
    billed = closed("1b7f0c2d9e4a5f607182", 12.345, is_billed=True, **ADA)
    async with opened(request.getfixturevalue(kind), usage_retention_days=36500) as store:
        assert await store.suspects("tenant:acme", 9) == ["public-id"] and not await is_free(store)
        assert await store.read_note("replay:key") == "text"
        assert await store.live_sessions("acme", "ada", None, 9) == ([session], None)
        assert await store.adopt("two", 9) == [session]
        claim = await store.claim(name, "two", for_client=False)
        assert claim == Claim(Entry(session, "two"), None, "backlog")
        account = Account("acme", None, "2026-12")
        assert await store.spend([account], session.begun + 10) == [(29.845, 1, 19.845, 0)]
        assert (await store.closed_sessions(None, ALL_DAYS, None, 9))[0][1] == (first, billed)
        revocations = Revocations()
        await revocations.sync(store, await store.beat("two"))
        assert revocations.count("acme") == 1
        assert revocations.since("acme", "bob", None, 0) == 4951440000
        (delivery,) = await store.due("hooks", 9, 60)
        assert delivery[::2] == (Message("hooks", "msg_1", '{"type":"session.ended"}'), 1)
        assert not await store.post([], "threshold")

        await store.close(closed(session, 1))
        assert await is_free(store) and await store.spend([account], 0) == [(20.845, 0, 20.845, 0)]
        assert (await store.usage(None, ALL_DAYS, "user", None, 9))[0] == [
            UsageRow("acme", None, 0, 0, 1, 3, 7.5, 3),
            UsageRow("acme", "ada", 2, 13.345, 0, 0, 0, 13.345),
        ]


@pytest.mark.parametrize("kind", ["file", "shared"])
async def test_fast_sessions_of_format_2_cost_double(request, kind, tmp_path):
    url, usual, fast = request.getfixturevalue(kind), '"lucy",null', '"lucy","fast"'
    if kind == "file":
        with closing(sqlite3.connect(tmp_path / "books.db")) as database, database:
            database.execute("UPDATE closed SET facts = replace(facts, ?, ?)", (usual, fast))
    else:
        keys = request.getfixturevalue("keys")
        for key in keys.keys("*:2:closed:*"):
            keys.set(key, keys.get(key).replace(usual, fast), keepttl=True)
    for _ in range(2):
        async with opened(url, usage_retention_days=36500) as store:
            await store.catch_up()
            rows, _ = await store.usage(None, ALL_DAYS, "user", None, 9)
            assert [row.credits for row in rows] == [6, 24.69]
            ((tier, row),), _ = await store.usage_by(None, ALL_DAYS, ["tier"], None, 9)
            assert (tier, row.credits) == (("fast",), 30.69)


async def test_a_file_of_format_2_keeps_its_running_totals_and_revocations(file, tmp_path):
    name, now = "0603e198534b199b8637", time.time()
    with closing(sqlite3.connect(tmp_path / "books.db")) as database, database:
        for replica, total in [("one", [40.25, 1797840041]), ("earlier", [5, 1797840006])]:
            note = f"totals:{replica}", json.dumps({name: total, "closed": [1, 1]}), now - 1
            database.execute("INSERT INTO notes VALUES (?, ?, ?)", note)
        revoked = [Revocation("odd", f"user:{user}", now) for user in ODD_NAMES]
        database.executemany("INSERT INTO revocations VALUES (?, ?, ?)", revoked)
    for replica in ("two", "three"):  # The second start finds format 3.
        async with opened(file, usage_retention_days=36500) as store:
            await store.beat(replica)
            (adopted,) = await store.adopt(replica, 9)
            assert (adopted.seconds, adopted.watched_until, adopted.cap) == (
                40.25,
                1797840041,
                None,
            )
            records, _ = await store.read_records("revocation", 0, 99)
            assert set(records[:-1]) == set(map(record_of, revoked))
            assert await store.last_beat("one") is None
            assert (await store.last_beat("two")) == pytest.approx(now, abs=30)


@pytest.fixture(params=["store-redis.txt", "store.sql", "store.backup"])
def format_3(request, tmp_path):
    """The sample's name, and the URL of a store that holds it."""
    sample, path = ROOT / "tests/samples/3" / request.param, tmp_path / "books.db"
    if sample.suffix == ".txt":
        url = request.getfixturevalue("redis_url")
        load_into(request.getfixturevalue("guarded_server"), sample)
        return sample.name, url
    if sample.suffix == ".sql":
        with closing(sqlite3.connect(path)) as database:
            database.executescript(sample.read_text())
    else:
        config = Config.model_construct(storage=path, usage_retention_days=36500)
        with ThreadPoolExecutor() as thread:
            thread.submit(asyncio.run, restore(config, sample)).result()
    return sample.name, f"sqlite:///{path}"


async def test_the_sample_of_format_3_opens(format_3):
    name, url = format_3
    async with opened(url, usage_retention_days=36500) as store:
        (session,) = await store.adopt("two", 9)
        assert (session.cap, session.seconds, session.watched_until) == (90, 40.25, 1797840045)
        assert name == "store.backup" or await store.last_beat("one") > 1797840045
        histories, _ = await store.closed_sessions(None, ALL_DAYS, None, 9)
        if name != "store-redis.txt":
            (sold,) = histories.pop()
            assert (sold.facts.reference, sold.error) == ("order-1", "overloaded")
            (balance,) = await store.balances([Account("acme", None, "")], session.begun)
            assert balance[:3] == (100_000, 1, 37_500)
            settings, _, removal = (await store.read_records("tenant", 0, 9))[0]
            assert '"prepaid":true' in settings.value and removal[1:3] == ("initech/deleted", None)
            assert (await store.outbox("hooks")).waiting == 1
            assert not await store.post([], "threshold")
        assert [[one.seconds for one in history] for history in histories] == [[10, 20, 21], [3]]
        assert [one.stamp for one in histories[0]] == [1797840100000, 1797840101000, 1797840102000]
        (spend,) = await store.spend([Account("acme", "ada", "2026-12")], session.begun + 1)
        assert spend == (32, 1, 31, 50) and histories[1][0].unwatched == 50
        revocations = Revocations()
        await revocations.sync(store, await store.beat("two"))
        assert revocations.since("acme", "bob", None, 0) == 4951440000
        records, _ = await store.read_records("unended", 0, 9)
        assert records == [Record(1, "kept", "text"), Record(2, "removed", None, 4951440000)]
