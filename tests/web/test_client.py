"""The browser client in Chromium: a session, its refusals, and every way that it ends."""

import base64
import re

import pytest

from tests.support.processes import ROOT, free_port
from tests.support.waiting import wait_until
from tests.web.tabs import wait_for_colour

CREATE = {"method": "POST", "path": "/sessions$"}


def creates(tab):
    return [seen for seen in tab.simulator.requests("POST") if seen["path"].endswith("/sessions")]


def test_video_comes_back_follows_the_prompt_and_is_billed(tab):
    urls = []
    tab.page.on("request", lambda request: urls.append(request.url))
    tab.play()
    tab.steer("blue")
    tab.wait_for_ticks()
    summary = tab.run("session.close()")

    assert summary["reason"] == tab.session()["reason"] == "disconnect"
    assert 0 < summary["billedSeconds"] == tab.session()["seconds"] <= summary["durationSeconds"]
    assert tab.run("session.close()") == summary
    assert len(tab.simulator.requests("DELETE")) == 1
    assert tab.run("seen.states") == ["connecting", "connected", "closing", "closed"]
    assert tab.run("seen.errors") == []
    assert tab.run("[camera.active, session.peer.connectionState]") == [True, "closed"]
    assert tab.run("failure(session.setPrompt('red'))")["kind"] == "ended"
    assert urls and all(url.startswith(f"{tab.proxy.url}/") for url in urls)


def test_the_documented_example_runs(tab):
    example = re.search(r"```js\n(.*?)```", (ROOT / "docs/browser.md").read_text(), re.S)[1]
    assert len(example.splitlines()) == 5
    tab.page.route("**/my/token", lambda route: route.fulfill(body=tab.proxy.token("acme")))
    content = example.replace("https://rtc.example.com", tab.proxy.url)
    tab.page.add_script_tag(content=content, type="module")
    tab.wait_for("remote.videoWidth")
    assert tab.session()["effect"] == "sketch"


def test_images_in_every_form(tab):
    tab.start(prompt="", image=base64.b64encode(b"1").decode())
    tab.wait_for("remote.videoWidth")
    sizes = [tab.session()["image_bytes"]]
    for image in ("new Blob(['22'])", "'data:image/png;base64,' + btoa('333')", "btoa('4444')"):
        tab.run(f"session.setImage({image}, {{prompt: 'green'}})")
        sizes.append(tab.session()["image_bytes"])
    assert sizes == [1, 2, 3, 4]
    wait_for_colour(tab.page, "green")
    assert tab.run("failure(session.setImage(7))")["kind"] == "invalid"
    assert tab.run("failure(session.setImage('not base64'))")["status"] == 400


def test_a_missing_option_is_named(tab):
    call = "async ([url, given]) => (await import(`${url}/client.js`)).connect(given)"
    given = {}
    for name in ("url", "token", "model", "stream"):
        with pytest.raises(Exception, match=f"TypeError: connect needs a {name}"):
            tab.run(call, [tab.proxy.url, given])
        given[name] = "something"


def test_moderation_refuses_a_prompt_and_later_ends_the_session(tab):
    tab.play()
    error = tab.run("failure(session.setPrompt('forbidden'))")
    assert (error["kind"], error["status"]) == ("moderation", 422)
    tab.cause("error")
    assert tab.wait_for("seen.errors[0]")["kind"] == "unavailable"
    tab.steer("blue")

    tab.cause("end", reason="moderation_violation")
    summary = tab.run("session.ended")
    assert summary == {"reason": "moderation_violation", "billedSeconds": tab.session()["seconds"]}
    tab.page.wait_for_timeout(500)  # Twice the first backoff.
    assert len(tab.simulator.requests("GET")) == 1
    assert tab.simulator.requests("DELETE") == []


@pytest.mark.parametrize(
    ("options", "kind", "status", "sent"),
    [
        ({"prompt": "forbidden"}, "moderation", 422, 1),
        ({"model": "unheard-of"}, "invalid", 422, 0),
        ({"token": "wrong"}, "auth", 401, 0),
    ],
)
def test_a_refused_create_says_why(tab, options, kind, status, sent):
    tab.start(**options)
    error = tab.run("failure(session.connected)")
    assert (error["name"], error["kind"], error["status"]) == ("SessionError", kind, status)
    summary = tab.run("summary(session.ended)")
    assert (summary["reason"], summary["error"]) == ("failed", error)
    assert tab.run("seen.errors") == [error]
    assert (len(creates(tab)), tab.sessions()) == (sent, [])


@pytest.mark.parametrize("token", ["wrong", None])
def test_a_token_function_that_gives_nothing_usable_is_asked_once(tab, token):
    tab.mint = lambda: token
    tab.start()
    assert tab.run("failure(session.connected)")["kind"] == "auth"
    assert tab.tokens == [token]


def test_a_null_token_sends_no_credential(tab):
    with tab.page.expect_request("**/sessions") as create:
        tab.start(token=None)
    assert "x-api-key" not in create.value.headers
    assert tab.run("failure(session.connected)")["status"] == 401


def test_a_create_is_not_repeated_though_the_service_invites_it(tab):
    tab.simulator.fault(**CREATE, status=503, headers={"retry-after": "1"})
    tab.start()
    error = tab.run("summary(session.ended)")["error"]
    assert (error["kind"], error["retryAfter"]) == ("unavailable", 1)
    assert len(creates(tab)) == 1


def test_a_limit_is_told_from_other_refusals(tab):
    for _ in range(2):
        tab.start(token=tab.proxy.token("small"))
        error = tab.run("failure(session.connected)")
    assert (error["kind"], error["code"]) == ("limit", "concurrent_sessions")
    assert error["retryAfter"] > 0


def test_no_answer_is_a_network_error(tab):
    tab.start(token=tab.proxy.token("elsewhere"))
    assert "origin" in tab.run("failure(session.connected)")["message"]
    tab.run(
        """async ([from, url]) => {
          const { connect } = await import(`${from}/client.js`);
          session = connect({ url, token: "any", model: "studio", stream: camera });
        }""",
        [tab.proxy.url, f"http://127.0.0.1:{free_port()}"],
    )
    assert tab.run("failure(session.connected)")["kind"] == "network"


def test_closing_before_the_token_arrives_creates_nothing(tab):
    tab.run(
        """async (url) => {
          await start({ url, token: () => new Promise((resolve) => (window.give = resolve)) });
        }""",
        tab.proxy.url,
    )
    tab.wait_for("'give' in window")
    assert tab.run("session.close()")["reason"] == "disconnect"
    tab.run("token => give(token)", tab.proxy.token("acme"))
    tab.page.wait_for_timeout(300)
    assert creates(tab) == []


def test_closing_during_the_create_ends_the_session(tab):
    tab.simulator.fault(**CREATE, delay=1)
    tab.start()
    wait_until(lambda: creates(tab))
    assert tab.run("session.close()")["billedSeconds"] == 0
    assert tab.session()["reason"] == "disconnect"
    assert tab.run("failure(session.connected)")["kind"] == "ended"
    assert tab.run("seen.states") == ["connecting", "closing", "closed"]


@pytest.mark.parametrize("leaving", ["close", "navigate", "close during the create"])
def test_leaving_the_page_ends_the_session(tab, leaving):
    if "create" in leaving:
        tab.simulator.fault(**CREATE, delay=1)
        tab.start()
        wait_until(lambda: creates(tab))
    else:
        tab.play()
    if leaving == "navigate":
        tab.page.goto(f"{tab.page.url}?next")
    else:
        tab.page.close()
    wait_until(lambda: [session["reason"] for session in tab.sessions()] == ["disconnect"])


def test_the_last_request_may_outlive_the_page(tab):
    # On loopback a plain request gets out in time too, so leaving the page cannot show this.
    tab.play()
    request = tab.run(
        """() => new Promise((resolve) => {
          window.fetch = async (_, { method, keepalive }) => {
            if (method === "DELETE") resolve({ keepalive });
            return new Response();
          };
          dispatchEvent(new Event("pagehide"));
        })"""
    )
    assert request == {"keepalive": True}


def test_a_session_with_no_media_path_is_ended(tab):
    tab.start(rtcConfiguration={"iceTransportPolicy": "relay"}, timeoutSeconds=0.5)
    summary = tab.run("summary(session.ended)")
    assert (summary["reason"], summary["error"]["kind"]) == ("failed", "network")
    assert tab.session()["reason"] == "disconnect"


def test_an_end_that_fails_is_tried_again_or_else_reported(tab):
    tab.play()
    tab.simulator.fault(method="DELETE", status=503)
    tab.simulator.fault(method="DELETE", status=503, headers={"retry-after": "60"})
    assert tab.run("summary(session.close())")["error"]["retryAfter"] == 60
    assert tab.statuses("DELETE") == [503, 503]
    assert tab.run("session.peer.connectionState") == "closed"
