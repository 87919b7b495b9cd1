import asyncio
import base64

import httpx
import pytest
from decart import DecartClient

from proxy.devkit.media import TestPattern, parse_candidate
from proxy.devkit.simulators.decart.effects import EFFECTS, apply_effect, choose_effect
from tests.devkit.simulators.decart_client import (
    SESSIONS,
    Session,
    camera,
    configure,
    connect,
    create,
    next_data,
    offer,
    until_tinted,
)
from tests.support.offers import CANDIDATE, OFFER
from tests.support.processes import Simulator
from tests.support.waiting import eventually, wait_until

TEN_MB = 10 * 1024 * 1024


@pytest.fixture(scope="module")
def simulator():
    with Simulator("decart") as simulator:
        yield simulator
        assert "Traceback" not in simulator.output


@pytest.fixture
def api(simulator):
    headers = {"x-api-key": simulator.api_key}
    with httpx.Client(base_url=simulator.url, headers=headers, verify=False, timeout=20) as client:
        yield client
        client.delete("/_sim/settings")


def test_candidates_are_left_out_of_the_answer_and_wait_for_the_first_stream(api):
    session = Session(api)
    assert session.reply.status_code == 201
    assert session.body["sdp"]["type"] == "answer"
    assert "candidate" not in session.body["sdp"]["sdp"]
    assert session.body["ice_servers"] == []
    with session.events() as events:
        first, last = next(events), next(events)
    assert (first.id, first.event, last.id) == ("1", "ice-candidate", "2")
    assert parse_candidate(first.json()).ip == "127.0.0.1"
    assert last.json()["candidate"] is None


def test_replies_and_errors_are_branded(api, simulator):
    session = Session(api)
    assert session.url == f"{simulator.url}{SESSIONS}/{session.id}"
    assert session.body["events"]["url"] == f"{session.url}/events"
    for name in ("server", "set-cookie", "x-decart-request-id"):
        assert "decart" in session.reply.headers[name]
    refusal = create(api, headers={"x-api-key": "wrong-key"}).json()
    assert refusal["status"] == 401
    assert "wrong-key" in refusal["detail"]
    assert refusal["type"].startswith("https://docs.decart.ai/")
    with session.events() as events:
        session.control("error")
        detail = next_data(events, "error")["detail"]
    assert all(word in detail for word in ("Decart", session.id, "lucy-2.5"))


@pytest.mark.parametrize(
    ("fields", "status", "title"),
    [
        ({"model": "lucy_2_rt"}, 422, "Unsupported model"),
        ({"prompt": "a Forbidden thing"}, 422, "moderation"),
        ({"model": 5}, 400, "Bad request"),
        ({"sdp": OFFER}, 400, "Bad request"),
        ({"sdp": offer("")}, 400, "Bad request"),
        ({"sdp": offer("v=0\r\nm=video\r\n")}, 400, "Bad request"),
        ({"sdp": offer(OFFER.replace("sendrecv", "recvonly"))}, 400, "Bad request"),
        ({"sdp": offer(OFFER.replace("VP8", "VP3"))}, 400, "Bad request"),
        ({"image_data": "data:image/png;base64,AAAA"}, 400, "Bad request"),
    ],
)
def test_a_refused_create_leaves_no_session(api, fields, status, title):
    before = len(api.get("/_sim/sessions").json())
    reply = create(api, **fields)
    assert reply.status_code == reply.json()["status"] == status
    assert title in reply.json()["title"]
    assert len(api.get("/_sim/sessions").json()) == before


def test_an_empty_account_and_an_outage(api):
    configure(api, credits=False)
    empty = create(api)
    assert (empty.status_code, empty.json()["title"]) == (422, "Insufficient credits")
    configure(api, available=False)
    outage = create(api)
    assert (outage.status_code, outage.headers["retry-after"]) == (503, "5")
    assert api.patch("/_sim/settings", json={"credit": True}).status_code == 400


def test_each_accepted_patch_rotates_the_etag(api):
    session = Session(api)
    first, body = session.reply.headers["etag"], {"candidates": [CANDIDATE, None]}
    assert session.patch(body, None).status_code == 428
    for bad in ({"candidates": None}, {}, {"candidates": [CANDIDATE | {"candidate": "x"}]}):
        assert session.patch(bad, first).status_code == 400
    accepted = session.patch(body, first)
    assert accepted.status_code == 204
    assert session.patch(body, first).status_code == 412
    assert session.patch(body, f"W/{accepted.headers['etag']}").status_code == 412
    assert api.get(session.url).headers["etag"] == accepted.headers["etag"]
    session.control("rotate-etag")
    assert session.patch(body, accepted.headers["etag"]).status_code == 412
    assert session.patch(body, api.get(session.url).headers["etag"]).status_code == 204


def test_only_the_server_starts_an_ice_restart_and_only_once(api):
    session = Session(api)
    servers = [{"urls": "turn:127.0.0.1:3478", "username": "u", "credential": "c"}]
    assert session.patch({"sdp": offer()}).status_code == 400
    with session.events() as events:
        session.control("ice-restart", ice_servers=servers)
        assert next_data(events, "ice-restart") == {"ice_servers": servers}
        assert session.patch({"sdp": offer("junk")}).status_code == 400
        reply = session.patch({"sdp": offer()})
        assert next_data(events, "ice-candidate")["candidate"]
    assert reply.json()["sdp"]["type"] == "answer"
    assert reply.headers["etag"] != session.reply.headers["etag"]
    assert session.patch({"sdp": offer()}).status_code == 400
    assert session.control("ice-restart").status_code == 409


def test_prompts_and_images_are_checked(api):
    session = Session(api, prompt="red")
    assert api.post(f"{session.url}/prompt", json={"prompt": "blue"}).json()["prompt"] == "blue"
    assert api.post(f"{session.url}/prompt", json={"prompt": "forbidden"}).status_code == 422
    for size, status in ((TEN_MB, 200), (TEN_MB + 1, 413)):
        image = {"image_data": base64.b64encode(bytes(size)).decode()}
        assert api.post(f"{session.url}/image", json=image).status_code == status
    assert session.state().items() >= {"prompt": "blue", "image_bytes": TEN_MB}.items()


def test_an_event_token_opens_its_own_session_only(api):
    session, other = Session(api), Session(api)
    for token in ("", other.body["events"]["event_token"]):
        assert api.get(f"{session.url}/events", params={"event_token": token}).status_code == 401
    fresh = api.get(session.url).json()["events"]["event_token"]
    assert fresh != session.body["events"]["event_token"]
    assert api.get(session.url, headers={"x-api-key": fresh}).status_code == 401
    with api.stream("GET", f"{session.url}/events", params={"event_token": fresh}) as reply:
        assert reply.status_code == 200


def test_losing_a_stream_does_not_end_the_session(api):
    session = Session(api)
    with session.events():
        assert session.state()["streams"] == 1
    wait_until(lambda: session.state()["streams"] == 0)
    with session.events() as events:
        session.control("drop-streams")
        assert list(events) == []
    assert not session.state()["ended"]


def test_delete_bills_the_meter_and_ends_the_stream(api):
    session = Session(api)
    with session.events() as events:
        session.control("tick", seconds=7.5)
        assert next_data(events, "generation_tick") == {"seconds": 7.5}
        summary = api.delete(session.url).json()
        assert [event.json() for event in events] == [{"seconds": 7.5, "reason": "disconnect"}]
    assert (summary["billed_seconds"], summary["reason"]) == (7.5, "disconnect")
    assert api.get(session.events_url).status_code == 410
    assert api.delete(session.url).status_code == 404


@pytest.mark.parametrize("reason", ["moderation_violation", "error", "insufficient_credits"])
def test_a_session_can_be_ended_for_any_reason(api, reason):
    session = Session(api)
    with session.events() as events:
        session.control("end", reason=reason)
        assert next_data(events, "generation_ended")["reason"] == reason


@pytest.mark.parametrize("limit", ["inactivity_seconds", "max_session_seconds"])
def test_a_session_times_out(api, limit):
    configure(api, **{limit: 0.1})
    session = Session(api)
    assert wait_until(lambda: session.state()["reason"]) == "timeout"


def test_candidates_that_lead_nowhere_are_an_ice_failure(api):
    configure(api, inactivity_seconds=0.1)
    session = Session(api, sdp=offer(f"{OFFER}a={CANDIDATE['candidate']}\r\n"))
    assert wait_until(lambda: session.state()["reason"]) == "ice_failure"


async def test_a_client_token_from_the_official_sdk_is_held_to_its_terms(api, simulator):
    async with DecartClient(api_key=simulator.api_key, base_url=simulator.url) as sdk:
        token = await sdk.tokens.create(
            allowed_models=["lucy-2.5"],
            allowed_origins=["https://app.example"],
            constraints={"realtime": {"maxSessionDuration": 10}},
        )
    as_token = {"x-api-key": token.api_key}
    assert api.post("/v1/client/tokens", headers=as_token).status_code == 403
    assert create(api, as_token, model="lucy-2.6").status_code == 403
    assert create(api, as_token | {"origin": "https://other.example"}).status_code == 403
    session = Session(api, headers=as_token)
    assert session.state()["max_seconds"] == 10
    assert api.delete(session.url).status_code == 401
    assert api.delete(session.url, headers=as_token).status_code == 200


def test_a_client_token_expires(api):
    for terms in ({"expiresIn": 3601}, {"constraints": {"realtime": {"maxSessionDuration": 9}}}):
        assert api.post("/v1/client/tokens", json=terms).status_code == 400
    key = api.post("/v1/client/tokens", json={"expiresIn": 1}).json()["apiKey"]
    wait_until(lambda: api.get(f"{SESSIONS}/none", headers={"x-api-key": key}).status_code == 401)


async def test_video_is_billed_at_once_and_returned_as_prompted(api):
    configure(api, tick_seconds=0.05)
    async with camera() as (connection, sdp):
        session = Session(api, sdp=sdp)
        video = await connect(connection, session, session.body["sdp"])
        await eventually(lambda: session.state()["frames"] >= 5)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(video.recv(), 0.1)
        assert session.state()["seconds"] > 0

        for channel, prompt in enumerate(["paint it red", "Green hills", "deep blue"]):
            api.post(f"{session.url}/prompt", json={"prompt": prompt})
            await until_tinted(video, channel)
        with session.events() as events:
            earlier = next_data(events, "generation_tick")["seconds"]
            assert next_data(events, "generation_started") == {}
            assert next_data(events, "generation_tick")["seconds"] > earlier


async def test_video_resumes_after_an_ice_restart(api):
    async with camera() as (first, sdp), camera() as (second, new_sdp):
        session = Session(api, sdp=sdp, prompt="red")
        await until_tinted(await connect(first, session, session.body["sdp"]), 0)
        session.control("ice-restart")
        answer = session.patch({"sdp": new_sdp}).json()["sdp"]
        await until_tinted(await connect(second, session, answer), 0)


async def test_a_cut_session_outlives_the_inactivity_limit_and_has_no_direct_path(api):
    configure(api, inactivity_seconds=2)
    async with camera() as (connection, sdp):
        session = Session(api)
        session.control("ice-restart", cut=True)
        await connect(connection, session, session.patch({"sdp": sdp}).json()["sdp"])
        younger = Session(api)
        await eventually(lambda: younger.state()["ended"])
        assert session.state().items() >= {"ended": False, "frames": 0}.items()


async def test_every_effect_gives_a_picture_of_its_own():
    frame = await TestPattern().recv()
    results = [frame, *(apply_effect(name, frame) for name in EFFECTS)]
    assert len({result.to_ndarray(format="rgb24").tobytes() for result in results}) == len(results)


def test_a_prompt_picks_its_effect_by_keyword_or_by_hash():
    assert choose_effect("A tired, PIXELATED red fox", None) == "pixel"
    assert {choose_effect(f"style {number}", None) for number in range(60)} == set(EFFECTS)
    assert choose_effect(None, 1234) in EFFECTS
    assert choose_effect("", None) is None
