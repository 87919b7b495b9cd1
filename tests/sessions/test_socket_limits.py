"""Budgets and credentials that change while a socket is open, or while its replica drains."""

import asyncio
import signal
import time
from contextlib import AsyncExitStack

import pytest
import yaml

from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import Proxy, auth, key_of, tenant
from tests.support.sdk_rig import (
    BUDGET,
    MODEL,
    act,
    closing_record,
    deployment,
    newest,
    spend_the_budget,
)
from tests.support.waiting import eventually

BUDGETED = {"limits": {"budget": BUDGET}}


@pytest.fixture(scope="module")
def config(decart, redis):
    small = {"limits": {"budget": BUDGET | {"seconds": 12}}}
    tenants = {"acme": {}, "queued": BUDGETED, "thrifty": BUDGETED, "raised": small, "rekeyed": {}}
    return deployment(decart, tenants, storage=redis.url)


def call(proxy, key):
    return dial(proxy.url, key, model=MODEL)


def used(proxy, name):
    return proxy.http.get("/v1/tenant/usage", headers=auth(name)).json()["budget"]["used"]


async def change_tenant(proxy, name, section):
    config, reloads = yaml.safe_load(proxy.config_path.read_text()), len(proxy.logs("reloaded"))
    config["tenants"][name] = section
    proxy.config_path.write_text(yaml.safe_dump(config))
    proxy.process.send_signal(signal.SIGHUP)
    await eventually(lambda: len(proxy.logs("reloaded")) > reloads)


async def test_a_wait_in_the_queue_costs_nothing(proxy, decart):
    decart.control("PATCH", "/settings", {"queue_seconds": 5})
    async with call(proxy, key_of("queued")) as socket:
        await socket.send(type="livekit_join")
        await socket.next("queue_position")
        decart.control("DELETE", "/settings")
        await asyncio.sleep(1)
        assert used(proxy, "queued") == 0
    await eventually(lambda: proxy.logs("request", route="stream", tenant="queued"))
    assert (used(proxy, "queued"), proxy.logs("usage", tenant="queued")) == (0, [])


async def test_a_raised_budget_leaves_the_cap_and_admits_the_next(proxy, decart):
    async with call(proxy, key_of("raised")) as socket:
        room = await socket.join()
        await change_tenant(proxy, "raised", tenant("raised", **BUDGETED))
        assert newest(decart)["max_seconds"] == 12
        act(decart, "tick", seconds=12)
        act(decart, "end", reason="timeout")
        assert (await socket.closed(), socket.heard[-1]["reason"]) == (1000, "timeout")
    assert closing_record(proxy, room["session_id"])["reason"] == "timeout"
    async with call(proxy, key_of("raised")) as socket:
        await socket.join()


async def test_removing_the_key_that_minted_a_token_ends_its_socket(proxy, decart):
    async with call(proxy, proxy.token("rekeyed")) as socket:
        await socket.join()
        await change_tenant(proxy, "rekeyed", tenant("new"))
        assert (await socket.closed(), socket.heard[-1]["code"]) == (1008, "revoked")
    await eventually(lambda: newest(decart)["ended"])


async def test_sockets_finish_on_a_draining_replica_and_stay_under_control(config, proxy, decart):
    keys = {"tenant": key_of("acme"), "revoked": proxy.token("acme", user="ada")}
    keys |= {"budget_exhausted": key_of("thrifty"), "finishes": key_of("acme")}
    with Proxy(config | {"shutdown_socket_seconds": 3600}) as leaving:
        async with AsyncExitStack() as stack:
            sockets, sessions = {}, {}
            for reason, key in keys.items():
                sockets[reason] = await stack.enter_async_context(call(leaving, key))
                sessions[reason] = (await sockets[reason].join())["session_id"]
            leaving.process.send_signal(signal.SIGTERM)
            await eventually(lambda: proxy.metric("sessions_adopted_total") == len(keys))
            async with call(proxy, key_of("acme")) as new:
                await new.join()

            proxy.http.delete(f"/v1/tenant/sessions/{sessions['tenant']}", headers=auth("acme"))
            proxy.http.post("/v1/tenant/revocations", json={"user": "ada"}, headers=auth("acme"))
            spend_the_budget(proxy, decart, "thrifty")
            last = sockets.pop("finishes")
            for reason, socket in sockets.items():
                assert (await socket.closed(), socket.heard[-1]["code"]) == (1008, reason)
            await last.send(type="prompt", prompt="red")
            assert (await last.next("prompt_ack"))["success"]
        assert await asyncio.to_thread(leaving.process.wait, 20) == 0
        reasons = [closing_record(leaving, session).get("reason") for session in sessions.values()]
    assert reasons == [*sockets, None]
    assert not [line for one in sessions.values() for line in proxy.logs("usage", session=one)]


async def test_a_killed_replicas_session_is_bounded_by_its_last_heartbeat(decart, tmp_path):
    config = deployment(decart, {"acme": BUDGETED}, storage=f"sqlite:///{tmp_path}/store.db")
    with Proxy(config) as proxy:
        async with call(proxy, key_of("acme")) as socket:
            room, began = await socket.join(), time.monotonic()
            act(decart, "meter")
            await socket.next("generation_tick")
            proxy.kill()
            most = time.monotonic() - began + 2  # A heartbeat may be stored so much late.
        await asyncio.sleep(3)
        proxy.start()
        record = closing_record(proxy, room["session_id"])
        assert record["basis"] == "estimate"
        assert record["min_seconds"] <= newest(decart)["seconds"] <= record["max_seconds"] <= most
        await eventually(lambda: 0 < used(proxy, "acme") <= most)
