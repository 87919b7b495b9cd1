"""The WHIP and WHEP exchanges, through a proxy whose public URL has a prefix."""

import pytest

from tests.providers.in_process import InProcess, Simulated
from tests.providers.whip_rig import LINKS, RESTART, bearer, directly, whip_client
from tests.support.offers import OFFER
from tests.support.proxies import configuration, upstream
from tests.support.waiting import wait_until
from tests.support.whip_peers import FRAGMENT, SDP

ACME = bearer("acme")
WHIP, WHEP = "/rtc/live/cam/whip", "/rtc/live/cam/whep"


@pytest.fixture(scope="module")
def sim():
    return Simulated("whip")


def with_prefix(sim, origin):
    live = {
        "follow": False,  # These tests count requests.
        "mount": "/live",
        "allowed_hosts": [f"http://localhost:{sim.port}"],
        "ice_hosts": {"stun.vendor.example": "stun.own.example"},
    }
    upstreams = {
        "live": upstream("whip", sim, **live),
        "hasty": upstream("whip", sim, mount="/hasty", create_timeout_seconds=0.2),
        "locked": upstream("whip", sim, mount="/locked", api_key="wrong-key-MARKED"),
    }
    acme = {"streams": {"publish": ["*"], "play": ["*"]}, "origins": ["https://app.example"]}
    return configuration(upstreams, {"acme": acme}, public_url=f"{origin}/rtc")


@pytest.fixture(scope="module")
def proxy(sim):
    with InProcess(with_prefix(sim, "http://proxy.test"), sim) as running:
        yield running


@pytest.fixture(autouse=True)
def http(proxy, sim):
    with whip_client(proxy, sim) as client:
        yield client


def sessions(sim):
    return sim.control("GET", "/sessions")


def test_sdp_crosses_byte_for_byte_and_credentials_do_not(http, sim):
    offer = OFFER.replace("s=-", "s=Caméra  1") + "a=x-unknown: kept \r\n"
    sent = {"content-type": f"{SDP}; charset=utf-8", "cookie": "a=b", "x-other": "1"}
    reply = http.offer(WHIP, ACME | sent, offer)
    [session], [seen] = sessions(sim), sim.requests()
    assert (reply.status_code, reply.headers["content-type"]) == (201, SDP)
    assert (session["remote_sdp"], session["local_sdp"]) == (offer, reply.text)
    assert seen["headers"]["authorization"] == f"Bearer {sim.api_key}"
    assert seen["headers"]["content-type"] == sent["content-type"]
    assert not {"cookie", "x-other", "x-api-key"} & seen["headers"].keys()
    assert not {"set-cookie", "server"} & reply.headers.keys()


@pytest.mark.parametrize("redirect", [False, True])
@pytest.mark.parametrize("form", ["absolute", "root-relative", "path-relative", "query"])
def test_every_form_of_location_becomes_one_url_that_works(http, proxy, sim, form, redirect):
    sim.control("PATCH", "/settings", {"location": form, "redirect": redirect})
    location = http.offer(WHIP, ACME).headers["location"]
    assert location.rpartition("/")[0] == f"{proxy.url}/rtc/live/sessions"
    assert http.get(location, headers=ACME).status_code == 204
    assert http.delete(location, headers=ACME).status_code == 200
    assert sessions(sim) == []
    assert http.get(location, headers=ACME).status_code == 404
    assert http.delete(location, headers=ACME).status_code == 404


def test_if_match_arrives_as_sent(http, sim):
    opened = http.offer(WHIP, ACME)
    location, tag = opened.headers["location"], opened.headers["etag"]
    assert tag == sessions(sim)[0]["etag"]
    for sent, status in [(tag, 204), ('"stale"', 412), ("bare", 412), (None, 428)]:
        assert http.trickle(location, ACME, sent).status_code == status
        assert sim.requests()[-1]["headers"].get("if-match") == sent
    assert http.trickle(location, ACME, f"W/{tag}").status_code == 204


@pytest.mark.parametrize("wildcard", ["*", '"*"'])
def test_an_ice_restart_brings_a_fragment_and_a_new_tag(http, sim, wildcard):
    opened = http.offer(WHIP, ACME)
    reply = http.trickle(opened.headers["location"], ACME, wildcard, RESTART)
    assert sim.requests()[-1]["headers"]["if-match"] == wildcard
    assert (reply.status_code, reply.headers["content-type"]) == (200, FRAGMENT)
    assert "a=ice-ufrag:" in reply.text
    assert opened.headers["etag"] != reply.headers["etag"] == sessions(sim)[0]["etag"]


@pytest.mark.parametrize("tag", ["*", "unquoted", None])
def test_an_etag_is_neither_corrected_nor_invented(http, sim, tag):
    headers = {"content-type": SDP, "location": "/s/1"} | ({"etag": tag} if tag else {})
    sim.fault(status=201, headers=headers, body=OFFER)
    assert http.offer(WHIP, ACME).headers.get("etag") == tag


@pytest.mark.parametrize("joined", [False, True])
def test_ice_servers_arrive_in_order_and_other_links_do_not(http, sim, joined):
    links = [*LINKS, '<https://quillcast.example/sse>; rel="urn:ietf:params:whep:ext:core:sse"']
    sim.control("PATCH", "/settings", {"links": [", ".join(links)] if joined else links})
    expected = [LINKS[0].replace("vendor", "own"), *LINKS[1:]]
    assert http.offer(WHIP, ACME).headers.get_list("link") == expected
    assert http.options(WHIP, headers=ACME).headers.get_list("link") == expected


def test_discovery(http, sim):
    assert http.options(WHIP, headers=ACME).headers["accept-post"] == SDP
    assert http.head(WHEP, headers=ACME).headers["content-type"] == SDP
    assert http.get(WHEP, headers=ACME).status_code == 204
    assert "application/json" not in str(sim.requests())


def test_a_preflight_is_answered_locally(http, sim):
    origin = {"origin": "https://app.example"}
    reply = http.options(WHIP, headers=origin | {"access-control-request-method": "POST"})
    assert (reply.status_code, reply.headers["accept-post"]) == (200, SDP)
    assert "authorization" in reply.headers["access-control-allow-headers"]
    assert sim.requests() == []
    exposed = http.offer(WHIP, ACME | origin).headers["access-control-expose-headers"]
    assert {"Location", "ETag", "Link", "Retry-After"} <= set(exposed.split(", "))


def test_refusals_keep_their_status_and_lose_their_words(http, sim):
    early = http.offer(WHEP, ACME)
    assert (early.status_code, early.headers["retry-after"]) == (409, "1")
    assert "no publisher" in early.json()["detail"]
    assert http.offer(WHIP, ACME, "not SDP").status_code == 400
    assert http.offer(WHIP, ACME | {"content-type": "text/plain"}).status_code == 415
    assert http.offer(WHIP, ACME, OFFER.replace("sendrecv", "recvonly")).status_code == 422
    assert http.offer(WHIP, ACME, "v" * 300_000).status_code == 413
    sim.fault(status=406, body="Quillcast has no such representation")
    assert http.offer(WHEP, ACME).json()["status"] == 406
    sim.fault(status=503, headers={"retry-after": "7"}, body="Quillcast is full")
    assert http.offer(WHIP, ACME).headers["retry-after"] == "7"


def test_a_refused_key_is_the_operators_fault(http, proxy):
    reply = http.offer("/rtc/locked/cam/whip", ACME)
    assert reply.status_code == 502
    assert "www-authenticate" not in reply.headers
    assert proxy.log_of(reply)["error"] == "key_refused"


def test_a_publisher_may_hang_up_at_the_endpoint(http, sim):
    http.offer(WHIP, ACME)
    assert http.delete(WHIP, headers=ACME).status_code == 200
    assert sessions(sim) == []


@pytest.mark.parametrize("status", [307, 308])
def test_a_redirect_to_an_allowed_host_is_followed(http, sim, status):
    other = f"localhost:{sim.port}"
    sim.fault(status=status, headers={"location": f"http://{other}/acme/cam/whip"})
    location = http.offer(WHIP, ACME).headers["location"]
    assert sessions(sim)[0]["remote_sdp"] == OFFER
    assert http.delete(location, headers=ACME).status_code == 200
    assert [seen["headers"]["host"] for seen in sim.requests()[1:]] == [other, other]


def test_a_session_with_an_unusable_answer_is_ended(http, sim):
    location = directly(sim, "POST", "/acme/cam/whip", content=OFFER).headers["location"]
    sim.fault(method="POST", status=201, headers={"location": location}, body="<p>Quillcast</p>")
    assert http.offer(WHIP, ACME).status_code == 502
    wait_until(lambda: sessions(sim) == [])
