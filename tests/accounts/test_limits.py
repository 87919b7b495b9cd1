"""Rates and leases, with two real proxies on one real Redis."""

import asyncio
import itertools
import re
from collections import Counter

import pytest

from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import wait_until

SINGLE = {"limits": {"concurrent_sessions": 1}}
TENANTS = {
    "rated": {"limits": {"create": "3/hour", "control": "2/hour"}},
    "ending": {"limits": {"control": "1/hour"}},
    "brief": {"limits": {"create": "1 per 2 seconds"}},
    "users": {"limits": {"create": "3/hour", "per_user": {"create": "2/hour"}}},
    "pair": {"limits": {"concurrent_sessions": 2}},
    "many": {"limits": {"concurrent_sessions": 10}},
    "tabs": {"limits": {"per_user": {"concurrent_sessions": 1}}},
    **dict.fromkeys(["deleted", "ended", "404", "410", "crashed", "expiring"], SINGLE),
    "acme": {},
    "other": {},
}


@pytest.fixture(scope="module")
def config(scripted, redis):
    upstreams = {
        "video": upstream("decart", scripted),
        "rated": upstream("decart", scripted, mount="/rated", limits={"create": "2/hour"}),
        "capped": upstream("decart", scripted, mount="/capped", limits={"concurrent_sessions": 1}),
        "short": upstream("decart", scripted, mount="/short", lease_seconds=2),
    }
    return configuration(upstreams, TENANTS, storage=redis.url, storage_timeout_seconds=5)


@pytest.fixture(scope="module")
def replicas(proxy, config):
    with Proxy(config) as second:
        yield [proxy, second]


@pytest.fixture
def call(replicas, provider):
    """Each call goes to the other replica."""
    turns = itertools.cycle(replicas)

    def send(headers, method="POST", path=SESSIONS):
        return next(turns).http.request(method, path, json=CREATE, headers=headers)

    return send


def test_rates_are_shared_and_never_bar_an_end(call, provider):
    replies = [call(auth("rated")) for _ in range(4)]
    assert [reply.status_code for reply in replies] == [201, 201, 201, 429]
    assert [reply.headers["ratelimit-remaining"] for reply in replies] == ["2", "1", "0", "0"]
    assert replies[3].headers["ratelimit-limit"] == "3"
    assert (
        3500
        < int(replies[3].headers["retry-after"])
        == int(replies[3].headers["ratelimit-reset"])
        <= 3600
    )
    assert len(provider.seen) == 3
    path = f"{SESSIONS}/{replies[0].json()['session_id']}"
    assert [call(auth("rated"), "GET", path).status_code for _ in range(3)] == [200, 200, 429]
    assert call(auth("rated"), "DELETE", path).status_code == 200
    assert call(auth("acme")).status_code == 201


def test_ending_one_session_over_and_over_is_a_control_call(proxy, provider):
    first, second = (Session(proxy.http, auth("ending")) for _ in range(2))
    statuses = [
        proxy.http.delete(first.path, headers=auth("ending")).status_code for _ in range(32)
    ]
    assert statuses == [200] * 31 + [429]
    assert proxy.http.delete(second.path, headers=auth("ending")).status_code == 200


def test_a_window_reopens(call):
    assert [call(auth("brief")).status_code for _ in range(2)] == [201, 429]
    wait_until(lambda: call(auth("brief")).status_code == 201, 5)


def test_a_refused_user_costs_the_tenant_nothing(proxy, call):
    ada, bob = ({"x-api-key": proxy.token("users", user=name)} for name in ("ada", "bob"))
    assert [call(ada).status_code for _ in range(5)] == [201, 201, 429, 429, 429]
    assert "user's" in call(ada).text
    assert call(bob).status_code == 201
    assert "account's" in call(bob).text


def test_all_tenants_share_an_upstreams_limits(call):
    rated = [call(auth(name), path=f"/rated{SESSIONS}") for name in ("acme", "other", "acme")]
    assert [reply.status_code for reply in rated] == [201, 201, 429]
    assert rated[1].headers["ratelimit-limit"] == "600"
    capped = [call(auth(name), path=f"/capped{SESSIONS}") for name in ("acme", "other")]
    assert [reply.status_code for reply in capped] == [201, 429]


async def test_the_cap_is_exact_under_a_race(replicas, provider):
    async with replicas[0].client("pair") as one, replicas[1].client("pair") as two:
        replies = await asyncio.gather(
            *(http.post(SESSIONS, json=CREATE) for http in [one, two] * 10)
        )
    assert Counter(reply.status_code for reply in replies) == {201: 2, 429: 18}
    assert len(provider.saw("create")) == 2
    assert all("retry-after" in reply.headers for reply in replies if reply.status_code == 429)


@pytest.mark.parametrize("how", ["deleted", "ended", "404", "410"])
def test_an_end_frees_the_slot_on_every_replica(proxy, call, provider, how):
    session = Session(proxy.http, auth(how))
    assert call(auth(how)).status_code == 429
    if how == "deleted":
        call(auth(how), "DELETE", session.path)
    elif how == "ended":
        provider.emit(b'event: generation_ended\ndata: {"seconds": 1}\n\n', close=True)
        call({}, "GET", session.events)
    else:
        provider.answer("patch", int(how), {})
        call(auth(how), "PATCH", session.path)
    provider.reset()
    assert call(auth(how)).status_code == 201
    assert not provider.saw("get"), "the slot had to be reclaimed"


def test_a_crashed_tab_does_not_lock_its_user_out(proxy, call, provider):
    ada, bob = ({"x-api-key": proxy.token("tabs", user=name)} for name in ("ada", "bob"))
    assert [call(user).status_code for user in (ada, ada, bob)] == [201, 429, 201]
    provider.live.clear()
    assert call(ada).status_code == 201


def test_the_tenant_key_frees_its_users_slot(proxy, call, provider):
    eve = {"x-api-key": proxy.token("tabs", user="eve")}
    call(auth("tabs"), "DELETE", Session(proxy.http, eve).path)
    assert call(eve).status_code == 201 and not provider.saw("get")


def test_a_provider_that_cannot_say_keeps_the_slot_taken(call, provider):
    assert call(auth("crashed")).status_code == 201
    provider.answer("get", 503, {})
    assert call(auth("crashed")).status_code == 429


def test_checks_are_bounded_and_reach_every_lease_in_turn(call, provider):
    for _ in range(10):
        before = set(provider.live)
        assert call(auth("many")).status_code == 201
    provider.live = before  # Only the newest has ended.
    assert [call(auth("many")).status_code for _ in range(3)] == [429, 429, 201]
    assert len(provider.saw("get")) == 12


def test_a_lease_expires(call):
    path = f"/short{SESSIONS}"
    assert [call(auth("expiring"), path=path).status_code for _ in range(2)] == [201, 429]
    wait_until(lambda: call(auth("expiring"), path=path).status_code == 201, 6)


def test_a_control_call_costs_one_round_trip_and_every_key_expires(proxy, provider, redis):
    user = {"x-api-key": proxy.token("tabs", user="zoe")}
    session = Session(proxy.http, user)

    def round_trips():
        redis.cli("config", "resetstat")
        proxy.http.patch(session.path, json={}, headers=user)
        return int(re.search(r"cmdstat_evalsha:calls=(\d+)", redis.cli("info", "commandstats"))[1])

    wait_until(lambda: round_trips() == 1)  # A heartbeat may fall in between.
    keys = redis.cli("keys", "*").split("\n")
    assert keys and "-1" not in [redis.cli("pttl", key) for key in keys]


def test_usage_comes_from_the_provider_and_an_end_counts_once(replicas, call, provider):
    def generated():
        return sum(replica.metric("generated_seconds_total") for replica in replicas)

    before = generated()
    session = Session(replicas[0].http, {"x-api-key": replicas[0].token("other", user="ada")})
    fingerprint = replicas[0].log_of(session.reply)["session"]
    provider.emit(
        b'event: generation_tick\ndata: {"seconds": 1}\n\n',
        b'event: generation_tick\ndata: {"seconds": "many"}\n\n',
        b'event: generation_ended\ndata: {"seconds": 2, "reason": "timeout"}\n\n',
        close=True,
    )
    call({}, "GET", session.events)
    replicas[1].http.request(
        "DELETE", session.path, json={"billed_seconds": 0}, headers=auth("other")
    )
    records = [r for replica in replicas for r in replica.logs("usage", session=fingerprint)]
    assert [(r["phase"], r["seconds"], r["source"]) for r in records] == [
        ("started", None, "create"),
        ("running", 1, "generation_tick"),
        ("running", None, "generation_tick"),
        ("ended", 2, "generation_ended"),
        ("billed", 2.5, "delete"),
    ]
    assert {(r["v"], r["tenant"], r["user"], r["upstream"], r["model"]) for r in records} == {
        (1, "other", "ada", "video", "lucy-2.5")
    }
    assert generated() - before == 2.5
