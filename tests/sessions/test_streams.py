import asyncio
import json
import random

import pytest

from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import SESSIONS, Session
from tests.support.sockets import connect, read_until, request
from tests.support.waiting import eventually, wait_until

HEARTBEAT = ":\n\n"


@pytest.fixture(scope="module")
def config(scripted):
    return configuration(
        {"video": upstream("decart", scripted, timeout_seconds=1.5)},
        heartbeat_seconds=0.1,
        bounds={"event_bytes": 1000, "stall_seconds": 1, "stream_idle_seconds": 4},
    )


def events_of(proxy, session, **headers):
    return proxy.http.get(session.events, headers=headers).text.replace(HEARTBEAT, "")


def all_closed(proxy, provider, seconds=3):
    """By default sooner than a silent stream would be closed anyway."""
    wait_until(lambda: provider.streams == proxy.metric("open_streams") == 0, seconds, "no stream")


def test_one_small_event_arrives_before_any_other_byte(proxy, provider, session):
    provider.emit(b"event: generation_started\ndata: {}\n\n")
    with connect(proxy.port, request("GET", session.events, {"accept-encoding": "gzip"})) as client:
        head = read_until(client, b"data: {}\n\n").partition(b"\r\n\r\n")[0].decode()
        assert provider.streams == 1
    assert "x-accel-buffering: no" in head and "no-transform" in head
    assert "content-encoding" not in head
    (seen,) = provider.saw("events")
    assert seen.path.endswith("?event_token=event-token-MARKED")
    assert "x-api-key" not in seen.headers


def test_heartbeats_outlast_the_control_timeout(proxy, provider, session):
    wait, release = provider.gate()
    provider.emit(wait, b"data: late\n\n", close=True)
    text = ""
    with proxy.http.stream("GET", session.events) as stream:
        for chunk in stream.iter_text():
            text += chunk
            if text.count(HEARTBEAT) >= 20:
                release()
    assert text.replace(HEARTBEAT, "") == "data: late\n\n"


def test_ids_and_retry_are_kept_and_comments_make_no_event(proxy, provider, session):
    provider.emit(
        b"id: 7\r\nretry: 900\r\nevent: a\r\nda",
        b"ta: one\r\ndata: two\r\n\r\n: decart\n\n: ping\n\n",
        b"event: b\ndata: null\n\nevent: cut\ndata: short",
        close=True,
    )
    expected = "id: 7\nretry: 900\nevent: a\ndata: one\ndata: two\n\nevent: b\ndata: null\n\n"
    assert events_of(proxy, session) == expected


def test_last_event_id_reaches_the_provider_as_it_was_issued(proxy, provider, session):
    raw = max(provider.live, key=lambda name: int(name.rpartition("-")[2]))
    provider.emit(f"id: {raw}:5\ndata: 1\n\n".encode(), close=True)
    assert events_of(proxy, session) == f"id: {session.id}:5\ndata: 1\n\n"
    events_of(proxy, session, **{"last-event-id": f"{session.id}:5"})
    assert provider.seen[-1].headers["last-event-id"] == f"{raw}:5"


@pytest.mark.parametrize("moment", ["before headers", "after headers", "in silence"])
def test_a_client_that_leaves_takes_the_providers_stream_with_it(proxy, provider, session, moment):
    if moment == "before headers":
        provider.script["events"] = lambda _: asyncio.Event().wait()
    elif moment == "in silence":
        provider.emit(b"data: first\n\n")
    clients = [connect(proxy.port, request("GET", session.events)) for _ in range(50)]
    wait_until(lambda: len(provider.seen) == 50)
    for client in clients:
        if moment != "before headers":
            read_until(client, b"\r\n\r\n" if moment == "after headers" else b"first")
        client.close()
    wait_until(lambda: provider.streams == 0, 1, "the provider's streams to close")
    all_closed(proxy, provider)
    assert not provider.saw("delete")


@pytest.mark.parametrize("headers", [{}, {"connection": "upgrade", "upgrade": "websocket"}])
def test_a_stream_with_a_request_behind_it_is_closed_too(proxy, provider, session, headers):
    both = request("GET", session.events) + request("GET", "/healthz", headers)
    with connect(proxy.port, both) as client:
        read_until(client, b"\r\n\r\n")
    all_closed(proxy, provider)


def test_a_client_that_never_reads_is_dropped(proxy, provider, session):
    provider.emit(*[(b"id: " + b"1" * 900 + b"\n\n") * 100] * 200)
    with connect(proxy.port, request("GET", session.events), receive_buffer=4096):
        wait_until(lambda: provider.seen)
        wait_until(lambda: provider.streams == 0, 3.5, "the stall bound")


def test_a_silent_provider_makes_the_client_reconnect(proxy, provider, session):
    assert events_of(proxy, session).startswith("retry: ")
    all_closed(proxy, provider)


@pytest.mark.parametrize(("size", "relayed"), [(1000, True), (1001, False)])
def test_the_bound_on_an_event(proxy, provider, session, size, relayed):
    provider.emit(b"data: 1\n\n" + b"data: ".ljust(size, b"x") + b"\n\n", close=True)
    reply = proxy.http.get(session.events)
    assert "data: 1\n\n" in reply.text
    assert ("xxx" in reply.text) is relayed
    assert ("1000 bytes" in proxy.log_of(reply).get("cause", "")) is not relayed


@pytest.mark.parametrize(
    ("status", "headers", "expected"),
    [
        (503, {"retry-after": "3"}, 503),
        (410, {}, 502),
        (401, {}, 401),
        (200, {"content-type": "text/html"}, 502),
        (204, {}, 502),
    ],
)
def test_an_answer_that_is_no_stream(proxy, provider, session, status, headers, expected):
    provider.answer("events", status, b"<h1>decart</h1>", headers)
    reply = proxy.http.get(session.events)
    assert reply.status_code == reply.json()["status"] == expected
    assert reply.headers.get("retry-after") == headers.get("retry-after")
    all_closed(proxy, provider)


def test_headers_that_never_come_are_a_timeout(proxy, provider, session):
    provider.script["events"] = lambda _: asyncio.Event().wait()
    assert proxy.http.get(session.events).status_code == 504
    all_closed(proxy, provider)


def test_events_lose_the_brand_and_candidates_keep_every_byte(proxy, provider, session):
    error = {"type": "https://docs.decart.ai/errors/busy", "detail": f"Decart, {provider.api_key}."}
    candidate = '{"candidate": "candidate:1 1 udp 1 127.0.0.1 9 typ host ufrag decart"}'
    provider.emit(
        f"event: error\ndata: {json.dumps(error)}\n\n".encode(),
        b"event: error\ndata: see decart.ai\n\n",
        f"event: ice-candidate\ndata: {candidate}\n\n".encode(),
        close=True,
    )
    assert [line[6:] for line in events_of(proxy, session).split("\n") if line[:5] == "data:"] == [
        '{"type":"busy","detail":"Service, [hidden]."}',
        "see [hidden]",
        candidate,
    ]


def test_an_end_for_lack_of_credit_is_the_operators_business(proxy, provider, session):
    data = b'{"seconds": 1, "reason": "insufficient_credits"}'
    provider.emit(b"event: generation_ended\ndata: %s\n\n" % data, close=True)
    reply = proxy.http.get(session.events)
    assert '"reason":"error"' in reply.text
    assert proxy.log_of(reply)["error"] == "account_empty"
    assert proxy.logs("usage", reason="insufficient_credits")


def test_the_events_route_takes_only_its_own_sessions_token(proxy, provider, session):
    other = Session(proxy.http, auth("acme"))
    provider.reset()
    for query, status in [
        ("", 401),
        ("?event_token=event-token-MARKED", 401),
        (f"?event_token={session.id}", 401),
        (f"?event_token={other.token}", 404),
    ]:
        reply = proxy.http.get(f"{session.path}/events{query}", headers=auth("acme"))
        assert reply.status_code == status
    assert proxy.http.get(f"{SESSIONS}/{session.token}", headers=auth("acme")).status_code == 404
    assert proxy.http.get(session.path, headers={"x-api-key": session.token}).status_code == 401
    assert not provider.seen


async def test_control_calls_answer_among_held_streams_and_cancelled_requests(
    proxy, provider, session
):
    provider.emit(*[lambda: asyncio.sleep(1), b": alive\n\n"] * 60)
    held = [connect(proxy.port, request("GET", session.events)) for _ in range(150)]
    await eventually(lambda: provider.streams == 150)
    moments = random.Random(1)

    async def cancel(path):
        _, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
        writer.write(request("GET", path, auth("acme")))
        await asyncio.sleep(moments.random() / 20)
        writer.close()

    for _ in range(10):
        await asyncio.gather(*map(cancel, [session.path, session.events] * 25))
    assert proxy.http.patch(session.path, json={}, headers=auth("acme")).status_code == 204
    await eventually(lambda: provider.streams == 150 and proxy.metric("open_requests") == 0)
    for client in held:
        client.close()
    all_closed(proxy, provider, 20)  # These streams are not silent for a minute.
