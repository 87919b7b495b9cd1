"""A session on `/v1/stream` whose replica dies. It takes the others several seconds to notice."""

import asyncio

from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import Proxy, key_of
from tests.support.sdk_rig import MODEL, act, closing_record, deployment, newest


async def test_another_replica_closes_its_books_and_frees_its_slot(decart, redis):
    config = deployment(decart, {"acme": {"limits": {"concurrent_sessions": 1}}}, storage=redis.url)
    with Proxy(config) as doomed, Proxy(config) as survivor:
        async with dial(doomed.url, key_of("acme"), model=MODEL) as socket:
            room = await socket.join()
            act(decart, "meter")
            await socket.next("generation_tick")
            doomed.kill()
        record = await asyncio.to_thread(closing_record, survivor, room["session_id"])
        assert (record["basis"], newest(decart)["ended"]) == ("estimate", True)
        assert record["min_seconds"] <= newest(decart)["seconds"] <= record["max_seconds"]
        async with dial(survivor.url, key_of("acme"), model=MODEL) as socket:
            await socket.join()
