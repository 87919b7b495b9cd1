import asyncio
import base64
import hashlib
import json
import os

import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.payments import Wallet, session_form
from tests.support.processes import Simulator
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def simulator():
    with Simulator("mirrorstage") as running:
        yield running
        assert "Traceback" not in running.output


@pytest.fixture
async def session(simulator):
    simulator.control("DELETE", "/settings")
    simulator.control("PATCH", "/settings", {"warmup_seconds": 0})
    async with Wallet().client(simulator.url) as paying:
        return (await paying.post("/v1/sessions", **session_form())).raise_for_status().json()


@pytest.fixture
def order(simulator, session):
    path = f"/sessions/{session['session_id']}/stream"
    return lambda action, **fields: simulator.control("POST", path, {"action": action} | fields)


@pytest.fixture
def record(simulator, session):
    return lambda: simulator.control("GET", f"/sessions/{session['session_id']}")["streams"][-1]


@pytest.mark.parametrize(
    ("offered", "chosen"), [(None, None), (["a"], None), (["a", "pcm"], "pcm")]
)
async def test_a_subprotocol_is_chosen_only_if_offered(simulator, session, record, offered, chosen):
    simulator.control("PATCH", "/settings", {"subprotocol": "pcm"})
    async with connect(session["websocket_url"], subprotocols=offered) as socket:
        assert socket.subprotocol == chosen
        assert socket.response.headers["server"] == "mirrorstage-render"
    assert ("sec-websocket-protocol" in record()["headers"]) == bool(offered)


async def test_a_refused_handshake(simulator, session):
    refusal = {"handshake_status": 503, "handshake_headers": {"Retry-After": "7"}}
    simulator.control("PATCH", "/settings", refusal)
    with pytest.raises(InvalidStatus) as caught:
        await connect(session["websocket_url"])
    reply = caught.value.response
    assert (reply.status_code, reply.headers["retry-after"]) == (503, "7")
    assert b"MirrorStage" in reply.body


async def test_leaving_a_slow_handshake_leaves_no_open_stream(simulator, session, record):
    simulator.control("PATCH", "/settings", {"handshake_delay_seconds": 1})
    path = f"/sessions/{session['session_id']}"
    opening = asyncio.ensure_future(connect(session["websocket_url"]))
    await eventually(lambda: path in str(simulator.control("GET", "/handshakes")))
    opening.cancel()
    await eventually(lambda: simulator.control("GET", path)["streams"] and not record()["open"])
    assert (record()["closed_by"], record()["close_code"]) == ("client", 1006)


async def test_frames_are_answered_and_recorded_in_order(session, record):
    frames = [b"\x01\x02", '{"type": "flush"}', b"", "nonsense"]
    async with connect(session["websocket_url"], additional_headers={"X-Mark": "1"}) as socket:
        for frame in frames:
            await socket.send(frame)
        answers = [json.loads(await socket.recv())["type"] for _ in frames]
    assert answers == ["chunk_done", "flush_done", "chunk_done", "error"]
    seen = record()
    assert seen["headers"]["x-mark"] == "1"
    assert [(frame["kind"], frame["size"]) for frame in seen["frames"]] == [
        ("binary", 2),
        ("text", 17),
        ("binary", 0),
        ("text", 8),
    ]
    assert seen["frames"][0]["sha256"] == hashlib.sha256(frames[0]).hexdigest()


@pytest.mark.parametrize(("code", "recorded"), [(4002, 4002), (None, 1005), ("drop", 1006)])
async def test_the_clients_close_is_recorded(session, record, code, recorded):
    async with connect(session["websocket_url"], max_queue=None) as socket:
        if code == "drop":
            socket.transport.abort()
        else:
            for _ in range(20):
                await socket.send(b"unacknowledged")
            await socket.close(code)
    await eventually(lambda: not record()["open"])
    seen = record()
    assert (seen["closed_by"], seen["close_code"]) == ("client", recorded)
    assert len(seen["frames"]) == (0 if code == "drop" else 20)


@pytest.mark.parametrize(
    ("action", "fields", "code"),
    [("close", {"code": 4001}, 4001), ("close", {"code": None}, 1005), ("drop", {}, 1006)],
)
async def test_ordered_frames_arrive_before_an_ordered_close(session, order, action, fields, code):
    async with connect(session["websocket_url"]) as socket:
        order("send", text="hello", times=2)
        order("send", base64=base64.b64encode(b"\xff\x00").decode())
        order(action, **fields)
        assert [await socket.recv() for _ in range(3)] == ["hello", "hello", b"\xff\x00"]
        with pytest.raises(ConnectionClosed):
            await socket.recv()
    assert socket.close_code == code


async def test_pausing_holds_the_sender_back(session, order, record):
    audio = os.urandom(1 << 20)
    async with connect(session["websocket_url"], compression=None, max_queue=None) as socket:
        order("pause")
        sends = asyncio.gather(*(socket.send(audio) for _ in range(24)))
        await eventually(socket.transport.get_write_buffer_size)
        assert (record()["frames"], sends.done()) == ([], False)
        order("resume")
        await sends
        assert [json.loads(await socket.recv())["chunk"] for _ in range(24)] == [*range(1, 25)]


@pytest.mark.parametrize(
    ("action", "fields", "status"),
    [("close", {"code": 1006}, 422), ("send", {}, 422), ("dance", {}, 422), ("drop", {}, 409)],
)
def test_impossible_orders_are_refused(order, action, fields, status):
    with pytest.raises(httpx.HTTPStatusError) as caught:
        order(action, **fields)
    assert caught.value.response.status_code == status
