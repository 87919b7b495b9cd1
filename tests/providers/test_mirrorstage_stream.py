"""The WebSocket relay, between a real client and the MirrorStage simulator."""

import asyncio
import base64
import hashlib
import json
import random
from contextlib import suppress

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.providers.test_mirrorstage import (
    SESSIONS,
    assert_clean_log,
    assert_white_label,
    buy,
    holder,
    newest,
    reset,
    section,
)
from tests.support.payments import Wallet, decode_header, session_form
from tests.support.processes import Simulator
from tests.support.proxies import Proxy, auth, configuration, key_of
from tests.support.waiting import eventually

CAP = 64 * 1024
FLOOD_FRAMES = 1500  # 94 MiB: several times what the sockets on the way can hold.


class Line:
    """A paid session's socket, and the simulator's end of it."""

    def __init__(self, simulator, session):
        self.url = session["websocket_url"]
        self.raw = newest(simulator)
        self._simulator, self._path = simulator, f"/sessions/{self.raw['session_id']}"

    def order(self, action, **fields):
        self._simulator.control("POST", f"{self._path}/stream", {"action": action} | fields)

    def send(self, frame, times=1):
        self.order("send", base64=base64.b64encode(frame).decode(), times=times)

    def far_end(self):
        return self._simulator.control("GET", self._path)["streams"][-1]

    async def far_close(self):
        await eventually(lambda: not self.far_end()["open"])
        return self.far_end()["close_code"], self.far_end()["close_reason"]


def serving(simulator, **bounds):
    bounds = {"frame_bytes": CAP} | bounds
    config = configuration({"gpu": section(simulator)}, bounds=bounds, shutdown_grace_seconds=60)
    return Proxy(config)


@pytest.fixture(scope="module")
def simulator():
    with Simulator("mirrorstage") as running:
        yield running


@pytest.fixture(scope="module")
def proxy(simulator):
    with serving(simulator) as running:
        yield running
        assert_clean_log(running)


@pytest.fixture
async def line(proxy, simulator):
    reset(simulator)
    yield Line(simulator, await buy(proxy, auth("acme")))
    await eventually(lambda: proxy.metric("open_streams") == 0, what="the stream's slot")
    assert simulator.requests("DELETE") == []


async def close_of(socket):
    with pytest.raises(ConnectionClosed):
        while True:
            await socket.recv()
    return socket.close_code, socket.close_reason


async def plateau(count):
    """The value at which a rising count stops."""
    previous = None
    while not previous or previous != count():
        previous = count()
        await asyncio.sleep(0.3)
    return previous


async def test_frames_keep_their_kind_and_order_up_to_the_close(line):
    chance = random.Random(6)
    frames = [chance.choice([chance.randbytes(n * 20), f"MirrorStage é{n}"]) for n in range(400)]
    async with connect(line.url, max_queue=None) as socket:
        for frame in frames:
            await socket.send(frame)
    assert await line.far_close() == (1000, "")
    assert [(seen["kind"], seen["sha256"]) for seen in line.far_end()["frames"]] == [
        ("binary", hashlib.sha256(frame).hexdigest())
        if isinstance(frame, bytes)
        else ("text", hashlib.sha256(frame.encode()).hexdigest())
        for frame in frames
    ]


async def test_the_providers_frames_all_arrive_before_its_close(line):
    async with connect(line.url) as socket:
        line.order("send", text='{ "n": 1.50 }')
        line.send(b"\xffMirrorStage", times=50)
        line.order("send", text="")
        line.order("close")
        received = [frame async for frame in socket]
    assert received == ['{ "n": 1.50 }', *[b"\xffMirrorStage"] * 50, ""]


async def test_no_text_reason_or_header_shows_the_provider(line, simulator):
    leak = f"MirrorStage {line.raw['token']} {simulator.url}/x {line.raw['session_id']}"
    async with connect(line.url) as socket:
        await socket.send("an unknown control")
        error = json.loads(await socket.recv())
        line.order("send", text=leak)
        line.order("send", text=json.dumps({"about": [leak]}).replace("M", "\\u004d"))
        frames = [await socket.recv(), json.loads(await socket.recv())]
        line.order("close", code=4000, reason=f"MirrorStage ends {line.raw['session_id']}")
        code, reason = await close_of(socket)
    assert (error["type"], code) == ("error", 4000)
    assert_white_label(simulator, error, frames, reason, list(socket.response.headers.raw_items()))


@pytest.mark.parametrize(
    ("order", "seen"),
    [
        ({"action": "drop"}, (1011, "")),
        ({"action": "close", "code": 4001, "reason": "bye"}, (4001, "bye")),
        ({"action": "close", "code": None}, (1000, "")),
    ],
)
async def test_the_providers_close_is_mapped(line, order, seen):
    async with connect(line.url) as socket:
        line.order(**order)
        assert await close_of(socket) == seen


@pytest.mark.parametrize(
    ("close", "seen"), [((4002, "done"), (4002, "done")), ((None,), (1000, "")), (None, (1001, ""))]
)
async def test_the_clients_close_is_mapped(line, close, seen):
    socket = await connect(line.url)
    if close:
        await socket.close(*close)
    else:
        socket.transport.abort()
    assert await line.far_close() == seen


@pytest.mark.parametrize(("offered", "chosen"), [(None, None), (["a"], None), (["a", "b"], "b")])
async def test_of_the_clients_headers_only_subprotocols_cross(line, simulator, offered, chosen):
    simulator.control("PATCH", "/settings", {"subprotocol": "b"})
    private = auth("acme") | {"cookie": "MARKED"}
    async with connect(line.url, subprotocols=offered, additional_headers=private) as socket:
        assert socket.subprotocol == chosen
        assert ("sec-websocket-protocol" in socket.response.headers) == bool(chosen)
    headers = line.far_end()["headers"]
    assert ("sec-websocket-protocol" in headers) == bool(offered)
    assert "MARKED" not in str(headers)


async def test_the_clients_frames_are_capped(line):
    async with connect(line.url) as socket:
        await socket.send(bytes(CAP))
        assert json.loads(await socket.recv())["bytes"] == CAP
        await socket.send(bytes(CAP + 1))
        assert (await close_of(socket))[0] == 1009
    assert (await line.far_close())[0] == 1009
    assert len(line.far_end()["frames"]) == 1


async def test_the_providers_frames_are_capped(line):
    async with connect(line.url) as socket:
        line.send(bytes(CAP))
        assert len(await socket.recv()) == CAP
        line.send(bytes(CAP + 1))
        assert await close_of(socket) == (1009, "")
    assert (await line.far_close())[0] == 1009


async def test_a_provider_that_stops_reading_slows_the_client(line):
    sent = 0

    async def flood():
        nonlocal sent
        while sent < FLOOD_FRAMES and not resumed:
            await socket.send(bytes(CAP))
            sent += 1

    async with connect(line.url, max_queue=None) as socket:
        line.order("pause")
        resumed, flooding = False, asyncio.create_task(flood())
        assert await plateau(lambda: sent) < FLOOD_FRAMES
        resumed = True
        line.order("resume")
        await flooding
        acknowledged = [json.loads(await socket.recv())["chunk"] for _ in range(sent)]
    assert acknowledged == list(range(1, sent + 1))


async def test_a_client_that_stops_reading_slows_the_provider(line):
    async with connect(line.url, max_queue=1) as socket:
        line.send(bytes(CAP), times=FLOOD_FRAMES)
        assert await plateau(lambda: line.far_end()["sent"]) < FLOOD_FRAMES
        for _ in range(FLOOD_FRAMES):
            assert len(await socket.recv()) == CAP


async def refusal_of(url, **options):
    with pytest.raises(InvalidStatus) as caught:
        await connect(url, **options)
    assert list(json.loads(caught.value.response.body)) == ["detail"]
    return caught.value.response


async def test_the_socket_opens_only_to_the_sessions_token(line, proxy, simulator):
    bare, neighbour = line.url.partition("?")[0], await buy(proxy, auth("acme"))
    for token, status in [
        ("", 401),
        (line.raw["token"], 401),
        (key_of("acme"), 401),
        (neighbour["token"], 404),
    ]:
        assert (await refusal_of(f"{bare}?token={token}")).status_code == status
    assert (await refusal_of(line.url, origin="https://stranger.example")).status_code == 403
    assert simulator.control("GET", "/handshakes") == []


@pytest.mark.parametrize(("status", "public"), [(409, 409), (503, 503), (500, 502), (307, 502)])
async def test_a_handshake_that_the_provider_refuses(line, simulator, status, public):
    headers = {"Retry-After": "7", "Location": f"{simulator.url}/v1/sessions/x/stream"}
    refusing = {"handshake_status": status, "handshake_headers": headers}
    simulator.control("PATCH", "/settings", refusing)
    reply = await refusal_of(line.url)
    assert reply.status_code == public
    assert reply.headers.get("retry-after") == ("7" if status == public else None)
    assert_white_label(simulator, reply.body, list(reply.headers.raw_items()))
    assert len(simulator.control("GET", "/handshakes")) == 1


async def test_a_missing_socket_ends_nothing(line, proxy, simulator):
    fingerprint = proxy.logs("usage", phase="started")[-1]["session"]
    simulator.control("PATCH", "/settings", {"handshake_status": 404})
    assert (await refusal_of(line.url)).status_code == 404
    simulator.control("PATCH", "/settings", {"handshake_status": None})
    async with connect(line.url):
        assert len(proxy.logs("usage", session=fingerprint)) == 1


async def test_a_client_that_leaves_during_the_handshake(line, simulator):
    simulator.control("PATCH", "/settings", {"handshake_delay_seconds": 0.4})
    opening = asyncio.ensure_future(connect(line.url))
    await eventually(lambda: simulator.control("GET", "/handshakes"))
    opening.cancel()
    with suppress(asyncio.CancelledError):
        (await opening).transport.abort()
    await eventually(lambda: newest(simulator)["streams"])
    assert await line.far_close() == (1001, "")


async def test_neither_a_deaf_client_nor_sigterm_ends_the_session(line, proxy, simulator):
    with serving(simulator, stall_seconds=0.5) as leaving:
        url = line.url.replace(f":{proxy.port}/", f":{leaving.port}/")
        deaf = await connect(url, max_queue=1)
        line.send(bytes(CAP), times=FLOOD_FRAMES // 3)
        await eventually(lambda: leaving.logs("request", route="stream"), what="the deaf client")
        deaf.transport.abort()

        async with connect(url) as socket:
            leaving.process.terminate()
            assert (await close_of(socket))[0] == 1012
        assert await line.far_close() == (1001, "")
        assert leaving.process.wait(20) == 0  # Well within the grace period.
        assert_clean_log(leaving)
    async with connect(line.url) as socket:
        await socket.send(b"\0\0")
        assert "chunk_done" in await socket.recv()


async def test_the_official_client_pays_streams_extends_and_ends(proxy, simulator):
    reset(simulator)
    simulator.control("PATCH", "/settings", {"warmup_seconds": 0.3})
    async with Wallet().client(proxy.url) as client:
        paid = await client.post(SESSIONS, headers=auth("acme"), **session_form())
        session = paid.raise_for_status().json()
        url = f"{proxy.url}{SESSIONS}/{session['session_id']}"
        assert (session["status"], session["price_usd"]) == ("warming", 1)
        assert session["status_url"] == paid.headers["location"] == url
        assert session["websocket_url"] == f"ws{url[4:]}/stream?token={session['token']}"
        assert decode_header(paid.headers["payment-response"])["success"]

        client.headers.update(holder(session))
        await eventually(lambda: proxy.http.get(url, headers=holder(session)).json()["ready"])
        async with connect(session["websocket_url"]) as socket:
            await socket.send(bytes(3200))
            assert json.loads(await socket.recv())["type"] == "chunk_done"
        extended = (await client.post(f"{url}/extend", json={"duration_minutes": 10})).json()
        assert (extended["session_id"], extended["price_usd"]) == (session["session_id"], 1)
        ended = (await client.delete(url)).json()
        assert (ended["session_id"], ended["status"]) == (session["session_id"], "ended")

    payments = simulator.control("GET", "/payments")
    assert [one["resource"]["url"] for one in payments] == [one["url"] for one in payments]
    assert len(payments) == 2
    upstream_saw = str([simulator.requests(), simulator.control("GET", "/handshakes")])
    for ours in (key_of("acme"), session["token"], session["session_id"], proxy.url):
        assert ours not in upstream_saw + str(payments)
    records = proxy.logs("usage", session=proxy.log_of(paid)["session"], tenant="acme")
    assert [record["phase"] for record in records] == ["started", "running", "billed"]
    assert records[0]["max_seconds"] == 900 and 1500 <= records[1]["max_seconds"] < 1510
    assert records[2]["seconds"] == ended["gpu_seconds_used"]
