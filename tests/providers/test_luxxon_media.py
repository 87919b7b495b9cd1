"""Luxxon's sealed media URLs, and a whole feed with real video."""

import io

import httpx
import pytest
from PIL import Image

from tests.providers.in_process import Threaded
from tests.providers.luxxon_rig import ORDER, Tenant, luxxon_client, refusal, three_upstreams
from tests.providers.whip_rig import LINKS, RESTART, bearer, unlisted_host
from tests.support.offers import OFFER
from tests.support.proxies import Proxy
from tests.support.waiting import eventually, wait_until
from tests.support.whip_peers import BLUE, RED, SDP, Colour, Publisher, Viewer, shows


@pytest.fixture(scope="module")
def sim():
    with Threaded("luxxon") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def proxy(sim):
    with Proxy(three_upstreams(sim, acme={})) as running:
        yield running


@pytest.fixture
def http(proxy, sim):
    with luxxon_client(proxy, sim) as client:
        yield client


@pytest.fixture
def acme(http):
    return Tenant(http, "acme")


@pytest.fixture
def crew(http):
    return Tenant(http, "crew")


@pytest.fixture
def feed(acme, crew):
    """A started session: the consumer's path, the operator's whipUrl, the consumer's whepUrl."""
    path = acme.request()
    started = crew.data("POST", f"{crew.accept()}/start")
    return path, started["whipUrl"], acme.data("GET", f"{path}/viewer-token")["whepUrl"]


def upstream_view(sim):
    return sim.control("GET", "/sessions")[0]


async def test_a_feed_from_request_to_usage_record(acme, crew, proxy, sim):
    created = acme.call("POST", "/sessions", ORDER)
    path, job = f"/sessions/{created.json()['data']['id']}", crew.accept()
    started = crew.data("POST", f"{job}/start")
    assert (started["session"]["state"], f"/sessions/{started['session']['id']}") == (
        "ASSIGNED",
        job,
    )
    assert crew.data("POST", f"{job}/start")["whipUrl"] == started["whipUrl"]
    assert crew.data("GET", f"{job}/producer-token") == {"whipUrl": started["whipUrl"]}

    picture = Colour(RED)
    async with Publisher(started["whipUrl"], track=picture):
        await eventually(lambda: acme.data("GET", path)["state"] == "LIVE")
        live, [listed] = acme.data("GET", path), crew.data("GET", "/sessions")
        assert "whipUrl" not in live
        assert (listed["whipUrl"], listed["whepUrl"]) == (started["whipUrl"], started["whepUrl"])
        assert acme.data("GET", f"{path}/viewer-token") == {"whepUrl": live["whepUrl"]}

        async with Viewer(live["whepUrl"]) as viewer:
            for picture.rgb in (RED, BLUE):
                await viewer.sees(picture.rgb)
                frame = acme.call("GET", f"{path}/frame")
                assert shows(Image.open(io.BytesIO(frame.content), formats=["JPEG"]), picture.rgb)
        assert frame.headers["content-type"] == "image/jpeg"
        assert frame.headers["cache-control"] == "no-store, no-transform"

        sim.control("POST", "/clock", {"seconds": 40})
        assert acme.data("GET", path)["cleanSeconds"] >= 40
        ended = acme.data("POST", f"{path}/end")

    metered = upstream_view(sim)["cleanSeconds"]
    settlement = acme.data("GET", path.replace("sessions", "settlements"))
    assert ended["state"] == "ENDED"
    assert ended["cleanSeconds"] == settlement["payload"]["chargeableSeconds"] == metered
    records = proxy.logs("usage", tenant="acme", session=proxy.log_of(created)["session"])
    seconds = {record["phase"]: record["seconds"] for record in records}
    assert 40 <= seconds.pop("running") <= metered
    assert seconds == {"started": None, "ended": metered, "billed": metered}
    assert proxy.metric("generated_seconds_total", upstream="feeds") == metered


def test_a_sealed_url_is_a_whole_endpoint_and_sends_no_key(http, proxy, sim, feed):
    _, whip, whep = feed
    assert whip.startswith(f"{proxy.url}/crew/whip/")
    sim.control("PATCH", "/settings", {"redirect": True, "counter_offer": True, "links": LINKS})
    sim.forget()
    assert http.offer(whep).status_code == 409
    assert http.head(whep).headers["content-type"] == http.options(whep).headers["accept-post"]

    opened = http.offer(whip, bearer("crew"))
    location = opened.headers["location"]
    assert upstream_view(sim)["peers"][0]["remote_sdp"] == OFFER
    assert http.trickle(location, if_match=opened.headers["etag"]).status_code == 204
    assert http.trickle(location, if_match="*", body=RESTART).status_code == 200
    assert http.get(location).status_code == 204

    countered = http.offer(whep)
    assert (countered.status_code, countered.headers["content-type"]) == (406, SDP)
    assert countered.headers.get_list("link") == [LINKS[0].replace("vendor", "own"), *LINKS[1:]]
    assert http.delete(countered.headers["location"]).status_code == 200
    assert http.delete(location).status_code == 200
    assert upstream_view(sim)["peers"] == []
    assert not any("authorization" in seen["headers"] for seen in sim.requests())


def test_a_publisher_may_hang_up_at_the_endpoint(http, sim, feed):
    _, whip, _ = feed
    assert http.offer(whip).status_code == 201
    assert http.delete(whip).status_code == 200
    assert upstream_view(sim)["peers"] == []


def test_a_viewer_cannot_derive_the_publishing_url(http, sim, feed):
    path, whip, whep = feed
    http.offer(whip)
    playing = http.offer(whep).headers["location"]
    sim.forget()
    for held in (path, whep, playing):
        for mount in ("", "/crew"):
            url = f"{mount}/whip/{held.rpartition('/')[2]}"
            assert (http.offer(url).status_code, http.delete(url).status_code) == (404, 404)
    for url in (whep.replace("/whep/", "/media/"), whip[:-2], whip.replace("/crew/", "/")):
        assert http.delete(url).status_code == 404
    assert http.delete(whep).status_code == 405
    assert sim.requests() == []


def test_urls_are_sealed_at_any_depth_and_a_shared_key_never_shows_whip_url(acme, sim, feed):
    path, _, whep = feed
    raw = upstream_view(sim)
    urls = {name: raw[name] for name in ("whipUrl", "whepUrl", "videoBackendRef")}
    data = urls | {"inputs": [{"edge": urls}], "note": f"Play {raw['whepUrl']}"}
    sim.fault(status=200, body={"data": data, "debug": raw["whipUrl"]})
    assert acme.call("GET", path).json() == {
        "data": {"whepUrl": whep, "inputs": [{"edge": {"whepUrl": whep}}], "note": "Play [hidden]"},
        "debug": "[hidden]",
    }


def test_an_unlisted_media_host_gets_nothing(http, acme, proxy, sim, feed):
    path, whip, _ = feed
    with unlisted_host() as url:
        for status in (307, 201):
            sim.fault(status=status, headers={"location": url, "content-type": SDP}, body=OFFER)
            assert http.offer(whip).status_code == 502
        sim.control("PATCH", "/settings", {"media_origin": url})
        reply = acme.call("GET", f"{path}/viewer-token")
    assert reply.status_code == 502
    assert "allowed_hosts" in proxy.log_of(reply)["cause"]


def test_a_media_url_dies_with_its_session(http, acme, sim, feed):
    path, whip, _ = feed
    old = upstream_view(sim) | {"createdAt": "2020-01-01T00:00:00.000Z"}
    sim.fault(status=200, body={"data": [old]})
    [listed] = Tenant(http, "crew").data("GET", "/sessions")
    assert refusal(http.offer(listed["whipUrl"])) == (410, "GONE")
    acme.data("DELETE", path)
    assert refusal(http.offer(whip)) == (404, "NOT_FOUND")


def test_a_connection_with_an_unusable_answer_is_ended(http, sim, feed):
    _, whip, _ = feed
    http.offer(whip)
    location = upstream_view(sim)["peers"][0]["path"]
    sim.fault(method="POST", status=201, headers={"location": location}, body="<p>Cloudflare</p>")
    assert http.offer(whip).status_code == 502
    wait_until(lambda: upstream_view(sim)["peers"] == [])
    assert upstream_view(sim)["state"] == "ASSIGNED"


def test_a_connection_whose_client_left_is_ended(http, sim, feed):
    _, whip, _ = feed
    sim.fault(method="POST", delay=0.5)
    with pytest.raises(httpx.ReadTimeout):
        http.offer(whip, timeout=httpx.Timeout(20, read=0.1))
    wait_until(lambda: sim.requests("DELETE") and upstream_view(sim)["peers"] == [], 5)
    assert http.offer(whip).status_code == 201


def test_a_session_whose_client_left_is_cancelled(acme, sim):
    sim.fault(method="POST", delay=0.5)
    with pytest.raises(httpx.ReadTimeout):
        acme.call("POST", "/sessions", ORDER, timeout=httpx.Timeout(20, read=0.1))
    wait_until(lambda: [feed["state"] for feed in sim.control("GET", "/sessions")] == ["CANCELLED"])
