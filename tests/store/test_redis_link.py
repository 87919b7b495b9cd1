"""A network that resets, delays and loses, and logins with few rights."""

import asyncio
import time
from contextlib import suppress

import pytest

from proxy.store.interface import StoreDown
from proxy.store.records import Account, Closing, Message, Order, Quota
from tests.support.stores import ACL, closed, enter, eventually, is_free, live, opened

QUOTA = [Quota("create:60:tenant:acme", 9, 60)]


class Network:
    """Stands between the store and Redis. `fault` befalls the next request."""

    def __init__(self, port):
        self.fault = None
        self.delayed = None
        self._port = port

    async def serve(self, reader, writer):
        from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self._port)
        with suppress(ConnectionError):
            while request := await reader.read(1 << 20):
                fault, self.fault = self.fault, None
                if fault == "reset before":
                    break
                if fault == "delay":
                    self.delayed = request, from_redis, to_redis
                    await reader.read()
                    return writer.close()
                to_redis.write(request)
                reply = await from_redis.read(1 << 20)
                while b"SETINFO" in request and reply.count(b"\n") < request.count(b"SETINFO"):
                    reply += await from_redis.read(1 << 20)
                if fault == "reset after":
                    break
                if fault != "lose the reply":
                    writer.write(reply)
        to_redis.close()
        return writer.transport.abort()

    async def deliver(self):
        request, from_redis, to_redis = self.delayed
        to_redis.write(request)
        assert (await from_redis.read(1 << 20)).startswith(b"*3")
        to_redis.close()


@pytest.fixture
async def network(guarded_server, redis_url):
    network = Network(guarded_server.port)
    async with await asyncio.start_server(network.serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        network.url = redis_url.replace(f":{guarded_server.port}", f":{port}")
        yield network


@pytest.fixture
async def store(network):
    async with opened(network.url, storage_timeout_seconds=0.5, storage_failure="refuse") as store:
        yield store


async def recovered(store):
    await eventually(lambda: not store.is_degraded())


@pytest.mark.parametrize("fault", ["reset before", "reset after"])
async def test_a_reset_is_no_outage_and_counts_nothing_twice(network, fault):
    async with opened(network.url) as store:
        network.fault = fault
        results = await asyncio.gather(store.count(QUOTA), store.close(closed("a")))
        assert results == [[(0, 60)], Closing(True)] and not network.fault
        assert (await store.count(QUOTA))[0].used == 1
        assert not store.is_degraded()


@pytest.mark.parametrize("has_recovered", [False, True])
async def test_a_step_that_timed_out_does_not_run_later(store, network, keys, has_recovered):
    network.fault = "delay"
    with pytest.raises(StoreDown):
        await store.reserve("r", {"tenant:acme": 1}, 60)
    if has_recovered:
        await recovered(store)
    await network.deliver()
    assert not keys.keys("*:leases")


async def test_nothing_is_lost_with_a_reply(store, network):
    await store.beat("one")
    ending, orphan = await enter(store, "a", slots=()), await enter(store, "b", "gone", slots=())
    await store.tell(order := Order("end", "a", "revoked"))
    new, end = live("c", slots=()), closed(ending)
    network.fault = "lose the reply"
    failures = await asyncio.gather(
        store.reserve("r", {"tenant:acme": 1}, 60),
        store.beat("one"),
        store.adopt("one", 9),
        store.enter(new, "id-c", "one"),
        store.close(end, "one"),
        return_exceptions=True,
    )
    assert all(isinstance(failure, StoreDown) for failure in failures)
    await recovered(store)
    assert await is_free(store)
    pulse = await store.beat("one")
    assert pulse.orders == [order] and pulse.has_orphans
    assert [await store.adopt("one", 9) for _ in range(2)] == [[orphan], []]
    assert [(await store.enter(new, "id-c", "one"))[1] for _ in range(2)] == [True, False]
    assert [await store.close(end, "one") for _ in range(2)] == [Closing(True), Closing(False)]


async def test_a_stall_of_this_process_is_no_outage(store):
    counting = asyncio.ensure_future(store.count(QUOTA))
    for _ in range(3):
        await asyncio.sleep(0)
    time.sleep(0.6)
    assert await counting == [(0, 60)]


async def test_what_happens_in_an_outage_is_known_here_and_told_later(network):
    async with opened(network.url, storage_timeout_seconds=0.5) as store:
        old = await enter(store, "old", slots=("upstream:video",), begun=time.time() - 30)
        accounts = [Account("acme", None, old.facts.day)]
        assert await store.spend(accounts, old.begun + 30) == [(30, 1, 0, 0)]
        network.fault = "delay"
        assert await store.count(QUOTA) is None
        assert await store.reserve("r", {"tenant:acme": 1}, 60) is None
        new = live("new", started=old.facts.started)
        for session, reservation in [(old, None), (new, "r")]:
            with pytest.raises(StoreDown):
                await store.enter(session, "id", "one", reservation)
        await store.hold("new", "id", ["tenant:acme"], "r")
        await store.release("old", ["upstream:video"])
        await store.write_note("replay:x", "new", 60)
        assert [await store.post([Message("hooks", name, "")], "once") for name in "ab"] == [1, 0]
        assert await store.spend(accounts, new.begun + 5) == [(35, 2, 0, 0)]
        for _ in range(2):
            assert not await is_free(store) and await is_free(store, "upstream:video")
            assert await store.read_note("replay:x") == "new"
            await recovered(store)
        assert (await store.outbox("hooks")).waiting == 1
        network.delayed[2].close()


@pytest.mark.parametrize("rights", ["-evalsha", "-eval +script|load"])
async def test_either_way_of_running_a_script_is_enough(guarded_server, keys, rights):
    keys.execute_command(f"ACL SETUSER narrow reset on >secret {ACL} {rights}")
    async with opened(f"redis://narrow:secret@127.0.0.1:{guarded_server.port}/2") as store:
        for used in range(2):
            keys.script_flush()
            assert (await store.count(QUOTA))[0].used == used


async def test_prefixes_keep_deployments_apart(guarded_server, keys):
    url = f"{guarded_server.url}/2"
    async with opened(url) as production, opened(url, storage_prefix="staging") as staging:
        await enter(staging, "a")
        assert await is_free(production) and not await is_free(staging)
        assert keys.keys("{staging}:*:a") and not keys.keys("{signaling-proxy}:*:a")


async def test_slots_and_notes_are_where_release_0_1_keeps_them(redis_url, keys):
    stem = "{signaling-proxy}:1:"
    leases, checks = (f"{stem}sessions:tenant:acme:{part}" for part in ("leases", "checks"))
    async with opened(redis_url) as store:
        await enter(store, "a")
        await store.write_note("ended:a", "12.5", 60)
        assert keys.zrange(leases, 0, -1) == keys.zrange(checks, 0, -1) == ["a"]
        assert keys.mget(f"{stem}session:a", f"{stem}ended:a") == ["id-a", "12.5"]
        keys.delete(leases, checks)  # An old replica has seen it end.
        await store.close(closed(await enter(store, "a")))
        assert keys.keys(f"{stem}sess*") == []


async def test_no_step_does_more_with_more_sessions(redis_url, keys):
    async def commands(store, name):
        keys.config_resetstat()
        await store.beat("one")
        session = await enter(store, name, user="ada")
        await store.claim(name, "one", for_client=True)
        await store.spend([Account("acme", "ada", session.facts.day)], time.time())
        await store.close(closed(session), "one")
        calls = keys.info("commandstats")
        del calls["cmdstat_pexpireat"]  # Left out when the clock has not moved.
        return sum(one["calls"] for one in calls.values())

    async with opened(redis_url) as store:
        await enter(store, "kept", user="ada")
        await commands(store, "first")
        few = await commands(store, "second")
        many = await asyncio.gather(*(enter(store, f"s{n}", user="ada") for n in range(600)))
        await asyncio.gather(*(store.close(closed(one), "one") for one in many[:300]))
        assert await commands(store, "third") == few
