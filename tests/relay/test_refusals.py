"""Edges that refuse a request, ask for HTTP/1.1, or fail while new connections would work."""

import asyncio
import os

import pytest
from aiohttp import web
from h2.errors import ErrorCodes

from proxy.errors import UpstreamFault
from proxy.relay import channel, connections
from tests.relay.refusing_edge import RefusingEdge, go_away, reset
from tests.relay.test_edge import carriers, create, follow, hold_streams, patch
from tests.support.waiting import eventually

LARGE = os.urandom(400_000)
bodies = pytest.mark.parametrize("body", [b"{}", LARGE], ids=["small", "large"])


@pytest.fixture(params=["at the headers", "after the body"])
async def refusing(request, tmp_path):
    async with RefusingEdge(tmp_path, request.param == "at the headers") as server:
        yield server


@pytest.fixture
def caller(make_client, refusing):
    return make_client(refusing.egress)


@bodies
async def test_a_create_that_was_not_acted_on_is_sent_again(caller, refusing, body):
    refusing.refusals = [reset(ErrorCodes.REFUSED_STREAM), go_away(ErrorCodes.NO_ERROR)]
    assert (await create(caller, refusing, body)).status == 201
    assert (refusing.attempts, refusing.answered) == (3, [("HTTP/2", body)])


@bodies
async def test_endless_refusals_are_a_fault_that_leaves_no_session(caller, refusing, body):
    refusing.refusals = [reset(ErrorCodes.REFUSED_STREAM)] * 20
    with pytest.raises(UpstreamFault) as caught:
        await create(caller, refusing, body)
    assert (refusing.attempts, caught.value.was_sent) == (3, False)
    assert "REFUSED_STREAM" in caught.value.cause


@bodies
async def test_a_create_that_may_have_been_acted_on_is_sent_once(make_client, refusing, body):
    resets = [ErrorCodes.NO_ERROR, ErrorCodes.INTERNAL_ERROR, ErrorCodes.CANCEL]
    goodbyes = [ErrorCodes.NO_ERROR, ErrorCodes.REFUSED_STREAM, ErrorCodes.HTTP_1_1_REQUIRED]
    for refusal in [*map(reset, resets), *(go_away(code, is_processed=True) for code in goodbyes)]:
        refusing.refusals, refusing.attempts = [refusal], 0
        with pytest.raises(UpstreamFault) as caught:
            await create(make_client(refusing.egress), refusing, body)
        assert (refusing.attempts, caught.value.was_sent) == (1, True)


@bodies
@pytest.mark.parametrize("refusal", [reset, go_away])
async def test_an_edge_that_requires_http1_gets_it_from_then_on(caller, refusing, refusal, body):
    refusing.refusals = [refusal(ErrorCodes.HTTP_1_1_REQUIRED)] * 20
    for _ in range(2):
        assert (await create(caller, refusing, body)).status == 201
    assert (refusing.attempts, refusing.answered) == (3, [("HTTP/1.1", body)] * 2)
    assert not caller.shares_connections(refusing.url)


@pytest.mark.parametrize(("status", "http2"), [(503, True), (421, True), (502, False)])
async def test_calls_leave_a_failing_connection_and_its_streams_stay(
    make_client, edge, provider, monkeypatch, status, http2
):
    """As after a change of DNS, only a new connection leads to a server that works."""
    monkeypatch.setattr(connections, "_RECONNECT_SECONDS", 0.1)
    monkeypatch.setattr(channel, "QUIET_SECONDS", 0.3)
    client, release = make_client(http2=http2), hold_streams(provider)
    streams = await follow(client, edge, 3)
    await patch(client, edge)
    old, checks = carriers(provider, "patch").keys(), len(edge.requests("OPTIONS"))

    async def answer(request):
        return web.Response(status=status if request.headers["x-edge-connection"] in old else 204)

    async def works():
        return (await patch(client, edge)).status == 204

    provider.script["patch"] = answer
    await eventually(works, 5)
    if http2:  # That the old connection answers a check does not bring calls back to it.
        await eventually(lambda: len(edge.requests("OPTIONS")) > checks)
    assert all([await works() for _ in range(5)])
    release()
    assert set(await asyncio.gather(*streams)) == {b"first last"}


async def test_a_provider_that_fails_now_and_then_costs_few_connections(
    client, wire, provider, monkeypatch
):
    now = 0.0
    for module in (connections, channel):
        monkeypatch.setattr(module, "monotonic", lambda: now + 1)
    release, streams = hold_streams(provider), []
    provider.answer("patch", 503)
    for now in range(60):  # noqa: B007 (the clock reads it)
        streams += await follow(client, wire, 1)
        await patch(client, wire)
    assert 3 < len(carriers(provider, "events")) < 10
    release()
    await asyncio.gather(*streams)
    await eventually(lambda: len(wire.links) <= 1, 5, "the old connections to be closed")
