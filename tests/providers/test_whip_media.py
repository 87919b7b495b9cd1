"""WHIP and WHEP on real sockets: video, and what goes wrong on the way."""

from http.client import HTTPConnection

import httpx
import pytest

from tests.providers.in_process import Threaded
from tests.providers.test_whip import ACME, WHEP, WHIP, sessions, with_prefix
from tests.providers.whip_rig import unlisted_host, whip_client
from tests.support.offers import OFFER
from tests.support.processes import free_port
from tests.support.proxies import Proxy, key_of
from tests.support.waiting import wait_until
from tests.support.whip_peers import BLUE, RED, SDP, Colour, Publisher, Viewer


@pytest.fixture(scope="module")
def sim():
    with Threaded("whip") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def proxy(sim):
    port = free_port()
    with Proxy(with_prefix(sim, f"http://127.0.0.1:{port}"), port) as running:
        yield running


@pytest.fixture(autouse=True)
def http(proxy, sim):
    with whip_client(proxy, sim) as client:
        yield client


@pytest.mark.parametrize("counter_offer", [False, True])
async def test_a_viewer_sees_what_is_published(proxy, sim, counter_offer):
    sim.control("PATCH", "/settings", {"counter_offer": counter_offer})
    picture, key = Colour(RED), key_of("acme")
    async with (
        Publisher(proxy.url + WHIP, key, picture, trickle=True),
        Viewer(proxy.url + WHEP, key) as viewer,
    ):
        assert viewer.response.status_code == (406 if counter_offer else 201)
        assert viewer.location.startswith(f"{proxy.url}/rtc/live/sessions/")
        await viewer.sees(RED)
        picture.rgb = BLUE
        await viewer.sees(BLUE)
    assert sessions(sim) == []


@pytest.mark.parametrize("status", [307, 308, 302, 201])
def test_an_unlisted_host_gets_nothing(http, sim, status):
    with unlisted_host() as url:
        sim.fault(status=status, headers={"location": f"{url}/x", "content-type": SDP}, body=OFFER)
        reply = http.offer(WHIP, ACME)
    assert reply.status_code == 502
    assert "location" not in reply.headers


def test_a_redirect_loop_ends(http, sim):
    sim.fault(status=307, headers={"location": "/acme/cam/whip"}, times=50)
    assert http.offer(WHIP, ACME).status_code == 502
    assert len(sim.requests()) == 4


def test_a_session_whose_client_left_is_ended(http, sim):
    sim.fault(method="POST", delay=0.5)
    with pytest.raises(httpx.ReadTimeout):
        http.offer(WHIP, ACME, timeout=httpx.Timeout(20, read=0.1))
    wait_until(lambda: sim.requests("DELETE") and sessions(sim) == [])
    assert len(sim.requests("POST")) == 1


def test_a_session_that_comes_too_late_is_ended(http, sim):
    sim.fault(method="POST", delay=0.6)
    assert http.offer("/rtc/hasty/cam/whip", ACME).status_code == 504
    wait_until(lambda: sim.requests("DELETE") and sessions(sim) == [])
    assert len(sim.requests("POST")) == 1


def test_no_stream_name_escapes_its_template(http, proxy, sim):
    names = ["..", ".", "", "../other/cam", "..%2Fother%2Fcam", "%2e%2e", "a%2Fb", "a%3Fb", "a%23"]
    names += ["a\\b", "a~other", "a;b", "a@b", "a&b=c", "{tenant}", "a%00", "%C3%A9", "a" * 129]
    for name in names:
        # httpx would tidy these paths up.
        connection = HTTPConnection("127.0.0.1", proxy.port, timeout=20)
        connection.request("POST", f"/rtc/live/{name}/whip", OFFER, ACME)
        assert connection.getresponse().status == 404, name
        connection.close()
    assert sim.requests() == []
