"""Each gateway example in config/, with compression and a path prefix on."""

import asyncio
import base64
import json
import os
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from threading import Event

import httpx
import pytest
from httpx_sse import connect_sse
from websockets.asyncio.client import connect  # The threaded one can hang on TLS 1.3.
from websockets.exceptions import InvalidStatus

from tests.deploy.gateways import behind, caddy, envoy, haproxy, nginx, traefik
from tests.support.offers import CANDIDATE
from tests.support.payments import Wallet, decode_header, session_form
from tests.support.processes import Simulator, run_command
from tests.support.proxies import configuration, key_of, upstream
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import wait_until

GATEWAYS = {gateway.__name__: gateway for gateway in (nginx, envoy, caddy, haproxy, traefik)}
# Above nginx's 60 s of silence, the 50 s of Debian's HAProxy, and Envoy's 15 s for a whole reply.
SILENCE_SECONDS = 65


@pytest.fixture(scope="module")
def stage():
    with Simulator("mirrorstage") as simulator:
        simulator.control("PATCH", "/settings", {"warmup_seconds": 0})
        yield simulator


@pytest.fixture(scope="module")
def sites(decart, stage, redis, tmp_path_factory):
    decart.control("PATCH", "/settings", {"inactivity_seconds": 600})
    upstreams = {
        "video": upstream("decart", decart),
        "stage": {"provider": "mirrorstage", "base_url": stage.url, "mount": "/stage"},
    }
    config = configuration(upstreams, storage=redis.url, heartbeat_seconds=200)
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(
                behind(gateway, tmp_path_factory.mktemp(name), config | {"storage_prefix": name})
            )
            for name, gateway in GATEWAYS.items()
        }


@pytest.fixture(params=GATEWAYS)
def name(request):
    return request.param


@pytest.fixture
def site(sites, name):
    return sites[name]


@pytest.fixture(scope="module", autouse=True)
def quiet_streams(sites, decart):
    """Opened first, so that the other tests run while they wait."""

    unwanted = Event()

    def listen(site):
        created = site.http.post(SESSIONS, json=CREATE).raise_for_status()
        stream = stack.enter_context(site.http.stream("GET", events_url(created), timeout=120))
        pool.submit(end_later, newest(decart)["id"])
        return pool.submit(lambda: [(time.monotonic(), text) for text in stream.iter_text()])

    def end_later(raw_id):
        unwanted.wait(SILENCE_SECONDS)
        decart.control("POST", f"/sessions/{raw_id}/end")

    with ExitStack() as stack, ThreadPoolExecutor(2 * len(sites)) as pool:
        yield {name: listen(site) for name, site in sites.items()}
        unwanted.set()


def newest(decart):
    return decart.control("GET", "/sessions")[-1]


def test_video_goes_out_and_comes_back(site):
    command = ["probe", site.url, "--api-key", key_of("acme"), "--seconds", 0.5, "--timeout", 40]
    result = run_command(*command, env=os.environ | {"SSL_CERT_FILE": str(site.certificate)})
    assert result.returncode == 0, result.stdout + result.stderr
    assert "video went out and came back" in result.stdout


def test_compression_is_on_and_spares_the_tags(site):
    assert site.http.get("/client.js").headers["content-encoding"] in ("gzip", "zstd")
    created = site.http.post(SESSIONS, json=CREATE)
    url = created.headers["location"]
    assert url.startswith(f"{site.url}{SESSIONS}/")
    for reply in (lambda: created, lambda: site.http.get(url)):
        tag = {"if-match": reply().headers["etag"]}
        patched = site.http.patch(url, json={"candidates": [CANDIDATE]}, headers=tag)
        assert patched.status_code == 204
    assert site.http.delete(url).status_code == 200


def test_events_are_not_held_back(site, decart):
    created, delays = site.http.post(SESSIONS, json=CREATE), []
    tick = f"/sessions/{newest(decart)['id']}/tick"
    url = events_url(created).replace(site.url, getattr(site.gateway, "plain_url", site.url))
    with connect_sse(site.http, "GET", url) as source:
        assert "content-encoding" not in source.response.headers
        ticks = (event for event in source.iter_sse() if event.event == "generation_tick")
        for seconds in range(10):
            decart.control("POST", tick, {"seconds": seconds})
            sent = time.monotonic()
            next(ticks)
            delays.append(time.monotonic() - sent)
    # A gateway that waits for more data does so for 200 ms, each time. A busy machine does not.
    assert sorted(delays)[2] < 0.1


def test_a_14_mb_body_passes(site, decart):
    image = base64.b64encode(b"\x89PNG\r\n\x1a\n".ljust(10 * 2**20)).decode()
    assert len(image) > 13_900_000
    assert site.http.post(SESSIONS, json=CREATE | {"image_data": image}).status_code == 201
    assert newest(decart)["image_bytes"] == 10 * 2**20


async def test_a_payment_and_a_websocket_pass(site):
    form = session_form()
    terms = site.http.post("/stage/v1/sessions", **form).headers["payment-required"]
    headers = {"payment-signature": await Wallet().sign(decode_header(terms))}
    paid = site.http.post("/stage/v1/sessions", **form, headers=headers).raise_for_status()
    async with asyncio.timeout(20), connect(paid.json()["websocket_url"], ssl=site.tls) as audio:
        await audio.send(b"sound")
        assert "chunk_done" in await audio.recv()


async def test_the_sdks_socket_passes_with_its_key_in_the_query(site):
    url = socket_url(site, key_of("acme"))
    async with asyncio.timeout(20), connect(url, ssl=site.tls) as control:
        await control.send(json.dumps({"type": "livekit_join"}))
        await control.send(json.dumps({"type": "prompt", "prompt": "blue"}))
        messages = (json.loads(await control.recv()) for _ in range(20))
        ack = await anext(one async for one in messages if one["type"] == "prompt_ack")
    assert ack["prompt"] == "blue"


def socket_url(site, key):
    return f"{site.url.replace('https', 'wss')}/v1/stream?model=lucy-2.5&api_key={key}"


def test_only_the_prefix_is_published(site):
    for path in ("/readyz", "/aim/readyz", SESSIONS):
        reply = site.http.get(site.url.removesuffix("/ai") + path)
        assert (reply.status_code, reply.headers.get("x-request-id")) == (404, None)


def test_the_logs_join_and_believe_no_address_that_a_client_claims(site):
    transport = httpx.HTTPTransport(verify=site.tls, local_address="127.0.0.2")
    with httpx.Client(**site.options, transport=transport) as http:
        reply = http.get("/nowhere", headers={"x-forwarded-for": "203.0.113.9"})
    request_id = reply.headers["x-request-id"]
    (line,) = wait_until(
        lambda: [line for one in site.replicas for line in one.logs(request_id=request_id)]
    )
    assert line["client"] == "127.0.0.2"
    entry = logged(site, request_id)
    assert int(entry.get("status") or entry["DownstreamStatus"]) == 404


def logged(site, text):
    lines = wait_until(lambda: [line for line in site.gateway.output.splitlines() if text in line])
    return json.loads(lines[0])


def test_a_stream_outlasts_the_default_timeout(quiet_streams, name):
    times, texts = zip(*quiet_streams[name].result(), strict=True)
    assert "generation_ended" in "".join(texts)
    assert max(later - earlier for earlier, later in pairwise(times)) > 61


def test_a_create_that_dies_with_its_replica_is_not_sent_again(site, decart):
    decart.forget()
    decart.fault(method="POST", path="/sessions$", delay=5)
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(site.http.post, SESSIONS, json=CREATE)
        wait_until(lambda: decart.requests("POST"))
        holder = max(site.replicas, key=lambda replica: replica.metric("open_requests"))
        holder.kill()
        assert reply.result().status_code in (502, 503)
    assert len(decart.requests("POST")) == 1
    assert [site.http.post(SESSIONS, json=CREATE).status_code for _ in range(4)] == [201] * 4


async def test_no_failure_puts_a_secret_into_the_log(site):
    created = site.http.post(SESSIONS, json=CREATE)
    token = site.http.post("/v1/client/tokens", json={}).json()["token"]
    session, events = created.headers["location"], events_url(created)

    async def dial():
        with suppress(InvalidStatus):
            async with connect(socket_url(site, token), ssl=site.tls):
                pass

    await dial()
    with site.http.stream("GET", events) as abandoned:
        assert abandoned.status_code == 200
    target = httpx.URL(events).raw_path.decode()
    for request in (
        f"GET {target} HTTP/1.1\r\nhost: 127.0.0.1\r\nno header\r\n\r\n",
        f"GET {target} HTTP/9\r\n\r\n",
        f"{target}\r\n\r\n",
        f"POST {target} HTTP/1.1\r\nhost: 127.0.0.1\r\ncontent-length: 99999999\r\n\r\nshort",
    ):
        send_and_leave(site, request)
    assert site.http.get(events.replace("/ai/", "/elsewhere/")).status_code == 404

    with site.http.stream("GET", events) as broken, suppress(httpx.TransportError):
        for replica in site.replicas:
            replica.kill()
        broken.read()
    await dial()
    failures = [site.http.get(events), site.http.delete(session, headers={"referer": events})]
    assert {reply.status_code for reply in failures} <= {502, 503}

    site.gateway.stop()
    log = site.gateway.output
    assert re.search(r'"(status|DownstreamStatus)":"?50[23]', log)
    secrets = [token, created.json()["session_id"], created.json()["events"]["event_token"]]
    assert [word for word in (*secrets, "MARKED", "/v1/") if word[:30] in log] == []


def send_and_leave(site, request):
    with (
        socket.create_connection(("127.0.0.1", site.gateway.port)) as plain,
        site.tls.wrap_socket(plain, server_hostname="127.0.0.1") as connection,
        suppress(TimeoutError, ConnectionError),
    ):
        connection.settimeout(1)
        connection.sendall(request.encode())
        connection.recv(1)
