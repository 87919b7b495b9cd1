"""Spend, usage and revocations, on every kind of store."""

import asyncio
import random
import time
from collections import defaultdict
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from proxy.errors import ProxyError
from proxy.store.records import Account, UsageRow
from tests.support.stores import ALL_DAYS, DAY, ODD_NAMES, closed, enter, every_page, opened


def day_of(moment):
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d}"


async def test_spend_follows_the_clock_and_then_the_figure(store):
    now = float(int(time.time()))
    first = await enter(store, "a", user="ada", begun=now, started=now)
    await enter(store, "b", user="", begun=now + 4, started=now)
    await enter(store, "c", tenant="other", user="ada", begun=now, started=now)
    day = first.facts.day
    accounts = [Account("acme", *rest) for rest in [(None, day[:7]), ("ada", day), ("", day)]]
    assert await store.spend(accounts, now + 10) == [(16, 2, 0, 0), (10, 1, 0, 0), (6, 1, 0, 0)]
    await store.close(closed(first, 3, "estimate", 12.5))
    assert await store.spend(accounts, now + 20) == [
        (28.5, 1, 12.5, 0),
        (12.5, 0, 12.5, 0),
        (16, 1, 0, 0),
    ]
    await store.close(closed(first, 9.001))
    assert await store.spend(accounts, now + 20) == [
        (25.001, 1, 9.001, 0),
        (9.001, 0, 9.001, 0),
        (16, 1, 0, 0),
    ]
    assert await store.spend([Account("acme", "bob", day)], now) == [(0, 0, 0, 0)]


async def test_a_session_belongs_to_the_period_in_which_it_started(store):
    month = datetime.now(UTC).replace(day=1, hour=0, minute=0, second=0, microsecond=0).timestamp()
    session = await enter(store, "a", begun=month - 5, started=month - 5)
    periods = [day_of(month - 5), day_of(month - 5)[:7], day_of(month), day_of(month)[:7]]
    accounts = [Account("acme", None, period) for period in periods]
    assert await store.spend(accounts, month + 5) == [(10, 1, 0, 0)] * 2 + [(0, 0, 0, 0)] * 2
    await store.close(closed(session, 11))
    assert await store.spend(accounts, month + 60) == [(11, 0, 11, 0)] * 2 + [(0, 0, 0, 0)] * 2


def history(choose):
    """Several figures for each session, in no order."""
    now, figures = time.time(), []
    for number in range(150):
        whose = {
            "tenant": choose.choice(["acme", "acme-2", "b:c"]),
            "user": choose.choice([None, *ODD_NAMES]),
            "model": choose.choice([None, "lucy", "mirage"]),
            "started": now - choose.randrange(0, 70, 3) * DAY,
        }
        for _ in range(choose.randint(1, 3)):
            seconds, basis = choose.randrange(10**6), choose.choice(["provider", "estimate"])
            most = seconds + choose.randrange(9999) * (basis == "estimate")
            figures.append(closed(f"s{number}", seconds / 1000, basis, most / 1000, **whose))
    choose.shuffle(figures)
    return figures


def summed(sessions, by):
    sums = defaultdict(lambda: [0] * 6)
    for one in sessions:
        least, most = Decimal(str(one.seconds)), Decimal(str(one.max_seconds))
        parts = (0, 0, 1, least, most) if one.basis == "estimate" else (1, least, 0, 0, 0)
        key = one.facts.tenant, by and getattr(one.facts, by)
        sums[key] = [so_far + part for so_far, part in zip(sums[key], (*parts, least), strict=True)]
    rows = [UsageRow(*key, *map(float, figures)) for key, figures in sums.items()]
    return sorted(rows, key=lambda row: (row.tenant, row.group is not None, row.group or ""))


async def test_every_query_agrees_with_the_sessions_to_the_millisecond(store):
    figures = history(random.Random(1))
    await asyncio.gather(*map(store.close, figures * 2))
    versions = defaultdict(list)
    for figure in figures:
        its = versions[figure.facts.session]
        if all(figure.precedence > earlier.precedence for earlier in its):
            its.append(figure)
    histories = [tuple(its) for its in versions.values()]
    histories.sort(key=lambda its: (its[0].facts.tenant, its[0].facts.day, its[0].facts.session))
    middle = day_of(time.time() - 64 * DAY), day_of(time.time() - 4 * DAY)
    for tenant, days, most in [(None, ALL_DAYS, 7), (None, middle, 1000), ("acme", middle, 2)]:
        wanted = [
            its
            for its in histories
            if tenant in (None, its[0].facts.tenant) and days[0] <= its[0].facts.day <= days[1]
        ]
        assert await every_page(store.closed_sessions, tenant, days, most=most) == wanted
        for by in (None, "day", "user", "model"):
            rows = await every_page(store.usage, tenant, days, by, most=most if by else 1)
            assert rows == summed([its[-1] for its in wanted], by)
    assert await store.usage("nobody", ALL_DAYS, None, None, 9) == ([], None)
    assert await store.usage(None, middle[::-1], "user", None, 9) == ([], None)


async def test_live_sessions_are_listed_from_the_oldest(store):
    now, users = time.time(), [None, *ODD_NAMES]
    sessions = [
        await enter(store, f"s{99 - n}", tenant="ab"[n % 2], user=users[n // 4], begun=now + n)
        for n in range(4 * len(users))
    ]
    for tenant in (None, "a", "nobody", ""):
        for user in users:
            assert await every_page(store.live_sessions, tenant, user, most=3) == [
                one
                for one in sessions
                if tenant in (None, one.facts.tenant) and user in (None, one.facts.user)
            ]
    page, cursor = await store.live_sessions(None, None, None, 2)
    await store.close(closed(page[-1]))
    assert (await store.live_sessions(None, None, cursor, 1))[0] == [sessions[2]]


async def test_a_bad_cursor_is_the_callers_mistake(store):
    for name in "ab":
        await enter(store, name)
    _, foreign = await store.live_sessions(None, None, None, 1)
    for cursor in (foreign, "", "x", "é", "\ud800", "e30", "WyJjbG9zZWQiLDEsMiwzXQ", "A" * 9999):
        for query in (
            store.usage(None, ALL_DAYS, "user", cursor, 9),
            store.closed_sessions("acme", ALL_DAYS, cursor, 9),
            store.live_sessions(None, None, f"!{cursor}", 9),
        ):
            with pytest.raises(ProxyError) as refusal:
                await query
            assert refusal.value.status == 400


async def test_only_the_kept_days_are_answered(url):
    async with opened(url, usage_retention_days=40) as store:
        for age in (1, 38, 42):
            await store.close(closed(f"s{age}", age, started=time.time() - age * DAY))
        await store.beat("one")
        assert await store.usage(None, ALL_DAYS, None, None, 9) == (
            [UsageRow("acme", None, 2, 39, 0, 0, 0, 39)],
            None,
        )
