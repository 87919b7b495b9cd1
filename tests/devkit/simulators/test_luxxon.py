import asyncio
import io
import re

import httpx
import pytest
from PIL import Image

from tests.support.offers import OFFER
from tests.support.processes import Simulator
from tests.support.waiting import eventually
from tests.support.whip_peers import BLUE, RED, SDP, Colour, Publisher, Viewer, shows

KEY = "luxxon-key"
PLACE = {"lat": 52.37, "lng": 4.9}
ORDER = PLACE | {"maxDurationSeconds": 600}


@pytest.fixture(scope="module")
def server():
    with Simulator("luxxon", KEY) as simulator:
        yield simulator


@pytest.fixture
def sim(server):
    yield server
    server.control("DELETE", "/sessions")
    server.control("DELETE", "/settings")
    assert "Traceback" not in server.output


def client(sim, key, kind=httpx.Client):
    headers = {"Authorization": f"Bearer {key}"}
    return kind(base_url=f"{sim.url}/api/v1", headers=headers, verify=False, timeout=20)


@pytest.fixture
def consumer(sim):
    with client(sim, KEY) as http:
        yield http


@pytest.fixture
def operator(sim):
    with client(sim, f"{KEY}-operator") as http:
        yield http


def data(reply):
    assert (reply.status_code, reply.json()["statusCode"]) == (200, 200), reply.text
    return reply.json()["data"]


def refusal(reply):
    assert reply.json()["statusCode"] == reply.status_code
    return reply.status_code, reply.json()["code"]


def create(consumer, **fields):
    """The path of a new session."""
    return "/sessions/" + data(consumer.post("/sessions", json=ORDER | fields))["id"]


def start(operator, path):
    data(operator.post(f"{path}/accept", json={}))
    return data(operator.post(f"{path}/start"))


def skip(sim, seconds):
    sim.control("POST", "/clock", {"seconds": seconds})


def credit(sim):
    return sim.control("GET", "/workspaces")["consumer"]["credit"]


async def reaches(consumer, path, state):
    await eventually(lambda: data(consumer.get(path))["state"] == state, what=state)
    return data(consumer.get(path))


async def test_a_session_from_request_to_settlement(sim, consumer, operator):
    before = credit(sim)
    path = create(consumer)
    settlement = path.replace("sessions", "settlements")
    urls = start(operator, path)
    assert data(operator.post(f"{path}/start")) == urls
    assert (urls["session"]["state"], urls["session"]["whepUrl"]) == ("ASSIGNED", None)
    assert refusal(consumer.get(f"{path}/frame")) == (404, "FRAME_NOT_AVAILABLE")

    async with Publisher(urls["whipUrl"], track=Colour(RED)):
        live = await reaches(consumer, path, "LIVE")
        assert "whipUrl" not in live
        assert data(operator.get("/sessions"))[0]["whipUrl"] == urls["whipUrl"]
        assert data(operator.get(f"{path}/producer-token"))["whipUrl"] == urls["whipUrl"]
        assert data(consumer.get(f"{path}/viewer-token"))["whepUrl"] == live["whepUrl"]
        assert consumer.delete(path).json()["detail"] == "session:cancel:LIVE"
        assert data(consumer.get(settlement))["state"] == "NOT_READY"
        async with Viewer(live["whepUrl"]) as viewer:
            await viewer.sees(RED)
            frame = consumer.get(f"{path}/frame")
            assert frame.headers["cache-control"] == "no-store"
            assert shows(Image.open(io.BytesIO(frame.content), formats=["JPEG"]), RED)
            skip(sim, 100)
            ended = data(consumer.post(f"{path}/end"))
            await eventually(lambda: viewer.connection.connectionState == "closed")

    seconds = ended["cleanSeconds"]
    assert (ended["state"], ended["chargedMicroUsdc"]) == ("ENDED", f"{seconds}000")
    assert 100 <= seconds < 160
    assert credit(sim) == before - seconds * 1000
    assert operator.post(f"{path}/end").json()["detail"] == "session:end:ENDED"
    assert consumer.post(urls["whipUrl"]).status_code == 404
    settled = data(consumer.get(settlement))
    assert (settled["state"], settled["txHash"]) == ("CONFIRMED", ended["settlementTxHash"])
    assert settled["payload"]["chargeableSeconds"] == seconds
    assert "no chain" in settled["note"]
    sim.control("PATCH", "/settings", {"settlement": "PENDING"})
    assert "txHash" not in data(consumer.get(settlement))


async def test_the_meter_stops_while_nobody_publishes(sim, consumer, operator):
    path = create(consumer)
    url = start(operator, path)["whipUrl"]
    async with Publisher(url):
        await reaches(consumer, path, "LIVE")
        skip(sim, 100)
    skip(sim, 200)
    async with Publisher(url, track=Colour(BLUE)):
        await eventually(lambda: consumer.get(f"{path}/frame").status_code == 200)
        skip(sim, 100)
        assert 200 <= data(operator.post(f"{path}/end"))["cleanSeconds"] < 260


async def test_a_live_session_expires_by_itself_and_is_charged(consumer, operator):
    path = create(consumer, maxDurationSeconds=2)
    async with Publisher(start(operator, path)["whipUrl"]) as publisher:
        await eventually(lambda: publisher.connection.connectionState == "closed")
    session = data(consumer.get(path))
    assert (session["state"], session["chargedMicroUsdc"]) == ("EXPIRED", "2000")


async def test_a_connection_without_frames_is_not_live_and_expires_free(sim, consumer, operator):
    class Silent(Colour):
        async def recv(self):
            await asked_to_stop.wait()
            return await super().recv()

    asked_to_stop = asyncio.Event()
    before = credit(sim)
    unanswered, path = create(consumer), create(consumer)
    async with Publisher(start(operator, path)["whipUrl"], track=Silent(RED)):
        skip(sim, 200)
        states = [each["state"] for each in data(consumer.get("/sessions"))]
        skip(sim, 100)
        asked_to_stop.set()
    assert states == ["ASSIGNED", "REQUESTED"]
    for session in (data(consumer.get(unanswered)), data(consumer.get(path))):
        assert (session["state"], session["startedAt"]) == ("EXPIRED", None)
    assert credit(sim) == before


async def test_a_race_has_one_winner(sim, consumer):
    path = create(consumer)
    async with (
        client(sim, KEY, httpx.AsyncClient) as asker,
        client(sim, f"{KEY}-operator", httpx.AsyncClient) as taker,
    ):
        calls = [(asker, "dispatch"), (taker, "accept")] * 5
        assignments = await asyncio.gather(*(who.post(f"{path}/{verb}") for who, verb in calls))
        cancellations = await asyncio.gather(*(asker.delete(path) for _ in range(10)))
    for replies in (assignments, cancellations):
        losers = [refusal(reply) for reply in replies if reply.status_code != 200]
        assert losers == [(409, "INVALID_STATE")] * 9


def test_nothing_but_assignment_and_cancelling_applies_to_a_request(consumer, operator):
    path = create(consumer)
    assert operator.post(f"{path}/start").json()["detail"] == "session:start:REQUESTED"
    assert consumer.post(f"{path}/end").json()["detail"] == "session:end:REQUESTED"
    assert refusal(consumer.get(f"{path}/viewer-token")) == (409, "INVALID_STATE")
    assert data(consumer.delete(path))["state"] == "CANCELLED"
    assert operator.post(f"{path}/accept").json()["detail"] == "session:accept:CANCELLED"
    assert refusal(operator.get(path)) == (403, "NOT_YOUR_SESSION")


def test_credit_covers_every_hold(sim, consumer):
    sim.control("PATCH", "/settings", {"deposit": 1_200_000})
    first, _ = create(consumer), create(consumer)
    assert refusal(consumer.post("/sessions", json=ORDER)) == (400, "INSUFFICIENT_CREDIT")
    consumer.delete(first)
    assert data(consumer.post("/sessions", json=ORDER))["holdMicroUsdc"] == "600000"


def test_a_quote_locks_the_rate_until_it_expires(sim, consumer):
    quote = data(consumer.get("/pricing/quote", params=PLACE | {"durationSeconds": 60}))
    assert quote["estimatedTotalMicroUsdc"] == "60000"
    sim.control("PATCH", "/settings", {"rate": 7})
    quoted = ORDER | {"quoteId": quote["quoteId"]}
    assert data(consumer.post("/sessions", json=quoted))["ratePerSecondMicroUsdc"] == "1000"
    assert data(consumer.post("/sessions", json=ORDER))["ratePerSecondMicroUsdc"] == "7"
    skip(sim, 300)
    assert refusal(consumer.post("/sessions", json=quoted)) == (400, "QUOTE_EXPIRED")


def test_dispatch_needs_an_idle_operator_in_range(sim, consumer, operator):
    location = f"/workspaces/{sim.control('GET', '/workspaces')['operator']['id']}/location"
    heartbeat = PLACE | {"accuracyMeters": 5, "sequence": 1}
    data(operator.post(location, json=heartbeat))
    assert refusal(operator.post(location, json=heartbeat)) == (409, "CONFLICT")
    assert data(consumer.get("/coverage"))[0]["lat"] == PLACE["lat"]
    far, near, other = create(consumer, lat=52.42), create(consumer, lat=52.41), create(consumer)
    assert refusal(consumer.post(f"{far}/dispatch")) == (503, "NO_COVERAGE")
    assigned = data(consumer.post(f"{near}/dispatch"))["id"]
    assert refusal(consumer.post(f"{other}/dispatch")) == (503, "NO_COVERAGE")
    bulk = data(operator.post("/sessions/cancel-all-assignments"))
    assert bulk == {"count": 1, "cancelled": [assigned]}
    sim.control("PATCH", "/settings", {"operator_online": False})
    assert refusal(consumer.post(f"{other}/dispatch")) == (503, "NO_COVERAGE")


def test_each_key_keeps_to_its_role_unless_it_has_both(sim, consumer, operator):
    path = create(consumer)
    assert refusal(operator.post("/sessions", json=ORDER)) == (403, "INSUFFICIENT_SCOPE")
    assert refusal(consumer.post(f"{path}/accept")) == (403, "INSUFFICIENT_SCOPE")
    start(operator, path)
    sim.control("PATCH", "/settings", {"both_roles": True})
    assert refusal(consumer.get(f"{path}/producer-token")) == (403, "NOT_OPERATOR")
    assert refusal(consumer.post(f"{path}/start")) == (403, "NOT_OPERATOR")
    assert "whipUrl" in start(consumer, create(consumer))["session"]


def test_media_urls_are_cloudflares_and_each_opens_one_direction(sim, consumer, operator):
    path = create(consumer)
    urls = start(operator, path)
    uid = urls["videoBackendRef"]
    assert re.fullmatch(rf"{sim.url}/[0-9a-f]{{32}}k{uid}/webRTC/publish", urls["whipUrl"])
    assert urls["whepUrl"] == f"{sim.url}/{uid}/webRTC/play"
    offer = {"content": OFFER, "headers": {"Content-Type": SDP}}
    early = consumer.post(urls["whepUrl"], **offer)
    assert (early.status_code, early.headers["server"]) == (409, "cloudflare")
    assert consumer.post(f"{sim.url}/{uid}/webRTC/publish", **offer).status_code == 404
    sim.control("PATCH", "/settings", {"redirect": True, "media_origin": "http://edge.invalid"})
    assert consumer.post(urls["whipUrl"], **offer, follow_redirects=True).status_code == 201
    [session] = sim.control("GET", "/sessions")
    assert (session["request"], session["peers"][0]["remote_sdp"]) == (ORDER, OFFER)
    assert data(consumer.get(f"{path}/viewer-token"))["whepUrl"].startswith("http://edge.invalid/")


@pytest.mark.parametrize(("asked", "given"), [(0, 5), (60, 60), (9999, 3600)])
def test_the_wait_is_clamped(consumer, asked, given):
    path = create(consumer, waitTimeoutSeconds=asked)
    assert data(consumer.get(path))["waitTimeoutSeconds"] == given


def test_refusals_name_the_provider(consumer):
    stranger = {"Authorization": "Bearer wrong"}
    for reply, expected in [
        (consumer.get("/sessions", headers=stranger), (401, "INVALID_API_KEY")),
        (consumer.get("/sessions/unknown"), (404, "SESSION_NOT_FOUND")),
        (consumer.put("/sessions"), (404, "NOT_FOUND")),
        (consumer.post("/sessions", content=b"\xff"), (400, "INVALID_INPUT")),
        (consumer.post("/sessions", json=PLACE), (400, "INVALID_INPUT")),
        (consumer.post("/sessions", json=ORDER | {"lat": "1"}), (400, "INVALID_INPUT")),
        (consumer.get("/pricing/quote?lat=nan&lng=0&durationSeconds=1"), (400, "INVALID_INPUT")),
        (consumer.post("/sessions", json=ORDER | {"quoteId": "x"}), (404, "QUOTE_NOT_FOUND")),
        (consumer.get("/sessions?workspaceId=x"), (403, "WORKSPACE_MISMATCH")),
    ]:
        assert refusal(reply) == expected
        assert "Luxxon" in reply.json()["message"]
        assert "luxxon" in reply.headers["server"]
