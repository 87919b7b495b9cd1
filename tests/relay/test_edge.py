"""The provider's side against nginx, as a TLS and HTTP/2 edge."""

import asyncio
import hashlib
import json
import os
from collections import Counter

import pytest
from aiohttp import web

from proxy.errors import UpstreamFault
from proxy.relay import channel
from proxy.relay.messages import Forward
from proxy.relay.upstream import FAILURES, body_of
from tests.support.edges import Edge
from tests.support.processes import Simulator, free_port, run_command
from tests.support.proxies import Proxy, configuration, key_of, upstream
from tests.support.waiting import eventually


def patch(client, server, seconds=20):
    return client.send(Forward("PATCH", f"{server.url}/s", {}, b"{}"), seconds)


def create(client, server, body=b"{}"):
    return client.send(Forward("POST", f"{server.url}/s", {}, body), 20)


async def follow(client, server, count):
    """Opens streams. Each task gives all that its stream sent, or the error that ended it."""

    async def read(response):
        try:
            return b"".join([chunk async for chunk in body_of(response)])
        except FAILURES as error:
            return error
        finally:
            await body_of(response).aclose()

    forward = Forward("GET", f"{server.url}/events", {})
    responses = await asyncio.gather(*(client.open(forward, forward.url) for _ in range(count)))
    return [asyncio.create_task(read(response)) for response in responses]


def hold_streams(provider):
    wait, release = provider.gate()
    provider.emit(b"first ", wait, b"last", close=True)
    return release


def carriers(provider, action, what="connection"):
    return Counter(seen.headers[f"x-edge-{what}"] for seen in provider.saw(action))


@pytest.mark.parametrize(
    ("is_offered", "is_wanted", "protocol"),
    [(True, True, "HTTP/2.0"), (True, False, "HTTP/1.1"), (False, True, "HTTP/1.1")],
)
async def test_the_protocol(make_client, provider, tmp_path, is_offered, is_wanted, protocol):
    with Edge(provider, tmp_path, http2=is_offered) as edge:
        client = make_client(edge.egress, http2=is_wanted)
        for _ in range(3):
            assert (await create(client, edge)).status == 201
            assert (await patch(client, edge)).status == 204
        assert carriers(provider, "create", "protocol") == {protocol: 3}
        assert len(carriers(provider, "create") | carriers(provider, "patch")) == 1
        await client.close()


@pytest.mark.parametrize(("allowed", "count", "most"), [(100, 350, 20), (8, 50, 43)])
async def test_more_streams_than_a_connection_allows(
    make_client, provider, tmp_path, allowed, count, most
):
    release = hold_streams(provider)
    with Edge(provider, tmp_path, streams=allowed) as edge:
        client = make_client(edge.egress)
        streams = await follow(client, edge, count)
        assert (await patch(client, edge)).status == 204
        assert count / allowed <= len(carriers(provider, "events")) <= most
        release()
        assert set(await asyncio.gather(*streams)) == {b"first last"}


async def test_creates_that_dial_at_once_are_each_sent_once(make_client, provider, tmp_path):
    """Each new client has to negotiate, and a full connection makes the rest dial side by side."""
    bodies = [str(number).encode() for number in range(600)]
    with Edge(provider, tmp_path, streams=4) as edge:
        for start in range(0, len(bodies), 40):
            client = make_client(edge.egress)
            await patch(client, edge)
            burst = [create(client, edge, body) for body in bodies[start : start + 40]]
            assert {answer.status for answer in await asyncio.gather(*burst)} == {201}
            await client.close()
    assert sorted(seen.body for seen in provider.saw("create")) == sorted(bodies)


async def test_a_reload_loses_and_repeats_nothing(client, edge, provider):
    release, sent = hold_streams(provider), []
    streams = await follow(client, edge, 20)

    async def keep_creating():
        while len(carriers(provider, "create")) < 4:
            sent.append(body := str(len(sent)).encode())
            assert (await create(client, edge, body)).status == 201

    async def keep_reloading():
        for connections in (1, 2, 3):
            await eventually(lambda n=connections: len(carriers(provider, "create")) >= n)
            edge.reload()

    await asyncio.gather(keep_reloading(), *(keep_creating() for _ in range(8)))
    assert sorted(seen.body for seen in provider.saw("create")) == sorted(sent)
    release()
    assert set(await asyncio.gather(*streams)) == {b"first last"}


async def test_a_connection_dies_with_100_streams_and_a_create(client, wire, provider):
    hold_streams(provider)
    streams = await follow(client, wire, 100)
    provider.script["create"] = lambda _: asyncio.Event().wait()
    creating = asyncio.create_task(create(client, wire))
    await eventually(lambda: provider.saw("create"))
    wire.cut()
    assert all(isinstance(end, FAILURES) for end in await asyncio.gather(*streams))
    with pytest.raises(UpstreamFault) as caught:
        await creating
    assert caught.value.was_sent and len(provider.saw("create")) == 1

    release = hold_streams(provider)
    streams = await follow(client, wire, 100)
    release()
    assert set(await asyncio.gather(*streams)) == {b"first last"}


async def test_a_timeout_replaces_a_silent_connection(client, wire, provider, monkeypatch):
    monkeypatch.setattr(channel, "CHECK_SECONDS", 0.5)
    hold_streams(provider)
    streams = await follow(client, wire, 10)
    await patch(client, wire)
    wire.silence()
    with pytest.raises(UpstreamFault, match="too long"):
        await patch(client, wire, 1)
    assert (await patch(client, wire)).status == 204
    assert all(isinstance(end, FAILURES) for end in await asyncio.gather(*streams))
    await eventually(lambda: len(wire.links) == 1, what="the silent connection to be closed")


async def test_idle_streams_fail_on_the_silent_connection_alone(
    client, wire, provider, monkeypatch
):
    monkeypatch.setattr(channel, "QUIET_SECONDS", 0.3)
    monkeypatch.setattr(channel, "CHECK_SECONDS", 2)
    release = hold_streams(provider)
    lost = await follow(client, wire, channel.EXCHANGES)
    wire.silence()
    well = await follow(client, wire, 10)
    assert all(isinstance(end, FAILURES) for end in await asyncio.gather(*lost))
    release()
    assert set(await asyncio.gather(*well)) == {b"first last"}


async def test_a_slow_answer_costs_nobody_a_stream(client, edge, provider):
    release = hold_streams(provider)
    streams = await follow(client, edge, 10)
    used = carriers(provider, "events").keys()
    provider.script["patch"] = lambda _: asyncio.Event().wait()
    with pytest.raises(UpstreamFault, match="too long"):
        await patch(client, edge, 1)
    await eventually(lambda: {one.connection for one in edge.requests("OPTIONS")} & used)
    release()
    assert set(await asyncio.gather(*streams)) == {b"first last"}


async def test_a_closed_stream_is_freed_at_the_provider(client, edge, provider):
    hold_streams(provider)
    await eventually(lambda: not provider.streams)
    for stream in await follow(client, edge, 5):
        await asyncio.sleep(0)
        stream.cancel()
    await eventually(lambda: not provider.streams)


async def test_calls_pass_a_14_mb_upload_that_is_stuck(client, wire, provider):
    async def digest(request):
        return web.Response(text=hashlib.sha256(await request.read()).hexdigest())

    provider.script["create"], body = digest, bytearray(os.urandom(14_000_000))
    await patch(client, wire)
    wire.hold_after(1_000_000)
    uploading = asyncio.create_task(create(client, wire, body))
    await eventually(lambda: wire.held)
    assert {(await patch(client, wire)).status for _ in range(20)} == {204}
    assert not uploading.done()
    wire.let_go()
    assert (await uploading).body.decode() == hashlib.sha256(body).hexdigest()


async def test_what_cannot_have_been_sent(make_client, edge, provider):
    nowhere = f"http://127.0.0.1:{free_port()}"
    for client, url, cause in [
        (make_client(), nowhere, "ECONNREFUSED"),
        (make_client({"ca_file": None}), edge.url, "Certificate"),
        (make_client(), edge.url.replace("127.0.0.1", "localhost"), "Certificate"),
        (make_client({"proxy": nowhere}), edge.url, ""),
    ]:
        with pytest.raises(UpstreamFault) as caught:
            await client.send(Forward("POST", f"{url}/MARKED", {}), 20)
        assert (caught.value.kind, caught.value.was_sent) == ("unreachable", False)
        assert cause in caught.value.cause and "MARKED" not in caught.value.cause
    assert not provider.seen


def test_the_probe_gets_video_through_the_edge(tmp_path):
    with Simulator("decart") as simulator, Edge(simulator, tmp_path) as edge:
        config = configuration({"video": upstream("decart", edge, egress=edge.egress)})
        with Proxy(config) as proxy:
            flags = ["--api-key", key_of("acme"), "--json", "--seconds", 1]
            result = run_command("probe", proxy.url, *flags)
        report = json.loads(result.stdout)
        assert report["ok"] and report["video"]["frames"] > 1, report
        assert {request.protocol for request in edge.requests()} == {"HTTP/2.0"}
