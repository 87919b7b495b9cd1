"""Rates, in this process and in Redis."""

import asyncio
import time

import pytest

from proxy.accounts import windows
from proxy.accounts.rates import LocalRate, Rates
from proxy.accounts.scopes import scopes
from proxy.config.schema import Limits, TenantLimits
from proxy.config.values import Rate
from tests.support.stores import opened

COUNTER = "{signaling-proxy}:1:create:3600:tenant:acme"


@pytest.fixture(params=["memory", "redis"])
def url(request):
    return request.getfixturevalue("redis_url") if request.param == "redis" else "memory://"


@pytest.fixture
def rates(store):
    return Rates(store)


async def create(rates, tenant, per_user=None, user=None, service=None, paid=False):
    limits = TenantLimits(create=tenant, per_user={"create": per_user})
    sharers = scopes("acme", limits, user, ("video", Limits(create=service)))
    headers, refusal = await rates.admit("create", sharers, paid)
    return {name.removeprefix("ratelimit-"): int(value) for name, value in headers}, refusal


async def admitted(count, *arguments, **options):
    results = await asyncio.gather(*(create(*arguments, **options) for _ in range(count)))
    return sum(refusal is None for _, refusal in results)


async def test_headers_show_the_callers_tightest_window(rates):
    results = [await create(rates, "9/hour", "2/minute", "ada") for _ in range(3)]
    assert [headers["remaining"] for headers, _ in results] == [1, 0, 0]
    assert results[0] == ({"limit": 2, "remaining": 1, "reset": 60}, None)
    headers, refusal = results[2]
    assert (refusal.status, refusal.code) == (429, "rate_limited")
    assert refusal.message == "The user's create rate of 2 in 60 s is used up."
    assert 30 < refusal.retry_after == headers["reset"] <= 60
    assert (await create(rates, "9/hour", service="1/hour"))[0]["limit"] == 9
    headers, refusal = await create(rates, "9/hour", service="1/hour")
    assert (bool(headers), refusal.message) == (False, "The service is at capacity for now.")


async def test_a_refusal_in_one_scope_costs_the_others_nothing(rates):
    assert await admitted(500, rates, "5/hour", "2/hour", "ada") == 2
    assert await admitted(500, rates, "5/hour", "9/hour", "bob") == 3
    assert (await create(rates, "99/hour", "9/hour", "bob"))[0]["remaining"] == 5


async def test_a_paid_retry_has_windows_of_its_own(rates):
    assert await admitted(9, rates, "2/hour") == 2
    assert await admitted(9, rates, "2/hour", paid=True) == 4


async def test_the_wait_is_for_every_full_window(rates):
    await create(rates, "1/hour", "1/minute", "ada")
    _, refusal = await create(rates, "1/hour", "1/minute", "ada")
    assert "user's" in refusal.message and refusal.retry_after > 3500


async def test_no_second_holds_more_than_the_amount(rates):
    spans = []
    while len(spans) < 11:
        before = time.monotonic()
        _, refusal = await create(rates, "5/second")
        if not refusal:
            spans.append((before, time.monotonic()))
        # The first request would open a fixed window, and the rest come at its edge.
        await asyncio.sleep(0.8 if len(spans) == 1 else 0.005)
    assert min(last[1] - first[0] for first, last in zip(spans, spans[5:], strict=False)) > 0.998


async def test_a_client_that_waits_as_told_is_admitted_after_the_limit_is_lowered(rates):
    await create(rates, "9 per 2 seconds")
    await asyncio.sleep(1.1)
    await admitted(3, rates, "9 per 2 seconds")
    _, refusal = await create(rates, "2 per 2 seconds")
    await asyncio.sleep(refusal.retry_after + 0.002)  # A timer may be a millisecond early.
    assert await admitted(1, rates, "2 per 2 seconds")


async def test_old_and_new_replicas_share_one_count(redis_url, keys):
    keys.set(COUNTER, 7, px=100_000)
    async with opened(redis_url) as one, opened(redis_url) as two:
        assert (await create(Rates(one), "10/hour"))[0]["remaining"] == 2
        assert keys.incr(COUNTER) == 9 and keys.pttl(COUNTER) <= 100_050
        assert await admitted(5, Rates(two), "10/hour") == 1
        assert 60 < (await create(Rates(one), "10/hour"))[1].retry_after <= 100
        keys.delete(COUNTER)  # As it expires. Only our own two still count.
        assert await admitted(20, Rates(two), "10/hour") == 8


async def test_a_call_takes_one_round_trip_and_concurrent_calls_share_it(redis_url, keys):
    async with opened(redis_url) as store:
        for count in (1, 100):
            keys.config_resetstat()
            assert await admitted(count, Rates(store), "999/hour", "999/hour", "ada", "999/hour")
            assert keys.info("commandstats")["cmdstat_evalsha"]["calls"] == 1


def test_a_local_rate_forgets_the_idlest_key_past_its_capacity():
    rate = LocalRate(Rate(1, 60), capacity=3)
    assert [rate.hit(key) for key in "abcd"] == [0] * 4
    assert 30 < rate.hit("b") <= 60
    assert rate.hit("a") == 0


def test_a_steady_caller_within_the_rate_is_never_refused(monkeypatch):
    rate, moments = LocalRate(Rate(1000, 60), capacity=1), (n / 16.3 for n in range(10_000))
    with monkeypatch.context() as patch:
        patch.setattr(windows.time, "monotonic", lambda: next(moments))
        waits = [rate.hit("a") for _ in range(5000)]
    assert not any(waits)
