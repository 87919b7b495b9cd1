"""Budgets: on two replicas with clients that never listen, and at a period's end."""

import asyncio
from collections import Counter
from datetime import UTC, datetime

import httpx
import pytest

from proxy.accounts import budgets
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Config
from proxy.errors import ProxyError
from proxy.providers import SECTIONS
from proxy.store import open_store
from proxy.store.records import ClosedSession, Facts, LiveSession
from proxy.telemetry.metrics import Metrics
from tests.support.customers import OFFERED, Customer, all_of, heard_of
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually


def daily(seconds):
    return {"budget": {"seconds": seconds, "per": "day"}}


def create(proxy, headers):
    return proxy.http.post(SESSIONS, json=OFFERED, headers=headers)


async def test_budgets_hold(decart, redis, tmp_path):
    tenants = {
        "crowd": {"limits": daily(100)},
        "users": {"limits": {"per_user": daily(10)}},
        "acme": {"limits": daily(10)},
    }

    async def twenty_silent_clients_at_once():
        replies = await asyncio.gather(
            *(
                http.post(replica.url + SESSIONS, json=OFFERED, headers=auth("crowd"))
                for replica in [one, two] * 10
            )
        )
        assert Counter(reply.status_code for reply in replies) == {201: 20}
        ours = [s for s in decart.control("GET", "/sessions") if s["max_seconds"] > 10]
        assert len(ours) == 20 and max(session["max_seconds"] for session in ours) == 100
        for session in ours:
            await http.post(f"{decart.url}/_sim/sessions/{session['id']}/meter")

        def ends():
            return [end for end in hooks.data_of("session.ended") if end["tenant"] == "crowd"]

        await eventually(lambda: len(ends()) == 20, 40)
        assert {(end["reason"], end["basis"]) for end in ends()} == {
            ("budget_exhausted", "provider")
        }
        truth = [s["seconds"] for s in decart.control("GET", "/sessions") if s["max_seconds"] > 10]
        assert sorted(end["seconds"] for end in ends()) == sorted(truth)
        assert sum(truth) <= 100 + 20 * 5
        told = await eventually(
            lambda: len(found := thresholds("crowd")) >= 2 and found, 20, "both thresholds"
        )
        assert sorted(told) == [80, 100]

    async def one_user_runs_out(customer):
        async with customer.listening(two) as heard:
            (end,) = await heard_of(heard, "generation_ended")
        assert end["reason"] == "budget_exhausted"
        assert (await customer.assert_billed_exactly(one, two))["reason"] == "budget_exhausted"
        await eventually(lambda: thresholds("users"))
        refused = create(one, customer.headers)
        assert (refused.status_code, refused.json()["type"]) == (403, "budget_exhausted")
        wait = datetime.fromisoformat(refused.json()["resets_at"]) - datetime.now(UTC)
        assert abs(wait.total_seconds() - int(refused.headers["retry-after"])) < 30
        assert create(one, {"x-api-key": one.token("users", user="bob")}).status_code == 201

    async def a_kill_loses_neither_the_cap_nor_the_spend(customer):
        alone.kill()
        assert (await customer.at_provider())["max_seconds"] == 10
        await customer.until("ended", True)
        await asyncio.to_thread(alone.start)
        assert create(alone, auth("acme")).json()["type"] == "budget_exhausted"

    def thresholds(tenant):
        return [d["percent"] for d in hooks.data_of("budget.threshold") if d["tenant"] == tenant]

    with Receiver() as hooks:
        config = configuration({"video": upstream("decart", decart)}, tenants)
        shared = config | {
            "storage": redis.url,
            "storage_timeout_seconds": 5,
            "webhooks": [hooks.section()],
        }
        with (
            Proxy(shared) as one,
            Proxy(shared) as two,
            Proxy(config | {"storage": f"sqlite:///{tmp_path}/books.db"}) as alone,
        ):
            async with httpx.AsyncClient(verify=False, timeout=30) as http:
                ada = {"x-api-key": one.token("users", user="ada")}
                cases = {
                    "user": one_user_runs_out(Customer(http, decart, one, ada)),
                    "kill": a_kill_loses_neither_the_cap_nor_the_spend(
                        Customer(http, decart, alone)
                    ),
                    "crowd": twenty_silent_clients_at_once(),
                }
                await all_of(cases)


def test_while_redis_is_down_each_session_is_still_capped(decart):
    with Redis() as redis:
        config = configuration(
            {"video": upstream("decart", decart)},
            {"acme": {"limits": daily(50)}},
            storage=redis.url,
        )
        with Proxy(config) as local, Proxy(config | {"storage_failure": "refuse"}) as strict:
            redis.kill()
            assert create(strict, auth("acme")).status_code == 503
            assert create(local, auth("acme")).status_code == 201
            assert decart.control("GET", "/sessions")[-1]["max_seconds"] == 50


@pytest.mark.parametrize(
    ("per", "last_moment", "reset"),
    [
        ("day", "2027-01-14T23:59:50Z", "2027-01-15T00:00:00Z"),
        ("month", "2027-12-31T23:59:50Z", "2028-01-01T00:00:00Z"),
        ("month", "2028-02-29T23:59:50Z", "2028-03-01T00:00:00Z"),
    ],
)
async def test_a_session_counts_for_the_period_in_which_it_began(
    monkeypatch, per, last_moment, reset
):
    limits = {"budget": {"seconds": 30, "per": per}}
    upstreams = {"video": {"provider": "decart", "api_key": "-"}}
    document = configuration(upstreams, {"acme": {"limits": limits}})
    config, metrics = Config.model_validate(document, context=SECTIONS), Metrics()
    start = now = int(datetime.fromisoformat(last_moment).timestamp())
    monkeypatch.setattr("time.time", lambda: now)
    monkeypatch.setattr(budgets, "monotonic", lambda: now)
    store, ended = open_store(config, metrics), []
    await store.start()
    keeper = budgets.Budgets(config.tenants, store, Webhooks(store, metrics))

    async def begin(name):
        facts = Facts(name, "acme", None, "video", None, None, int(now))
        await store.enter(LiveSession(facts, now, (), ""), "id", "replica")
        keeper.watch(facts)
        return facts

    async def end(facts, reason):
        assert reason == "budget_exhausted"
        ended.append(facts.session)

    async def after(seconds):
        nonlocal now
        now = start + seconds
        await store.beat("replica")

    short = await begin("short")
    await store.close(ClosedSession(short, now, 19.5, 19.5, "provider", None))
    assert await keeper.cap_for("acme", None) == 11
    await begin("across")
    await after(9)
    with pytest.raises(ProxyError) as refusal:
        await keeper.cap_for("acme", None)
    assert (refusal.value.details, refusal.value.retry_after) == ({"resets_at": reset}, 1)
    await after(10)
    assert await keeper.cap_for("acme", None) == 30
    await begin("new")
    await keeper.enforce(end)
    assert ended == []
    await after(11)
    await keeper.enforce(end)
    assert ended == ["across"]
    await store.stop()
