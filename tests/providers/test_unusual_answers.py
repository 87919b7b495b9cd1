"""Answers that the simulators never give: a gateway's, and the rarer ones of the contracts."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.providers.mocked import PAGE, PROVIDERS, SDP, SESSION_CALLS, Mocked, origin
from tests.support.waiting import wait_until

FEED = {"id": "raw-feed", "createdAt": "2026-01-01T00:00:00Z", "maxDurationSeconds": 60}
GATEWAYS = [PAGE, b"404 page not found", {"message": "no Route matched with those values"}]
# Media servers write these too, so only a provider with a documented form can disown them.
MORE_GATEWAYS = [b"", {"code": 5, "message": "Method does not exist."}]
SPRING = {"status": 404, "error": "Not Found", "path": "/"}


@pytest.fixture
def dedicated():
    with Mocked(luxxon={"dedicated": True}) as app:
        yield app


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_gateways_404_ends_nothing(mocked, name):
    url = mocked.open(name, "single")
    if name == "whip":
        mocked.router.get(url__regex="00$", path__regex=r"\d{8}").respond(404)
        mocked.says(name, "GET", 204)
        assert mocked.call("GET", url, "single").status_code == 204
    bodies = GATEWAYS + {"whip": [], "mirrorstage": MORE_GATEWAYS}.get(
        name, [*MORE_GATEWAYS, SPRING]
    )
    for status, body in [(410, PAGE), *((404, body) for body in bodies)]:
        for method in ("GET", "POST", "PATCH", "DELETE"):
            mocked.says(name, method, status, body)
        for method, tail in SESSION_CALLS[name]:
            assert mocked.call(method, url + tail, "single").status_code == 502, (method, body)
        assert mocked.create(name, "single").status_code == 429
    assert mocked.ends() == []


@pytest.mark.parametrize("name", ["decart", "mirrorstage"])
def test_nor_does_its_page_in_answer_to_a_delete(mocked, name):
    url = mocked.open(name, "single")
    mocked.says(name, "DELETE", 200, PAGE)
    mocked.says(name, "GET", 200, {"status": "active"})
    assert mocked.call("DELETE", url, "single").status_code == 502
    assert mocked.create(name, "single").status_code == 429


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("decart", {"title": "Not found"}),
        ("protoface", {"error": {"type": "not_found", "code": "session.not_found"}}),
        ("luxxon", {"statusCode": 404, "code": "SESSION_NOT_FOUND", "message": "No"}),
        ("mirrorstage", {"detail": "No such session"}),
        ("whip", b"Invalid resource ID"),
    ],
)
def test_the_providers_own_404_frees_the_slot(mocked, name, body):
    url, (method, tail) = mocked.open(name, "single"), SESSION_CALLS[name][-1]
    mocked.says(name, method, 404, body)
    assert mocked.call(method, url + tail, "single").status_code == 404
    assert mocked.open(name, "single")


def test_a_gateways_404_does_not_make_a_luxxon_viewer_hang_up(mocked):
    created = FEED | {"createdAt": None}
    mocked.says("luxxon", "POST", 201, {"data": created | {"whepUrl": f"{origin('luxxon')}/play"}})
    whep = mocked.create("luxxon").json()["data"]["whepUrl"]
    mocked.says("luxxon", "POST", 201, b"v=0", SDP | {"location": "/play/1"})
    connection = mocked.http.post(whep, content=b"v=0", headers=SDP).headers["location"]
    for body, status in [(PAGE, 502), (b"Session not found", 404)]:
        mocked.says("luxxon", "PATCH", 404, body)
        assert mocked.http.patch(connection).status_code == status


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_create_whose_answer_is_lost_may_have_left_an_orphan(mocked, name):
    mocked.router.post(f"{origin('decart')}/v1/client/tokens").respond(503)  # The proxy's check.
    route, orphans = mocked.router.post(), 0
    for effect, may_exist in [
        (httpx.ConnectError("refused"), False),
        (httpx.ReadError("reset"), True),
        (httpx.RemoteProtocolError("closed"), True),
        (lambda _: httpx.Response(504, content=PAGE), True),
        (lambda _: httpx.Response(201, content=b"{"), True),
        (lambda _: httpx.Response(503), False),
    ]:
        route.mock(side_effect=effect)
        assert mocked.create(name, "single").status_code in (502, 503, 504)
        orphans += may_exist
        assert mocked.metric("sessions_orphaned_total", upstream=name) == orphans
    assert route.call_count == 6
    wait_until(lambda: len(mocked.logs("session_orphaned", upstream=name)) == orphans)


@pytest.mark.parametrize(
    ("name", "ended"),
    [
        ("decart", {"billed_seconds": 7, "status": "ended"}),
        ("protoface", {"status": "ended", "usage": {"billable_seconds": 7}}),
        ("luxxon", {"data": {"state": "ENDED", "cleanSeconds": 7}}),
        ("mirrorstage", {"status": "ended", "gpu_seconds_used": 7}),
    ],
)
def test_an_ended_session_is_counted_once_in_any_order_of_calls(mocked, name, ended):
    read, end = SESSION_CALLS[name][0], SESSION_CALLS[name][-1]
    for count, calls in enumerate([[read, end, read, end], [end, end, read, end]], start=1):
        url = mocked.open(name)
        for method, tail in calls:
            mocked.says(name, method, 200, ended)
            assert mocked.call(method, url + tail).status_code == 200
        assert mocked.metric("sessions_ended_total", upstream=name) == count
        assert mocked.metric("generated_seconds_total", upstream=name) == 7 * count


def test_a_late_luxxon_create_that_has_gone_live_is_ended():
    async def late(_):
        await asyncio.sleep(0.2)
        return httpx.Response(200, json={"data": FEED})

    with Mocked(luxxon={"create_timeout_seconds": 0.05}) as mocked:
        mocked.router.post(path="/sessions").mock(side_effect=late)
        mocked.says("luxxon", "DELETE", 409, {"code": "INVALID_STATE"})
        mocked.says("luxxon", "POST", 200, {"data": {"state": "ENDED", "cleanSeconds": 1}})
        assert mocked.create("luxxon").status_code == 504
        assert [end["seconds"] for end in wait_until(mocked.ends)] == [1]
        assert [(call.request.method, call.request.url.path) for call in mocked.router.calls] == [
            ("POST", "/sessions"),
            ("DELETE", "/sessions/raw-feed"),
            ("POST", "/sessions/raw-feed/end"),
        ]
        assert mocked.metric("sessions_orphaned_total") == 0


def test_a_protoface_sessions_quality_is_its_tier(mocked):
    mocked.will_create("protoface", quality="pro")
    reply = mocked.create("protoface", quality="pro")
    for status in ("running", "ended"):
        mocked.says("protoface", "GET", 200, {"status": status, "usage": {"billable_seconds": 3}})
        mocked.call("GET", f"{reply.url}/{reply.json()['id']}")
    assert [record["tier"] for record in mocked.logs("usage")] == ["pro"] * 3


def test_mirrorstage_is_asked_again_for_a_summary_that_failed(mocked):
    url = mocked.open("mirrorstage", "single")
    mocked.says("mirrorstage", "GET", 200, {"status": "ended"})
    summary = httpx.Response(200, json={"gpu_seconds_used": 905})
    mocked.router.delete().mock(side_effect=[httpx.Response(503), summary])
    assert mocked.call("GET", url, "single").json()["status"] == "ended"
    assert mocked.open("mirrorstage", "single")
    [end] = wait_until(mocked.ends)
    assert (end["basis"], end["seconds"]) == ("provider", 905)


def test_another_tenants_text_cannot_spoil_a_list(mocked):
    theirs = [{"id": f"sess_{n}", "metadata": {"note": "," * 8000}} for n in range(100)]
    mocked.says("protoface", "GET", 200, {"data": theirs, "has_more": False})
    assert mocked.call("GET", "/protoface/v1/sessions").json()["data"] == []


def test_a_failing_twin_does_not_free_the_slot_of_a_create_in_flight(mocked):
    arrived, released = [], []

    async def create(request):
        arrived.append(request)
        if len(arrived) > 1:
            return httpx.Response(409, json={})
        while not released:
            await asyncio.sleep(0.01)
        return httpx.Response(201, json={"id": "sess_first"})

    def post(key):
        return mocked.create("protoface", "single", headers={"idempotency-key": key})

    mocked.router.post().mock(side_effect=create)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(post, "same")
        wait_until(lambda: arrived)
        statuses = [post(key).status_code for key in ("same", "another")]
        released.append(True)
    assert (statuses, first.result().status_code) == ([409, 429], 201)


def test_new_stream_names_buy_no_more_free_ends(mocked):
    mocked.says("whip", "DELETE", 200)
    replies = [mocked.call("DELETE", f"/whip/cam-{n}/whip", "slow") for n in range(32)]
    assert [reply.status_code for reply in replies] == [200] * 31 + [429]


def test_a_settlement_that_is_not_ready_ends_nothing(dedicated):
    def create():
        return dedicated.create("luxxon", "crew", operatorWorkspaceId="x", consistencyToken="x")

    created = dedicated.says("luxxon", "POST", 200, {"data": FEED})
    path = f"/luxxon/settlements/{create().json()['data']['id']}"
    assert created.calls.last.request.content == b'{"maxDurationSeconds":60}'
    settlement = {"state": "NOT_READY", "payload": {"chargeableSeconds": 0}}
    dedicated.says("luxxon", "GET", 200, {"data": settlement})
    assert dedicated.call("GET", path, "crew").status_code == 200
    assert create().status_code == 429


def test_a_long_history_bars_neither_the_list_nor_the_bulk_cancel(dedicated):
    dedicated.says("luxxon", "GET", 200, {"data": [FEED] * 501})
    assert len(dedicated.call("GET", "/luxxon/sessions", "crew").json()["data"]) == 500
    dedicated.router.reset()
    dedicated.says("luxxon", "GET", 503, {})
    dedicated.says("luxxon", "POST", 200, {"data": {"cancelled": ["raw-feed"] * 12}})
    reply = dedicated.call("POST", "/luxxon/sessions/cancel-all-assignments", "crew")
    assert len(reply.json()["data"]["cancelled"]) == 12 and "raw-feed" not in reply.text
    assert [call.request.method for call in dedicated.router.calls] == ["POST"] + ["GET"] * 10


@pytest.mark.parametrize(
    ("workspace", "shown", "is_recorded"),
    [
        ("us", {"consumerWorkspaceId": "us", "operatorWorkspaceId": "them"}, True),
        ("us", {"consumerWorkspaceId": "them", "operatorWorkspaceId": "us"}, False),
        (None, {"consumerWorkspaceId": "us", "operatorWorkspaceId": "them"}, True),
        (
            None,
            {"consumerWorkspaceId": "them", "operatorWorkspaceId": "us", "whipUrl": None},
            False,
        ),
    ],
)
def test_a_feed_that_the_store_lacks_is_recorded_if_our_key_pays(workspace, shown, is_recorded):
    feed = FEED | shown | {"state": "ENDED", "cleanSeconds": 9}
    with Mocked(luxxon={"dedicated": True, "workspace_id": workspace}) as mocked:
        mocked.says("luxxon", "GET", 200, {"data": [feed]})
        [listed] = mocked.call("GET", "/luxxon/sessions", "crew").json()["data"]
        mocked.says("luxxon", "GET", 200, {"data": feed})
        assert mocked.call("GET", f"/luxxon/sessions/{listed['id']}", "crew").status_code == 200
        assert [end["seconds"] for end in mocked.ends()] == [9] * is_recorded


def test_terms_in_json(mocked):
    mocked.says("mirrorstage", "GET", 200, b'"Be kind."', {"content-type": "application/json"})
    assert mocked.http.get("/mirrorstage/tos").json() == "Be kind."


def test_a_session_token_is_enough_beside_a_stale_key(mocked):
    mocked.will_create("mirrorstage", output_url="wss://live.mirrorstage.ai/room")
    reply = mocked.create("mirrorstage")
    assert reply.json()["output_url"] == "[hidden]"
    mocked.says("mirrorstage", "GET", 200, {"status": "warming"})
    headers = {"authorization": f"Bearer {reply.json()['token']}", "x-api-key": "stale"}
    assert mocked.http.get(reply.headers["location"], headers=headers).status_code == 200
