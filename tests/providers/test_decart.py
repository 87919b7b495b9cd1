"""Whole sessions against the simulator, which brands everything that it can."""

import base64
import hashlib
import json

import httpx
import pytest
from decart import DecartClient
from httpx_sse import connect_sse

from tests.support.leaks import assert_absent
from tests.support.offers import CANDIDATE, OFFER
from tests.support.processes import Simulator, run_command
from tests.support.proxies import Proxy, auth, configuration, key_of, upstream
from tests.support.scripted import SESSIONS, Session
from tests.support.waiting import wait_until

OFFERED = {"model": "studio", "sdp": {"type": "offer", "sdp": OFFER}}


@pytest.fixture(scope="module")
def running():
    with Simulator("decart") as server:
        yield server


@pytest.fixture
def simulator(running):
    running.forget()
    running.control("DELETE", "/settings")
    return running


def aliased(simulator, **settings):
    section = upstream(
        "decart",
        simulator,
        models={"studio": "lucy-2.5", "pro": "lucy-2.6", "retired": "lucy_2_rt"},
        ice_hosts={"turn.decart.ai": "turn.example.com"},
        **settings,
    )
    tenants = {
        "acme": {},
        "basic": {"models": ["studio"]},
        "capped": {"limits": {"max_session_seconds": 600}},
    }
    return configuration({"video": section}, tenants)


@pytest.fixture(scope="module")
def config(running):
    return aliased(running)


@pytest.fixture(scope="module", autouse=True)
def abandoned(config, running):
    """The raw id of a capped session whose proxy is dead. Its time runs beside the other tests."""
    with Proxy(config) as short_lived:
        token = short_lived.token("capped", constraints={"realtime": {"maxSessionDuration": 10}})
        session = Session(short_lived.http, {"x-api-key": token}, **OFFERED)
        # The simulator takes control calls only from the token that the sealed id carries.
        assert short_lived.http.get(session.path, headers=auth("capped")).status_code == 200
        short_lived.kill()
    return newest(running)["id"]


@pytest.fixture(scope="module")
def replica(config):
    with Proxy(config | {"log": {"prompts": True, "images": True}}) as server:
        yield server


def newest(simulator):
    return simulator.control("GET", "/sessions")[-1]


def test_video_comes_back_and_changes_with_the_prompt(proxy, simulator):
    probe = run_command(
        "probe", proxy.url, "--api-key", key_of("capped"), "--model", "studio", "--json"
    )
    assert probe.returncode == 0, probe.stdout + probe.stderr
    report, seen = json.loads(probe.stdout), newest(simulator)
    assert report["picture_changed"]
    assert seen["frames"] > 0 and seen["ended"] and seen["model"] == "lucy-2.5"
    (billed,) = proxy.logs("usage", tenant="capped", phase="billed")
    assert billed["seconds"] == report["billing"]["billed_seconds"] > 0
    assert billed["model"] == "studio"
    assert proxy.logs("session_event", name="generation_started", session=billed["session"])


def test_calls_alternate_between_two_processes(proxy, replica, simulator):
    first, second, acme = proxy.http, replica.http, auth("acme")
    session = Session(first, acme, **OFFERED)
    tag = {"if-match": session.reply.headers["etag"]}
    patched = second.patch(session.path, json={"candidates": [CANDIDATE]}, headers=acme | tag)
    assert patched.status_code == 204
    shown = first.get(session.path, headers=acme)
    assert shown.headers["etag"] == patched.headers["etag"] != tag["if-match"]
    assert shown.json()["session_id"] == session.id
    token = shown.json()["events"]["event_token"]
    with connect_sse(second, "GET", f"{session.path}/events?event_token={token}") as stream:
        events = stream.iter_sse()
        assert next(events).event == "ice-candidate"
        prompted = first.post(f"{session.path}/prompt", json={"prompt": "red"}, headers=acme)
        assert prompted.json() == {"session_id": session.id, "prompt": "red"}
        assert second.delete(session.path, headers=acme).json()["session_id"] == session.id
        assert list(events)[-1].event == "generation_ended"
    assert first.get(session.events).status_code == 410


def test_no_reply_shows_the_provider(proxy, simulator):
    ice = [{"urls": ["turn:turn.decart.ai:3478?transport=udp"], "username": "u", "credential": "c"}]
    simulator.control("PATCH", "/settings", {"ice_servers": ice})
    http, acme = proxy.http, auth("acme")
    session = Session(http, acme, **OFFERED)
    raw = newest(simulator)["id"]
    assert session.body["ice_servers"] == [
        ice[0] | {"urls": ["turn:turn.example.com:3478?transport=udp"]}
    ]
    assert session.reply.headers["location"] == proxy.url + session.path
    assert session.body["events"]["url"] == f"{proxy.url}{session.path}/events"

    def call(status, method, path, body=None, headers=None):
        reply = http.request(method, path, json=body, headers=acme | (headers or {}))
        assert reply.status_code == status, reply.text
        shown.append(f"{reply.headers.multi_items()} {reply.text}")
        return reply

    shown = [f"{session.reply.headers.multi_items()} {session.reply.text}"]
    assert call(200, "GET", session.path).json()["model"] == "studio"
    call(428, "PATCH", session.path, {"candidates": [None]})
    call(412, "PATCH", session.path, {"candidates": [None]}, {"if-match": '"stale"'})
    call(400, "PATCH", session.path, {"candidates": None}, {"if-match": "*"})
    moderated = call(422, "POST", f"{session.path}/prompt", {"prompt": "forbidden"})
    assert "moderation" in moderated.json()["type"]
    call(422, "POST", SESSIONS, OFFERED | {"model": "retired"})
    with http.stream("GET", session.events) as stream:
        simulator.control("POST", f"/sessions/{raw}/error")
        simulator.control("POST", f"/sessions/{raw}/ice-restart", {"ice_servers": ice})
        call(200, "PATCH", session.path, {"sdp": OFFERED["sdp"]}, {"if-match": '"*"'})
        call(200, "DELETE", session.path)
        shown.append(f"{stream.headers.multi_items()} {stream.read().decode()}")
    assert "event: error" in shown[-1] and "turn.example.com" in shown[-1]
    call(404, "GET", session.path)
    call(410, "GET", session.events)
    simulator.control("PATCH", "/settings", {"available": False})
    assert call(503, "POST", SESSIONS, OFFERED).headers["retry-after"] == "5"
    telltales = ("decart", "lucy", raw, "marked", f"127.0.0.1:{simulator.port}")
    assert_absent(telltales, "\n".join(shown), ignore_case=True)


def test_a_10_mb_image_passes_and_is_logged_only_when_switched_on(proxy, replica, simulator):
    image = bytes(10 * 1024 * 1024)
    body = {"image_data": base64.b64encode(image).decode(), "prompt": "a\n{hat}"}
    path = f"{Session(proxy.http, auth('acme'), **OFFERED, **body).path}/image"
    assert newest(simulator)["image_bytes"] == len(image)
    noted = {
        "prompt": body["prompt"],
        "image_bytes": len(image),
        "image_sha256": hashlib.sha256(image).hexdigest(),
    }
    quiet, loud = (
        one.log_of(one.http.post(path, json=body, headers=auth("acme"))) for one in (proxy, replica)
    )
    assert quiet["status"] == 200 and not quiet.keys() & noted.keys()
    assert loud.items() >= noted.items()


async def test_the_official_sdk_mints_a_token(proxy, simulator):
    async with DecartClient(api_key=key_of("capped"), base_url=proxy.url) as sdk:
        plain = await sdk.tokens.create()
        narrow = await sdk.tokens.create(
            expires_in=300,
            allowed_models=["pro"],
            metadata={"plan": "trial"},
            constraints={"realtime": {"maxSessionDuration": 9000}},
        )
    assert not simulator.requests("POST")
    assert narrow.constraints == {"realtime": {"maxSessionDuration": 600}}
    async with httpx.AsyncClient(base_url=proxy.url, verify=False) as http:
        for token, status in ((plain, 201), (narrow, 403)):
            reply = await http.post(SESSIONS, json=OFFERED, headers={"x-api-key": token.api_key})
            assert reply.status_code == status


def test_the_provider_ends_a_capped_session_with_no_proxy_left(abandoned, simulator):
    def seen():
        return next(one for one in simulator.control("GET", "/sessions") if one["id"] == abandoned)

    assert seen()["max_seconds"] == 10
    wait_until(lambda: seen()["reason"] == "timeout", 30, "the provider's own cap")
