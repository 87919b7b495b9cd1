"""One tenant and no fallbacks is enough to show an outage, and no caller can fake one."""

import asyncio
import socket

import httpx
import pytest

from proxy.config.schema import Egress
from proxy.errors import UpstreamFault
from proxy.relay import upstream as relay
from proxy.relay.messages import Forward
from tests.providers.in_process import InProcess
from tests.providers.mocked import Mocked
from tests.support.proxies import auth, configuration
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import wait_until

URL = "http://video.test"
CREATED = {"session_id": "raw", "sdp": {"sdp": "v=0"}, "events": {"event_token": "event"}}


@pytest.fixture
def proxy():
    video = {"provider": "decart", "api_key": "key", "base_url": URL, "follow": False}
    with InProcess(configuration({"video": video}, {"acme": {}})) as app:
        app.answer("POST", f"{URL}/v1/client/tokens", 200, {"apiKey": "ek_1"})
        yield app


def create(proxy):
    return proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme")).status_code


def is_failing(proxy):
    return proxy.metric("upstream_state", state="failing") == 1


@pytest.mark.parametrize("fault", [500, 502, 503, httpx.ReadTimeout, httpx.ReadError])
def test_an_outage_of_creates_shows_until_one_succeeds(proxy, fault):
    route = proxy.router.post(URL + SESSIONS)
    route.side_effect = fault if callable(fault) else lambda _: httpx.Response(fault)
    assert all(create(proxy) >= 500 for _ in range(3))
    wait_until(lambda: is_failing(proxy), 5)
    route.side_effect = lambda _: httpx.Response(201, json=CREATED)
    assert (create(proxy), is_failing(proxy)) == (201, False)


@pytest.mark.parametrize(("status", "title"), [(422, "No offer"), (503, "No capacity")])
def test_creates_that_fail_for_what_is_in_them_show_nothing(proxy, status, title):
    own = proxy.router.post(URL + SESSIONS, json={}).respond(status, json={"title": title})
    proxy.router.post(URL + SESSIONS).respond(500)
    assert all(create(proxy) == 502 for _ in range(3))
    wait_until(lambda: own.called, 5)
    assert all(create(proxy) == 502 for _ in range(3))
    assert (own.call_count, is_failing(proxy)) == (1, False)


@pytest.mark.parametrize("status", [200, 403, 503])
def test_the_other_providers_are_checked_by_a_read(status):
    with Mocked() as proxy:
        for name in ("protoface", "luxxon", "mirrorstage"):
            proxy.says(name, "POST", 500)
            read = proxy.says(name, "GET", status, {})
            assert all(proxy.create(name).status_code == 502 for _ in range(3))
            wait_until(lambda read=read: read.called, 5)
        assert "authorization" not in read.calls.last.request.headers  # The last has no key.
        failing = 3 if status == 503 else 0
        wait_until(lambda: proxy.metric("upstream_state", state="failing") == failing, 5)


@pytest.mark.parametrize(("scheme", "is_connected"), [("https", False), ("http", True)])
async def test_a_socket_whose_connection_never_opens_can_move_on(monkeypatch, scheme, is_connected):
    """The listener says nothing, so over TLS no connection opens, and otherwise one does."""
    monkeypatch.setattr(relay, "CONNECT_SECONDS", 0.2)
    client = relay.UpstreamClient(Egress(), http2=False, transport=None)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        forward = Forward("GET", f"{scheme}://127.0.0.1:{silent.getsockname()[1]}/", {})
        with pytest.raises(TimeoutError if is_connected else UpstreamFault) as raised:
            await asyncio.wait_for(client.open_socket(forward, [], 1024), 0.8)
    await client.close()
    assert is_connected or (raised.value.kind, raised.value.was_sent) == ("unreachable", False)
