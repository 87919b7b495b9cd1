import re

import httpx
import pytest
from aiortc import RTCRtpCodecParameters
from aiortc.codecs import depayload, get_decoder, get_encoder
from aiortc.jitterbuffer import JitterFrame

import proxy.devkit.media  # noqa: F401 (it fixes aiortc's decoders)
from tests.support.processes import Simulator
from tests.support.waiting import eventually
from tests.support.whip_peers import BLUE, FRAGMENT, RED, SDP, Colour, Publisher, Viewer

KEY = "whip-key"
RESTART = "a=ice-ufrag:next\r\na=ice-pwd:abcdefghijklmnopqrstuvwx\r\n"


@pytest.fixture(scope="module")
def server():
    with Simulator("whip", KEY) as simulator:
        yield simulator
        assert "Traceback" not in simulator.output


@pytest.fixture
def sim(server):
    yield server
    server.control("DELETE", "/settings")


@pytest.fixture
def http(sim):
    headers = {"Authorization": f"Bearer {KEY}"}
    with httpx.Client(base_url=sim.url, headers=headers, verify=False, timeout=20) as client:
        yield client


@pytest.fixture
async def publisher(sim):
    """Has posted its offer to the stream `cam`, and sends no media."""
    peer = Publisher(f"{sim.url}/cam/whip", KEY)
    assert (await peer.post()).status_code == 201
    yield peer
    await peer.close()


def sessions(sim):
    return sim.control("GET", "/sessions")


async def test_each_viewer_sees_the_video_of_its_own_stream(sim):
    colour = Colour(RED)
    async with (
        Publisher(f"{sim.url}/acme/cam/whip", KEY, colour, audio=True, trickle=True),
        Publisher(f"{sim.url}/other/cam/whip", KEY, Colour(BLUE)),
        Viewer(f"{sim.url}/acme/cam/whep", KEY, audio=True, trickle=True) as first,
        Viewer(f"{sim.url}/acme/cam/whep", KEY) as second,
        Viewer(f"{sim.url}/other/cam/whep", KEY) as other,
    ):
        await first.sees(RED)
        await second.sees(RED)
        await other.sees(BLUE)
        colour.rgb = (30, 220, 30)
        await first.sees(colour.rgb)
        assert [(each["role"], each["trickled"]) for each in sessions(sim)[:3]] == [
            ("publish", 1),
            ("play", 1),
            ("play", 0),
        ]
    assert sessions(sim) == []


@pytest.mark.parametrize("name", ["video/H264", "video/VP8"])
async def test_padding_does_not_end_the_video(name):
    codec = RTCRtpCodecParameters(name, 90_000)
    payloads, _ = get_encoder(codec).encode(await Colour(RED).recv())
    picture = b"".join(depayload(codec, payload) for payload in payloads)
    decoder = get_decoder(codec)
    assert decoder.decode(JitterFrame(b"", 0)) == []
    assert len(decoder.decode(JitterFrame(picture, 1))) == 1


async def test_a_counter_offer_is_answered_by_patch(sim):
    sim.control("PATCH", "/settings", {"counter_offer": True})
    async with (
        Publisher(f"{sim.url}/cam/whip", KEY, Colour(RED)),
        Viewer(f"{sim.url}/cam/whep", KEY) as viewer,
    ):
        assert viewer.response.status_code == 406
        await viewer.sees(RED)
        assert (await viewer.patch(viewer.offer, content_type=SDP)).status_code == 422


async def test_a_publisher_that_disconnects_takes_its_viewers_along_and_may_still_delete(sim, http):
    async with (
        Publisher(f"{sim.url}/cam/whip", KEY) as publisher,
        Viewer(f"{sim.url}/cam/whep", KEY) as viewer,
    ):
        await viewer.picture()
        await publisher.connection.close()
        await eventually(lambda: viewer.connection.connectionState == "closed")
        assert sessions(sim) == []
        assert [http.delete(publisher.location).status_code for _ in range(2)] == [200, 404]


@pytest.mark.parametrize("redirect", [False, True])
@pytest.mark.parametrize(
    ("style", "form"),
    [
        ("absolute", r"http://127\.0\.0\.1:\d+{node}/a/b%20c/whip/\w+"),
        ("root-relative", r"{node}/a/b%20c/whip/\w+"),
        ("path-relative", r"whip/\w+"),
        ("query", r"{node}/a/b%20c/whip/\w+\?token=\w+"),
    ],
)
async def test_only_the_exact_location_works(sim, http, style, form, redirect):
    sim.control("PATCH", "/settings", {"location": style, "redirect": redirect})
    peer = Publisher(f"{sim.url}/a/b%20c/whip", KEY)
    response = await peer.post()
    assert [hop.status_code for hop in response.history] == [307] * redirect
    assert re.fullmatch(form.format(node="/_node" * redirect), response.headers["location"])
    [session] = sessions(sim)
    assert session["stream"] == "a/b c"
    assert (session["remote_sdp"], session["local_sdp"]) == (peer.offer, response.text)
    if redirect:
        assert http.delete(peer.location.replace("/_node", "")).status_code == 404
    if style == "query":
        assert http.delete(peer.location.partition("?")[0]).status_code == 404
    assert (await peer.close()).status_code == 200


async def test_trickle_needs_the_current_tag(sim, publisher):
    mdns = "a=candidate:1 1 udp 2113937151 4f1d3c52.local 50000 typ host\r\n"
    fragment = publisher.fragment() + mdns
    assert (await publisher.patch(fragment)).status_code == 428
    assert (await publisher.patch(fragment, '"stale"')).status_code == 412
    assert (await publisher.patch(fragment, publisher.etag, "text/plain")).status_code == 415
    for bad in ("", "nonsense", "a=candidate:1", RESTART):
        assert (await publisher.patch(bad, publisher.etag)).status_code == 400
    reply = await publisher.patch(fragment, publisher.etag)
    assert (reply.status_code, reply.content, reply.headers.get("etag")) == (204, b"", None)
    assert sessions(sim)[0]["trickled"] == 2


async def test_a_viewer_may_trickle_without_a_tag(sim, publisher):
    viewer = Viewer(f"{sim.url}/cam/whep", KEY)
    await viewer.post()
    assert (await viewer.patch(viewer.fragment())).status_code == 204
    assert (await viewer.patch(viewer.fragment(), '"stale"')).status_code == 412
    await viewer.close()


@pytest.mark.parametrize("wildcard", ["*", '"*"'])
async def test_a_restart_changes_the_credentials_and_the_tag(publisher, wildcard):
    reply = await publisher.patch(RESTART, wildcard)
    assert (reply.status_code, reply.headers["content-type"]) == (200, FRAGMENT)
    assert re.search(r"a=ice-pwd:\S+", reply.text)[0] not in publisher.response.text
    assert "a=candidate:" in reply.text
    assert (await publisher.patch(RESTART, publisher.etag)).status_code == 412
    assert (await publisher.patch(RESTART, reply.headers["etag"])).status_code == 204


async def test_a_stream_has_one_publisher_and_cannot_be_played_without_it(http, publisher):
    offer = {"content": publisher.offer, "headers": {"Content-Type": SDP}}
    assert http.post("/cam/whip", **offer).status_code == 409
    assert http.delete("/cam/whip").status_code == 200
    early = http.post("/cam/whep", **offer)
    assert (early.status_code, early.headers["retry-after"]) == (409, "1")
    assert http.get(publisher.location).status_code == 404


async def test_bad_offers_leave_no_session(sim, http, publisher):
    text_section = "m=text" + publisher.offer.split("m=video")[1].replace("mid:0", "mid:1")
    for path, content_type, body, status in [
        ("/new/whip", "text/plain", publisher.offer, 415),
        ("/new/whip", SDP, b"\xff", 400),
        ("/new/whip", SDP, "v=0\r\nm=video\r\n", 400),
        ("/new/whip", SDP, publisher.offer.replace("sendonly", "recvonly"), 422),
        ("/new/whip", SDP, re.sub("VP8|H264|VP9|AV1", "XYZ", publisher.offer), 422),
        ("/new/whip", SDP, publisher.offer + text_section, 400),
        ("/new/whip/", SDP, publisher.offer, 404),
        ("/cam/whep", SDP, publisher.offer, 422),
    ]:
        reply = http.post(path, content=body, headers={"Content-Type": content_type})
        assert reply.status_code == status, body
    assert len(sessions(sim)) == 1


async def test_links_come_with_the_answer_and_with_options(sim, http):
    links = [
        '<stun:127.0.0.1:3478>; rel="ice-server"',
        '<turn:127.0.0.1:3478>; rel="ice-server"; username="u"; credential="a,b"',
    ]
    assert "link" not in http.options("/cam/whip").headers
    sim.control("PATCH", "/settings", {"links": links})
    assert http.options("/cam/whip").headers.get_list("link") == links
    peer = Publisher(f"{sim.url}/cam/whip", KEY)
    assert (await peer.post()).headers.get_list("link") == links
    await peer.close()


def test_discovery(http):
    assert http.head("/cam/whep").headers["content-type"] == SDP
    assert http.get("/cam/whip").status_code == 204
    assert http.patch("/cam/whip").status_code == 405


def test_only_a_preflight_needs_no_key_and_errors_name_the_vendor(http):
    del http.headers["Authorization"]
    preflight = http.options("/cam/whip", headers={"Access-Control-Request-Method": "POST"})
    assert (preflight.status_code, preflight.headers["accept-post"]) == (200, SDP)
    refused = http.post("/cam/whip", headers={"Authorization": "Bearer wrong"})
    assert refused.status_code == 401
    assert refused.headers["content-type"].startswith("text/plain")
    assert "Quillcast" in refused.text
    assert "Quillcast" in refused.headers["server"]


@pytest.mark.parametrize("change", [{"locaton": "query"}, {"links": ["a\r\nb"]}, []])
def test_bad_settings_are_refused(http, change):
    assert http.patch("/_sim/settings", json=change).status_code == 400
