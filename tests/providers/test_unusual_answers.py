"""Answers that the contracts allow, and that the simulators never give."""

import asyncio

import pytest
from aiohttp import web
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.support.proxies import auth, configuration, upstream
from tests.support.waiting import eventually

SINGLE = {"limits": {"concurrent_sessions": 1}}
SDP = {"content-type": "application/sdp"}
FEED = {"id": "raw-feed", "createdAt": "2026-01-01T00:00:00Z", "maxDurationSeconds": 60}


@pytest.fixture(scope="module")
def config(scripted):
    upstreams = {name: upstream(name, scripted, mount=f"/{name}") for name in ("protoface", "whip")}
    upstreams["luxxon"] = upstream("luxxon", scripted, mount="/luxxon", dedicated=True)
    upstreams["stage"] = {"provider": "mirrorstage", "base_url": scripted.url, "mount": "/stage"}
    shared = {"upstreams": ["protoface", "whip", "stage"], "streams": {"publish": ["*"]}}
    tenants = {
        "acme": shared,
        "twins": shared | SINGLE,
        "crashed": shared | SINGLE,
        "slow": shared | {"limits": {"control": "1/hour"}},
        "crew": SINGLE,
    }
    return configuration(upstreams, tenants)


def test_another_tenants_text_cannot_spoil_a_list(proxy, provider):
    theirs = [{"id": f"sess_{n}", "metadata": {"note": "," * 8000}} for n in range(100)]
    provider.answer("get", 200, {"data": theirs, "has_more": False})
    assert proxy.http.get("/protoface/v1/sessions", headers=auth("acme")).json()["data"] == []


async def test_a_failing_twin_does_not_free_the_slot_of_a_create_in_flight(proxy, provider):
    wait, release = provider.gate()

    async def create(_):
        if len(provider.seen) > 1:
            return web.json_response({}, status=409)
        await wait()
        return web.json_response({"id": "sess_first"}, status=201)

    def post(key):
        headers = {"idempotency-key": key}
        return http.post("/protoface/v1/sessions", json={"avatar_id": "a"}, headers=headers)

    provider.script["create"] = create
    async with proxy.client("twins") as http:
        first = asyncio.create_task(post("same"))
        await eventually(lambda: provider.seen)
        assert [(await post(key)).status_code for key in ("same", "another")] == [409, 429]
        release()
        assert (await first).status_code == 201


@pytest.mark.parametrize("status", [404, 405, 501])
def test_a_whip_server_with_no_get_still_frees_a_crashed_clients_slot(proxy, provider, status):
    provider.answer("get", status)
    provider.answer("patch", 404)
    for number in range(2):
        provider.answer("create", 201, b"v=0", SDP | {"location": f"/{status}/{number}"})
        reply = proxy.http.post("/whip/cam/whip", content=b"v=0", headers=auth("crashed") | SDP)
        assert reply.status_code == 201


def test_new_stream_names_buy_no_more_free_ends(proxy, provider):
    replies = [proxy.http.delete(f"/whip/cam-{n}/whip", headers=auth("slow")) for n in range(32)]
    assert [reply.status_code for reply in replies] == [200] * 31 + [429]


def test_a_settlement_that_is_not_ready_ends_nothing(proxy, provider):
    def create():
        body = {"maxDurationSeconds": 60, "operatorWorkspaceId": "x", "consistencyToken": "x"}
        return proxy.http.post("/luxxon/sessions", json=body, headers=auth("crew"))

    provider.answer("create", 200, {"data": FEED})
    path = f"/luxxon/settlements/{create().json()['data']['id']}"
    assert provider.seen[0].body == b'{"maxDurationSeconds":60}'
    provider.answer(
        "get", 200, {"data": {"state": "NOT_READY", "payload": {"chargeableSeconds": 0}}}
    )
    assert proxy.http.get(path, headers=auth("crew")).status_code == 200
    assert create().status_code == 429


def test_a_long_history_bars_neither_the_list_nor_the_bulk_cancel(proxy, provider):
    provider.answer("get", 200, {"data": [FEED] * 501})
    assert len(proxy.http.get("/luxxon/sessions", headers=auth("crew")).json()["data"]) == 500
    provider.reset()
    provider.answer("get", 503, {})
    provider.answer("create", 200, {"data": {"cancelled": ["raw-feed"] * 12}})
    reply = proxy.http.post("/luxxon/sessions/cancel-all-assignments", headers=auth("crew"))
    assert len(reply.json()["data"]["cancelled"]) == 12 and "raw-feed" not in reply.text
    assert [seen.action for seen in provider.seen] == ["create"] + ["get"] * 10


def test_terms_in_any_format(proxy, provider):
    provider.answer("get", 200, b'"Be kind."', {"content-type": "application/json"})
    assert proxy.http.get("/stage/tos").json() == "Be kind."
    provider.answer("get", 200, b"%PDF-\xff", {"content-type": "application/pdf"})
    assert "set `terms`" in proxy.log_of(proxy.http.get("/stage/tos"))["cause"]


def test_a_session_token_is_enough_and_a_missing_socket_ends_nothing(proxy, provider):
    output = "wss://live.mirrorstage.ai/room"
    provider.answer("create", 200, {"session_id": "raw-1", "token": "t", "output_url": output})
    reply = proxy.http.post("/stage/v1/sessions", headers=auth("acme"))
    created = reply.json()
    assert created["output_url"] == "[hidden]"
    path = f"/stage/v1/sessions/{created['session_id']}"
    provider.answer("get", 404, {})
    with pytest.raises(InvalidStatus, match="404"):
        connect(f"ws://127.0.0.1:{proxy.port}{path}/stream?token={created['token']}")
    provider.answer("get", 200, {"status": "warming"})
    headers = {"authorization": f"Bearer {created['token']}", "x-api-key": "stale"}
    assert proxy.http.get(path, headers=headers).status_code == 200
    assert len(proxy.logs("usage", session=proxy.log_of(reply)["session"])) == 1
