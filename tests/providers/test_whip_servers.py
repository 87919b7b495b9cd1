"""WHIP servers as they are found: without trickle, without a liveness check, behind TLS."""

import httpx
import pytest

from proxy.providers import load_config
from proxy.providers.caveats import caveats
from tests.providers.mocked import PAGE, SDP, Mocked, origin
from tests.support.proxies import auth
from tests.support.waiting import wait_until


class Server:
    """`answers` has, for each method, the status for a live session and for any other URL."""

    def __init__(self, mocked, **answers):
        self.live, self.checked, self._answers = set(), set(), answers
        self._created = 0
        mocked.router.route(host="whip.test").mock(side_effect=self._answer)

    def _answer(self, request):
        if request.method == "POST":
            self._created += 1
            self.live.add(path := f"/s/{self._created}")
            return httpx.Response(201, headers=SDP | {"location": path}, content=b"v=0")
        self.checked.add(request.url.path)
        answer = self._answers[request.method][request.url.path not in self.live]
        return httpx.Response(answer) if isinstance(answer, int) else answer


@pytest.fixture
def followed():
    with Mocked(whip={"follow": True}) as app:
        yield app


@pytest.mark.parametrize(
    ("get", "patch"),
    [
        ((204, 404), (501, 501)),
        ((204, 404), (400, 400)),
        ((200, 410), (405, 405)),
        *(((status, status), (412, 404)) for status in (400, 403, 404, 405, 501)),
        ((405, 405), (204, 404)),
        ((204, 204), (422, 404)),
        ((httpx.Response(200, content=PAGE),) * 2, (412, 404)),
    ],
)
def test_a_check_that_has_succeeded_frees_a_dead_sessions_slot(followed, get, patch):
    server = Server(followed, GET=get, PATCH=patch)
    assert followed.create("whip", "single").status_code == 201
    assert followed.create("whip", "single").status_code == 429
    server.live.clear()
    assert followed.create("whip", "single").status_code == 201


@pytest.mark.parametrize("patch", [404, 405, 501])
def test_a_404_that_live_sessions_get_too_frees_nothing(followed, patch):
    server = Server(followed, GET=(404, 404), PATCH=(patch, patch))
    url = followed.create("whip", "single").headers["location"]
    assert followed.call("PATCH", url, "single").status_code == patch
    assert followed.call("GET", url, "single").status_code == 204
    assert [followed.create("whip", "single").status_code for _ in range(2)] == [429, 429]
    assert (server.checked, followed.ends()) == ({"/s/1"}, [])


def test_a_client_cannot_stop_its_meter_with_a_patch(mocked):
    mocked.router.patch(content=b"a=ice-ufrag:unknown").respond(404)
    Server(mocked, GET=(405, 405), PATCH=(412, 404))
    url = mocked.create("whip", "single").headers["location"]
    assert mocked.call("GET", url, "single").status_code == 204
    reply = mocked.http.patch(url, content=b"a=ice-ufrag:unknown", headers=auth("single"))
    assert reply.status_code == 404
    assert mocked.create("whip", "single").status_code == 429


def test_a_server_that_says_yes_to_any_url_keeps_no_clock_running():
    with Mocked(whip={"follow": True, "lease_seconds": 0.5}) as mocked:
        Server(mocked, GET=(204, 204), PATCH=(400, 400))
        mocked.create("whip", "single")
        [end] = wait_until(mocked.ends)
        assert end["basis"] == "estimate" and end["min_seconds"] < end["max_seconds"] - 0.4
        assert mocked.create("whip", "single").status_code == 201


def test_one_location_for_all_sessions(mocked):
    mocked.says("whip", "POST", 201, b"v=0", SDP | {"location": "/resource"})
    mocked.says("whip", "GET", 405)
    mocked.says("whip", "PATCH", 405)
    deleted = mocked.says("whip", "DELETE", 200)
    assert [mocked.create("whip", "single").status_code for _ in range(3)] == [201, 429, 429]
    urls = {mocked.create("whip").headers["location"] for _ in range(3)}
    assert [mocked.call("DELETE", url).status_code for url in urls] == [200] * 3
    assert {str(call.request.url) for call in deleted.calls} == {f"{origin('whip')}/resource"}
    assert len({end["session"] for end in mocked.ends()}) == 3


def test_with_trickle_off_the_server_gets_no_get_and_no_trickle():
    with Mocked(whip={"follow": True, "trickle": False}) as mocked, mocked.paging_nobody():
        url = mocked.open("whip", "single")
        refused = mocked.call("PATCH", url, "single")
        assert (refused.status_code, refused.headers["allow"]) == (405, "GET, DELETE")
        assert "Put them in the offer" in refused.json()["detail"]
        assert mocked.http.patch(url, headers=auth("single") | SDP).status_code == 405
        assert mocked.call("GET", url, "single").status_code == 204
        assert mocked.call("GET", "/whip/cam/whep").status_code == 204
        assert mocked.call("HEAD", "/whip/cam/whep").headers["content-type"] == "application/sdp"
        assert mocked.create("whip", "single").status_code == 429
        mocked.says("whip", "DELETE", 200)
        assert mocked.call("DELETE", url, "single").status_code == 200
        assert [call.request.method for call in mocked.router.calls] == ["POST", "DELETE"]
        assert [end["basis"] for end in mocked.ends()] == ["clock"]
        assert "with trickle off" in "\n".join(caveats(load_config(mocked.config_path)))


def test_with_trickle_off_a_counter_offer_is_still_answered():
    with Mocked(whip={"trickle": False}) as mocked:
        mocked.says("whip", "POST", 406, b"v=0", SDP | {"location": "/s/1"})
        patched = mocked.says("whip", "PATCH", 204)
        url = mocked.create("whip").headers["location"]
        assert mocked.call("PATCH", url).status_code == 405
        assert mocked.http.patch(url, content=b"v=0", headers=auth("acme") | SDP).status_code == 204
        assert [call.request.content for call in patched.calls] == [b"v=0"]


@pytest.mark.parametrize(
    "inner", ["http://whip.test", "http://10.0.0.5:8889", "https://media:8443"]
)
def test_behind_a_terminator_the_key_goes_only_to_the_terminator(mocked, inner):
    mocked.answer(
        "POST", f"{origin('whip')}/node/", 201, b"v=0", SDP | {"location": f"{inner}/s?t=1"}
    )
    mocked.says("whip", "POST", 307, headers={"location": f"{inner}/node/cam"})
    mocked.says("whip", "DELETE", 200)
    assert mocked.call("DELETE", mocked.create("whip").headers["location"]).status_code == 200
    assert [str(call.request.url) for call in mocked.router.calls] == [
        origin("whip") + path for path in ("/acme/cam/whip", "/node/cam", "/s?t=1")
    ]


def test_check_warns_of_a_listed_host_that_gets_the_key_in_the_clear():
    with Mocked(whip={"allowed_hosts": ["http://node.test"]}) as mocked:
        warnings = "\n".join(caveats(load_config(mocked.config_path)))
    assert "unencrypted to http://node.test" in warnings
