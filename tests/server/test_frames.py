"""What a WebSocket's client can make the process buffer."""

import re
import struct
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import pytest

from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import key_of
from tests.support.sdk_rig import MODEL, deployment
from tests.support.sockets import connect, read_until, request
from tests.support.waiting import wait_until

MIB = 1024 * 1024
UPGRADE = {
    "upgrade": "websocket",
    "connection": "upgrade",
    "sec-websocket-key": "dGhlIHNhbXBsZSBub25jZQ==",
    "sec-websocket-version": "13",
}


@pytest.fixture(scope="module")
def config(decart):
    return deployment(decart, {"acme": {}}, bounds={"buffered_bytes": 32 * MIB})


def open_socket(proxy, key):
    connection = connect(
        proxy.port, request("GET", f"/v1/stream?api_key={key}&model={MODEL}", UPGRADE)
    )
    return connection, read_until(connection, b"\r\n\r\n")


def unfinished_frame(size):
    return struct.pack("!BBQI", 0x81, 0xFF, size + 1, 0) + bytes(size)


def resident(proxy):
    status = Path(f"/proc/{proxy.process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) * 1024


def test_refused_sockets_are_heard_out_and_nothing_is_kept(proxy):
    before, frame = resident(proxy), unfinished_frame(3 * MIB)
    with ExitStack() as stack:
        for _ in range(16):
            connection, reply = open_socket(proxy, "wrong")
            stack.enter_context(connection).sendall(frame * 4)
            assert b"Not allowed" in reply or b"Not allowed" in read_until(connection, b"}")
        assert resident(proxy) - before < 16 * MIB


def test_a_frame_is_paid_for_as_it_arrives_and_the_pool_bounds_them_all(proxy):
    frame = unfinished_frame(14 * MIB)
    with open_socket(proxy, key_of("acme"))[0] as first:
        first.sendall(frame)
        wait_until(lambda: proxy.metric("buffered_bytes") > 13 * MIB)
        with open_socket(proxy, key_of("acme"))[0] as second:
            second.sendall(frame)
            assert struct.pack("!H", 1013) + b"overloaded" in read_until(second, b"\x03\xf5over")
            wait_until(lambda: 13 * MIB < proxy.metric("buffered_bytes") < 15 * MIB)
    wait_until(lambda: proxy.metric("buffered_bytes") == 0)


async def test_a_message_is_not_kept_once_it_has_been_dealt_with(proxy):
    async with AsyncExitStack() as stack:
        for count in range(8):
            socket = await stack.enter_async_context(dial(proxy.url, key_of("acme"), model=MODEL))
            await socket.send(type="livekit_join", padding="A" * 14 * MIB)
            await socket.next("livekit_room_info")
            if count == 1:  # By now the allocator has what it needs for one at a time.
                before = resident(proxy)
        assert resident(proxy) - before < 4 * 14 * MIB
