"""The measurements. Each starts its own servers, and returns figures by name.

`scale` shortens one for a quick look. Published figures use 1.
"""

import asyncio
import base64
import json
import os
import random
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

import aiohttp
import jwt
import redis

from bench import load
from bench.first_frame import first_frame
from bench.provider import TICK_SECONDS
from bench.rig import JWT_SECRET, Rig, cpu_seconds, keys, kibibytes
from tests.support.processes import Server
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually

Figures = dict[str, float]


async def _medians(cases: dict[str, Callable[[], Awaitable[float]]], rounds: int) -> Figures:
    samples = defaultdict(list)
    for number in range(max(1, rounds)):
        # In a new order each time, or a case would always inherit the same predecessor's wake.
        for name in random.Random(number).sample(list(cases), len(cases)):
            samples[name].append(await cases[name]())
    return {name: statistics.median(values) for name, values in samples.items()}


async def _settle(server: Server) -> None:
    """Waits for work that outlasts the replies, such as the export of spans."""
    for _ in range(100):
        before = cpu_seconds(server)
        await asyncio.sleep(0.1)
        if cpu_seconds(server) - before < 0.005:
            return


async def _until_followed(rig: Rig, count: int) -> None:
    async def is_reached() -> bool:
        await asyncio.sleep(0.2)
        return (await load.post_all(rig.provider, "/count", [("", {})]))[0]["streams"] == count

    await eventually(is_reached, 120, f"{count} streams at the provider")


async def _tick(rig: Rig, rounds: int) -> None:
    await load.post_all(rig.provider, f"/tick/{rounds}", [("", {})])
    await asyncio.sleep(rounds * TICK_SECONDS)


async def sessions(scale: float, count: int = 256) -> Figures:
    """CPU milliseconds for a whole session."""

    async def cost(server: Server) -> float:
        before = cpu_seconds(server)
        await load.whole_sessions(server, keys(count))
        await _settle(server)
        return (cpu_seconds(server) - before) / count * 1000

    with Rig() as rig:
        servers = {name: rig.start(name) for name in ("proxy", "bare", "nginx", "envoy")}
        servers["twin"] = rig.proxy()  # How far two equal cases differ is the run's noise.
        servers["spread"] = rig.spread()
        servers["http1"] = rig.proxy(video={"http2": False})
        servers["file"] = rig.proxy(storage=f"sqlite:///{rig.folder}/books.db")
        servers["redis"] = rig.proxy(storage=rig.enter_context(Redis()).url)
        # The provider answers any POST with 200, so it can stand in for a collector.
        servers["traced"] = rig.proxy(env={"OTEL_EXPORTER_OTLP_ENDPOINT": rig.provider.url})
        for server in servers.values():
            await load.whole_sessions(server, keys(50))
        cases = {f"{name} ms": partial(cost, server) for name, server in servers.items()}
        return await _medians(cases, round(5 * scale))


async def holding(scale: float, count: int = 1000) -> Figures:
    """The share of a core for live sessions that each report their seconds every 5 s.

    The servers run at the same time, so that the machine's noise is the same for both.
    """
    rounds, held = max(2, round(6 * scale)), []
    with Rig() as rig:
        servers = {name: rig.start(name) for name in ("proxy", "bare")}
        for server in servers.values():
            held += await load.live_sessions(server, keys(count))
        await asyncio.sleep(TICK_SECONDS + 1)  # A session's first timer belongs to its start.
        before = {name: cpu_seconds(server) for name, server in servers.items()}
        await _tick(rig, rounds)
        figures = {
            f"{name} holding": (cpu_seconds(server) - before[name]) / (rounds * TICK_SECONDS)
            for name, server in servers.items()
        }
        await eventually(lambda: all(len(one.numbers) == rounds for one in held), 10, "every tick")
        load.close(held)
    return figures


async def memory(scale: float) -> Figures:
    """KiB for a live session: the growth from 500 of them, so that no fixed cost counts."""
    figures, count = {}, round(3000 * scale)
    kinds = {"http1": "proxy", "followed": "proxy", "bare1": "bare"}
    for name in ("proxy", "bare", "envoy", "http1", "bare1", "nginx", "followed"):
        with Rig(http2=name not in ("http1", "bare1", "nginx")) as rig:
            server = rig.start(kinds.get(name, name))
            figures[f"{name} idle MiB"] = kibibytes(server) / 1024
            start = load.create_sessions if name == "followed" else load.live_sessions
            held, sizes = [], []
            for more in (500, count):
                held += await start(server, keys(more))
                await _until_followed(rig, len(held))
                sizes.append(kibibytes(server))
            figures[f"{name} KiB"] = (sizes[1] - sizes[0]) / (len(held) - 500)
            load.close(held if name != "followed" else [])
    return figures


async def patches(scale: float, users: int = 1000) -> Figures:
    """PATCH requests a second, spread over more sessions than a cache could hold."""

    async def rate(server: Server, credential: str) -> float:
        result = await load.wrk(server, calls[credential], 32, 2)
        await _settle(server)
        return result.rate

    with Rig() as rig:
        servers = {name: rig.start(name) for name in ("proxy", "plain", "bare")}
        on_redis = rig.proxy(storage=rig.enter_context(Redis()).url, storage_failure="refuse")
        terms = [(keys(1)[0], {"user": f"u{n}", "expiresIn": 3600}) for n in range(users)]
        minted = await load.post_all(servers["proxy"], "/v1/client/tokens", terms)
        tokens = [one["token"] for one in minted]
        claims = {"iss": "bench", "aud": "bench", "exp": int(time.time()) + 3600}
        jwts = [jwt.encode(claims | {"sub": f"u{n}"}, JWT_SECRET) for n in range(users)]
        calls, repeats = {}, max(1, round(2 * scale))
        credentials = {"key": keys(users), "token": tokens, "jwt": jwts, "redis": keys(users)}
        for name, some in credentials.items():
            maker = on_redis if name == "redis" else servers["proxy"]
            made = await load.create_sessions(maker, some * repeats)
            calls[name] = load.write_patches(rig.folder / name, made)
        # Or the time that it takes to open their streams would be counted as the PATCHes'.
        await _until_followed(rig, len(credentials) * users * repeats)
        cases = {f"{name}/s": partial(rate, server, "key") for name, server in servers.items()}
        cases |= {f"{name}/s": partial(rate, servers["proxy"], name) for name in ("token", "jwt")}
        cases["redis/s"] = partial(rate, on_redis, "redis")
        return await _medians(cases, round(5 * scale))


async def capacity(scale: float, ticks: int = 2) -> Figures:
    """Sessions whose clients get every event, in order. HTTP/1.1 is filled until it refuses."""
    figures = {}
    for name, count in (("http2", 16_000), ("http1", 11_000)):
        with Rig(http2=name == "http2") as rig:
            proxy = rig.proxy()
            held = await load.live_sessions(proxy, keys(round(count * scale)))
            before = cpu_seconds(proxy)
            await _tick(rig, ticks)
            busy = (cpu_seconds(proxy) - before) / (ticks * TICK_SECONDS)
            await asyncio.sleep(2)
            delays = statistics.quantiles([ms for one in held for ms in one.delays], n=100)
            figures |= {
                f"{name} held": sum(one.is_open and one.numbers == [*range(ticks)] for one in held),
                f"{name} event p99": delays[98],
                f"{name} busy": busy,
                f"{name} MiB": kibibytes(proxy) / 1024,
                f"{name} faults": len(proxy.logs(level="error")),
            }
            proxy.kill()
            load.close(held)
    return figures


async def store(scale: float, ticks: int = 2) -> Figures:
    """What held sessions cost Redis, while each reports its seconds every 5 s."""
    figures, held = {}, []
    with Rig() as rig:
        server = rig.enter_context(Redis())
        proxy, books = rig.proxy(storage=server.url), redis.Redis.from_url(server.url)

        def totals() -> list[float]:
            info = books.info()
            return [info["total_commands_processed"], cpu_seconds(server), cpu_seconds(proxy)]

        for name, count in (("few", 500), ("many", round(5000 * scale))):
            held += await load.live_sessions(proxy, keys(count - len(held)))
            await _settle(proxy)
            before = totals()
            await _tick(rig, ticks)
            for what, old, new in zip(
                ("commands", "redis", "proxy"), before, totals(), strict=True
            ):
                figures[f"{name} {what}"] = (new - old) / (ticks * TICK_SECONDS)
            figures[f"{name} sessions"] = len(held)
            figures[f"{name} redis MiB"] = books.info()["used_memory"] / 2**20
        proxy.kill()
        load.close(held)
    return figures


async def uploads(scale: float, clients: int = 50) -> Figures:
    """One tenant's clients upload without pause, and wait as told when refused."""
    seconds, statuses = max(2, round(15 * scale)), Counter()
    image = base64.b64encode(os.urandom(10 * 2**20)).decode()
    body = json.dumps(load.CREATE | {"image_data": image}).encode()

    async def upload(path: str) -> None:
        url, headers = proxy.url + path, {"x-api-key": uploader.credential}
        while not busy.done():
            async with http.post(url, data=load.in_slices(body), headers=headers | length) as reply:
                statuses[reply.status] += 1
            await asyncio.sleep(int(reply.headers.get("retry-after", 0)))

    with Rig() as rig:
        proxy, length = rig.proxy(), {"content-length": str(len(body))}
        uploader, other = await load.create_sessions(proxy, keys(2))
        calls = load.write_patches(rig.folder / "other", [other])
        quiet, before = await load.wrk(proxy, calls, 1, 2), kibibytes(proxy)
        async with aiohttp.ClientSession() as http:
            busy = asyncio.create_task(load.wrk(proxy, calls, 1, seconds))
            paths = [SESSIONS, f"{uploader.path}/image"] * (clients // 2)
            await asyncio.gather(*map(upload, paths))
        if statuses.keys() - {200, 201, 503}:
            raise RuntimeError(f"uploads failed: {statuses}")
        return {
            "quiet p50": quiet.p50,
            "quiet p99": quiet.p99,
            "busy p50": busy.result().p50,
            "busy p99": busy.result().p99,
            "uploads": (statuses[200] + statuses[201]) / seconds,
            "uploads refused": statuses[503] / seconds,
            "upload MiB": (kibibytes(proxy, "VmHWM") - before) / 1024,
        }


MEASURES = {
    one.__name__: one
    for one in (sessions, holding, memory, patches, capacity, store, uploads, first_frame)
}
