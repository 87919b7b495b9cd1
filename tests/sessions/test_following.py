"""No choice of a client lowers what is recorded, under any reading of the provider's unknowns."""

import asyncio
import itertools
import signal

import pytest

from tests.support.customers import OFFERED, Customer, all_of, heard_of
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually

READINGS = [
    {"second_subscriber": "copied", "after_end": "documented", "event_ids": False},
    {"second_subscriber": "shared", "after_end": "200", "queues_events": False},
    {"second_subscriber": "replaces", "after_end": "404", "fresh_token_voids_old": True},
    {"second_subscriber": "refused", "after_end": "410"},
]
TENANTS = {"acme": {}, "single": {"limits": {"concurrent_sessions": 1}}}


@pytest.fixture(scope="module")
def config(decart, redis):
    upstreams = {"video": upstream("decart", decart, lease_seconds=2)}
    return configuration(upstreams, TENANTS, storage=redis.url, storage_timeout_seconds=5)


@pytest.fixture(scope="module")
def second(config):
    with Proxy(config) as server:
        yield server
        assert {line["event"] for line in server.logs(level="error")} <= {"storage_lost_data"}


async def deletes(customer, here, there):
    async with customer.listening(here) as heard:
        await heard_of(heard, "generation_tick")
        await customer.call("DELETE", there)
        await heard_of(heard, "generation_ended")


async def never_listens(customer, here, there):
    await customer.until("streams", 1)
    await customer.at_provider("end", {"reason": "timeout"})


async def closes_early(customer, here, there):
    async with customer.listening(there) as heard:
        await heard_of(heard, "generation_tick")
    await customer.at_provider("end", {"reason": "ice_failure"})


async def asks_for_fresh_tokens(customer, here, there):
    await customer.call("GET", there)
    await never_listens(customer, here, there)


async def leaves_one_of_two_streams(customer, here, there):
    async with customer.listening(here), customer.listening(here) as heard:
        await heard_of(heard, "generation_tick")
    await customer.at_provider("end", {"reason": "timeout"})


CLIENTS = [deletes, never_listens, closes_early, asks_for_fresh_tokens, leaves_one_of_two_streams]


async def test_every_kind_of_client_is_billed_as_the_provider_bills(
    http, decart, config, proxy, second, tmp_path
):
    async def case(client, customer, here, there):
        await client(customer, here, there)
        await customer.assert_billed_exactly(here, there)

    with (
        Proxy(config | {"storage": "memory://"}) as in_memory,
        Proxy(config | {"storage": f"sqlite:///{tmp_path}/books.db"}) as on_file,
    ):
        stores = {"redis": (proxy, second), "memory": (in_memory,) * 2, "file": (on_file,) * 2}
        cases = {}
        for store, reading, client in itertools.product(stores, READINGS, CLIENTS):
            if store == "redis" or reading is READINGS[1]:
                customer = Customer(http, decart, stores[store][0], **reading)
                cases[store, client.__name__, str(reading)] = asyncio.create_task(
                    case(client, customer, *stores[store])
                )
                await asyncio.sleep(0)
        await all_of(cases)
        for replica in (proxy, second, in_memory, on_file):
            await eventually(lambda one=replica: one.metric("sessions_followed") == 0)
            assert replica.metric("sessions_estimated_total") == 0


async def test_a_late_client_gets_what_it_missed_in_order_and_once(http, decart, proxy, second):
    async def case(reading, replica, errors):
        customer = Customer(http, decart, proxy, **reading)
        sends_each_once = reading["second_subscriber"] in ("shared", "refused")

        async def restless_provider():
            for _ in range(errors):
                await customer.at_provider("error")
                await asyncio.sleep(0.05)

        await customer.until("streams", 1)
        await customer.at_provider("ice-restart", {"ice_servers": [{"credential": "relay"}]})
        during = asyncio.create_task(restless_provider())
        if sends_each_once and replica is second:
            # It would give some to the old stream as that closes, and nobody can read those.
            await during
        async with customer.listening(replica) as heard:
            await during
            await heard_of(heard, "ice-restart")
            await customer.until("streams", 1)
            await customer.at_provider("end")
            await heard_of(heard, "generation_ended")
        names = [name for name, _, _ in heard if name != "generation_tick"]
        start = ["ice-candidate"] * 2 + ["generation_started", "ice-restart"]
        assert names == [*start, *["error"] * errors, "generation_ended"]
        ticks = [data["seconds"] for name, data, _ in heard if name == "generation_tick"]
        assert ticks == sorted(set(ticks))
        if replica is proxy:
            assert (await customer.at_provider())["second_subscribers"] == 0
        await customer.assert_billed_exactly(proxy, second)

    await all_of(
        {
            (replica.port, str(one)): case(one, replica, errors)
            # Equal events with no id cannot be told from two copies of one.
            for one, errors in zip(READINGS, (1, 8, 8, 8), strict=True)
            for replica in (proxy, second)
        }
    )


@pytest.mark.parametrize("reading", ["copied", "shared"])
async def test_a_replica_that_stalls_while_handing_over_loses_no_event(
    http, decart, proxy, second, reading
):
    customer = Customer(http, decart, proxy, second_subscriber=reading)
    async with customer.listening(proxy) as heard:
        await heard_of(heard, "generation_tick")
    await eventually(lambda: proxy.metric("open_streams") == 0)
    proxy.process.send_signal(signal.SIGSTOP)
    try:
        await customer.at_provider("error")
        async with customer.listening(second) as heard:
            await customer.until("streams", 2)
            for _ in range(6):
                await customer.at_provider("error")
            await heard_of(heard, "error")
            proxy.process.send_signal(signal.SIGCONT)
            await customer.until("streams", 1)
            await eventually(lambda: sum(name == "error" for name, _, _ in heard) >= 7)
            await customer.at_provider("end")
            await heard_of(heard, "generation_ended")
            assert len(await heard_of(heard, "error")) == 7
    finally:
        proxy.process.send_signal(signal.SIGCONT)


async def test_what_happens_between_and_after_streams(http, decart, proxy, second, redis):
    async def a_client_on_another_replica_is_left_alone(customer):
        async with customer.listening(second) as heard:
            await eventually(lambda: any(data.get("seconds", 0) > 6.5 for _, data, _ in heard))
            assert (await customer.at_provider())["second_subscribers"] == 0
            await customer.call("DELETE", proxy)

    async def events_that_a_dead_connection_swallowed_come_again(customer):
        async with customer.listening(proxy) as first:
            await heard_of(first, "generation_started")
        async with customer.listening(second, **{"last-event-id": first[0][2]}) as again:
            await heard_of(again, "generation_started")
            assert again[:2] == first[1:3]
            await customer.call("DELETE", proxy)

    async def an_end_that_only_the_proxy_heard_is_told_once(customer):
        await customer.until("streams", 1)
        await customer.at_provider("ice-restart", {"ice_servers": [{"credential": "turn-MARKED"}]})
        await customer.at_provider("end", {"reason": "moderation_violation"})
        await customer.closing(proxy)
        (key,) = (await eventually(lambda: backlog_keys(customer))).split()
        assert "MARKED" not in redis.cli("get", key)
        async with customer.listening(second) as heard:
            assert (await heard_of(heard, "generation_ended"))[0][
                "reason"
            ] == "moderation_violation"
        assert (await http.get(second.url + customer.events)).status_code == 410

    async def a_dropped_stream_is_opened_again(customer):
        await customer.until("streams", 1)
        await customer.at_provider("drop-streams")
        await never_listens(customer, proxy, proxy)
        await customer.assert_billed_exactly(proxy)

    async def an_end_before_anyone_listens_is_a_tight_estimate(customer):
        truth = await customer.at_provider("end")
        closing = await customer.closing(proxy)
        assert (closing["phase"], closing["basis"], closing["seconds"]) == (
            "ended",
            "estimate",
            None,
        )
        assert closing["min_seconds"] <= truth["seconds"] <= closing["max_seconds"] < 15

    async def a_slot_lasts_exactly_as_long_as_its_session(customer):
        async def create():
            return await http.post(second.url + SESSIONS, json=OFFERED, headers=auth("single"))

        await customer.until("streams", 1)  # Long past lease_seconds.
        assert (await create()).status_code == 429
        await customer.at_provider("end")
        await customer.closing(proxy)
        leases = "{signaling-proxy}:1:sessions:tenant:single:leases"
        await eventually(lambda: redis.cli("zcard", leases) == "0")

    def backlog_keys(customer):
        return redis.cli("keys", f"*backlog*{customer.fingerprint}")

    cases = {
        case.__name__: case(Customer(http, decart, proxy))
        for case in (
            a_client_on_another_replica_is_left_alone,
            events_that_a_dead_connection_swallowed_come_again,
            an_end_that_only_the_proxy_heard_is_told_once,
            a_dropped_stream_is_opened_again,
        )
    }
    single = Customer(http, decart, proxy, auth("single"))
    cases["slot"] = a_slot_lasts_exactly_as_long_as_its_session(single)
    for reading in READINGS:
        customer = Customer(http, decart, proxy, **reading)
        cases[reading["after_end"]] = an_end_before_anyone_listens_is_a_tight_estimate(customer)
    await all_of(cases)
    await eventually(lambda: proxy.metric("sessions_estimated_total") == len(READINGS))


async def test_sessions_outlive_their_replica(http, decart, config, proxy, second, tmp_path):
    on_file = config | {"storage": f"sqlite:///{tmp_path}/books.db"}

    async def killed(victim):
        lives, ends = (Customer(http, decart, victim) for _ in range(2))
        async with lives.listening(victim), ends.listening(victim) as heard:
            await eventually(lambda: any(data.get("seconds", 0) > 4 for _, data, _ in heard))
            victim.kill()
        truth = await ends.at_provider("end")
        await lives.until("streams", 1, seconds=15)
        await lives.at_provider("end")
        await lives.assert_billed_exactly(proxy, second)
        closing = await ends.closing(proxy, second)
        assert 1 < closing["min_seconds"] <= truth["seconds"] <= closing["max_seconds"]

    async def drained(victim):
        customer = Customer(http, decart, victim, **READINGS[1])
        async with customer.listening(victim) as heard:
            await heard_of(heard, "generation_tick")
            assert await asyncio.to_thread(victim.stop) == 0
        assert (await customer.at_provider())["streams"] == 1
        await customer.at_provider("end")
        await customer.assert_billed_exactly(proxy, second)

    async def restarted(victim):
        customer = Customer(http, decart, victim, auth("single"))
        victim.kill()
        await asyncio.to_thread(victim.start)
        assert victim.http.post(SESSIONS, json=OFFERED, headers=auth("single")).status_code == 429
        await never_listens(customer, victim, victim)
        await customer.assert_billed_exactly(victim)

    with Proxy(config) as victim, Proxy(on_file) as alone:
        await drained(victim)
        victim.start()
        await all_of({"killed": killed(victim), "restarted": restarted(alone)})
    assert sum(one.metric("sessions_adopted_total") for one in (proxy, second)) == 3


async def test_what_the_store_has_lost_is_entered_again(http, decart, config, proxy, second, redis):
    with Proxy(config | {"storage": "memory://"}) as elsewhere:
        stranger = Customer(http, decart, elsewhere)
        elsewhere.kill()
    known = Customer(http, decart, proxy, auth("single"))
    ended = Customer(http, decart, proxy)
    await ended.call("DELETE", proxy)
    redis.cli("flushall")
    # An old id must not bring its session back, with a clock that has run all the while.
    assert (await http.get(second.url + ended.events)).status_code == 410
    assert (await ended.call("GET", second)).status_code == 404
    assert not redis.cli("keys", f"*:2:live:{ended.fingerprint}")
    await eventually(lambda: redis.cli("keys", "*single:leases"))
    await stranger.call("GET", second)
    for customer in (stranger, known):
        await never_listens(customer, proxy, second)
        await customer.assert_billed_exactly(proxy, second)


async def test_a_store_that_goes_back_in_time_keeps_no_session_for_ever(http, decart, config):
    def live():
        return proxy.http.get("/v1/tenant/sessions", headers=auth("acme")).json().get("sessions")

    with Redis() as redis, Proxy(config | {"storage": redis.url}) as proxy:
        customer = Customer(http, decart, proxy)
        redis.cli("save")
        await customer.call("DELETE", proxy)
        redis.kill()
        await eventually(lambda: proxy.metric("storage_degraded"))
        redis.start()
        await eventually(lambda: proxy.metric("storage_losses_total") == 1 and live() == [])
        (record,) = proxy.logs("usage", session=customer.fingerprint, basis="provider")
        (row,) = proxy.http.get("/v1/tenant/usage", headers=auth("acme")).json()["rows"]
        assert (row["sessions"], row["seconds"], row["open_sessions"]) == (1, record["seconds"], 0)
