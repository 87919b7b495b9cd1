"""Clients of the Decart simulator, polite or not, and what the proxies have recorded of them."""

import asyncio
import hashlib
import json
from contextlib import asynccontextmanager, suppress

import httpx
from httpx_sse import aconnect_sse

from tests.support.offers import OFFER
from tests.support.proxies import auth
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually

OFFERED = {"model": "lucy-2.5", "sdp": {"type": "offer", "sdp": OFFER}, "prompt": "red"}


class Customer:
    """One session. Its meter runs without video, and ticks five times a second."""

    def __init__(self, http, simulator, proxy, headers=None, upstream="video", **settings):
        self._http, self._simulator = http, simulator
        self.headers = headers or auth("acme")
        simulator.control("DELETE", "/settings")
        simulator.control("PATCH", "/settings", {"tick_seconds": 0.2} | settings)
        reply = proxy.http.post(SESSIONS, json=OFFERED, headers=self.headers)
        assert reply.status_code == 201, reply.text
        self.path = f"{SESSIONS}/{reply.json()['session_id']}"
        self.events = f"{self.path}/events?event_token={reply.json()['events']['event_token']}"
        self.raw_id = simulator.control("GET", "/sessions")[-1]["id"]
        self.fingerprint = hashlib.sha256(f"{upstream}\n{self.raw_id}".encode()).hexdigest()[:20]
        simulator.control("POST", f"/sessions/{self.raw_id}/meter")

    async def at_provider(self, action=None, body=None):
        url = f"{self._simulator.url}/_sim/sessions"
        if action:
            return (await self._http.post(f"{url}/{self.raw_id}/{action}", json=body)).json()
        return next(one for one in (await self._http.get(url)).json() if one["id"] == self.raw_id)

    async def until(self, field, value, seconds=30):
        async def holds():
            await asyncio.sleep(0.1)
            return (await self.at_provider())[field] == value

        await eventually(holds, seconds, f"the provider's {field} to be {value}")

    async def call(self, method, proxy, **options):
        url = proxy.url + self.path
        return await self._http.request(method, url, headers=self.headers, **options)

    @asynccontextmanager
    async def listening(self, proxy, **headers):
        """Gives a list that fills with (name, data, id), once the stream is open."""
        heard = []

        async def read(stream):
            with suppress(httpx.TransportError):
                async for event in stream.aiter_sse():
                    if event.data:
                        heard.append((event.event, json.loads(event.data), event.id))

        async with aconnect_sse(self._http, "GET", proxy.url + self.events, headers=headers) as sse:
            assert sse.response.status_code == 200
            reading = asyncio.create_task(read(sse))
            try:
                yield heard
            finally:
                reading.cancel()

    async def closing(self, *proxies):
        """The one figure with which the session was closed."""

        async def records():
            await asyncio.sleep(0.1)
            logged = (proxy.logs("usage", session=self.fingerprint) for proxy in proxies)
            return [line for lines in logged for line in lines if "basis" in line]

        first, *others = await eventually(records, 30, "a closing record")
        assert all(one["seconds"] == first["seconds"] for one in others), (first, others)
        return first

    async def assert_billed_exactly(self, *proxies):
        closing, truth = await self.closing(*proxies), await self.at_provider()
        assert truth["ended"] and truth["seconds"] > 0
        assert (closing["basis"], closing["seconds"]) == ("provider", truth["seconds"]), closing
        return closing


async def heard_of(heard, name):
    return await eventually(lambda: [data for kind, data, _ in heard if kind == name], 20, name)


async def all_of(cases):
    """Runs named coroutines side by side, as most of their time is waiting."""
    results = await asyncio.gather(*cases.values(), return_exceptions=True)
    failures = []
    for name, result in zip(cases, results, strict=True):
        if isinstance(result, Exception):
            result.add_note(f"case: {name}")
            failures.append(result)
    if failures:
        raise ExceptionGroup("some cases failed", failures)
