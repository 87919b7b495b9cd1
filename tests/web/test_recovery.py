"""The browser client in Chromium, while tags, tokens, streams, paths and replicas fail."""

import time
from contextlib import ExitStack

import jwt
import pytest

from tests.support.processes import Server, free_port, program
from tests.support.proxies import Proxy
from tests.support.turn_servers import turn_server
from tests.support.waiting import wait_until
from tests.web.tabs import JWT, deployment

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off;
  client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
  uwsgi_temp_path tmp; scgi_temp_path tmp;
  upstream replicas { server 127.0.0.1:FIRST; server 127.0.0.1:SECOND; }
  server {
    listen 127.0.0.1:PORT;
    location / { proxy_pass http://replicas; proxy_http_version 1.1; }
  }
}
"""


@pytest.fixture
def turn(tmp_path):
    with turn_server(tmp_path) as servers:
        yield servers


@pytest.fixture
def unfollowing(video_simulator, tenant_app):
    """A proxy that opens no stream of its own, which could meet a fault in the client's place."""
    config = deployment(video_simulator, tenant_app)
    config["upstreams"]["video"]["follow"] = False
    with Proxy(config) as proxy:
        yield proxy


def signed(lifetime):
    claims = {"iss": JWT["issuer"], "aud": JWT["audience"], "sub": "ada"}
    return jwt.encode(claims | {"exp": int(time.time()) + lifetime}, JWT["secret"])


def test_the_replys_ice_servers_are_used(tab, turn):
    tab.simulator.control("PATCH", "/settings", {"ice_servers": turn})
    tab.play(rtcConfiguration={"iceTransportPolicy": "relay"})
    assert tab.run("selectedCandidate()")["candidateType"] == "relay"


def test_a_cut_path_resumes_through_the_relay(tab, turn):
    tab.play()
    assert tab.run("selectedCandidate()")["candidateType"] != "relay"
    tab.cause("ice-restart", cut=True, ice_servers=turn)
    tab.steer("blue")
    assert tab.run("selectedCandidate()")["candidateType"] == "relay"
    assert tab.session()["restart"] == "answered"
    assert '"*"' in [seen["headers"]["if-match"] for seen in tab.simulator.requests("PATCH")]
    assert tab.run("[session.state, seen.errors]") == ["connected", []]


def test_stalled_video_is_reported_and_recovers_or_ends_the_session(tab):
    tab.play(timeoutSeconds=6)
    tab.cause("stall")
    assert tab.wait_for("seen.errors[0]")["code"] == "stalled"
    assert tab.run("[session.state, session.peer.connectionState]") == ["reconnecting", "connected"]
    tab.cause("resume")
    tab.wait_for("session.state === 'connected'")

    tab.cause("stall")
    summary = tab.run("summary(session.ended)")
    assert (summary["reason"], summary["error"]["code"]) == ("failed", "stalled")
    assert tab.session()["reason"] == "disconnect"


def test_candidates_wait_in_one_batch_and_survive_a_stale_tag(tab):
    batches = []
    tab.page.on("request", lambda r: r.method == "PATCH" and batches.append(r.post_data_json))
    tab.simulator.fault(method="PATCH", delay=1.5)
    tab.start()
    wait_until(lambda: tab.simulator.requests("PATCH"))
    tab.cause("rotate-etag")
    tab.wait_for("remote.videoWidth")
    wait_until(lambda: tab.statuses("PATCH").count(204) == 2)

    assert tab.statuses("PATCH") == [412, 204, 204]
    refused, repeated, rest = (batch["candidates"] for batch in batches)
    assert refused == repeated
    assert len(rest) > 1 and rest[-1] is None
    assert tab.session()["candidates"] == len(repeated) + len(rest) - 1
    assert tab.run("seen.errors") == []


def test_a_prompt_waits_as_told_and_is_not_overtaken(tab):
    tab.simulator.fault(path="/prompt", status=429, headers={"retry-after": "1"})
    tab.start()
    tab.run("Promise.all([session.setPrompt('green'), session.setPrompt('blue')])")
    refused, repeated, _ = tab.signals("POST /prompt")
    assert repeated["at"] - refused["at"] > 0.99
    assert tab.session()["prompt"] == "blue"


def test_events_resume_after_an_error_status_with_a_fresh_token(tab, unfollowing):
    tab.play(url=unfollowing.url)
    tab.simulator.fault(path="/events", status=503, headers={"retry-after": "1"})
    tab.cause("drop-streams")
    wait_until(lambda: tab.statuses("GET /events") == [200, 503, 200])
    tab.wait_for_ticks()

    _, refused, resumed = tab.signals("GET /events")
    assert resumed["at"] - refused["at"] > 0.99
    streams = [seen for seen in tab.simulator.requests() if seen["path"].endswith("/events")]
    assert len({seen["query"] for seen in streams}) == 3
    assert int(streams[-1]["headers"]["last-event-id"]) > 0
    assert tab.run("seen.states") == ["connecting", "connected"]


@pytest.mark.parametrize(("path", "status"), [("/events$", 410), ("/sessions/[^/]+$", 404)])
def test_events_stop_for_good_once_the_session_is_gone(tab, path, status):
    tab.play()
    tab.simulator.fault(method="GET", path=path, status=status, body={"title": "Gone"}, times=100)
    tab.cause("drop-streams")
    tab.wait_for("session.state === 'closed'")
    assert tab.run("session.ended")["reason"] == "gone"
    asked = []
    tab.page.on("request", lambda request: asked.append(request.url))
    tab.page.wait_for_timeout(600)  # Longer than the next backoff.
    assert asked == []


def wait_for_expiry(tab):
    request = {"json": {}, "headers": {"x-api-key": tab.tokens[0]}}
    wait_until(lambda: tab.proxy.http.post("/v1/realtime/sessions", **request).status_code == 401)


def test_an_expired_browser_token_keeps_its_session(tab):
    tab.mint = lambda: tab.proxy.token("acme", expiresIn=2)
    tab.play()
    wait_for_expiry(tab)
    tab.cause("drop-streams")
    wait_until(lambda: tab.statuses("GET /events") == [200, 200])
    tab.steer("blue")
    assert tab.run("session.close()")["durationSeconds"] > 0
    assert (len(tab.tokens), tab.run("seen.errors")) == (1, [])


def test_an_expired_jwt_is_replaced(tab):
    tab.mint = lambda: signed(600 if tab.tokens else 3)
    tab.play()
    wait_for_expiry(tab)
    tab.steer("blue")
    assert tab.statuses("POST /prompt") == [401, 200]
    assert tab.run("session.close()")["durationSeconds"] > 0
    assert (len(tab.tokens), tab.run("seen.errors")) == (2, [])


def test_the_replica_with_the_stream_is_killed(tab, tenant_app, tmp_path):
    config, port = deployment(tab.simulator, tenant_app), free_port()
    with ExitStack() as stack:
        replicas = [stack.enter_context(Proxy(config)) for _ in range(2)]
        text = NGINX.replace("FIRST", str(replicas[0].port)).replace("PORT", str(port))
        (tmp_path / "nginx.conf").write_text(text.replace("SECOND", str(replicas[1].port)))
        command = [program("nginx"), "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
        tab.play(url=stack.enter_context(Server(command, port)).url)
        tab.wait_for_ticks()
        survivor, holder = sorted(replicas, key=lambda replica: replica.metric("open_streams"))
        assert (survivor.metric("open_streams"), holder.metric("open_streams")) == (0, 1)

        # The stream is kept down until frames have been seen to arrive without it.
        tab.simulator.fault(path="/events", status=503, times=100)
        holder.kill()
        frames = "remote.getVideoPlaybackQuality().totalVideoFrames"
        tab.wait_for(f"{frames} > {tab.run(frames) + 5}")
        assert tab.session()["streams"] == 0
        tab.simulator.forget()
        tab.wait_for_ticks()
        assert survivor.metric("open_streams") == 1
        tab.steer("blue")
        assert tab.run("[seen.states, seen.errors]") == [["connecting", "connected"], []]
        assert tab.session()["restart"] is None
        assert tab.run("session.close()")["billedSeconds"] == tab.session()["seconds"]
