"""Stores, opened as the proxy opens them, and records to put in them."""

import asyncio
import time
from contextlib import asynccontextmanager

from redis import Redis as Client

from proxy.config.schema import Config
from proxy.config.storage import parse_storage
from proxy.store import open_store
from proxy.store.records import ClosedSession, Facts, LiveSession
from proxy.telemetry.metrics import Metrics

DAY = 86400
ALL_DAYS = ("0001-01-01", "9999-12-31")
ODD_NAMES = ["", "a", "a:b", "a\0b", "a\nb", "=", "%3A", "B", "é", "\uffff", "🎥", '"\\', "null"]


@asynccontextmanager
async def opened(url, **settings):
    settings = {"storage_timeout_seconds": 20} | settings
    metrics = Metrics()
    store = open_store(Config.model_construct(storage=parse_storage(url), **settings), metrics)
    store.metric = lambda name: metrics.registry.get_sample_value(f"signaling_proxy_{name}")
    store.is_degraded = lambda: store.metric("storage_degraded")
    try:
        await store.start()
        yield store
    finally:
        await store.stop()


def facts(session, tenant="acme", user=None, model="lucy", started=None):
    return Facts(session, tenant, user, "video", model, None, int(started or time.time()))


def live(session, slots=("tenant:acme",), begun=None, **whose):
    return LiveSession(facts(session, **whose), begun or time.time(), slots, f"sealed-{session}")


def closed(session, seconds=10, basis="provider", most=None, is_billed=False, **whose):
    """`session` is a fingerprint, or a live session."""
    its = session.facts if isinstance(session, LiveSession) else facts(session, **whose)
    return ClosedSession(its, its.started + 0.25, seconds, most or seconds, basis, None, is_billed)


async def enter(store, session, replica="one", **details):
    entered = live(session, **details)
    await store.enter(entered, f"id-{session}", replica)
    return entered


async def is_free(store, scope="tenant:acme", cap=1):
    return await store.reserve("look", {scope: cap}, 0) is None


def snapshot(client):
    """Gives a function that takes a Redis back to this moment, with no connection lost."""
    with Client(
        "127.0.0.1", **{n: client.get_connection_kwargs()[n] for n in ("port", "db")}
    ) as raw:
        saved = {key: (raw.pttl(key), raw.dump(key)) for key in raw.scan_iter()}

    def go_back():
        with client.pipeline() as commands:
            commands.flushdb()
            for key, (life, value) in saved.items():
                commands.restore(key, max(0, life), value)
            commands.execute()

    return go_back


async def every_page(query, *arguments, most):
    rows, cursor = await query(*arguments, None, most)
    while cursor:
        page, cursor = await query(*arguments, cursor, most)
        assert 0 < len(page) <= most
        rows += page
    return rows


async def eventually(check, seconds=30):
    """`check` may be a coroutine function."""
    async with asyncio.timeout(seconds):
        while True:
            result = check()
            if result := await result if asyncio.iscoroutine(result) else result:
                return result
            await asyncio.sleep(0.02)


# All that the proxy needs of Redis.
ACL = (
    "~{signaling-proxy}:* +eval +evalsha +select +time +get +set +incr +pttl +pexpire +pexpireat "
    "+zadd +zrem +zcard +zscore +zrange +zrangebyscore"
)
