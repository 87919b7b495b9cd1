"""The store of release 0.2.0, with its own script, beside today's on one Redis."""

import io
import json
import subprocess
import sys
import tarfile
import time
from dataclasses import replace

import pytest

from proxy.identity.revocations import Revocations
from proxy.store.records import Account, Progress, Revocation
from tests.support.processes import ROOT, program
from tests.support.redis_servers import Redis
from tests.support.stores import ALL_DAYS, closed, is_free, live, opened

RELEASE = "e6b2b3e"
NOW = int(time.time())
# Answers each line of Python with a line of JSON.
OLD_REPLICA = """
import asyncio, sys, orjson
from proxy.store.records import *
from tests.support.stores import *

async def serve():
    async with opened(sys.argv[1]) as store:
        while line := await asyncio.to_thread(sys.stdin.readline):
            result = await eval(line, globals() | {"store": store})
            print(orjson.dumps(result, default=list).decode(), flush=True)

assert not hasattr(LiveSession, "cap")
asyncio.run(serve())
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    command = [program("git"), "-C", ROOT, "archive", RELEASE, "proxy", "tests"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def url():
    with Redis() as redis:
        yield redis.url


@pytest.fixture
def old(release, url):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", OLD_REPLICA, url], cwd=release, **pipes
    ) as replica:

        def ask(expression):
            print(expression, file=replica.stdin, flush=True)
            return json.loads(replica.stdout.readline())

        ask("store.beat('old')")
        yield ask


@pytest.fixture
async def new(url):
    async with opened(url) as store:
        yield store


async def test_each_adopts_the_others_sessions(old, new):
    old(f"enter(store, 'theirs', 'old', begun={NOW - 60})")
    old(f"""store.write_note('totals:old', '{{"theirs": [40.5, {NOW - 9}]}}', 60)""")
    old("store.beat('old')")
    assert (await new.beat("new")).peers == {"old"}
    await new.enter(replace(live("ours", begun=NOW - 60), cap=90), "id", "new")
    await new.save_progress("new", {"ours": Progress(12, NOW - 30)})
    assert old("store.read_note('totals')").split() == ["new"]
    assert json.loads(old("store.read_note('totals:new')"))["ours"][0] == 12
    old("store.retire('old')")
    (theirs,) = await new.adopt("new", 9)
    assert (theirs.seconds, theirs.cap) == (40.5, None)
    assert theirs.watched_until == await new.last_beat("old") >= NOW

    await new.retire("new")
    old("store.beat('older')")
    assert [one["sealed"] for one in old("store.adopt('older', 9)")] == [
        "sealed-ours",
        "sealed-theirs",
    ]
    old("store.beat('older', draining=True)")
    await new.beat("newer")
    ours, _ = await new.adopt("newer", 9)
    # It was watched again meanwhile, so its pause is over.
    assert (ours.seconds, ours.cap, ours.watched_until) == (12, 90, await new.last_beat("newer"))
    old("store.close(closed('ours'))")
    await new.close(closed(theirs))
    assert await is_free(new) and await new.live_sessions(None, None, None, 9) == ([], None)
    assert (await new.spend([Account("acme", None, ours.facts.day)], NOW)) == [(20, 0, 20, 0)]


async def test_each_corrects_the_others_figures(old, new):
    async def history():
        (figures,), _ = await new.closed_sessions(None, ALL_DAYS, None, 9)
        return [figure.seconds for figure in figures]

    estimate = replace(closed("a", 5, "estimate", 60, started=NOW), unwatched=40)
    await new.close(estimate)
    await new.close(replace(estimate, seconds=10))
    assert old(f"store.close(closed('a', 20, started={NOW}))")[1]["seconds"] == 10
    assert await history() == [5, 10, 20]
    assert (await new.close(closed("a", 21, started=NOW))).replaced.seconds == 20
    assert await history() == [5, 10, 20, 21]
    (pair,), _ = old("store.closed_sessions(None, ALL_DAYS, None, 9)")
    assert [figure["seconds"] for figure in pair] == [5, 21]
    assert old("store.usage(None, ALL_DAYS, None, None, 9)")[0] == [["acme", None, 1, 21, 0, 0, 0]]

    await new.close(replace(estimate, facts=replace(estimate.facts, session="b")))
    account = Account("acme", None, estimate.facts.day)
    assert await new.spend([account], NOW) == [(41, 0, 41, 40)]
    assert old(f"store.spend([{account}], 0)") == [[81, 0]]


async def test_each_sees_the_others_revocations(old, new):
    revocations = Revocations()

    async def sync():
        return await revocations.sync(new, await new.beat("new"))

    old(f"store.revoke(Revocation('acme', 'user:before', {NOW}.25))")
    assert await sync() and revocations.since("acme", "before", None, 0) == NOW + 0.25
    revision = old("store.beat('old')")[4]
    old(f"store.revoke(Revocation('acme', 'token:theirs', {NOW}))")
    await revocations.revoke(new, Revocation("acme", "user:é/\x7f", NOW + 0.123456))
    assert await sync() and revocations.covers("acme", None, "theirs", NOW + 9)
    assert not await sync() and not (await new.beat("new")).logs["revocation"].revision

    assert old("store.beat('old')")[4] != revision
    revision = old("store.beat('old')")[4]
    await revocations.revoke(new, Revocation("acme", "user:last", NOW + 1))
    assert old("store.beat('old')")[4] != revision
    assert not (await new.beat("new")).logs["revocation"].revision
    assert old("store.revocations()")[1::2] == [
        ["acme", "user:é/\x7f", NOW + 0.123456],
        ["acme", "user:last", NOW + 1],
    ]
