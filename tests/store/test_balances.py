"""Prepaid balances, on every kind of store."""

import asyncio
import time
from dataclasses import replace

import pytest

from proxy.accounts.recorder import Recorder
from proxy.accounts.webhooks import Webhooks
from proxy.store.credits import MOST, credits_of
from proxy.store.records import FOREVER, Account, Terms, TopUp
from proxy.telemetry.metrics import Metrics
from tests.support.stores import ALL_DAYS, DAY, ODD_NAMES, closed, facts, live

BOTH = Terms(3000, prepaid=("tenant", "user"), reference="order 1")


def sold(record, terms=BOTH):
    return replace(record, facts=replace(record.facts, terms=terms))


async def balance(store, user=None, tenant="acme"):
    return (await store.balances([Account(tenant, user, FOREVER)], time.time()))[0]


async def charged(store):
    return [(await balance(store, user)).charged for user in (None, "ada")]


async def invoiced(store, by=None):
    return [row.credits for row in (await store.usage("acme", ALL_DAYS, by, None, 10))[0]]


@pytest.mark.parametrize(
    ("terms", "tier", "seconds", "thousandths"),
    [
        (None, None, 12.345, 12_345),
        (None, "fast", 12.345, 24_690),
        (Terms(70), None, 100, 7000),  # 0.07 * 100 is not 7 in floats.
        (Terms(1), None, 0.001, 1),
        (Terms(333), None, 1.001, 334),
        (Terms(2000, 60), None, 0.001, 120_000),
        (Terms(2000, 60), None, 60, 120_000),
        (Terms(2000, 60), None, 60.001, 240_000),
        (Terms(2000, 60), None, 0, 0),
        (Terms(10**7), None, 9e8, MOST),
    ],
)
def test_what_a_session_costs(terms, tier, seconds, thousandths):
    assert credits_of(replace(facts("a"), tier=tier, terms=terms), seconds) == thousandths


async def test_a_grant_counts_once_and_its_id_is_its_tenants(store):
    first = TopUp("acme", "pay 1", "ada", 1500)
    assert sorted(await asyncio.gather(*(store.grant(first) for _ in range(3)))) == [
        *("added", "known", "known")
    ]
    for other in ({"credits": 150}, {"credits": -1500}, {"user": "bob"}, {"user": None}):
        assert await store.grant(first._replace(**other)) == "conflict"
    assert await store.grant(first._replace(tenant="other")) == "added"
    assert await store.grant(TopUp("acme", "refund", "ada", -2000)) == "added"
    assert [(await balance(store, user))[:2] for user in ("ada", "bob", None)] == [
        *((-500, 2), (0, 0), (0, 0))
    ]
    # Both were acknowledged, with a loss of data in between.
    for result in ("added", "known"):
        assert await store.grant(first._replace(credits=700), is_restored=True) == result
    assert (await balance(store, "ada")).granted == 200


async def test_names_stay_apart(store):
    for amount, name in enumerate(ODD_NAMES, 1):
        assert await store.grant(TopUp("acme", name, name, amount)) == "added"
    for amount, name in enumerate(ODD_NAMES, 1):
        assert await store.grant(TopUp("acme", name, name, amount)) == "known"
        assert (await balance(store, name)).granted == amount
    assert (await balance(store)).granted == 0


async def test_sums_are_exact_up_to_their_limit(store):
    assert await store.grant(TopUp("acme", "a", None, MOST - 1)) == "added"
    assert await store.grant(TopUp("acme", "b", None, 2)) == "too_much"
    assert (await balance(store)).granted == MOST - 1
    assert await store.grant(TopUp("acme", "b", None, 1)) == "added"


async def test_a_correction_moves_balances_by_the_difference(store):
    session = sold(live("a", user="ada", begun=time.time() - 5))
    entry, _ = await store.enter(session, "id", "one")
    assert entry.live.facts.terms == BOTH
    running = await balance(store, "ada")
    assert (running.rate, running.live, running.charged) == (3000, 1, 0)
    assert running.live_seconds >= 5
    for figure, thousandths in (
        (closed(session, 2, "estimate", most=50), 6000),
        (closed(session, 10.001), 30_003),
        (closed(session, 4, "estimate", most=50), 30_003),
        (closed(session, 9, is_billed=True), 27_000),
        (closed(session, 9, is_billed=True), 27_000),
    ):
        await store.close(figure)
        assert await charged(store) == [thousandths] * 2
        for by in (None, "user", "day"):
            assert await invoiced(store, by) == [thousandths / 1000]
    assert (await store.find("a")).closed.facts.terms == BOTH
    assert (await balance(store, "ada")).live == 0


async def test_only_a_session_that_began_prepaid_is_charged(store):
    await store.close(sold(closed("priced", user="ada"), Terms(500)))
    await store.close(closed("plain", user="ada"))
    await store.close(sold(closed("hers", user="ada"), Terms(2000, prepaid=("user",))))
    assert await charged(store) == [0, 20_000]
    assert await invoiced(store) == [35]


@pytest.mark.parametrize(("real", "cost"), [(BOTH, 30), (None, 10)])
@pytest.mark.parametrize("order", [1, -1])
async def test_the_terms_of_the_create_beat_a_guess(store, real, cost, order):
    figure = closed("a", user="ada")
    guess = Terms(9000, prepaid=("user",), is_guess=True)
    for one in [sold(replace(figure, is_billed=True), guess), sold(figure, real)][::order]:
        await store.close(one)
    assert await charged(store) == [cost * 1000 * bool(real)] * 2
    assert await invoiced(store) == [cost]


async def test_a_close_from_an_outage_gets_its_terms_from_the_store(store):
    session, metrics = sold(live("a", user="ada")), Metrics()
    await store.enter(session, "id", "one")
    recorder = Recorder(store, Webhooks(store, metrics), metrics)
    recorder._keep(sold(closed(session), Terms(9000, is_guess=True)), False)
    await recorder.flush()
    assert await charged(store) == [30_000] * 2


async def test_a_session_past_retention_is_charged_once(store):
    old = {"user": "ada", "started": time.time() - 500 * DAY}
    for figure, thousandths in (
        (closed("a", 2, "estimate", most=50, **old), 6000),
        (closed("a", 10, **old), 30_000),
        (closed("a", 10, **old), 30_000),
        (closed("a", 20, "estimate", most=50, **old), 30_000),
        (closed("a", 9, is_billed=True, **old), 27_000),
    ):
        await store.close(sold(figure))
        await store.beat("one")
        assert await charged(store) == [thousandths] * 2
    assert await invoiced(store) == []


@pytest.mark.parametrize("url", ["redis"], indirect=True)
async def test_no_key_of_a_balance_expires(store, keys):
    await store.grant(TopUp("acme", "a", "ada", 1))
    await store.close(sold(closed("a", user="ada")))
    for key in keys.scan_iter():  # As if all the time in the world had passed.
        if keys.pttl(key) != -1:
            keys.delete(key)
    assert await store.grant(TopUp("acme", "a", "ada", 1)) == "known"
    await store.close(sold(closed("a", user="ada")))
    assert (await balance(store, "ada"))[:3] == (1, 1, 30_000)
