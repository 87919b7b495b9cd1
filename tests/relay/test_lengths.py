"""A body ends at its Content-Length, without a last read from the connection."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest

from proxy.errors import UpstreamFault
from proxy.relay.messages import Forward


@asynccontextmanager
async def answering(answer, *, hangs_up=False):
    """A request for a server that always sends these bytes, and the connections that it got."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while await reader.readuntil(b"\r\n\r\n"):
                writer.write(b"HTTP/1.1 200 OK\r\n" + answer)
                if hangs_up:
                    writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        port = server.sockets[0].getsockname()[1]
        yield Forward("POST", f"http://127.0.0.1:{port}/", {}), connections
    finally:
        server.close()
        for writer in connections:
            writer.close()


@pytest.mark.parametrize("size", [0, 12, 500_000])
async def test_the_connection_is_used_again(client, size):
    async with answering(b"content-length: %d\r\n\r\n" % size + b"x" * size) as (call, connections):
        for _ in range(20):
            assert (await client.send(call, 20)).body == b"x" * size
        assert len(connections) < 10  # A call may dial while the last connection is being freed.


async def test_a_body_that_is_cut_short_is_a_fault(client):
    async with answering(b"content-length: 12\r\n\r\nshort", hangs_up=True) as (call, _):
        with pytest.raises(UpstreamFault):
            await client.send(call, 20)


async def test_chunks_outrank_a_length(client):
    head = b"content-length: 2\r\ntransfer-encoding: chunked\r\n\r\n"
    async with answering(head + b"2\r\nab\r\n2\r\ncd\r\n0\r\n\r\n") as (call, _):
        assert (await client.send(call, 20)).body == b"abcd"
