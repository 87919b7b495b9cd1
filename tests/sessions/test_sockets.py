"""How a session on `/v1/stream` ends, and what is recorded for it."""

import asyncio
import json
import signal
import time
from contextlib import AsyncExitStack

import pytest

from proxy.sessions.sockets.relay import FIGURE_SECONDS
from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import Proxy, auth, key_of
from tests.support.receivers import Receiver
from tests.support.sdk_rig import MODEL, act, closing_record, deployment, newest
from tests.support.waiting import eventually

SDK = {"user_agent": "decart-js-sdk/0.1.20"}


@pytest.fixture(scope="module")
def config(decart, redis):
    tenants = {"acme": {"limits": {"create": "1000/minute"}}}
    return deployment(decart, tenants, storage=redis.url)


@pytest.fixture(scope="module")
def other(config):
    with Proxy(config) as replica:
        yield replica


def call(proxy, key=None, **query):
    return dial(proxy.url, key or key_of("acme"), model=MODEL, **query)


async def recorded(proxy, room):
    return await asyncio.to_thread(closing_record, proxy, room["session_id"])


def live(proxy):
    return proxy.http.get("/v1/tenant/sessions", headers=auth("acme")).json()["sessions"]


async def test_a_figure_that_comes_after_the_clients_close_is_taken(proxy, decart):
    async with call(proxy) as socket:
        room = await socket.join()
        act(decart, "tick", seconds=41)
        assert (await socket.next("generation_tick"))["seconds"] == 41
    act(decart, "tick", seconds=42)
    act(decart, "end", reason="disconnect")
    record = await recorded(proxy, room)
    assert (record["seconds"], record["basis"], record["reason"]) == (42, "provider", "disconnect")


async def test_webhooks_tell_of_a_socket_and_its_tier(decart):
    with Receiver() as receiver:
        config = deployment(decart, {"acme": {"tiers": ["fast"]}}, webhooks=[receiver.section()])
        with Proxy(config) as proxy:
            async with call(proxy, proxy.token("acme", user="ada"), speed="fast") as socket:
                room = await socket.join()
                act(decart, "tick", seconds=42)
                act(decart, "end", reason="timeout")
                await eventually(lambda: len(receiver.received) == 2)
    whose = {"session": room["session_id"], "user": "ada", "model": MODEL, "tier": "fast"}
    [started], [ended] = receiver.data_of("session.started"), receiver.data_of("session.ended")
    assert started.items() >= whose.items()
    assert ended.items() >= (whose | {"seconds": 42, "basis": "provider"}).items()


async def test_with_no_figure_the_clock_goes_on_from_the_last_tick(proxy, decart):
    async with call(proxy) as socket:
        room = await socket.join()
        began = time.monotonic()
        act(decart, "tick", seconds=41)
        await socket.next("generation_tick")
        socket.connection.transport.abort()
    record = await recorded(proxy, room)
    await eventually(lambda: newest(decart)["ended"])
    assert record["basis"] == "clock"
    assert 41 <= record["seconds"] <= 41 + time.monotonic() - began - FIGURE_SECONDS


async def test_a_provider_that_breaks_off_is_an_error_to_dial_again_after(proxy, decart):
    async with call(proxy) as socket:
        room = await socket.join()
        act(decart, "drop-streams")
        assert await socket.closed() == 1011
    assert "Decart" not in socket.connection.close_reason
    record = await recorded(proxy, room)
    assert (record["basis"], record["seconds"]) == ("clock", 0)


async def test_each_ended_session_costs_one_dial_on_any_replica(proxy, other):
    async with AsyncExitStack() as stack:
        sockets = [await stack.enter_async_context(call(proxy, **SDK)) for _ in range(2)]
        rooms = [await socket.join() for socket in sockets]
        for room in rooms:
            path = f"/v1/tenant/sessions/{room['session_id']}"
            await asyncio.to_thread(other.http.delete, path, headers=auth("acme"))
        for socket in sockets:
            assert await socket.closed() == 1008
            assert socket.heard[-1]["error"].startswith("Not allowed")
    async with call(other, proxy.token("acme"), **SDK) as bystander:
        await bystander.join()
    for replica in (other, proxy):
        async with call(replica, **SDK) as redial:
            assert (await redial.closed(), redial.heard[0]["code"]) == (1008, "tenant")
    async with call(proxy, **SDK) as deliberate:
        await deliberate.join()
    assert (await recorded(proxy, rooms[0]))["reason"] == "tenant"


async def test_a_revocation_closes_the_socket_at_the_provider(proxy, other, decart):
    token = proxy.token("acme", user="ada")
    async with call(proxy, token) as socket:
        room = await socket.join()
        other.http.post("/v1/tenant/revocations", json={"user": "ada"}, headers=auth("acme"))
        assert (await socket.closed(), socket.heard[-1]["code"]) == (1008, "revoked")
    record = await recorded(proxy, room)
    assert (record["reason"], record["user"]) == ("revoked", "ada")
    await eventually(lambda: newest(decart)["ended"])


async def test_a_drain_closes_sockets_after_their_time_and_records_them_once(config, other, decart):
    with Proxy(config | {"shutdown_socket_seconds": 2}) as leaving:
        async with call(leaving, **SDK) as socket:
            room = await socket.join()
            leaving.process.send_signal(signal.SIGTERM)
            signalled = time.monotonic()
            await eventually(lambda: leaving.logs("draining"))
            await socket.connection.send(json.dumps({"type": "prompt", "prompt": "red"}))
            assert await socket.closed() == 1012
        assert time.monotonic() - signalled >= 2
        assert socket.heard[-1]["type"] == "prompt_ack"
        act(decart, "end", reason="disconnect")
        assert (await recorded(leaving, room))["basis"] == "provider"
        assert await asyncio.to_thread(leaving.process.wait, 20) == 0
    assert not other.logs("usage", session=room["session_id"])
    assert room["session_id"] not in [one["session"] for one in live(other)]
