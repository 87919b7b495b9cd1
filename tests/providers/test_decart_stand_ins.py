"""What makes the iOS SDK and JavaScript 0.2 stop, wait or go on. Stand-ins play them."""

import json

import pytest

from tests.devkit.simulators.decart_client import dial
from tests.support.leaks import assert_absent
from tests.support.offers import OFFER
from tests.support.proxies import auth, key_of
from tests.support.sdk_rig import MODEL, act, deployment, newest
from tests.support.sdk_stand_ins import Ios, JavaScript02
from tests.support.waiting import eventually

KEY = key_of("acme")
CREATE = {"model": MODEL, "sdp": {"type": "offer", "sdp": OFFER}}


@pytest.fixture(scope="module")
def config(decart):
    config = deployment(decart, {"acme": {"limits": {"create": "10000/minute"}}})
    video = config["upstreams"]["video"]
    config["upstreams"] |= {
        "small": video | {"mount": "/small", "limits": {"concurrent_sessions": 1}},
        "slow": video | {"mount": "/slow", "limits": {"create": "1/hour"}},
    }
    return config


@pytest.fixture(autouse=True)
def default_settings(decart):
    yield
    decart.control("DELETE", "/settings")


def end(proxy, session):
    proxy.http.delete(f"/v1/tenant/sessions/{session}", headers=auth("acme")).raise_for_status()


def shown(client):
    return json.dumps([[one.heard, one.connection.close_reason] for one in client.sockets])


@pytest.mark.parametrize(("sdk", "connections"), [(Ios, 2), (JavaScript02, 1)])
async def test_an_ended_session_stays_ended_until_its_user_connects_again(proxy, sdk, connections):
    token = proxy.token("acme")
    async with sdk.running(proxy, token) as client:
        end(proxy, *await eventually(lambda: client.sessions))
        await client.stopped()
    assert (len(client.sessions), len(client.sockets)) == (1, connections)
    async with sdk.running(proxy, token) as again:
        await eventually(lambda: again.sessions)
    assert len(again.sockets) == 1


@pytest.mark.parametrize("sdk", [Ios, JavaScript02])
@pytest.mark.parametrize("terms", [{"allowedModels": ["another"]}, None])
async def test_any_refusal_stops_it_at_once(proxy, sdk, terms):
    async with sdk.running(proxy, proxy.token("acme", **terms) if terms else "wrong") as client:
        await client.stopped()
    assert len(client.sockets) == 1


async def test_an_empty_account_stops_javascript_and_stays_secret(proxy, decart):
    decart.control("PATCH", "/settings", {"always_closes_normally": True})
    async with JavaScript02.running(proxy, KEY) as client:
        await eventually(lambda: client.sessions)
        act(decart, "end", reason="insufficient_credits")
        await client.stopped()
    assert len(client.sockets) == 1
    assert_absent(("credit", "account"), shown(client), ignore_case=True)
    await eventually(lambda: proxy.metric("upstream_faults_total", kind="account_empty") == 1)


@pytest.mark.parametrize("sdk", [Ios, JavaScript02])
async def test_a_full_account_makes_it_wait_and_the_operator_is_told(proxy, decart, sdk):
    faults = proxy.metric("upstream_faults_total", kind="full")
    token = proxy.token("acme", user=(user := f"waiting-{sdk.__name__}"))
    decart.control("PATCH", "/settings", {"full": True})
    async with sdk.running(proxy, token) as client:
        await eventually(lambda: len(proxy.logs("request", user=user, error="full")) > 1)
        assert not proxy.logs("usage", user=user)
        assert_absent(("concurrent", "limit", "account"), shown(client), ignore_case=True)
        decart.control("DELETE", "/settings")
        await eventually(lambda: client.sessions)
    assert {(one["error_type"], one["retry_after"]) for one in client.heard("error")} == {
        ("capacity", 5)
    }
    assert proxy.metric("upstream_faults_total", kind="full") >= faults + 2


@pytest.mark.parametrize(
    ("mount", "code"), [("/small", "concurrent_sessions"), ("/slow", "rate_limited")]
)
async def test_an_upstreams_limit_is_never_quoted(proxy, mount, code):
    async with dial(proxy.url + mount, KEY, model=MODEL) as first:
        await first.join()
        async with dial(proxy.url + mount, KEY, model=MODEL) as second:
            assert await second.closed() == 1013
        reply = proxy.http.post(f"{mount}/v1/realtime/sessions", json=CREATE, headers=auth("acme"))
    [error] = second.heard
    assert error["error"] == "The service is at capacity for now. (capacity)"
    assert (error["error_type"], error["retry_after"] > 0) == ("capacity", True)
    assert (reply.status_code, reply.json()["type"]) == (429, code)
    assert reply.json()["detail"] == "The service is at capacity for now."
    assert reply.headers.get("ratelimit-limit") in (None, "10000")


async def test_a_status_and_a_clients_answer_pass(proxy, decart):
    decart.control("PATCH", "/settings", {"queue_seconds": 0.01})
    async with dial(proxy.url, KEY, model=MODEL) as socket:
        await socket.join()
        await socket.send(type="answer", sdp="v=0")
        await eventually(lambda: newest(decart)["messages"] == ["livekit_join", "answer"])
    assert socket.heard[0] == {"type": "status", "status": "queued"}


async def test_a_prompt_that_is_cut_inside_an_emoji_gets_its_own_ack(proxy, decart):
    prompts = ["cat \ud83d", "cat \ud83e", "cat \ufffd", "\ude00 \\ud83d 😀", "\ud83d😀\\\udc00"]
    async with dial(proxy.url, KEY, model=MODEL) as socket:
        await socket.send(type="livekit_join", initial_state={"type": "prompt", "prompt": "\ud83d"})
        for prompt in prompts:
            await socket.send(type="prompt", prompt=prompt)
        for prompt in ["\ud83d", *prompts]:
            ack = await socket.next("prompt_ack")
            assert (ack["prompt"], ack["success"]) == (prompt, True)
        assert newest(decart)["prompt"] == "\ufffd😀\\\ufffd"
        await socket.send(type="set_image", image_data=None, prompt="dog \ud83d")
        assert (await socket.next("set_image_ack"))["success"]


@pytest.mark.parametrize("image", [{}, {"image_data": "A" * 1_000_000}], ids=["small", "large"])
def test_such_a_prompt_passes_over_http_too(proxy, decart, image):
    def post(path, body):
        return proxy.http.post(path, content=json.dumps(body), headers=auth("acme"))

    session = post("/v1/realtime/sessions", CREATE | image | {"prompt": "cat \ud83d"})
    assert newest(decart)["prompt"] == "cat \ufffd"
    route = "image" if image else "prompt"
    post(f"{session.headers['location']}/{route}", image | {"prompt": "dog \ud83d"})
    assert newest(decart)["prompt"] == "dog \ufffd"
    assert post("/v1/client/tokens", {"user": "ada \ud83d"}).status_code == 400
