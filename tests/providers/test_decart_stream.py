"""`/v1/stream` with a bare client: what crosses, what is refused, and what is hidden."""

import base64
import json

import pytest
from aiortc import RTCSessionDescription

from proxy.devkit.media import parse_candidate
from tests.devkit.simulators.decart_client import camera, dial, until_tinted
from tests.support.leaks import assert_absent
from tests.support.offers import CANDIDATE
from tests.support.processes import free_port
from tests.support.proxies import auth, key_of, upstream
from tests.support.sdk_rig import MODEL, act, closing_record, deployment, newest
from tests.support.waiting import eventually

KEY = key_of("acme")


@pytest.fixture(scope="module")
def config(decart):
    tenants = {
        "acme": {"origins": ["https://app.test"], "limits": {"create": "1000/minute"}},
        "premium": {"tiers": ["fast"], "limits": {"max_session_seconds": 120}},
        "rare": {"limits": {"create": "1/hour", "control": "2/hour"}},
        "single": {"limits": {"concurrent_sessions": 1}},
        "off": {"disabled": True},
    }
    config = deployment(decart, tenants)
    stale = {"mount": "/stale", "api_key": "old-key-MARKED"}
    config["upstreams"]["stale"] = config["upstreams"]["video"] | stale
    down = {"mount": "/down", "base_url": f"http://127.0.0.1:{free_port()}"}
    config["upstreams"]["down"] = config["upstreams"]["video"] | down
    config["upstreams"]["any"] = upstream("decart", decart, mount="/any")
    return config


@pytest.fixture(autouse=True)
def default_settings(decart):
    yield
    decart.control("DELETE", "/settings")


def call(proxy, key=KEY, mount="", **query):
    return dial(proxy.url + mount, key, **{"model": MODEL} | query)


async def stopped_by(socket):
    """The cause of a refusal, which must be in the form that stops both SDKs."""
    error = await socket.next("error")
    assert await socket.closed() == 1008
    assert "not allowed" in error["error"].lower()
    assert error["code"] in error["error"]
    return error["code"]


async def test_the_provider_does_not_show_and_the_clients_own_words_are_kept(proxy, decart):
    prompt = "Decart and lucy-2.5 in red"
    async with call(proxy) as socket:
        room = await socket.join()
        await socket.send(type="prompt", prompt=prompt)
        assert (await socket.next("prompt_ack"))["prompt"] == prompt
        await socket.send(type="set_image", image_data="?", prompt="forbidden")
        assert MODEL in (await socket.next("set_image_ack"))["error"]
        act(decart, "error")
        assert room["session_id"] in (await socket.next("error"))["error"]
        act(decart, "end", reason="moderation_violation")
        assert await socket.closed() == 1008
    assert room["token"].startswith("decart-lk-")
    assert room["livekit_url"] == f"{decart.url.replace('http', 'ws')}/livekit"
    shown = json.dumps(socket.heard) + socket.connection.close_reason
    shown = shown.replace(prompt, "").replace(room["token"], "")
    assert_absent(("decart", "lucy", "marked"), shown, ignore_case=True)
    assert closing_record(proxy, room["session_id"])["reason"] == "moderation_violation"


async def test_only_what_is_listed_crosses(proxy, decart):
    query = {"resolution": "720p", "user_agent": "sdk/1", "priority": "high", "Speed": "fast"}
    async with call(proxy, **query) as socket:
        await socket.send(type="set_speed", speed="fast")
        await socket.send(type=["prompt"])
        await socket.send(type="livekit_join", initial_state={"type": "prompt", "prompt": "blue"})
        await socket.next("prompt_ack")
    seen = newest(decart)
    assert seen["query"] == {"model": "lucy-2.5", "resolution": "720p", "user_agent": "sdk/1"}
    assert (seen["messages"], seen["prompt"]) == (["livekit_join"], "blue")


async def test_the_fast_tier_is_recorded_and_the_cap_is_the_providers(proxy, decart):
    async with call(proxy, key_of("premium"), speed="fast") as socket:
        room = await socket.join()
        act(decart, "end")
        await socket.closed()
    assert (newest(decart)["query"]["speed"], newest(decart)["max_seconds"]) == ("fast", 120)
    record = closing_record(proxy, room["session_id"])
    assert (record["tier"], record["model"], record["tenant"]) == ("fast", MODEL, "premium")


async def test_the_older_offer_and_answer_bring_video(proxy, decart):
    async with camera() as (connection, offer), call(proxy) as socket:
        await socket.send(**offer)
        await socket.send(type="prompt", prompt="green")
        answer = await socket.next("answer")
        await connection.setRemoteDescription(RTCSessionDescription(answer["sdp"], "answer"))
        await socket.send(type="ice-candidate", candidate=CANDIDATE)
        await socket.send(type="ice-candidate", candidate=None)
        found = await socket.next("ice-candidate")
        await connection.addIceCandidate(parse_candidate(found["candidate"]))
        await until_tinted(connection.getReceivers()[0].track, 1)
        assert "decart" not in (await socket.next("session_id"))["session_id"]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"key": "wrong-MARKED"}, "unauthorized"),
        ({"key": ""}, "unauthorized"),
        ({"key": key_of("off")}, "forbidden"),
        ({"origin": "https://other.test"}, "origin_refused"),
        ({"model": "lucy-2.5"}, "unsupported_model"),
        ({"model": ""}, "invalid_request"),
        ({"speed": "fast"}, "tier_refused"),
        ({"speed": ["", "fast"]}, "tier_refused"),
        ({"speed": "FAST"}, "invalid_request"),
        ({"resolution": "720p&speed=fast"}, "invalid_request"),
    ],
)
async def test_a_refused_dial_never_reaches_the_provider(proxy, decart, options, code):
    before = len(decart.control("GET", "/sessions"))
    async with call(proxy, **options) as socket:
        assert await stopped_by(socket) == code
    assert len(decart.control("GET", "/sessions")) == before
    request_id = socket.connection.response.headers["x-request-id"]
    [line] = await eventually(lambda: proxy.logs("request", request_id=request_id))
    assert (line["error"], line["status"] // 100) == (code, 4)


@pytest.mark.parametrize(
    ("messages", "code"),
    [
        ([{"type": "set_image", "image_ref": "file_1"}], "forbidden"),
        (
            [{"type": "livekit_join", "initial_state": {"type": "set_image", "image_ref": "f"}}],
            "forbidden",
        ),
        ([{"type": "prompt", "prompt": {"image_ref": "file_1"}}], "invalid_request"),
        ([{"type": "prompt", "prompt": "x" * 300_000}], "too_large"),
        ([{"type": "livekit_join"}] * 2, "invalid_request"),
        ([[]], "invalid_request"),
    ],
)
async def test_a_refused_message_does_not_cross(proxy, decart, messages, code):
    # Each case is another client, as the proxy refuses the next connection of one that it has cut.
    async with call(proxy, user_agent=f"case-{id(messages)}") as socket:
        for message in messages:
            await socket.connection.send(json.dumps(message))
        assert await stopped_by(socket) == code
    await eventually(lambda: newest(decart)["ended"])
    assert len(newest(decart)["messages"]) == len(messages) - 1


def test_watching_is_refused(proxy, decart):
    decart.forget()
    reply = proxy.http.post("/watch-stream/room-1", headers=auth("acme"))
    assert (reply.status_code, "not allowed" in reply.text) == (403, True)
    assert decart.requests() == []


async def test_every_dial_is_a_create_and_every_prompt_a_control_call(proxy):
    async with call(proxy, key_of("rare")) as socket:
        await socket.join()
        for prompt in ("red", "green", "blue"):
            await socket.send(type="prompt", prompt=prompt)
            ack = await socket.next("prompt_ack")
            assert (ack["prompt"], ack["success"]) == (prompt, prompt != "blue")
        assert "rate_limited" in ack["error"]
        async with call(proxy, key_of("rare")) as second:
            assert await stopped_by(second) == "rate_limited"


async def test_a_slot_is_held_exactly_while_the_socket_is_open(proxy, decart):
    create = {"model": MODEL, "sdp": {"type": "offer", "sdp": "v=0"}}
    async with call(proxy, key_of("single")) as socket:
        await socket.join()
        for _ in range(2):  # A refusal has the sessions checked that hold the slots.
            async with call(proxy, key_of("single")) as second:
                assert await stopped_by(second) == "concurrent_sessions"
        reply = proxy.http.post("/v1/realtime/sessions", json=create, headers=auth("single"))
        assert reply.status_code == 429
    async with call(proxy, key_of("single")) as third:
        await third.join()


async def test_an_image_of_ten_megabytes_passes(proxy, decart):
    image = base64.b64encode(bytes(10 * 1024 * 1024)).decode()
    async with call(proxy) as socket:
        message = {"type": "set_image", "image_data": image, "prompt": "red 🎈"}
        await socket.connection.send(json.dumps(message, ensure_ascii=False))
        assert (await socket.next("set_image_ack"))["success"]
        assert proxy.metric("buffered_bytes") == 0
    assert (newest(decart)["image_bytes"], newest(decart)["prompt"]) == (10 * 1024**2, "red 🎈")


async def test_a_message_beyond_the_largest_image_is_refused(proxy):
    async with call(proxy) as socket:
        await socket.send(type="set_image", image_data="A" * 16 * 1024 * 1024)
        error = await socket.next("error")
        socket.connection.transport.abort()
    assert error["code"] == "too_large"
    await eventually(lambda: proxy.metric("buffered_bytes") == 0)


@pytest.mark.parametrize(
    ("mount", "settings", "close", "logged"),
    [
        ("", {"available": False}, 1013, None),
        ("", {"credits": False}, 1008, "account_empty"),
        ("/stale", {}, 1008, "key_refused"),
        ("/down", {}, 1013, "unreachable"),
    ],
)
async def test_the_providers_refusals(proxy, decart, mount, settings, close, logged):
    decart.control("PATCH", "/settings", settings)
    async with call(proxy, mount=mount) as socket:
        assert await socket.closed() == close
    shown = (json.dumps(socket.heard) + socket.connection.close_reason).lower()
    assert socket.heard[0]["type"] == "error"
    assert_absent(("decart", "lucy", "key", "credit", "not allowed"), shown)
    request_id = socket.connection.response.headers["x-request-id"]
    [line] = await eventually(lambda: proxy.logs("request", request_id=request_id))
    assert line.get("error") == logged


@pytest.mark.parametrize("model", ["insufficient credits", "invalid api key"])
async def test_no_caller_can_raise_the_operators_alert(proxy, model):
    async with call(proxy, mount="/any", model=model) as socket:
        assert await socket.closed() == 1008
    request_id = socket.connection.response.headers["x-request-id"]
    [line] = await eventually(lambda: proxy.logs("request", request_id=request_id))
    assert line["level"] == "info"


async def test_errors_and_an_abnormal_close_are_logged_without_an_earlier_prompt(proxy, decart):
    async with call(proxy) as socket:
        session = (await socket.join())["session_id"]
        await socket.send(type="prompt", prompt="base64 pyjamas")
        await socket.next("prompt_ack")
        await socket.send(type="set_image", image_data="?")
        assert "base64" in (await socket.next("set_image_ack"))["error"]
        act(decart, "end", reason="moderation_violation")
        await socket.closed()
    lines = await eventually(lambda: proxy.logs("provider_error", session=session)[1:])
    first = proxy.logs("provider_error", session=session)[0]["provider_error"]
    assert "[hidden]" in first and "base64" not in first
    assert lines[0]["provider_error"].startswith("close 1008: ")
