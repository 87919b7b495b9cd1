import re
from socket import create_connection

import httpx
import protoface_sdk
import pydantic
import pytest
from websockets.exceptions import ConnectionClosedOK, InvalidStatus
from websockets.sync.client import connect

from tests.support.processes import Simulator
from tests.support.waiting import wait_until

ROOM = {"url": "wss://rooms.example", "room_name": "lobby", "worker_token": "secret.room.jwt"}
TRANSPORT = {"type": "livekit"} | ROOM
BODY = {"avatar_id": "av_demo", "transport": TRANSPORT}


@pytest.fixture(scope="module")
def simulator():
    with Simulator("protoface") as simulator:
        yield simulator
        assert "Traceback" not in simulator.output


@pytest.fixture(scope="module")
def api(simulator):
    headers = {"Authorization": f"Bearer {simulator.api_key}"}
    with httpx.Client(base_url=f"{simulator.url}/v1", headers=headers, timeout=20) as client:
        yield client


@pytest.fixture(autouse=True)
def configure(simulator):
    simulator.control("DELETE", "/settings")
    simulator.control("DELETE", "/sessions")
    return lambda **settings: simulator.control("PATCH", "/settings", settings)


@pytest.fixture
def sdk(simulator, configure):
    configure(newer_fields=False)
    options = {"base_url": simulator.url, "max_retries": 0}
    with protoface_sdk.ProtofaceClient(simulator.api_key, **options) as client:
        yield client


def create(api, **fields):
    return api.post("/sessions", json=BODY | fields).raise_for_status().json()


def listed(api, path="/sessions", **query):
    return [item["id"] for item in api.get(path, params=query).raise_for_status().json()["data"]]


def test_the_sdk_runs_a_whole_session(sdk, simulator):
    session = sdk.sessions.create_livekit(avatar_id="av_stock_001", metadata={"n": 1}, **ROOM)
    assert re.fullmatch(r"sess_[0-9A-HJKMNP-TV-Z]{26}", session.id)
    assert (session.status.value, session.started_at, session.metadata["n"]) == ("queued", None, 1)

    running = session.wait_until_running(poll_interval=0.02)
    assert running.created_at <= running.started_at <= running.first_frame_at
    assert [each.id for each in sdk.sessions.list(status="active").data] == [session.id]

    assert sdk.sessions.end(session.id).status.value == "ending"
    wait_until(lambda: sdk.sessions.get(session.id).ended_at)
    assert sdk.sessions.end(session.id).status.value == "ended"
    [seen] = simulator.control("GET", "/sessions")
    assert (seen["request"]["transport"], seen["end_calls"]) == (TRANSPORT, 2)


def test_the_sdk_rejects_the_providers_newer_fields(sdk, configure):
    configure(newer_fields=True)
    with pytest.raises(pydantic.ValidationError, match="billing_surface"):
        sdk.sessions.create(BODY)
    with pytest.raises(pydantic.ValidationError, match="is_photo_upload"):
        sdk.avatars.get("av_demo")


def test_replies_betray_the_provider_but_not_the_room_token(api, configure):
    reply = api.post("/sessions", json=BODY)
    assert (reply.status_code, reply.headers["server"]) == (201, "protoface-api")
    assert reply.json()["transport"]["worker_identity"] == "protoface-worker"
    assert reply.json()["transport"]["worker_token"] == "[redacted]"
    assert reply.json()["metadata"]["_avatar.runtime_type"] == "avtr1"
    configure(worker_token="absent", initial_status="created")
    session = create(api)
    assert "worker_token" not in session["transport"]
    assert session["status"] == "created"


@pytest.mark.parametrize(
    ("status", "times", "after_end"),
    [
        ("created", set(), "canceled"),
        ("queued", set(), "canceled"),
        ("starting", {"started_at"}, "canceled"),
        ("running", {"started_at", "first_frame_at"}, "ending"),
        ("ending", {"started_at", "first_frame_at"}, "ending"),
        ("ended", {"started_at", "first_frame_at", "ended_at"}, "ended"),
        ("failed", {"failed_at", "failure"}, "failed"),
        ("canceled", {"ended_at"}, "canceled"),
    ],
)
def test_each_status_and_the_effect_of_end(sdk, simulator, configure, status, times, after_end):
    configure(startup_seconds=600)
    session_id = sdk.sessions.create(BODY).id
    simulator.control("PATCH", f"/sessions/{session_id}", {"status": status, "billable_seconds": 7})
    session = sdk.sessions.get(session_id)
    optional = {"started_at", "first_frame_at", "ended_at", "failed_at", "failure"}
    assert session.status.value == status
    assert {name for name in optional if getattr(session, name)} == times
    assert (session.usage.billable_seconds, session.usage.frames) == (7, 175)
    assert sdk.sessions.end(session_id).status.value == after_end


def test_a_session_ends_at_the_plans_cap_and_is_billed(api, configure):
    assert create(api)["max_duration_seconds"] == 600
    configure(max_duration_seconds=1, startup_seconds=0, ending_seconds=0.05)
    session = create(api, max_duration_seconds=3600)
    assert session["max_duration_seconds"] == 1
    wait_until(lambda: listed(api, status="ended") == [session["id"]])
    assert api.get(f"/sessions/{session['id']}").json()["usage"]["billable_seconds"] >= 1


@pytest.mark.parametrize(
    ("change", "status", "code", "param"),
    [
        ({"transport": ROOM}, 400, "transport.type.missing", "transport.type"),
        ({"transport": {"type": "pipecat"}}, 400, "transport.unsupported", "transport.type"),
        ({"avatar_id": "av_nobody"}, 400, "avatar.not_found", "avatar_id"),
        ({"transport": TRANSPORT | {"x": 1}}, 422, "validation_failed", "transport.x"),
        ({"transport": {"type": "livekit"}}, 422, "validation_failed", "transport.url"),
        ({"tenant": "acme"}, 422, "validation_failed", "tenant"),
        ({"quality": "best"}, 422, "validation_failed", "quality"),
        ({"max_duration_seconds": 3601}, 422, "validation_failed", "max_duration_seconds"),
        ({"idle_timeout_seconds": "30"}, 422, "validation_failed", "idle_timeout_seconds"),
        ({"metadata": {"a": {}}}, 422, "validation_failed", "metadata"),
        ({"metadata": {"_avatar.a": 1}}, 422, "validation_failed", "metadata"),
        ({"metadata": {"a": "x" * 8185}}, 422, "validation_failed", "metadata"),
    ],
)
def test_bad_creates(api, change, status, code, param):
    reply = api.post("/sessions", json=BODY | change)
    error = reply.json()["error"]
    assert (reply.status_code, error["code"], error["param"]) == (status, code, param)
    assert error["request_id"] == reply.headers["x-request-id"]
    assert listed(api) == []


@pytest.mark.parametrize("body", [b"", b"[]", b"{", b"\xff", b"[" * 5000])
def test_a_body_that_is_no_json_object(api, body):
    assert api.post("/sessions", content=body).status_code == 422


def test_idempotency_replays_the_first_reply(sdk, api, configure):
    configure(credits=1)
    first = sdk.sessions.create(BODY, idempotency_key="k")
    sdk.sessions.end(first.id)
    assert sdk.sessions.create(BODY, idempotency_key="k").model_dump() == first.model_dump()
    with pytest.raises(protoface_sdk.ConflictError, match=first.id):
        sdk.sessions.create(BODY | {"quality": "pro"}, idempotency_key="k")
    with pytest.raises(protoface_sdk.UnprocessableError):
        sdk.sessions.create(BODY, idempotency_key="k" * 256)
    assert listed(api) == [first.id]


@pytest.mark.parametrize("other", [True, 1.0])
def test_idempotency_tells_json_types_apart(api, other):
    replies = [
        api.post("/sessions", json=BODY | {"metadata": {"a": a}}, headers={"Idempotency-Key": "k"})
        for a in (1, other)
    ]
    assert [reply.status_code for reply in replies] == [201, 409]


@pytest.mark.parametrize(
    ("settings", "error", "fields"),
    [
        ({"credits": 0}, "QuotaExceeded", (402, "quota_exceeded", "insufficient_credit_balance")),
        ({"concurrent_sessions": 1}, "RateLimit", (429, "quota_exceeded", "concurrent_sessions")),
        ({"creates_per_minute": 1}, "RateLimit", (429, "rate_limit", "rate_limited")),
        ({"at_capacity": True}, "ServiceUnavailable", (503, "service_unavailable", "at_capacity")),
    ],
)
def test_limits_raise_the_sdks_typed_errors(sdk, configure, settings, error, fields):
    sdk.sessions.create(BODY)
    configure(**settings)
    with pytest.raises(getattr(protoface_sdk, f"{error}Error")) as caught:
        sdk.sessions.create(BODY)
    assert (caught.value.status, caught.value.type, caught.value.code) == fields


def test_the_create_rate_says_how_long_to_wait(api, configure):
    configure(creates_per_minute=1)
    create(api)
    assert 30 < int(api.post("/sessions", json=BODY).headers["retry-after"]) <= 60


def test_an_abandoned_upload_is_no_crash(api, simulator):
    simulator.forget()
    head = f"Host: x\r\nAuthorization: Bearer {simulator.api_key}\r\nContent-Length: 9"
    with create_connection(("127.0.0.1", simulator.port)) as connection:
        connection.sendall(f"POST /v1/sessions HTTP/1.1\r\n{head}\r\n\r\n{{".encode())
        wait_until(simulator.requests)
    assert listed(api) == []
    assert "Traceback" not in simulator.output


def test_it_says_what_it_is_not(api, simulator):
    assert "joins no LiveKit room" in api.get(simulator.url).text


def test_ending_frees_a_slot_but_returns_no_credit(api, configure):
    configure(concurrent_sessions=1, credits=2, startup_seconds=600)
    first = create(api)
    assert "org_" in api.post("/sessions", json=BODY).json()["error"]["message"]
    api.post(f"/sessions/{first['id']}/end")
    assert [api.post("/sessions", json=BODY).status_code for _ in range(2)] == [201, 402]


def test_a_wrong_key_and_unknown_ids(sdk, api):
    refused = api.get("/sessions", headers={"Authorization": "Bearer sk_live_wrong"})
    assert (refused.status_code, refused.json()["error"]["type"]) == (401, "authentication")
    assert "sk_live_wrong" in refused.text
    for call in (sdk.sessions.get, sdk.sessions.end, sdk.avatars.get):
        with pytest.raises(protoface_sdk.NotFoundError, match="nothing in org_"):
            call("nothing")
    assert api.get("/nothing").json()["error"]["type"] == "not_found"


def test_pages_run_newest_first(sdk, api):
    ids = [create(api)["id"] for _ in range(40)][::-1]
    first = sdk.sessions.list()
    second = sdk.sessions.list(starting_after=first.next_cursor)
    assert [session.id for session in first.data + second.data] == ids
    assert (first.has_more, first.next_cursor) == (True, ids[19])
    assert (second.has_more, second.next_cursor) == (False, None)


def test_filters(api, configure):
    configure(startup_seconds=600)
    sessions = [create(api), create(api, avatar_id="av_stock_001"), create(api)]
    old, middle, new = (session["id"] for session in sessions)
    api.post(f"/sessions/{new}/end")
    assert listed(api, status="terminal") == [new]
    assert listed(api, status=["queued", "canceled"]) == [new, middle, old]
    assert listed(api, status="active", starting_after=new, limit=1) == [middle]
    assert listed(api, avatar_id="av_stock_001") == [middle]
    assert listed(api, created_after=sessions[1]["created_at"]) == [new, middle]
    assert listed(api, created_before=sessions[1]["created_at"]) == [old]
    bad = {"status=x": 400, "starting_after=x": 400, "limit=101": 422, "created_after=x": 422}
    assert {query: api.get(f"/sessions?{query}").status_code for query in bad} == bad


def test_avatars(sdk, api, configure):
    configure(startup_seconds=600)
    custom = sdk.avatars.create(image=b"portrait", name="Receptionist")
    assert listed(api, "/avatars") == [custom.id, "av_demo", "av_stock_001"]
    assert listed(api, "/avatars", scope="org") == listed(api, "/avatars", q="RECEP") == [custom.id]
    assert [each.id for each in sdk.avatars.list(starting_after="av_demo").data] == ["av_stock_001"]
    with pytest.raises(protoface_sdk.ConflictError):
        sdk.sessions.create(BODY | {"avatar_id": custom.id})
    with pytest.raises(protoface_sdk.PermissionError):
        sdk.avatars.delete("av_demo")
    sdk.avatars.delete(custom.id)
    assert listed(api, "/avatars", scope="org") == []


def test_account_wide_routes_answer(sdk, api, simulator):
    simulator.control("PATCH", f"/sessions/{create(api)['id']}", {"billable_seconds": 9})
    assert sdk.usage.summary().billable_seconds == 9
    assert sdk.get_status().status.value == "operational"
    for path in ("/billing/quota", "/agora/session/x", "/runs", "/assets/x"):
        assert api.get(path).json()["org_id"].startswith("org_")


def test_the_pipecat_socket_opens_with_its_token(sdk):
    relay = sdk.pipecat.sessions.create(avatar_id="av_demo").relay
    with pytest.raises(InvalidStatus), connect(relay.media_url):
        pass
    headers = {"Authorization": f"Bearer {relay.media_token}"}
    with (
        connect(relay.media_url, additional_headers=headers) as socket,
        pytest.raises(ConnectionClosedOK, match="no media"),
    ):
        socket.recv(20)


def test_an_unknown_setting_is_named(configure):
    with pytest.raises(httpx.HTTPStatusError) as caught:
        configure(credit=1)
    assert caught.value.response.json()["error"]["param"] == "credit"
