"""Prices and credit as they were first stored. The samples never change."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

from proxy.accounts import webhook_events as events
from proxy.cli import main
from proxy.identity import browser_tokens
from proxy.identity.callers import Caller
from proxy.identity.seals import Sealer
from proxy.store.packing import PackedHistory, unpack_history
from proxy.store.records import FOREVER, Account, ClosedSession, Facts, Terms, TopUp
from tests.store.test_samples import load_into
from tests.support.processes import ROOT
from tests.support.stores import opened
from tests.support.usage_logs import load_records

SAMPLES = ROOT / "tests/samples/3"
TERMS = Terms(333, 10, ("tenant", "user"), "order é")
FACTS = Facts("93cd2072d1a05eac117c", "acme", "zoë", "video", "studio", None, 1797831028, TERMS)
ESTIMATE = ClosedSession(FACTS, 1797831048.5, 8, 20.25, "estimate", None)
FIGURE = replace(ESTIMATE, seconds=14.381, max_seconds=14.381, basis="provider")
GRANT = TopUp("acme", "pay_1", "zoë", 180_500)


async def assert_whole(store):
    """Neither the grant nor the session counts a second time."""
    assert await store.grant(GRANT) == "known"
    await store.close(FIGURE)
    found = await store.balances([Account("acme", user, FOREVER) for user in ("zoë", None)], 1e9)
    assert [one[:3] for one in found] == [(180_500, 1, 6660), (0, 0, 6660)]


async def test_the_rows_of_a_file(tmp_path):
    async with opened(url := f"sqlite:///{tmp_path}/books.db"):
        pass
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        database.executescript((SAMPLES / "credit.sql").read_text("utf-8"))
    async with opened(url) as store:
        await assert_whole(store)


async def test_the_keys_in_redis(guarded_server, redis_url):
    load_into(guarded_server, SAMPLES / "credit-redis.txt")
    async with opened(redis_url) as store:
        await assert_whole(store)


async def test_a_log(store, capsys):
    lines = (SAMPLES / "credit.log").read_text("utf-8").splitlines()
    for _ in range(2):
        await load_records(store, map(json.loads, lines))
        await assert_whole(store)
    assert main(["usage", str(SAMPLES / "credit.log"), "--by", "reference", "--csv"]) == 0
    assert capsys.readouterr().out.endswith("acme,order é,1,14.381,0,0,0,6.66\r\n")


def test_a_closed_session_a_token_and_webhooks():
    stored = json.loads((SAMPLES / "credit.json").read_text("utf-8"))
    assert unpack_history(PackedHistory(*stored["closed"])) == (ESTIMATE, FIGURE)
    made = events.started(FACTS), events.ended(ESTIMATE), events.corrected(ESTIMATE, FIGURE)
    assert list(map(list, made)) == stored["webhooks"]
    keys = {("acme", "key"): Caller("key", "acme", None)}
    caller = browser_tokens.read(Sealer([stored["secret"]]), stored["token"], keys)
    assert (caller.user, caller.reference) == ("zoë", "order é")
