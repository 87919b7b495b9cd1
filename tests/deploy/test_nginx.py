"""config/nginx.conf in front of two replicas. Only ports and file paths are changed."""

import asyncio
import base64
import json
import re
from collections import Counter

import httpx
import pytest
from httpx_sse import aconnect_sse, connect_sse
from websockets.asyncio.client import connect

from tests.deploy.gateways import behind, nginx
from tests.support.offers import CANDIDATE
from tests.support.payments import Wallet, decode_header, session_form
from tests.support.processes import Simulator
from tests.support.proxies import configuration, upstream
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import eventually, wait_until


@pytest.fixture(scope="module")
def stage():
    with Simulator("mirrorstage") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def site(decart, stage, redis, tmp_path_factory):
    config = configuration(
        {
            "video": upstream("decart", decart),
            "stage": {"provider": "mirrorstage", "base_url": stage.url, "mount": "/stage"},
        },
        {"acme": {"limits": {"create": "100000/minute"}}},
        storage=redis.url,
        shutdown_delay_seconds=1,
        shutdown_grace_seconds=10,
    )
    with behind(nginx, tmp_path_factory.mktemp("nginx"), config) as site:
        yield site


def test_a_session_with_gzip_on(site, decart):
    created = site.http.post(SESSIONS, json=CREATE)
    url = created.headers["location"]
    assert url.startswith(f"{site.url}{SESSIONS}/")
    assert created.headers["server"] == "nginx"
    with connect_sse(site.http, "GET", events_url(created)) as source:
        assert "content-encoding" not in source.response.headers
        assert next(source.iter_sse()).event == "ice-candidate"

    state = site.http.get(url)
    assert state.headers["content-encoding"] == "gzip"
    assert state.headers["etag"].startswith('W/"')
    patch = {"json": {"candidates": [CANDIDATE]}, "headers": {"if-match": state.headers["etag"]}}
    assert site.http.patch(url, **patch).status_code == 204
    assert site.http.patch(url, **patch).status_code == 412
    assert site.http.delete(url).status_code == 200


def test_a_10_mb_image_passes(site, decart):
    image = base64.b64encode(b"\x89PNG\r\n\x1a\n".ljust(10_000_000)).decode()
    assert site.http.post(SESSIONS, json=CREATE | {"image_data": image}).status_code == 201
    assert decart.control("GET", "/sessions")[-1]["image_bytes"] == 10_000_000


async def test_a_payment_and_a_websocket_pass(site, stage):
    stage.control("PATCH", "/settings", {"warmup_seconds": 0})
    form = session_form()
    terms = site.http.post("/stage/v1/sessions", **form).headers["payment-required"]
    headers = {"payment-signature": await Wallet().sign(decode_header(terms))}
    paid = site.http.post("/stage/v1/sessions", **form, headers=headers).raise_for_status()
    async with connect(paid.json()["websocket_url"], ssl=site.tls) as audio:
        await audio.send(b"sound")
        assert "chunk_done" in await audio.recv()


def test_no_reply_points_inward(site):
    assert site.http.get(site.url).headers["location"] == "/ai/"
    assert site.http.get(site.url.removesuffix("/ai") + "/readyz").status_code == 404


def test_the_logs_join_on_the_request_id_and_believe_no_forged_address(site):
    transport = httpx.HTTPTransport(verify=site.tls, local_address="127.0.0.2")
    with httpx.Client(**site.options, transport=transport) as http:
        reply = http.get("/nowhere", headers={"x-forwarded-for": "203.0.113.9"})
    request_id = reply.headers["x-request-id"]
    (line,) = wait_until(
        lambda: [line for one in site.replicas for line in one.logs(request_id=request_id)]
    )
    assert line["client"] == "127.0.0.2"
    logged = wait_until(lambda: re.search(f".*{request_id}.*", site.gateway.output))
    assert json.loads(logged[0])["status"] == "404"


async def test_a_rolling_restart_under_load_keeps_serving_and_ends_no_session(site, decart):
    statuses, connections, heard = Counter(), Counter(), set()
    stopping, stopped, lost = asyncio.Event(), [], Counter()

    async def steer(url):
        for _ in range(5000):
            if not stopping.is_set():
                prompted = await http.post(f"{url}/prompt", json={"prompt": "blue"})
                is_from_nginx = prompted.status_code == 502 and "<html>" in prompted.text
                if is_from_nginx and stopped:
                    lost[url, stopped[0].port] += 1
                else:
                    statuses[prompted.status_code] += 1
                statuses[(await http.get(url)).status_code] += 1

    async def follow(url):
        for _ in range(50):
            async with aconnect_sse(http, "GET", url) as source:
                statuses[source.response.status_code] += 1
                connections[url] += 1
                async for event in source.aiter_sse():
                    if event.event == "generation_tick":
                        heard.add(url)

    async def serves_again(replica):
        served = replica.output.count('"route":"prompt"')
        await eventually(lambda: replica.output.count('"route":"prompt"') > served + 10)

    def all_hear_a_tick():
        for raw_id in raw_ids:
            decart.control("POST", f"/sessions/{raw_id}/tick", {"seconds": 1})
        return len(heard) == len(sessions)

    decart.control("PATCH", "/settings", {"inactivity_seconds": 600})
    async with httpx.AsyncClient(**site.options) as http:
        sessions = [await http.post(SESSIONS, json=CREATE) for _ in range(6)]
        raw_ids = [session["id"] for session in decart.control("GET", "/sessions")[-6:]]
        followers = [asyncio.create_task(follow(events_url(one))) for one in sessions]
        load = [asyncio.create_task(steer(one.headers["location"])) for one in sessions]
        try:
            await eventually(lambda: len(connections) == 6)
            for replica in site.replicas:
                stopped.append(replica)
                assert await asyncio.to_thread(replica.stop) == 0
                await asyncio.to_thread(replica.start)
                stopped.clear()
                await serves_again(replica)
            stopping.set()
            await asyncio.gather(*load)
            heard.clear()
            await eventually(all_hear_a_tick)
        finally:
            for task in followers + load:
                task.cancel()
            await asyncio.gather(*followers, *load, return_exceptions=True)

    assert set(statuses) == {200}, statuses
    # nginx does not poll, so a POST can meet a connection as it closes. The docs say so.
    assert set(lost.values()) <= {1}, lost
    assert min(connections.values()) >= 2
    assert not any(session["ended"] for session in decart.control("GET", "/sessions")[-6:])
    # nginx met closed ports meanwhile, and its complaints would quote the URL.
    assert re.search(r'"replica_status":"502, 200"', site.gateway.output)
    for session in sessions:
        assert session.json()["session_id"] not in site.gateway.output
        assert session.json()["events"]["event_token"] not in site.gateway.output
