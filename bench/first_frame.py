"""The wait for a session's first frame, direct and through the proxy, 100 ms from the provider.

The provider is the Decart simulator, with real video. Only signaling is delayed, so the proxy's
share of the wait is larger here than where media travels too. The proxy is next to the client.
"""

import asyncio
import statistics
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic

import httpx

from proxy.devkit.probe.options import FIRST_PROMPT, Options, http_client
from proxy.devkit.probe.sdk_client import Control, Room
from proxy.devkit.probe.trial import Trial
from proxy.devkit.probe.viewer import Viewer
from tests.support.processes import Simulator
from tests.support.proxies import Proxy, configuration, key_of, upstream

ROUND_TRIP_SECONDS = 0.1
_LIMITS = {
    "cap": {"max_session_seconds": 600},  # As `init` writes it.
    "budget": {"budget": {"seconds": 1_000_000, "per": "month"}},
}
_OPTIONS = Options(timeout=20)


@asynccontextmanager
async def _far_away(port: int) -> AsyncIterator[str]:
    """A URL whose bytes take half of the round trip to reach `port`, and as long to come back."""
    loop = asyncio.get_running_loop()

    async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        def deliver(data: bytes) -> None:
            if data and not sink.is_closing():
                sink.write(data)
            else:
                sink.close()

        with suppress(ConnectionError):
            while data := await source.read(65536):
                loop.call_later(ROUND_TRIP_SECONDS / 2, deliver, data)
        loop.call_later(ROUND_TRIP_SECONDS, deliver, b"")

    async def link(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = await asyncio.start_server(link, "127.0.0.1", 0)
    try:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()


async def _over_http(client: httpx.AsyncClient, url: str, key: str) -> tuple[float, float]:
    trial, start = Trial(client, url, key, _OPTIONS), monotonic()
    replies: list[httpx.Response] = []

    async def keep(reply: httpx.Response) -> None:
        replies.append(reply)

    client.event_hooks = {"response": [keep]}
    async with trial.running():
        await trial.start_video()
        return replies[0].elapsed.total_seconds(), monotonic() - start


async def _over_socket(_: httpx.AsyncClient, url: str, key: str) -> tuple[float, float]:
    control, viewer = Control(url, key, print), Viewer()
    room, start = Room(viewer, _OPTIONS.keeps_to_loopback(url)), monotonic()
    try:
        async with asyncio.timeout(_OPTIONS.timeout):
            details = await _OPTIONS.with_model(control.join)
            joined = monotonic()
            await control.set_prompt(FIRST_PROMPT)
            await room.enter(details)
            await viewer.next_frame()
        return joined - start, monotonic() - start
    finally:
        await room.leave()
        await control.close()


async def first_frame(scale: float) -> dict[str, float]:
    """Medians, in ms. The first round is left out: it opens connections and mints the tokens."""
    times = defaultdict(list)
    with Simulator("decart") as provider:
        async with _far_away(provider.port) as far, http_client(far) as client:
            video = upstream("decart", provider, base_url=far)
            tenants = {name: {"limits": limits} for name, limits in _LIMITS.items()}
            with Proxy(configuration({"video": video}, tenants, log={"level": "info"})) as proxy:
                ways = {"direct": (far, provider.api_key)}
                ways |= {name: (proxy.url, key_of(name)) for name in _LIMITS}
                for kind, run in (("http", _over_http), ("socket", _over_socket)):
                    for _ in range(1 + max(3, round(9 * scale))):
                        for name, (url, key) in ways.items():
                            created, shown = await run(client, url, key)
                            times[f"{kind} {name} create"].append(created)
                            times[f"{kind} {name} frame"].append(shown)
    return {name: 1000 * statistics.median(each[1:]) for name, each in times.items()}
