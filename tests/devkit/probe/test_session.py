import asyncio
import json
import socket

import httpx
import pytest

from proxy.devkit import media
from proxy.devkit.probe import Options, render_table, run_probe
from tests.support.processes import free_port
from tests.support.waiting import eventually

STEPS = ["create", "events", "trickle", "connect", "first_frame", "prompt", "watch", "delete"]


def probe(simulator, url=None, progress=None, **options):
    options = Options(**{"seconds": 0.01, "timeout": 30} | options)
    return run_probe(url or simulator.url, simulator.api_key, options, progress)


def newest(simulator):
    return simulator.control("GET", "/sessions")[-1]


def act(simulator, action, **body):
    simulator.control("POST", f"/sessions/{newest(simulator)['id']}/{action}", body)


def failures(report):
    assert not report.ok
    return {step.name: step.cause for step in report.failures}


async def watching(simulator):
    """A probe that has reached its long last look at the video."""
    news = []
    task = asyncio.create_task(probe(simulator, progress=news.append, seconds=60))
    await eventually(lambda: "Watching the video..." in news)
    return task


@pytest.fixture
def gateway(monkeypatch):
    """Puts the simulator under /ai. Functions added to the list may edit the reply to a create."""
    edits, send = [], httpx.AsyncHTTPTransport.handle_async_request

    async def forward(transport, request):
        path = request.url.raw_path.removeprefix(b"/ai")
        url = request.url.copy_with(raw_path=path)
        inner = httpx.Request(request.method, url, headers=request.headers, stream=request.stream)
        reply = await send(transport, inner)
        if reply.status_code != 201:
            return reply
        headers, body = reply.headers, json.loads(await reply.aread())
        del headers["content-length"]
        for edit in edits:
            edit(headers, body)
        return httpx.Response(201, headers=headers, json=body)

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", forward)
    return edits


async def test_a_whole_session(simulator):
    report = await probe(simulator, seconds=1)
    session = newest(simulator)
    assert report.ok
    assert [step.name for step in report.steps] == STEPS
    assert report.picture_changed
    assert (report.video.width, report.video.height) == (320, 240)
    assert 2 <= report.video.frames <= session["frames"]
    assert report.video.frames_per_second > 0
    assert report.video.first_frame_seconds >= report.steps[0].seconds
    assert report.billing.billed_seconds == session["seconds"] > 0
    assert (session["candidates"], session["reason"]) == (1, "disconnect")
    (stream,) = simulator.requests("GET")
    assert "x-api-key" not in stream["headers"]


async def test_a_prompt_that_changes_nothing_is_reported_as_such(simulator):
    simulator.fault(path="/prompt$", status=200)
    report = await probe(simulator, seconds=0.3)
    assert report.ok
    assert report.picture_changed is False


async def test_a_prefix_a_relative_location_and_a_token_in_the_events_url(simulator, gateway):
    def edit(headers, body):
        headers["location"] = f"sessions/{body['session_id']}?via=gateway"
        body["events"]["url"] += f"?event_token={body['events']['event_token']}"

    gateway.append(edit)
    assert (await probe(simulator, f"{simulator.url}/ai/")).ok
    _, stream, *controls = simulator.requests()
    assert stream["query"].count("event_token") == 1
    assert [request["query"] for request in controls] == ["via=gateway"] * 3


@pytest.mark.parametrize(
    ("edit", "step", "cause"),
    [
        (lambda h, b: h.pop("location"), "create", "no Location"),
        (lambda h, b: h.pop("etag"), "create", "no ETag"),
        (lambda h, b: h.update({"location": "ftp://127.0.0.1/x"}), "create", "public_url"),
        (lambda h, b: h.update({"location": "/wrong/prefix"}), "trickle", "path prefix"),
        (lambda h, b: h.update({"location": "//127.0.0.1:99999/"}), "create", "public_url"),
        (lambda h, b: b.clear(), "create", "not this API's"),
        (lambda h, b: b["sdp"].update(sdp="junk"), "create", "SDP answer"),
        (lambda h, b: b.update(ice_servers=[{}]), "create", "ice_servers"),
        (lambda h, b: b["events"].update(url="/_sim/sessions"), "events", "not lead to an event"),
    ],
)
async def test_an_unusable_reply_is_named_and_its_session_ended(
    simulator, gateway, edit, step, cause
):
    gateway.append(edit)
    found = failures(await probe(simulator))
    assert list(found) == [step]
    assert cause in found[step]
    assert newest(simulator)["reason"] == "disconnect"


@pytest.mark.parametrize(
    ("fault", "step", "cause"),
    [
        ({"status": 429, "headers": {"retry-after": "7"}}, "create", "Retry-After: 7"),
        ({"status": 502, "body": "<html>"}, "create", "proxy's log"),
        ({"status": 200, "body": "<html>"}, "create", "check the URL"),
        ({"status": 307, "headers": {"location": "/moved"}}, "create", "redirected to '/moved'"),
        ({"path": "/events$", "status": 401}, "events", "HTTP 401"),
        ({"method": "PATCH", "status": 412, "times": 2}, "trickle", "ETag"),
        ({"path": "/prompt$", "status": 422, "body": {"title": "Nope"}}, "prompt", "Nope"),
    ],
)
async def test_a_refusal_names_its_step_and_cause(simulator, fault, step, cause):
    simulator.fault(**fault)
    found = failures(await probe(simulator))
    assert list(found) == [step]
    assert cause in found[step]


async def test_a_stale_etag_and_a_failed_delete_are_retried(simulator, gateway):
    gateway.append(lambda *_: act(simulator, "rotate-etag"))
    simulator.fault(method="DELETE", status=503)
    assert (await probe(simulator)).ok
    assert (len(simulator.requests("PATCH")), len(simulator.requests("DELETE"))) == (2, 2)


async def test_a_session_that_cannot_be_ended_fails_the_probe(simulator):
    simulator.fault(method="DELETE", status=500, times=99)
    report = await probe(simulator)
    act(simulator, "end")
    assert report.video
    assert "may still be open" in failures(report)["delete"]


async def test_nothing_listening_and_no_tls(simulator):
    closed = await probe(simulator, f"http://127.0.0.1:{free_port()}")
    assert "cannot connect" in failures(closed)["create"]
    plain = await probe(simulator, simulator.url.replace("http", "https"))
    assert "plain HTTP" in failures(plain)["create"]


async def test_a_server_s_words_show_no_key_and_steer_no_terminal(simulator):
    simulator.fault(status=401, body={"detail": f"\x1b[2J bad key {simulator.api_key}"})
    table = render_table(await probe(simulator))
    assert "bad key [key]" in table
    assert "\x1b" not in table


async def test_a_create_answered_after_the_deadline_is_ended(simulator):
    simulator.fault(method="POST", delay=0.4)
    report = await probe(simulator, timeout=0.2)
    assert "no reply in time" in failures(report)["create"]
    assert report.billing.reason == "disconnect"


async def test_a_stream_that_holds_events_back_is_named(simulator):
    headers = {"content-type": "text/event-stream"}
    simulator.fault(path="/events$", status=200, headers=headers, body=": hi\n\n", times=99)
    assert "buffering" in "".join(failures(await probe(simulator, timeout=2)).values())


@pytest.mark.parametrize("method", ["POST", "PATCH", "DELETE"])
async def test_cancelling_during_any_call_ends_the_session(simulator, method):
    simulator.fault(method=method, delay=0.3)
    task = asyncio.create_task(probe(simulator))
    await eventually(lambda: simulator.requests(method))
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    assert len(simulator.requests("DELETE")) == 1
    assert newest(simulator)["reason"] == "disconnect"


@pytest.mark.parametrize(
    ("action", "body", "cause"),
    [
        ("end", {"reason": "insufficient_credits"}, "insufficient_credits"),
        ("error", {}, "worker stumbled"),
        ("ice-restart", {}, "ICE restart"),
    ],
)
async def test_bad_news_from_the_server_fails_the_running_step(simulator, action, body, cause):
    task = await watching(simulator)
    act(simulator, action, **body)
    report = await asyncio.wait_for(task, 20)
    assert list(failures(report)) == ["watch"]
    assert cause in failures(report)["watch"]
    assert report.billing.reason == body.get("reason", "disconnect")


async def test_a_dropped_stream_is_reopened_where_it_left_off(simulator):
    task = await watching(simulator)
    act(simulator, "drop-streams")
    await eventually(lambda: newest(simulator)["streams"])
    assert int(simulator.requests("GET")[1]["headers"]["last-event-id"]) >= 1
    act(simulator, "end", reason="timeout")
    assert "timeout" in failures(await task)["watch"]


async def test_media_stays_on_loopback_unless_asked(simulator, monkeypatch):
    asked = []
    monkeypatch.setattr(media, "_machine_addresses", lambda *_: asked.append(1) or ["127.0.0.1"])
    assert (await probe(simulator)).ok
    assert not asked
    assert (await probe(simulator, remote_media=True)).ok
    assert asked


async def test_the_deployment_s_stun_server_is_asked(simulator):
    with socket.socket(type=socket.SOCK_DGRAM) as stun:
        stun.bind(("127.0.0.1", 0))
        stun.setblocking(False)
        servers = [{"urls": f"stun:127.0.0.1:{stun.getsockname()[1]}"}]
        simulator.control("PATCH", "/settings", {"ice_servers": servers})
        task = asyncio.create_task(probe(simulator))
        request = await asyncio.wait_for(asyncio.get_running_loop().sock_recv(stun, 1500), 20)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    assert request[:2] == b"\x00\x01"  # A binding request.
