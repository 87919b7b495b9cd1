"""Each bound, just under and just over."""

import asyncio
import json
from contextlib import ExitStack

import pytest

from proxy.config.schema import Config
from proxy.providers import SECTIONS
from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.sockets import connect, read_until, request
from tests.support.waiting import wait_until

KIB, MIB = 1024, 1024 * 1024


@pytest.fixture(scope="module")
def config(scripted):
    bounds = {
        "streams": 12,
        "requests": 8,
        "buffered_bytes": 43 * MIB,
        "body_seconds": 3,
        "stall_seconds": 1,
    }
    tenants = {"acme": {}, "other": {}, "third": {}}
    return configuration(
        {"video": upstream("decart", scripted)}, tenants, bounds=bounds, keep_alive_seconds=4
    )


def status_of(client):
    return int(read_until(client, b"\r\n")[9:12])


@pytest.mark.parametrize(
    ("method", "suffix", "limit"),
    [
        ("POST", None, 15 * MIB),
        ("POST", "/image", 15 * MIB),
        ("PATCH", "", 256 * KIB),
        ("POST", "/prompt", 64 * KIB),
    ],
)
def test_body_size(proxy, provider, session, method, suffix, limit):
    path = SESSIONS if suffix is None else session.path + suffix
    body = json.dumps(CREATE).encode()
    assert proxy.http.request(
        method, path, content=body.ljust(limit), headers=auth("acme")
    ).is_success
    over = proxy.http.request(method, path, content=body.ljust(limit + 1), headers=auth("acme"))
    assert over.status_code == 413 and str(limit) in over.text
    assert len(provider.seen) == 1


def test_a_chunked_body_is_refused_as_it_crosses_the_cap(proxy, session):
    head = request(
        "POST", f"{session.path}/prompt", auth("acme") | {"transfer-encoding": "chunked"}
    )
    with connect(proxy.port, head + b"10001\r\n" + bytes(64 * KIB + 1)) as client:
        answer = read_until(client)  # The rest never comes, so the proxy also hangs up.
    assert answer.startswith(b"HTTP/1.1 413") and answer.count(b"HTTP/1.1") == 1


def test_a_caller_is_checked_before_its_body_is_asked_for(proxy):
    head = request("POST", SESSIONS, {"content-length": MIB, "expect": "100-continue"})
    with connect(proxy.port, head) as client:
        assert status_of(client) == 401


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        ("[" * 31 + "]" * 31, None),
        ("[" * 32 + "]" * 32, "32 levels"),
        ("[" * 5000 + "]" * 5000, "32 levels"),
        ("[" + "0," * 199_997 + "0]", None),
        ("[" + "0," * 199_998 + "0]", "200000 values"),
        ('"\\ud800"', None),
        ("NaN", "not valid JSON"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_json_structure(proxy, provider, value, problem):
    reply = proxy.http.post(SESSIONS, content=f'{{"model":"m","x":{value}}}', headers=auth("acme"))
    assert reply.status_code == (400 if problem else 201)
    assert (problem or "") in reply.text


@pytest.mark.parametrize("body", [b"", b"[]", b"null", b"\xff", b"{", b"[" * 40 + b"]" * 40])
def test_every_json_route_refuses_what_is_no_object(proxy, provider, session, body):
    for method, path, takes in [("POST", SESSIONS, True), *session.routes()]:
        if takes:
            assert (
                proxy.http.request(method, path, content=body, headers=auth("acme")).status_code
                == 400
            )
    assert not provider.seen


@pytest.mark.parametrize(("extra", "status"), [(0, 404), (1, 431)])
def test_header_size(proxy, extra, status):
    filler = "a" * (32 * KIB - len("/x" + "host127.0.0.1" + "pad") + extra)
    with connect(proxy.port, request("GET", "/x", {"pad": filler})) as client:
        assert status_of(client) == status


def test_a_header_that_never_ends(proxy):
    with connect(proxy.port, b"GET /x HTTP/1.1\r\npad: " + b"a" * 70 * KIB) as client:
        assert status_of(client) == 431


def test_slow_clients(proxy, session):
    half_a_body = request("PATCH", session.path, auth("acme") | {"content-length": 10}) + b"{"
    with (
        connect(proxy.port, b"GET /healthz HTTP/1.1\r\nho") as slow_head,
        connect(proxy.port, half_a_body) as slow_body,
        connect(proxy.port) as silent,
        connect(proxy.port, request("GET", "/healthz")) as reused,
    ):
        read_until(reused, b"}")
        assert status_of(slow_head) == 408
        # Idle for longer than a stalled request may be, and still good.
        reused.sendall(request("GET", "/healthz"))
        assert status_of(reused) == 200
        assert b"more than 3 s" in read_until(slow_body, b"}")
        assert read_until(silent) == b""


def test_keep_alive_outlasts_common_load_balancers(scripted):
    default = Config.model_validate(
        configuration({"v": upstream("decart", scripted)}), context=SECTIONS
    )
    assert default.keep_alive_seconds > 600


def test_no_user_and_no_tenant_can_take_every_stream(proxy, provider):
    greedy = {"x-api-key": proxy.token("acme", user="greedy")}
    with ExitStack() as clients:

        def open_streams(count, headers):
            paths = [Session(proxy.http, headers).events for _ in range(count)]
            return [
                status_of(clients.enter_context(connect(proxy.port, request("GET", path))))
                for path in paths
            ]

        assert open_streams(5, greedy) == [200] * 4 + [503]
        assert open_streams(6, auth("acme")) == [200] * 5 + [503]
        assert open_streams(4, auth("other")) == [200] * 3 + [503]
        third = Session(proxy.http, auth("third"))
        assert "12 open streams" in proxy.http.get(third.events).text
        assert proxy.http.get(third.path, headers=auth("third")).status_code == 200
    wait_until(lambda: proxy.metric("open_streams") == 0)


def test_a_user_who_announces_bodies_and_sends_none_bars_nobody_else(proxy, provider):
    def announce(user, size):
        headers = {"x-api-key": proxy.token("acme", user=user), "expect": "100-continue"}
        head = request("POST", SESSIONS, headers | {"content-length": size})
        return status_of(clients.enter_context(connect(proxy.port, head)))

    with ExitStack() as clients:
        assert [announce("a", 15 * MIB), announce("a", MIB), announce("b", MIB)] == [100, 503, 100]
        assert [announce("a", 10) for _ in range(4)] == [100, 100, 100, 503]
        assert announce("b", 10) == 100
    wait_until(lambda: proxy.metric("open_requests") == 0)


@pytest.mark.parametrize(("count", "answered"), [(17, True), (18, False)])
def test_pipelined_requests(proxy, count, answered):
    last = request("GET", "/healthz", {"connection": "close"})
    with connect(proxy.port, request("GET", "/healthz") * (count - 1) + last) as client:
        assert (read_until(client).count(b" 200 OK") == count) is answered


@pytest.mark.parametrize(
    ("raw", "status"),
    [
        (b"nonsense\r\n\r\n", 400),
        (request("CONNECT", "127.0.0.1:1"), 400),
        (
            request("POST", SESSIONS, auth("acme") | {"content-length": "0" * 5000 + "2"}) + b"{}",
            400,
        ),
        (
            request("POST", SESSIONS, auth("acme") | {"transfer-encoding": "chunked"}) + b"zz\r\n",
            400,
        ),
    ],
    ids=["nonsense", "connect", "long length", "bad chunk"],
)
def test_odd_http(proxy, raw, status):
    with connect(proxy.port, raw) as client:
        assert status_of(client) == status


def test_one_tenant_cannot_take_every_request(proxy, provider, session):
    theirs = Session(proxy.http, auth("other"))
    wait, release = provider.gate()

    async def slow(request):
        await asyncio.wait_for(wait(), 8)
        return await provider.patch(request)

    provider.script["patch"] = slow
    with ExitStack() as clients:
        for _ in range(6):
            clients.enter_context(
                connect(proxy.port, request("PATCH", session.path, auth("acme"), {}))
            )
        wait_until(lambda: len(provider.saw("patch")) == 6)
        refused = proxy.http.get(session.path, headers=auth("acme"))
        assert refused.status_code == 503 and "8 requests" in refused.text
        assert proxy.http.get(theirs.path, headers=auth("other")).status_code == 200
        assert proxy.http.delete(session.path, headers=auth("acme")).status_code == 200
        release()
    wait_until(lambda: proxy.metric("open_requests") == 0)


def test_uploads_share_a_bound_on_memory_and_never_bar_small_calls(proxy, provider, session):
    def announce(tenant):
        headers = auth(tenant) | {"content-length": 15 * MIB, "expect": "100-continue"}
        return status_of(
            clients.enter_context(connect(proxy.port, request("POST", SESSIONS, headers)))
        )

    with ExitStack() as clients:
        assert [announce(name) for name in ("acme", "acme", "other", "third")] == [
            100,
            503,
            100,
            503,
        ]
        assert proxy.http.patch(session.path, json={}, headers=auth("acme")).status_code == 204
    wait_until(lambda: proxy.metric("buffered_bytes") == 0)
