"""Following spares the provider and the store, and stays within the process's bounds."""

import asyncio
import re
import time
from itertools import pairwise

import pytest
from aiohttp import web

from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import CREATE, SESSIONS, Scripted, Session
from tests.support.waiting import wait_until

TICK = b'event: generation_tick\ndata: {"seconds": 1}\n\n'


@pytest.fixture(scope="module")
def config(scripted):
    followed = {"video": upstream("decart", scripted, follow=True)}
    return configuration(followed, {"acme": {}}, bounds={"streams": 3})


def test_creates_are_refused_before_a_meter_is_dropped(proxy, provider):
    sessions = [Session(proxy.http, auth("acme")) for _ in range(3)]
    refused = proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme"))
    assert refused.status_code == 503 and "3 live sessions" in refused.text
    assert len(provider.saw("create")) == 3
    for session in sessions:
        proxy.http.delete(session.path, headers=auth("acme"))
    proxy.http.delete(Session(proxy.http, auth("acme")).path, headers=auth("acme"))


@pytest.mark.parametrize(("status", "headers"), [(503, {}), (429, {"retry-after": "1"})])
def test_a_provider_in_trouble_is_asked_ever_more_slowly(proxy, provider, session, status, headers):
    moments = []

    async def refuse(_):
        moments.append(time.monotonic())
        return web.json_response({"title": "Busy"}, status=status, headers=headers)

    provider.script["events"] = refuse
    assert proxy.http.get(session.events).status_code == status
    wait_until(lambda: len(moments) >= (3 if headers else 5))
    gaps = [later - earlier for earlier, later in pairwise(moments)]
    assert min(gaps) >= 1 if headers else gaps[3] >= 1
    assert proxy.http.delete(session.path, headers=auth("acme")).status_code == 200


def test_a_gateways_404_ends_no_session(proxy, provider, session):
    for action in ("events", "get"):
        provider.answer(action, 404, b"<html>Not Found</html>")
    assert proxy.http.get(session.events).status_code == 502
    wait_until(lambda: len(provider.saw("get")) >= 2)
    provider.emit(b'event: generation_ended\ndata: {"seconds": 7}\n\n', close=True)
    fingerprint = proxy.log_of(session.reply)["session"]
    (closing,) = wait_until(lambda: proxy.logs("usage", session=fingerprint, phase="ended"))
    assert (closing["seconds"], closing["basis"]) == (7, "provider")


def test_a_stream_that_only_ever_fails_leads_to_a_check(proxy, provider, session):
    provider.emit(b'event: error\ndata: {"title": "Gone"}\n\n', close=True)
    provider.live.clear()
    proxy.http.get(session.events)
    fingerprint = proxy.log_of(session.reply)["session"]
    wait_until(lambda: proxy.logs("usage", session=fingerprint, basis="estimate"))
    assert len(provider.saw("events")) == 1


def test_a_client_cannot_spoil_the_meters_stream(proxy, provider, session):
    async def only_with_a_fresh_token(request):
        if "fresh" not in request.query_string:
            return web.json_response({"title": "Unauthorized"}, status=401)
        return await provider.events(request, [TICK])

    provider.script["events"] = only_with_a_fresh_token
    skipping = {"last-event-id": "999999"}
    assert proxy.http.get(session.events, headers=skipping).status_code == 401
    with proxy.http.stream("GET", session.events, headers=skipping) as stream:
        assert stream.status_code == 200
    assert not [seen for seen in provider.saw("events") if "last-event-id" in seen.headers]
    provider.answer("image", 404, {"title": "Image not found"})
    assert (
        proxy.http.post(f"{session.path}/image", json={}, headers=auth("acme")).status_code == 404
    )
    proxy.http.delete(session.path, headers=auth("acme"))
    records = proxy.logs("usage", session=proxy.log_of(session.reply)["session"])
    assert [record["phase"] for record in records] == ["started", "running", "billed"]


def test_callers_who_use_up_the_providers_rate_do_not_stop_the_meter(provider):
    upstreams = {"video": upstream("decart", provider, follow=True, limits={"control": "2/hour"})}
    with Proxy(configuration(upstreams)) as proxy:
        path = Session(proxy.http, auth("acme")).path
        statuses = [proxy.http.get(path, headers=auth("acme")).status_code for _ in range(3)]
        assert statuses == [200, 200, 429]
        wait_until(lambda: provider.saw("events"))


@pytest.mark.parametrize(
    ("totals", "counted", "most"),
    [([1] * 200, r"(?!info)\w+", 300), (range(1, 201), "evalsha", 200)],
    ids=["repeated totals are not written", "rising totals share their calls"],
)
def test_ticking_sessions_do_not_load_the_store(totals, counted, most):
    def commands():
        found = re.findall(rf"cmdstat_{counted}:calls=(\d+)", redis.cli("info", "commandstats"))
        return sum(map(int, found))

    def wait_for_ticks(count):
        ticks = proxy.output.count("generation_tick")
        wait_until(lambda: proxy.output.count("generation_tick") > ticks + count)

    # In a shared Redis, the proxy would adopt the sessions of the other case.
    with Scripted() as provider, Redis() as redis:
        ticks = (TICK.replace(b"1", b"%d" % total) for total in totals)
        provider.emit(*(step for tick in ticks for step in (tick, lambda: asyncio.sleep(0.2))))
        upstreams = {"video": upstream("decart", provider, follow=True)}
        with Proxy(configuration(upstreams, storage=redis.url, storage_timeout_seconds=5)) as proxy:
            for _ in range(100):
                Session(proxy.http, auth("acme"))
            wait_until(lambda: provider.streams == 100)
            wait_for_ticks(500)  # Until each session's first total has been written.
            before = commands()
            wait_for_ticks(1000)
            assert commands() - before < most
