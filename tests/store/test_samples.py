"""Format 2 of each store still opens. In the samples, everything expires after a century."""

import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace

import pytest

from proxy.store.records import Account, Claim, Entry, Message, UsageRow
from tests.support.processes import ROOT, program
from tests.support.stores import ALL_DAYS, closed, is_free, live, opened

SAMPLES = ROOT / "tests/samples/2"
ADA = {"user": "ada", "started": 1797840000}


@pytest.fixture
def file(tmp_path):
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        database.executescript((SAMPLES / "store.sql").read_text())
    return f"sqlite:///{tmp_path}/books.db"


@pytest.fixture
def shared(guarded_server, redis_url):
    with (SAMPLES / "store-redis.txt").open() as commands:
        client = [program("redis-cli"), "-p", str(guarded_server.port), "-n", "2"]
        subprocess.run(client, stdin=commands, check=True)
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
        assert await store.spend([account], session.begun + 10) == [(29.845, 1, 19.845)]
        assert (await store.closed_sessions(None, ALL_DAYS, None, 9))[0][1] == (first, billed)
        assert [one.subject for one in await store.revocations()] == ["user:bob"]
        (delivery,) = await store.due("hooks", 9, 60)
        assert delivery[::2] == (Message("hooks", "msg_1", '{"type":"session.ended"}'), 1)
        assert not await store.post([], "threshold")

        await store.close(closed(session, 1))
        assert await is_free(store) and await store.spend([account], 0) == [(20.845, 0, 20.845)]
        assert (await store.usage(None, ALL_DAYS, "user", None, 9))[0] == [
            UsageRow("acme", None, 0, 0, 1, 3, 7.5),
            UsageRow("acme", "ada", 2, 13.345, 0, 0, 0),
        ]
