"""Protoface through the proxy: isolation, avatars and the white label."""

import re
from contextlib import contextmanager

import pytest

from tests.providers.in_process import InProcess, Simulated
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.usage_logs import without_live_records
from tests.support.waiting import wait_until

ROOM = {"url": "wss://rooms.example", "room_name": "lobby", "worker_token": "room-jwt-MARKED"}
BODY = {"avatar_id": "av_demo", "transport": {"type": "livekit"} | ROOM}
SESSIONS = "/avatars/v1/sessions"
TENANTS = {
    "acme": {},
    "other": {},
    "narrow": {"avatars": ["av_stock_001"], "limits": {"max_session_seconds": 60}},
    "slow": {"limits": {"create": "1/hour"}},
}
TELLTALE = re.compile(
    r"protoface|avtr1|127\.0\.0\.1|MARKED|\b(sess|org|req)_\w{26}|\"_owner|\"_avatar\.", re.I
)


def white_labelled(reply):
    reply.read()
    assert not TELLTALE.search(f"{reply.headers.multi_items()} {reply.text}")


@contextmanager
def serving(simulator, tenants, follow=False, **settings):
    """A proxy whose every reply is checked for traces of the provider."""
    section = upstream("protoface", simulator, mount="/avatars", follow=follow)
    config = configuration({"faces": section}, tenants, **settings)
    proxy = InProcess(config, simulator) if isinstance(simulator, Simulated) else Proxy(config)
    with proxy:
        proxy.http.event_hooks["response"] = [white_labelled]
        yield proxy


def create(proxy, headers, **fields):
    return proxy.http.post(SESSIONS, json=BODY | fields, headers=headers)


def created(proxy, headers, **fields):
    return create(proxy, headers, **fields).raise_for_status().json()


def as_user(proxy, tenant, user, **terms):
    return {"authorization": f"Bearer {proxy.token(tenant, user=user, **terms)}"}


def reset(simulator):
    simulator.control("DELETE", "/settings")
    simulator.control("DELETE", "/sessions")
    simulator.forget()


def newest(simulator):
    return simulator.control("GET", "/sessions")[-1]


@pytest.fixture(scope="module")
def simulator():
    return Simulated("protoface")


@pytest.fixture(scope="module")
def proxy(simulator):
    with serving(simulator, TENANTS) as running:
        yield running
        assert "MARKED" not in running.output
        output = without_live_records(running.output)
        assert not re.search(r"sess_|[\w-]{80}", output), "a raw or sealed id is logged"
        assert not running.logs(status=500)


@pytest.fixture(autouse=True)
def _fresh(proxy, simulator):
    reset(simulator)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        *((status, "canceled") for status in ("created", "queued", "starting")),
        ("running", "ending"),
        *((status, status) for status in ("ending", "ended", "failed", "canceled")),
    ],
)
def test_end_in_every_status(proxy, simulator, before, after):
    public_id = created(proxy, auth("acme"))["id"]
    simulator.control("PATCH", f"/sessions/{newest(simulator)['id']}", {"status": before})
    # The JavaScript client sends a JSON content type with no body.
    headers = auth("acme") | {"content-type": "application/json"}
    ended = proxy.http.post(f"{SESSIONS}/{public_id}/end", headers=headers).json()
    assert (ended["id"], ended["status"]) == (public_id, after)


def test_only_the_owner_and_the_tenant_key_reach_a_session(proxy, simulator):
    ann = as_user(proxy, "acme", "ann")
    public_id, raw_id = created(proxy, ann)["id"], newest(simulator)["id"]
    simulator.forget()
    strangers = [auth("other"), as_user(proxy, "acme", "bob"), as_user(proxy, "other", "ann")]
    attempts = [*((one, public_id) for one in strangers), (ann, raw_id), (ann, public_id[:-2])]
    for headers, name in attempts:
        for method, path in (("GET", name), ("POST", f"{name}/end")):
            reply = proxy.http.request(method, f"{SESSIONS}/{path}", headers=headers)
            assert reply.status_code == 404
            assert reply.json()["error"]["message"] == "There is no such session."
    assert simulator.requests() == []
    for headers in (ann, auth("acme")):
        assert proxy.http.get(f"{SESSIONS}/{public_id}", headers=headers).json()["id"] == public_id


def test_an_expired_token_can_still_end_its_sessions(proxy):
    ann = as_user(proxy, "acme", "ann", expiresIn=2)
    ids = [created(proxy, ann | key)["id"] for key in ({}, {"idempotency-key": "late"})]
    wait_until(lambda: proxy.http.get(SESSIONS, headers=ann).status_code == 401)
    for public_id in ids:
        assert proxy.http.post(f"{SESSIONS}/{public_id}/end", headers=ann).status_code == 200


@pytest.mark.parametrize(
    "route",
    [
        "GET /v1/usage",
        "GET /v1/billing/quota",
        "POST /v1/avatars",
        "DELETE /v1/avatars/av_demo",
        "GET /v1/avatars/..%2Fusage",
        "POST /v1/pipecat/sessions",
        "GET /v1/pipecat/sessions/x/media",
        "POST /v1/agora/session/start",
        "POST /v1/run",
        "GET /v1/assets",
    ],
)
def test_account_wide_routes_are_not_exposed(proxy, simulator, route):
    method, path = route.split()
    reply = proxy.http.request(method, f"/avatars{path}", headers=auth("acme"))
    assert reply.status_code in (404, 405)
    assert reply.json()["error"]["request_id"] == reply.headers["x-request-id"]
    assert simulator.requests() == []


def test_avatars_follow_the_allow_lists_of_tenant_and_token(proxy, simulator):
    for headers in (auth("narrow"), as_user(proxy, "acme", "ann", allowedModels=["av_stock_001"])):
        page = proxy.http.get("/avatars/v1/avatars", headers=headers).json()
        assert [avatar["id"] for avatar in page["data"]] == ["av_stock_001"]
        assert proxy.http.get("/avatars/v1/avatars/av_stock_001", headers=headers).is_success
        simulator.forget()
        assert proxy.http.get("/avatars/v1/avatars/av_demo", headers=headers).status_code == 404
        assert create(proxy, headers).status_code == 403
        assert simulator.requests() == []


@pytest.mark.parametrize(("wanted", "given"), [(None, 60), (30, 30), (61, 60), (9999, 60)])
def test_the_tenants_cap_clamps_the_duration(proxy, wanted, given):
    session = created(proxy, auth("narrow"), avatar_id="av_stock_001", max_duration_seconds=wanted)
    assert session["max_duration_seconds"] == given


def test_a_tokens_cap_clamps_the_duration(proxy):
    ann = as_user(proxy, "acme", "ann", constraints={"realtime": {"maxSessionDuration": 20}})
    assert created(proxy, ann, max_duration_seconds=500)["max_duration_seconds"] == 20


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("avatar_id", ["av_stock_001"]),
        ("metadata", "text"),
        ("max_duration_seconds", "600"),
        ("max_duration_seconds", 0),
        ("transport", "livekit"),
        ("surprise", 1),
    ],
)
def test_a_bad_field_is_named(proxy, field, value):
    reply = create(proxy, auth("narrow"), **{"avatar_id": "av_stock_001", field: value})
    assert (reply.status_code, reply.json()["error"]["type"]) == (422, "unprocessable")
    assert field in reply.json()["error"]["message"]


@pytest.mark.parametrize(("given", "used"), [(None, "avatar-worker"), ("mine", "mine")])
def test_the_worker_is_not_named_after_the_provider(proxy, given, used):
    transport = BODY["transport"] | {"worker_identity": given}
    assert created(proxy, auth("acme"), transport=transport)["transport"]["worker_identity"] == used


@pytest.mark.parametrize(
    ("setting", "status", "kind", "code"),
    [
        ({"credits": 0}, 503, "service_unavailable", "unavailable"),
        ({"concurrent_sessions": 0}, 429, "quota_exceeded", "concurrent_sessions"),
        ({"at_capacity": True}, 503, "service_unavailable", "at_capacity"),
    ],
)
def test_the_accounts_limits_show_no_detail(proxy, simulator, setting, status, kind, code):
    simulator.control("PATCH", "/settings", setting)
    reply = create(proxy, auth("acme"))
    error = reply.json()["error"]
    assert (reply.status_code, error["type"], error["code"]) == (status, kind, code)
    assert reply.headers["retry-after"] and not re.search("plan|credit", error["message"])


@pytest.mark.parametrize(
    ("status", "body", "public", "logged"),
    [
        (401, {"error": {"message": "Bad key provider-key-MARKED"}}, 502, "key_refused"),
        (500, "Protoface broke", 502, "server_error"),
        (200, {"data": "Protoface"}, 502, "bad_reply"),
        (503, "<h1>Protoface is down</h1>", 503, None),
    ],
)
def test_the_providers_faults_are_neutral(proxy, simulator, status, body, public, logged):
    simulator.fault(path="sessions$", status=status, body=body)
    reply = proxy.http.get(SESSIONS, headers=auth("acme"))
    assert (reply.status_code, reply.json()["error"]["type"]) == (public, "service_unavailable")
    assert proxy.log_of(reply).get("error") == logged
