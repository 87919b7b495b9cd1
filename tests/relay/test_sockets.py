"""The WebSocket to a provider, and its relay."""

import asyncio
import base64
import os
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiohttp import web

from proxy.errors import UpstreamFault
from proxy.relay import upstream
from proxy.relay.client import Client
from proxy.relay.messages import Forward
from proxy.relay.websocket import open_socket, relay_frames
from tests.support.processes import free_port
from tests.support.waiting import eventually

FRAME_BYTES = 16 << 20


@pytest.fixture
def near():
    """The client's side, as an ASGI server presents it."""
    said, heard = asyncio.Queue(), asyncio.Queue()
    scope = {"type": "websocket", "path": "/", "raw_path": b"/", "query_string": b""}
    client = Client(scope | {"headers": [], "subprotocols": []}, said.get, heard.put)
    return SimpleNamespace(client=client, send=said.put_nowait, hear=heard.get)


def echo(provider, headers=None, pong_delay=0):
    """Makes the provider echo text. Returns the list that will hold its close code."""
    closes = []

    async def serve(request):
        socket = web.WebSocketResponse(max_msg_size=FRAME_BYTES, autoping=False)
        socket.headers.update(headers or {})
        await socket.prepare(request)
        try:
            async for message in socket:
                if message.type is web.WSMsgType.PING:
                    await asyncio.sleep(pong_delay)
                    await socket.pong(message.data)
                else:
                    await socket.send_str(message.data)
        finally:
            closes.append(socket.close_code)
        return socket

    provider.script["get"] = serve
    return closes


def opening(near, client, server):
    forward = Forward("GET", f"{server.url}/s?token=MARKED", {})
    return open_socket(near.client, client, forward, 20, FRAME_BYTES)


async def test_a_large_message_is_rewritten_and_a_close_is_passed_on(near, client, edge, provider):
    closes, large = echo(provider), base64.b64encode(os.urandom(10_500_000)).decode()
    socket = await opening(near, client, edge)
    relay = asyncio.create_task(relay_frames(near.client, socket, 20, lambda text: text + " out"))
    assert (await near.hear())["type"] == "websocket.accept"
    near.send({"type": "websocket.receive", "text": large})
    assert (await near.hear())["text"] == large + " out"
    near.send({"type": "websocket.disconnect", "code": 1008, "reason": "Not allowed."})
    await relay
    assert await eventually(lambda: closes) == [1008]


@pytest.mark.parametrize("size", [9000, 100_000])
async def test_long_headers_in_a_handshake(near, client, edge, provider, size):
    terms = {"payment-required": "Z" * size}
    echo(provider, terms)
    await (await opening(near, client, edge)).close()
    provider.answer("get", 402, b"pay", terms)
    refusal = await opening(near, client, edge)
    assert (refusal.status, refusal.body) == (402, b"pay")
    assert refusal.header("payment-required") == "Z" * size


async def test_a_redirect_is_not_followed(near, client, provider):
    provider.answer("get", 307, headers={"location": "/moved"})
    with pytest.raises(UpstreamFault) as caught:
        await opening(near, client, provider)
    assert caught.value.kind == "bad_reply" and len(provider.seen) == 1


async def test_a_refused_connection_was_not_sent(near, client):
    with pytest.raises(UpstreamFault) as caught:
        await opening(near, client, SimpleNamespace(url=f"http://127.0.0.1:{free_port()}"))
    assert not caught.value.was_sent and "ECONNREFUSED" in caught.value.cause


async def test_a_pong_may_take_as_long_as_the_gap_between_pings(
    near, client, provider, monkeypatch
):
    async def is_open_after(pong_delay):
        echo(provider, pong_delay=pong_delay)
        socket = await opening(near, client, provider)
        assert socket.ping_timeout == socket.ping_interval == upstream.PING_SECONDS
        await eventually(lambda: socket.latency or socket.close_code)
        await socket.close()
        return socket.close_code == 1000

    assert upstream.PING_SECONDS == 20
    monkeypatch.setattr(upstream, "PING_SECONDS", 1.5)
    assert await is_open_after(0.9)
    monkeypatch.setattr(upstream, "PING_SECONDS", 0.1)
    assert not await is_open_after(60)


async def test_only_the_configured_egress_is_used(near, make_client, edge, provider, monkeypatch):
    async def copy(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", edge.port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    heads, port = [], free_port()
    for name in ("https_proxy", "wss_proxy", "HTTP_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    echo(provider)
    await (await opening(near, make_client(), edge)).close()

    monkeypatch.setenv("no_proxy", "*")
    async with await asyncio.start_server(tunnel, "127.0.0.1", port):
        client = make_client({"proxy": f"http://me:p%40ss@127.0.0.1:{port}"})
        await (await opening(near, client, edge)).close()
        assert (await client.send(Forward("PATCH", f"{edge.url}/s", {}), 20)).status == 204
        await client.close()
    assert len(heads) == 2
    for head in heads:
        assert head.startswith(f"CONNECT 127.0.0.1:{edge.port} ") and "MARKED" not in head
        assert base64.b64encode(b"me:p@ss").decode() in head
