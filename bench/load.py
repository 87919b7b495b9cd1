"""Clients: wrk for requests, aiohttp for whole sessions, and bare sockets for streams."""

import asyncio
import json
import re
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp

from tests.support.offers import CANDIDATE, OFFER
from tests.support.processes import Server, program
from tests.support.scripted import SESSIONS
from tests.support.sockets import request

CREATE = {"model": "lucy-2.5", "sdp": {"type": "offer", "sdp": OFFER}, "prompt": "a watercolour"}
_TICK = re.compile(rb"data: (\{.*\})\n\n")


class Full(Exception):
    """The server has answered 503."""


class Session(NamedTuple):
    credential: str
    path: str
    events: str


class Result(NamedTuple):
    rate: float
    p50: float  # Milliseconds.
    p99: float


async def post_all(server: Server, path: str, calls: list[tuple[str, object]]) -> list[dict]:
    async def post(credential: str, body: object) -> dict:
        async with http.post(
            server.url + path, json=body, headers={"x-api-key": credential}
        ) as reply:
            if reply.status == 503:
                raise Full
            reply.raise_for_status()
            return await reply.json()

    connector = aiohttp.TCPConnector(limit=16)
    async with aiohttp.ClientSession(connector=connector) as http:
        return await asyncio.gather(*(post(*call) for call in calls))


async def create_sessions(proxy: Server, credentials: list[str]) -> list[Session]:
    replies = await post_all(proxy, SESSIONS, [(credential, CREATE) for credential in credentials])
    return list(map(_session, credentials, replies))


def _session(credential: str, created: dict) -> Session:
    path = f"{SESSIONS}/{created['session_id']}"
    return Session(
        credential, path, f"{path}/events?event_token={created['events']['event_token']}"
    )


async def whole_sessions(server: Server, credentials: list[str]) -> None:
    """A create, a stream, three PATCHes, a prompt and a DELETE for each, 16 at a time."""
    waiting = iter(credentials)

    async def call(method: str, path: str, credential: str, body: object = None) -> bytes:
        headers = {"x-api-key": credential, "if-match": '"1"'}
        async with http.request(method, server.url + path, json=body, headers=headers) as reply:
            return await reply.read()

    async def user() -> None:
        for credential in waiting:
            one = _session(credential, json.loads(await call("POST", SESSIONS, credential, CREATE)))
            (stream,) = await open_streams(server, [one])
            for _ in range(3):
                await call("PATCH", one.path, credential, {"candidates": [CANDIDATE]})
            await call("POST", f"{one.path}/prompt", credential, {"prompt": "an oil painting"})
            await call("DELETE", one.path, credential)
            stream.transport.close()

    async with aiohttp.ClientSession(raise_for_status=True) as http:
        await asyncio.gather(*(user() for _ in range(16)))


async def live_sessions(server: Server, credentials: list[str]) -> list["Stream"]:
    """Sessions with their streams open. It stops early if the server says that it is full."""
    streams = []
    with suppress(Full):
        for start in range(0, len(credentials), 100):
            batch = credentials[start : start + 100]
            streams += await open_streams(server, await create_sessions(server, batch))
    return streams


def write_requests(path: Path, calls: list[tuple[str, str, str, object]]) -> Path:
    headers = {"content-type": "application/json", "if-match": '"1"'}
    raw = [
        request(method, url, headers | {"x-api-key": key}, body) for method, url, key, body in calls
    ]
    path.write_bytes(b"\0".join(raw))
    return path


def write_patches(path: Path, sessions: list[Session]) -> Path:
    body = {"candidates": [CANDIDATE]}
    return write_requests(path, [("PATCH", one.path, one.credential, body) for one in sessions])


async def wrk(server: Server, requests: Path, connections: int, seconds: int) -> Result:
    script = Path(__file__).with_name("requests.lua")
    options = f"-t1 -c{connections} -d{seconds} --timeout 30".split()
    process = await asyncio.create_subprocess_exec(
        program("wrk"),
        *options,
        "-s",
        script,
        server.url,
        "--",
        requests,
        stdout=asyncio.subprocess.PIPE,
    )
    figures = json.loads((await process.communicate())[0].splitlines()[-1])
    if figures.pop("errors"):
        raise RuntimeError(f"requests failed, so the run measures nothing: {server.command}")
    return Result(**figures)


class Stream(asyncio.Protocol):
    def __init__(self) -> None:
        self.status = asyncio.get_running_loop().create_future()
        self.numbers: list[int] = []
        self.delays: list[float] = []
        self.is_open = True
        self._unread = b""

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport

    def connection_lost(self, _: Exception | None) -> None:
        self.is_open = False

    def data_received(self, data: bytes) -> None:
        if not self.status.done():
            self.status.set_result(int(data[9:12]))
        self._unread += data
        while found := _TICK.search(self._unread):
            tick, self._unread = json.loads(found[1]), self._unread[found.end() :]
            self.numbers.append(tick["seconds"])
            self.delays.append((time.monotonic() - tick["sent"]) * 1000)


async def open_streams(server: Server, sessions: list[Session]) -> list[Stream]:
    loop, turns = asyncio.get_running_loop(), asyncio.Semaphore(16)

    async def open_one(session: Session) -> Stream:
        async with turns, asyncio.timeout(60):
            transport, stream = await loop.create_connection(Stream, "127.0.0.1", server.port)
            transport.write(request("GET", session.events))
            if await stream.status == 503:
                raise Full
            if stream.status.result() != 200:
                raise RuntimeError(f"a stream was refused with {stream.status.result()}")
            return stream

    return await asyncio.gather(*map(open_one, sessions))


def close(streams: list[Stream]) -> None:
    for stream in streams:
        stream.transport.abort()


async def in_slices(body: bytes) -> AsyncIterator[memoryview]:
    for start in range(0, len(body), 1 << 20):
        yield memoryview(body)[start : start + (1 << 20)]
