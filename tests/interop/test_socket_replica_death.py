"""A session on `/v1/stream` whose replica dies. It takes the others several seconds to notice."""

import asyncio
import signal
import time

import pytest

from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import Proxy, key_of
from tests.support.sdk_rig import MODEL, act, closing_record, deployment, newest
from tests.support.sdk_stand_ins import Ios
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def config(decart, redis):
    tenants = {"acme": {"limits": {"concurrent_sessions": 1}}}
    return deployment(decart, tenants, storage=redis.url, shutdown_socket_seconds=600)


@pytest.mark.parametrize("is_draining", [False, True])
async def test_another_replica_records_it_and_frees_its_slot(config, proxy, decart, is_draining):
    with Proxy(config) as doomed:
        async with dial(doomed.url, key_of("acme"), model=MODEL) as socket:
            room = await socket.join()
            act(decart, "meter")
            await socket.next("generation_tick")
            if is_draining:
                adopted = proxy.metric("sessions_adopted_total")
                doomed.process.send_signal(signal.SIGTERM)
                await eventually(lambda: proxy.metric("sessions_adopted_total") > adopted)
            doomed.kill()
    lost = await eventually(lambda: newest(decart)["ended"] and newest(decart))
    async with Ios.running(proxy, key_of("acme")) as client:  # At once, while the slot is held.
        await eventually(lambda: client.sessions)
    record = await asyncio.to_thread(closing_record, proxy, room["session_id"])
    assert record["basis"] == "estimate"
    assert record["min_seconds"] <= lost["seconds"] <= record["max_seconds"]


async def test_an_expired_token_resumes_at_its_first_try_and_only_once(config, proxy):
    with Proxy(config) as doomed:
        token, minted = proxy.token("acme", expiresIn=3), time.time()
        async with dial(doomed.url, token, model=MODEL) as socket:
            await socket.join()
            await eventually(lambda: time.time() > minted + 3)
            async with dial(proxy.url, token, model=MODEL) as early:
                assert (await early.closed(), early.heard[0]["code"]) == (1008, "unauthorized")
            doomed.kill()
    async with Ios.running(proxy, token) as client:
        await eventually(lambda: client.sessions)
    assert len(client.sockets) == 1
    async with dial(proxy.url, token, model=MODEL) as again:
        assert (await again.closed(), again.heard[0]["code"]) == (1008, "unauthorized")
