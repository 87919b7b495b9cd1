"""A provider that misbehaves: whose fault it is, and what becomes of the session."""

import asyncio
import json

import pytest
from aiohttp import web

from tests.support.processes import free_port
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Scripted, Session
from tests.support.sockets import connect, request
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def config(scripted):
    closed = f"http://127.0.0.1:{free_port()}"
    return configuration(
        {
            "video": upstream("decart", scripted, timeout_seconds=1, create_timeout_seconds=1.5),
            "down": upstream("decart", scripted, mount="/down", base_url=closed),
        },
        {
            "acme": {},
            "single": {"limits": {"concurrent_sessions": 1}},
            "capped": {"limits": {"max_session_seconds": 60}},
        },
    )


def create(proxy, tenant="single"):
    return proxy.http.post(SESSIONS, json=CREATE, headers=auth(tenant))


def slot_is_free(proxy, provider):
    provider.reset()
    session = Session(proxy.http, auth("single"))
    assert not provider.saw("get"), "the slot had to be reclaimed"
    proxy.http.delete(session.path, headers=auth("single"))


def test_a_create_whose_connection_drops_is_sent_once(proxy, provider, session):
    async def drop(request):
        request.transport.abort()
        return web.Response()

    provider.script["create"] = drop
    assert create(proxy).status_code == 502
    assert len(provider.saw("create")) == 1
    slot_is_free(proxy, provider)


def test_an_unreachable_provider(proxy):
    reply = proxy.http.post(f"/down{SESSIONS}", json=CREATE, headers=auth("acme"))
    assert reply.status_code == 502
    assert proxy.log_of(reply)["error"] == "unreachable"
    assert "ECONNREFUSED" in proxy.log_of(reply)["cause"]


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_is_not_followed(proxy, provider, status):
    with Scripted() as elsewhere:
        for target in (elsewhere, provider):
            provider.reset()
            provider.answer("create", status, headers={"location": target.url + SESSIONS})
            reply = create(proxy)
            assert reply.status_code == 502 and "location" not in reply.headers
            assert len(provider.seen) == 1
        assert not elsewhere.seen


@pytest.mark.parametrize(
    ("status", "expected", "logged"),
    [
        (401, 502, "key_refused"),
        (403, 502, "key_refused"),
        (402, 503, "account_empty"),
        (500, 502, "server_error"),
    ],
)
def test_the_operators_trouble_is_neutral_and_logged(proxy, provider, status, expected, logged):
    provider.answer("create", status, {"detail": f"{provider.api_key} has no credit"})
    reply = create(proxy)
    assert reply.status_code == expected
    assert "MARKED" not in reply.text and "credit" not in reply.text
    assert proxy.log_of(reply).items() >= {"level": "error", "error": logged}.items()
    slot_is_free(proxy, provider)


@pytest.mark.parametrize("status", [400, 409, 412, 413, 422, 428, 429, 503])
@pytest.mark.parametrize(
    "body", [{"title": "Decart says no", "decart_trace": 1}, b"<h1>decart</h1>", b""]
)
def test_the_clients_errors_keep_their_status(proxy, provider, session, status, body):
    headers = {"server": "decart", "set-cookie": "decart=1", "x-trace": "1", "retry-after": "7"}
    provider.answer("patch", status, body, headers)
    reply = proxy.http.patch(session.path, json={}, headers=auth("acme"))
    assert (reply.status_code, reply.headers["retry-after"]) == (status, "7")
    assert reply.json()["title"] and "decart" not in reply.text.lower()
    assert not reply.headers.keys() & {"server", "set-cookie", "x-trace"}


def test_only_listed_headers_go_upstream(proxy, provider, session):
    provider.answer("patch", 204, headers={"set-cookie": "jar=1"})
    sent = {"cookie": "a=1", "origin": proxy.url, "x-forwarded-for": "1.2.3.4", "if-match": "1"}
    for _ in range(2):
        proxy.http.patch(
            f"{session.path}?x=1",
            json={},
            headers=sent | {"authorization": "Bearer acme-key-MARKED"},
        )
    seen = provider.seen[-1]
    assert "?" not in seen.path and seen.headers["x-api-key"] == provider.api_key
    plumbing = {"host", "accept", "accept-encoding", "content-type", "content-length", "user-agent"}
    assert seen.headers.keys() - plumbing == {"x-api-key", "if-match"}


def test_unknown_fields_pass_both_ways(proxy, provider):
    created = provider.created()
    extra = {"region": "eu", "stats": f"{provider.url}{SESSIONS}/{created['session_id']}/stats"}
    provider.answer("create", 201, created | extra)
    session = Session(proxy.http, auth("acme"), seed=[1, {"a": None}])
    assert json.loads(provider.seen[0].body) == CREATE | {"seed": [1, {"a": None}]}
    assert session.body["region"] == "eu"
    assert session.body["stats"] == f"{proxy.url}{session.path}/stats"
    assert "etag" not in session.reply.headers


def test_a_repeated_key_cannot_show_the_provider_another_model(proxy, provider):
    proxy.http.post(SESSIONS, content='{"model": "dear", "model": "cheap"}', headers=auth("acme"))
    assert provider.seen[0].body == b'{"model":"cheap"}'


@pytest.mark.parametrize(
    "spoil",
    [
        lambda created: {"session_id": created["session_id"]},
        lambda created: created | {"sdp": "v=0"},
        lambda created: created | {"events": None},
        lambda created: b"{not json",
        lambda created: [created],
    ],
)
def test_a_session_with_an_unusable_reply_is_ended(proxy, provider, spoil):
    created = provider.created()
    provider.answer(
        "create", 201, spoil(created), {"location": f"sessions/{created['session_id']}?v=1"}
    )
    assert create(proxy).status_code == 502
    assert created["session_id"] not in provider.live
    slot_is_free(proxy, provider)


def test_a_session_whose_answer_is_cut_short_is_ended(proxy, provider):
    session_id = provider.created()["session_id"]

    async def cut_short(request):
        head = f"HTTP/1.1 201 Created\r\nlocation: {session_id}\r\ncontent-length: 900\r\n\r\n"
        request.transport.write(head.encode() + b'{"sdp":')
        request.transport.close()
        return web.Response()

    provider.script["create"] = cut_short
    assert create(proxy).status_code == 502
    assert session_id not in provider.live


def test_no_create_is_sent_once_its_client_has_had_a_504(proxy, provider):
    wait, release = provider.gate()

    async def slow(request):
        await wait()
        return await provider.tokens(request)

    provider.script["tokens"] = slow
    assert create(proxy, "capped").status_code == 504
    release()
    wait_until(lambda: proxy.metric("open_requests") == 0)
    assert not provider.saw("create")


@pytest.mark.parametrize("timeout", [0.2, 60])
def test_a_create_that_outlasts_the_grace_time_is_reported(provider, timeout):
    held_create(provider)
    upstreams = {"video": upstream("decart", provider, create_timeout_seconds=timeout)}
    with (
        Proxy(configuration(upstreams, shutdown_grace_seconds=1)) as stopping,
        connect(stopping.port, request("POST", SESSIONS, auth("acme"), CREATE)),
    ):
        wait_until(lambda: provider.seen)
        assert stopping.stop() == 0
        assert len(stopping.logs("session_orphaned", tenant="acme")) == 1
        assert not [line for line in stopping.logs("library") if "cause" in line]


def test_an_end_with_no_figure_is_recorded_once(proxy, provider, session):
    provider.answer("get", 404, {})
    replies = [proxy.http.get(session.path, headers=auth("acme")) for _ in range(2)]
    fingerprint = proxy.log_of(replies[1])["session"]
    wait_until(lambda: proxy.logs("usage", session=fingerprint, phase="ended"))
    proxy.log_of(proxy.http.get(session.path, headers=auth("acme")))
    records = proxy.logs("usage", session=fingerprint)
    assert [(one["phase"], one["seconds"]) for one in records] == [
        ("started", None),
        ("ended", None),
    ]


def held_create(provider):
    wait, release = provider.gate()

    async def slow(request):
        await wait()
        return await provider.create(request)

    provider.script["create"] = slow
    return release


def test_a_session_whose_client_left_is_ended_even_if_that_fails_at_first(proxy, provider):
    release, before = held_create(provider), set(provider.live)

    async def fail_once(_):
        del provider.script["delete"]
        return web.Response(status=503)

    provider.script["delete"] = fail_once
    with connect(proxy.port, request("POST", SESSIONS, auth("single"), CREATE)):
        wait_until(lambda: provider.seen)
    proxy.http.get("/healthz")  # The proxy has now seen the close too.
    release()
    left = wait_until(lambda: proxy.logs("request", status=499))[-1]["session"]
    wait_until(lambda: len(provider.saw("delete")) == 2 and provider.live == before)
    wait_until(lambda: proxy.logs("usage", session=left, phase="billed", reason="abandoned"))
    assert len(proxy.logs("end_refused", session=left)) == 1
    wait_until(lambda: proxy.metric("open_requests") == 0)
    slot_is_free(proxy, provider)


def test_a_session_that_comes_after_the_504_is_ended(proxy, provider):
    release, before = held_create(provider), set(provider.live)
    assert create(proxy).status_code == 504
    release()
    wait_until(lambda: provider.saw("delete") and provider.live == before)
    wait_until(lambda: proxy.metric("open_requests") == 0)
    slot_is_free(proxy, provider)


def test_a_reply_that_trickles_is_a_timeout(proxy, provider, session):
    async def trickle(request):
        response = web.StreamResponse()
        await response.prepare(request)
        while True:
            await response.write(b" ")
            await asyncio.sleep(0.1)

    provider.script["get"] = trickle
    assert proxy.http.get(session.path, headers=auth("acme")).status_code == 504


@pytest.mark.parametrize(
    "raw",
    [
        b"decart rubbish\r\n\r\n",
        b"HTTP/1.1 200 OK\r\ncontent-length: 50\r\n\r\n{}",
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\nzz\r\n",
        b"HTTP/1.1 200 \xff\r\ncontent-length: 1\r\n\r\n[",
        b"HTTP/1.1 999 Odd\r\ncontent-length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\ncontent-length: 80\r\n\r\n" + b"[" * 40 + b"]" * 40,
    ],
)
def test_rubbish_is_a_bad_gateway(proxy, provider, session, raw):
    async def rubbish(request):
        request.transport.write(raw)
        request.transport.close()
        return web.Response()

    provider.script["prompt"] = rubbish
    assert (
        proxy.http.post(f"{session.path}/prompt", json={}, headers=auth("acme")).status_code == 502
    )


@pytest.mark.parametrize(("extra", "status"), [(0, 200), (1, 502)])
def test_the_bound_on_a_reply(proxy, provider, session, extra, status):
    provider.answer("get", 200, b"{}".ljust(8 * 1024 * 1024 + extra))
    assert proxy.http.get(session.path, headers=auth("acme")).status_code == status
