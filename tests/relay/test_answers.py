"""Answers that are legal and unusual: long headers, compression, redirects, dropped connections."""

import asyncio
import gzip
import zlib

import httpx
import pytest
from aiohttp import web
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.errors import UpstreamFault
from proxy.relay.messages import Forward
from proxy.relay.unzip import Unzipped
from proxy.relay.upstream import MAX_ANSWER_BYTES, body_of
from tests.support.processes import free_port

TEXT = b'{"seconds": 12}'


def brotli_stored(data):
    """One uncompressed meta-block and an empty last one (RFC 7932, 9.2)."""
    return ((len(data) - 1) << 4 | 1 << 20).to_bytes(3, "little") + data + b"\x03"


def zstd_frame(*blocks):
    """Blocks are (type, size, content): type 0 is raw, and 1 repeats a byte (RFC 8878, 3.1.1)."""
    frame = b"\x28\xb5\x2f\xfd\x00\x58"
    for number, (kind, size, content) in enumerate(blocks, 1):
        frame += (size << 3 | kind << 1 | (number == len(blocks))).to_bytes(3, "little") + content
    return frame


def call(client, server, method="POST"):
    return client.send(Forward(method, f"{server.url}/s", {}), 20)


@pytest.mark.parametrize(("http2", "size"), [(True, 9000), (True, 15_000), (False, 100_000)])
async def test_a_long_header(make_client, edge, provider, http2, size):
    provider.answer("create", 201, TEXT, {"payment-required": "Z" * size})
    answer = await call(make_client(http2=http2), edge)
    assert (answer.body, answer.header("payment-required")) == (TEXT, "Z" * size)


@pytest.mark.parametrize("size", [20_000, 100_000])
async def test_headers_too_long_for_http2_move_the_origin_off_it(make_client, edge, provider, size):
    for action in ("get", "create"):
        provider.answer(action, 200, TEXT, {"payment-required": "Z" * size})
    assert (await call(make_client(), edge, "GET")).body == TEXT

    client = make_client()
    with pytest.raises(UpstreamFault) as caught:
        await call(client, edge)
    assert caught.value.was_sent and "http2: false" in caught.value.cause
    assert len(provider.saw("create")) == 1
    assert (await call(client, edge)).body == TEXT


@pytest.mark.parametrize(
    ("encoding", "body"),
    [
        ("gzip", gzip.compress(TEXT, mtime=0)),
        ("x-gzip", gzip.compress(TEXT, mtime=0)),
        ("GZIP", gzip.compress(TEXT, mtime=0)),
        ("deflate", zlib.compress(TEXT)),
        ("deflate", zlib.compress(TEXT, wbits=-15)),
        ("br", brotli_stored(TEXT)),
        ("zstd", zstd_frame((0, len(TEXT), TEXT))),
    ],
)
async def test_unasked_compression(client, edge, provider, encoding, body):
    provider.answer("create", 201, body, {"content-encoding": encoding})
    provider.answer("patch", 204, None, {"content-encoding": encoding})
    for server in (edge, provider):
        answer = await call(client, server)
        assert (answer.body, answer.header("content-encoding")) == (TEXT, "")
        assert (await call(client, server, "PATCH")).status == 204
    assert provider.seen[0].headers["accept-encoding"] == "identity"


@pytest.mark.parametrize(
    ("encoding", "make", "cause"),
    [
        ("gzip", lambda: gzip.compress(bytes(MAX_ANSWER_BYTES + 1)), "more than"),
        ("deflate", lambda: zlib.compress(bytes(MAX_ANSWER_BYTES + 1)), "more than"),
        ("zstd", lambda: zstd_frame(*[(1, 1 << 17, b"x")] * 80_000), "more than"),
        ("gzip", lambda: TEXT, "DecodingError"),
        ("deflate", lambda: zlib.compress(TEXT)[:-6], "cut short"),
        ("compress", lambda: TEXT, "unknown"),
    ],
)
async def test_compression_that_is_refused(client, provider, encoding, make, cause):
    provider.answer("create", 200, make(), {"content-encoding": encoding})
    with pytest.raises(UpstreamFault) as caught:
        await call(client, provider)
    assert caught.value.kind == "bad_reply" and cause in caught.value.cause


@settings(max_examples=50)
@given(st.lists(st.tuples(st.binary(max_size=9), st.integers(0, 40_000))), st.integers(1, 300))
def test_unzipping_does_not_depend_on_how_the_bytes_are_cut(parts, step):
    members = [data * times for data, times in parts[:3]]
    zipped = b"".join(map(gzip.compress, members))

    async def chunks():
        for start in range(0, len(zipped), step):
            yield zipped[start : start + step]

    async def unzip():
        return [piece async for piece in Unzipped(chunks(), "gzip")]

    pieces = asyncio.run(unzip())
    assert b"".join(pieces) == b"".join(members) and all(len(one) <= 65536 for one in pieces)


@pytest.mark.parametrize(("encoding", "wbits"), [("gzip", 31), ("deflate", 15)])
async def test_a_zipped_stream_holds_no_event_back(client, edge, provider, encoding, wbits):
    async def events(request):
        response, zipper = web.StreamResponse(), zlib.compressobj(wbits=wbits)
        response.headers["content-encoding"] = encoding
        await response.prepare(request)
        await response.write(zipper.compress(b"data: 1\n\n") + zipper.flush(zlib.Z_SYNC_FLUSH))
        await asyncio.Event().wait()

    provider.script["events"], url = events, f"{edge.url}/events"
    body = body_of(await client.open(Forward("GET", url, {}), url))
    assert await asyncio.wait_for(anext(aiter(body)), 20) == b"data: 1\n\n"
    await body.aclose()


@pytest.mark.parametrize(
    ("method", "times"), [("POST", 1), ("PATCH", 1), ("GET", 2), ("DELETE", 2)]
)
async def test_what_is_repeated_on_a_dropped_connection(client, provider, method, times):
    async def drop(request):
        request.transport.abort()
        return web.Response()

    await call(client, provider, "PATCH")
    provider.reset()
    provider.script |= dict.fromkeys(("create", "patch", "get", "delete"), drop)
    with pytest.raises(UpstreamFault) as caught:
        await call(client, provider, method)
    assert len(provider.seen) == times and caught.value.was_sent


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_a_key_set_may_move_within_its_origin(client, edge, provider, status):
    provider.answer("jwks", 200, {"keys": []})
    provider.answer("get", status, headers={"location": "/moved/jwks"})
    assert await client.fetch_json(f"{edge.url}/keys") == {"keys": []}
    for elsewhere in (f"{provider.url}/jwks", "/keys"):
        provider.answer("get", status, headers={"location": elsewhere})
        with pytest.raises(UpstreamFault) as caught:
            await client.fetch_json(f"{edge.url}/keys")
        assert "redirect" in caught.value.cause
    assert len(provider.saw("jwks")) == 1


async def test_proxy_variables_are_ignored(make_client, edge, provider, monkeypatch):
    for name in ("HTTP_PROXY", "https_proxy", "ALL_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    for url in (provider.url, provider.url.replace("127.0.0.1", "localhost"), edge.url):
        assert (await make_client().send(Forward("PATCH", f"{url}/s", {}), 20)).status == 204


async def test_an_injected_transport_is_used_and_left_open(make_client, provider):
    class Injected(httpx.MockTransport):
        async def aclose(self):
            raise AssertionError("closed")

    zipped = httpx.Response(200, content=gzip.compress(TEXT), headers={"content-encoding": "gzip"})
    client = make_client(transport=Injected(lambda _: zipped))
    assert (await call(client, provider)).body == TEXT
    await client.close()
    assert not provider.seen
