"""A Redis that loses data with no outage, evicts it, or refuses to take it."""

import asyncio
import json
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest
from redis import Redis as Client

from proxy.accounts import webhook_events as events
from proxy.accounts.recorder import Recorder
from proxy.identity.revocations import Revocations
from proxy.store.interface import StoreDown
from proxy.store.records import Account, Message, Revocation
from proxy.telemetry.metrics import Metrics
from tests.support.redis_servers import Redis
from tests.support.stores import (
    ACL,
    ALL_DAYS,
    closed,
    enter,
    eventually,
    facts,
    is_free,
    opened,
    snapshot,
)


class Hooks:
    """Builds the real events for one receiver, which drops an id that it has seen."""

    def __init__(self):
        self.received = {}

    def started(self, facts):
        return [Message("hooks", *events.started(facts))]

    def of_history(self, history):
        told = [events.ended(history[0]), *events.corrections(history)]
        return [Message("hooks", *event) for event in told]

    def wake(self):
        pass

    async def deliver(self, store):
        for message, *_ in await store.due("hooks", 99, 60):
            self.received.setdefault(message.id, json.loads(message.body))
            await store.discard(message)

    def total(self):
        datas = [event["data"] for event in self.received.values()]
        return sum(data.get("difference", data.get("seconds", 0)) for data in datas)


@asynccontextmanager
async def replica(url, hooks, **settings):
    async with opened(url, **settings) as store:
        metrics = Metrics()
        recorder = Recorder(store, hooks, metrics)
        recorder.ended = lambda: metrics.registry.get_sample_value(
            "signaling_proxy_sessions_ended_total", {"upstream": "video"}
        )
        yield store, recorder


async def usage(store):
    (row,), _ = await store.usage(None, ALL_DAYS, None, None, 9)
    return row.sessions + row.open_sessions, row.seconds


async def test_each_correction_is_told_once_and_a_resend_adds_nothing(url):
    hooks, now = Hooks(), time.time()
    async with replica(url, hooks) as (store, recorder):
        for seconds in (10, 20, 15, 21, 20):
            await recorder.close(closed("a", seconds, started=now), "one", ())
            await hooks.deliver(store)
        (history,), _ = await store.closed_sessions(None, ALL_DAYS, None, 9)
        assert [figure.seconds for figure in history] == [10, 20, 21]
        await store.post(hooks.of_history(history))
        await hooks.deliver(store)
        assert hooks.total() == recorder.recent("a").seconds == 21
        assert await usage(store) == (1, 21) and recorder.ended() == 1


async def test_corrections_that_race_still_add_up(redis_url):
    hooks, now = Hooks(), time.time()
    async with replica(redis_url, hooks) as (store, one), replica(redis_url, hooks) as (_, two):
        figures = [closed("a", seconds, started=now) for seconds in range(1, 13)]
        closes = ((one, two)[n % 2].close(figure, "r", ()) for n, figure in enumerate(figures))
        await asyncio.gather(*closes)
        await hooks.deliver(store)
        assert hooks.total() == 12 and await usage(store) == (1, 12)


@pytest.mark.parametrize("was_delivered", [True, False])
@pytest.mark.parametrize(
    ("first", "second"),
    [((41,), (30, "estimate", 60)), ((30, "estimate", 60), (41,)), ((41,), (41,))],
)
async def test_a_close_that_redis_lost_adds_up_after_the_write_back(
    redis_url, keys, first, second, was_delivered
):
    hooks = Hooks()
    async with replica(redis_url, hooks) as (store, one), replica(redis_url, hooks) as (_, two):
        session = await enter(store, "a")
        go_back = snapshot(keys)
        await one.close(closed(session, *first), "one", ())
        if was_delivered:
            await hooks.deliver(store)
        go_back()
        await asyncio.sleep(0.05)  # Stamps are in milliseconds.
        await two.close(closed(session, *second), "two", ())
        assert [(await store.beat("one")).is_behind for _ in range(2)] == [True, False]
        for recorder in (one, two, one):
            await recorder.write_back()
            await hooks.deliver(store)
        assert hooks.total() == 41 and await usage(store) == (1, 41)
        assert await is_free(store) and store.metric("storage_losses_total") == 1


async def test_an_empty_redis_gets_its_sessions_and_their_webhooks_back(redis_url, keys):
    hooks = Hooks()
    async with replica(redis_url, hooks) as (store, recorder):
        for number in range(3):
            await recorder.close(closed(f"s{number}", 5), "one", ())
        keys.flushdb()
        assert (await store.beat("one")).is_behind
        await recorder.write_back()
        await hooks.deliver(store)
        kinds = sorted(event["type"] for event in hooks.received.values())
        assert kinds == ["session.ended"] * 3 + ["session.started"] * 3
        assert await usage(store) == (3, 15) and not (await store.beat("one")).is_behind
        await recorder.write_back()
        assert (await store.outbox("hooks")).waiting == 0


async def test_a_revocation_outlives_the_loss_of_the_last_write(redis_url, keys):
    async with opened(redis_url) as store, opened(redis_url) as other:
        known, later = Revocations(), Revocations()
        await known.sync(store, await store.beat("one"))
        go_back = snapshot(keys)
        await known.revoke(store, Revocation("acme", "user:ada", time.time()))
        go_back()
        pulse = await store.beat("one")
        assert pulse.is_behind and not pulse.has_lapsed
        await known.sync(store, pulse)
        await later.sync(other, await other.beat("two"))
        assert known.covers("acme", "ada", "t", 0) and later.covers("acme", "ada", "t", 0)


async def test_a_close_goes_through_when_its_caller_is_cancelled(redis_url):
    async with replica(redis_url, Hooks()) as (store, recorder):
        await store.hold("a", "id", ["tenant:acme"], "reservation")  # It was never entered.
        closing = asyncio.create_task(recorder.close(closed("a"), "one", ("tenant:acme",)))
        await asyncio.sleep(0)
        closing.cancel()
        await eventually(recorder.ended)
        await recorder.flush()
        assert recorder.ended() == 1 and await usage(store) == (1, 10) and await is_free(store)


async def test_a_close_waits_out_an_outage():
    hooks = Hooks()
    with Redis() as redis:
        async with replica(redis.url, hooks) as (store, recorder):
            redis.cli("config", "set", "min-replicas-to-write", 1)
            await recorder.close(closed("a"), "one", (), announce_start=True)
            with pytest.raises(StoreDown):
                await recorder.flush()
            assert recorder.recent("a").seconds == 10 and not recorder.ended()
            redis.cli("config", "set", "min-replicas-to-write", 0)
            await eventually(lambda: not store.is_degraded())
            await store.hold("a", "id", ["tenant:acme"], "reservation")  # Its follower's, late.
            await recorder.flush()
            assert await store.reserve("next", {"tenant:acme": 1}, 0) is None
            await hooks.deliver(store)
            assert len(hooks.received) == 2 and await usage(store) == (1, 10)
            assert not (await store.beat("one")).is_behind


@pytest.mark.parametrize("evicted", ["*:totals:*", "*:totals:*:model:*", "*:2:closed:*"])
async def test_evicted_usage_is_reported_once_and_not_counted_twice(redis_url, keys, evicted):
    async with replica(redis_url, Hooks()) as (store, recorder):
        await recorder.close(closed("a"), "one", ())
        assert not (await store.beat("one")).is_behind
        keys.delete(*keys.keys(evicted))
        assert [(await store.beat("one")).is_behind for _ in range(3)] == [True, False, False]
        await recorder.write_back()
        account = Account("acme", None, facts("a").day)
        assert (await store.spend([account], 0))[0].closed <= 10


async def test_a_session_too_old_to_keep_is_not_taken_for_evicted(redis_url):
    async with opened(redis_url, usage_retention_days=1) as store:
        await store.close(closed("a", started=time.time() - 2 * 86400))
        assert not (await store.beat("one")).is_behind


async def test_a_new_replica_notices_that_a_budgets_total_was_evicted(redis_url, keys):
    async with opened(redis_url) as store:
        await store.close(end := closed("a", user="ada"))
    keys.delete(*keys.keys("*:totals:*"))
    for user, is_lost in [("bob", False), ("ada", True), (None, True)]:
        async with opened(redis_url) as store:
            await store.spend([Account("acme", user, end.facts.day)], 0)
            assert (await store.beat("one")).is_behind is is_lost


async def logged(capfd, event):
    await asyncio.sleep(0)  # Lines are written at the end of the loop's turn.
    lines = map(json.loads, capfd.readouterr().out.splitlines())
    return [line for line in lines if line["event"] == event]


async def test_a_redis_that_evicts_is_warned_of_and_its_losses_are_counted(capfd):
    with (
        Redis("--maxmemory-policy", "volatile-lru") as redis,
        Client("127.0.0.1", redis.port) as other,
    ):
        async with opened(redis.url) as store:
            assert [one["policy"] for one in await logged(capfd, "redis_may_evict")] == [
                "volatile-lru"
            ]
            await asyncio.gather(*(store.close(closed(f"s{n}", user=str(n))) for n in range(50)))
            other.config_set("maxmemory", other.info("memory")["used_memory"] + 200_000)

            async def has_noticed():
                for _ in range(50):
                    other.set(str(time.time()), "." * 2000, ex=600)
                with suppress(StoreDown):
                    await store.beat("one")
                return store.metric("storage_losses_total")

            await eventually(has_noticed)
            assert await logged(capfd, "storage_lost_data")


@pytest.mark.parametrize(("rights", "warnings"), [("", 0), ("+info", 1), ("+config|get", 1)])
async def test_the_policy_is_read_as_the_login_allows(capfd, rights, warnings):
    config = f"maxmemory-policy allkeys-lfu\nuser proxy on >secret {ACL} {rights}\n"
    with Redis(config=config) as redis:
        async with opened(f"redis://proxy:secret@127.0.0.1:{redis.port}") as store:
            await store.beat("one")
    assert len(await logged(capfd, "redis_may_evict")) == warnings


@pytest.mark.parametrize(
    ("code", "commands"),
    [
        ("NOREPLICAS", ["config set min-replicas-to-write 1"]),
        ("OOM", ["config set maxmemory 1"]),
        ("READONLY", ["replicaof 127.0.0.1 {port}"]),
        ("NOPERM", ["acl setuser proxy -evalsha -eval"]),
        ("NOPERM", ["acl setuser proxy -time"]),
        ("NOAUTH", ["acl setuser proxy resetpass >other", "client kill user proxy"]),
    ],
)
async def test_a_refusal_is_named_in_the_log(capfd, code, commands):
    with Redis(config=f"user proxy on >MARKED {ACL}\n") as redis:
        async with opened(f"redis://proxy:MARKED@127.0.0.1:{redis.port}") as store:
            for command in commands:
                redis.cli(*command.format(port=redis.port).split())
            with pytest.raises(StoreDown):
                await store.beat("one")
    (line,) = await logged(capfd, "redis_unavailable")
    assert line["cause"].startswith(f"{code}: ") and "MARKED" not in str(line)


async def test_a_redis_that_cannot_save_is_named_in_the_log(capfd):
    with Redis("--save", "3600 1") as redis:
        async with opened(redis.url) as store:
            Path(redis.cli("config", "get", "dir").split()[1], "dump.rdb").mkdir()
            redis.cli("bgsave")
            await eventually(lambda: "bgsave_status:err" in redis.cli("info", "persistence"))
            with pytest.raises(StoreDown):
                await store.beat("one")
            redis.cli("config", "set", "save", "")
    assert (await logged(capfd, "redis_unavailable"))[0]["cause"].startswith("MISCONF: ")
