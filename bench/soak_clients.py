"""The soak's clients: viewers, who have video and bad habits, and pests, who only make calls."""

import asyncio
import itertools
import json
import random
from collections import Counter
from contextlib import suppress

import aiohttp

from bench.chaos import Chaos
from tests.support.proxies import Proxy, auth
from tests.support.scripted import CREATE, SESSIONS
from tests.support.sockets import request

# `loyal` calls only the steady replica. The sessions of `capped` end at the provider's cap.
PESTS = ["loyal", "roaming", "wandering"]
VIEWERS = ["viewing", "capped"]
HABITS = [
    "end with DELETE",
    "listen late",
    "never listen",
    "close the stream early",
    "crash",
    "never reconnect",
    "run into the cap",
]


class Clients:
    def __init__(self, provider: Chaos, steady: Proxy, victim: Proxy, counts: Counter[str]) -> None:
        self._provider, self._steady, self._victim, self._counts = provider, steady, victim, counts
        self._random = random.Random(1)
        self._nonces = map(str, itertools.count())
        self.answered: set[str] = set()  # The nonces of creates whose client got its session.
        self.http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))

    async def view(self, habit: str, seconds: float) -> None:
        """One session, with `seconds` of video."""
        tenant = "capped" if habit == "run into the cap" else "viewing"
        nonce, created = await self._create(tenant)
        if not created:
            return
        self._counts[f"viewers who {habit}"] += 1
        path, events = _paths(created)
        self._provider.start_media(nonce)
        listening = asyncio.create_task(self._listen(habit, seconds, tenant, events))
        await asyncio.sleep(seconds)
        if habit != "run into the cap":
            self._provider.stop_media(nonce)
        if habit in ("end with DELETE", "listen late"):
            await self._delete(tenant, path)
        if habit != "never reconnect":
            listening.cancel()
        await asyncio.wait([listening])

    async def pester(self) -> None:
        """One short session, which another tenant also tries, and some malformed requests."""
        tenant, chance = self._random.choice(PESTS), self._random.random()
        if chance < 0.1:
            replica = self._replica(tenant)
            body = self._terms(tenant, replica, vanishes=True)
            await self._be_rude(replica, request("POST", SESSIONS, auth(tenant), body), 0.05)
            self._provider.departed.add(body["nonce"])
            return
        is_rude = chance > 0.94
        nonce, created = await self._create(tenant, floods=is_rude)
        if not created:
            return
        path, events = _paths(created)
        self._provider.start_media(nonce)
        for method in ("PATCH", "GET", "PATCH"):
            await self._call(tenant, method, path, {} if method == "PATCH" else None)
        await self._read(tenant, events, most=1)
        stranger = self._random.choice([other for other in PESTS if other != tenant])
        status, _ = await self._call(stranger, self._random.choice(["GET", "DELETE"]), path)
        self._counts["replies that crossed tenants"] += status not in (404, None)
        if is_rude:
            patch = request("PATCH", path, auth(tenant), {"candidates": []})
            half_head, half_body, never_read = patch[:40], patch[:-5], request("GET", events)
            data = self._random.choice([half_head, half_body, never_read])
            await self._be_rude(self._replica(tenant), data, 3)
        await self._delete(tenant, path)

    async def _listen(self, habit: str, seconds: float, tenant: str, events: str) -> None:
        if habit in ("close the stream early", "run into the cap"):
            await self._read(tenant, events, most=2)
        elif habit in ("crash", "never reconnect"):
            await self._read(tenant, events)
        elif habit != "never listen":
            await asyncio.sleep(seconds * 0.8 if habit == "listen late" else 0)
            while await self._read(tenant, events) != 410:
                await asyncio.sleep(0.5)

    def _replica(self, tenant: str) -> Proxy:
        return self._random.choice(
            [self._steady, self._steady if tenant == "loyal" else self._victim]
        )

    def _terms(self, tenant: str, replica: Proxy, **more: bool) -> dict:
        via = "steady" if replica is self._steady else "victim"
        return CREATE | {"owner": tenant, "nonce": next(self._nonces), "via": via, **more}

    async def _create(self, tenant: str, **more: bool) -> tuple[str, dict | None]:
        replica = self._replica(tenant)
        body = self._terms(tenant, replica, **more)
        status, created = await self._call(tenant, "POST", SESSIONS, body, replica)
        if status == 201:
            self.answered.add(body["nonce"])
        return body["nonce"], created if status == 201 else None

    async def _delete(self, tenant: str, path: str) -> None:
        for _ in range(200):
            if (await self._call(tenant, "DELETE", path))[0] in (200, 404):
                return
            await asyncio.sleep(0.05)

    async def _call(
        self, tenant: str, method: str, path: str, body: object = None, replica: Proxy | None = None
    ) -> tuple[int | None, dict]:
        url = (replica or self._replica(tenant)).url + path
        try:
            async with self.http.request(method, url, json=body, headers=auth(tenant)) as reply:
                document = await reply.json()
        except aiohttp.ClientError:
            return None, {}
        self._count(reply.status)
        self._check_owner(tenant, document)
        return reply.status, document

    async def _read(self, tenant: str, events: str, most: int | None = None) -> int | None:
        """Reads a stream to its end, or leaves after `most` events."""
        with suppress(aiohttp.ClientError):
            async with self.http.get(self._replica(tenant).url + events) as reply:
                self._count(reply.status)
                read = 0
                async for line in reply.content:
                    if line.startswith(b"data: "):
                        self._check_owner(tenant, json.loads(line[6:]))
                        if (read := read + 1) == most:
                            break
                return reply.status
        return None

    def _count(self, status: int) -> None:
        self._counts["replies"] += 1
        self._counts["replies with status 500"] += status == 500

    def _check_owner(self, tenant: str, document: dict) -> None:
        self._counts["replies that crossed tenants"] += document.get("owner", tenant) != tenant

    async def _be_rude(self, replica: Proxy, data: bytes, seconds: float) -> None:
        """Sends the bytes, reads nothing, and leaves."""
        with suppress(OSError):
            _, writer = await asyncio.open_connection("127.0.0.1", replica.port)
            writer.transport.pause_reading()
            writer.write(data)
            await asyncio.sleep(seconds)
            writer.transport.abort()
            self._counts["rude clients"] += 1


def _paths(created: dict) -> tuple[str, str]:
    path = f"{SESSIONS}/{created['session_id']}"
    return path, f"{path}/events?event_token={created['events']['event_token']}"
