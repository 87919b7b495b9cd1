"""Luxxon's API through the proxy. The client checks every reply, and the log, for leaks."""

import json

import pytest
import yaml

from proxy.admin.openapi import document
from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, OPERATOR
from proxy.errors import UsageError
from proxy.providers import load_config
from tests.providers.in_process import InProcess, Simulated
from tests.providers.luxxon_rig import ORDER, Tenant, luxxon_client, refusal, three_upstreams
from tests.support.waiting import wait_until

HEARTBEAT = {"lat": 52.37, "lng": 4.89, "accuracyMeters": 5, "sequence": 1}
QUOTE = "/pricing/quote?lat=52.37&lng=4.89&durationSeconds=60"
SESSION_ROUTES = [
    *(
        ("GET", f"/sessions/ID{tail}")
        for tail in ("", "/viewer-token", "/producer-token", "/frame")
    ),
    *(("POST", f"/sessions/ID/{verb}") for verb in ("dispatch", "accept", "start", "end")),
    ("DELETE", "/sessions/ID"),
    ("GET", "/settlements/ID"),
]


@pytest.fixture(scope="module")
def sim():
    return Simulated("luxxon")


@pytest.fixture(scope="module")
def proxy(sim):
    config = three_upstreams(
        sim,
        acme={"limits": {"max_session_seconds": 300}},
        other={},
        capped={"limits": {"concurrent_sessions": 1}},
        slow={"limits": {"create": "1/hour", "control": "1/hour"}},
    )
    with InProcess(config, sim) as running:
        yield running


@pytest.fixture
def http(proxy, sim):
    with luxxon_client(proxy, sim) as client:
        yield client


@pytest.fixture
def acme(http):
    return Tenant(http, "acme")


@pytest.fixture
def crew(http):
    return Tenant(http, "crew")


def with_token(http, proxy, name, **terms):
    return Tenant(http, name, {"authorization": f"Bearer {proxy.token(name, **terms)}"})


def feeds(sim):
    return sim.control("GET", "/sessions")


def test_a_session_keeps_one_id_and_the_providers_envelope(acme, sim):
    created = acme.call("POST", "/sessions", ORDER | {"workspaceId": OPERATOR.id, "new": 1}).json()
    assert created.keys() == {"statusCode", "message", "data", "timestamp"}
    assert feeds(sim)[0]["request"] == ORDER | {"new": 1}
    path = f"/sessions/{created['data']['id']}"
    later = [acme.data(*call) for call in [("GET", path), ("POST", f"{path}/dispatch")]]
    later.append(acme.data("DELETE", path))
    assert [one["state"] for one in later] == ["REQUESTED", "ASSIGNED", "CANCELLED"]
    assert {one["id"] for one in later} == {created["data"]["id"]}
    settlement = acme.data("GET", path.replace("sessions", "settlements"))
    assert (settlement["sessionId"], settlement["state"]) == (later[0]["id"], "NOT_READY")
    assert {seen["headers"]["authorization"] for seen in sim.requests()} == {
        f"Bearer {sim.api_key}"
    }


def test_only_its_owner_can_use_a_session(http, proxy, acme, sim):
    ann, bob = (with_token(http, proxy, "acme", user=user) for user in ("ann", "bob"))
    sealed = ann.request().removeprefix("/sessions/")
    sim.forget()
    strangers = [(Tenant(http, "other"), sealed), (Tenant(http, "crew"), sealed), (bob, sealed)]
    for caller, session_id in [*strangers, (acme, feeds(sim)[0]["id"]), (acme, sealed[:-2])]:
        for method, path in SESSION_ROUTES:
            assert refusal(caller.call(method, path.replace("ID", session_id))) == (
                404,
                "NOT_FOUND",
            )
    assert refusal(http.get(f"/sessions/{sealed}")) == (401, "NOT_AUTHENTICATED")
    for path in ("/me", "/config", "/wallet", "/workspaces", "/health", "/api/v1/sessions"):
        assert acme.call("GET", path).status_code == 404
    assert sim.requests() == []
    assert acme.data("GET", f"/sessions/{sealed}")["id"] == sealed


@pytest.mark.parametrize("name", ["acme", "solo"])
def test_workspace_routes_need_a_dedicated_upstream_and_its_key(http, proxy, sim, name):
    caller = Tenant(http, name) if name == "acme" else with_token(http, proxy, name)
    path = caller.request()
    sim.forget()
    for method, route in [
        ("GET", "/sessions"),
        ("POST", "/sessions/cancel-all-assignments"),
        ("POST", f"{path}/accept"),
        ("POST", f"{path}/start"),
        ("GET", f"{path}/producer-token"),
        ("POST", "/workspaces/me/location"),
    ]:
        reply = caller.call(method, route, HEARTBEAT if method == "POST" else None)
        assert refusal(reply) == (403, "NOT_AUTHORIZED")
        assert "dedicated upstream" in reply.json()["message"]
    assert sim.requests() == []


def test_a_dedicated_upstream_lists_the_ids_that_it_created(http, sim):
    solo = Tenant(http, "solo")
    paths = [solo.request(), solo.request()]
    listed = solo.data("GET", f"/sessions?workspaceId={OPERATOR.id}")
    assert [f"/sessions/{one['id']}" for one in listed] == paths[::-1]
    assert sim.requests("GET")[0]["query"] == ""


def test_an_operator_accepts_and_cancels_in_bulk(acme, crew):
    ordered, accepted = zip(*((acme.request(), crew.accept()) for _ in range(2)), strict=True)
    again = crew.call("POST", f"{accepted[0]}/accept", {"operatorWorkspaceId": CONSUMER.id})
    assert refusal(again) == (409, "INVALID_STATE")
    assert again.json()["detail"] == "session:accept:ASSIGNED"
    result = crew.data("POST", "/sessions/cancel-all-assignments")
    assert result["count"] == 2
    assert tuple(f"/sessions/{one}" for one in result["cancelled"]) == accepted
    assert [acme.data("GET", path)["state"] for path in ordered] == ["CANCELLED"] * 2


def test_the_heartbeat(acme, crew, sim):
    theirs, own = (
        acme.request().removeprefix("/sessions/"),
        crew.accept().removeprefix("/sessions/"),
    )
    path = "/workspaces/me/location"
    for foreign in (theirs, feeds(sim)[0]["id"], 7):
        assert crew.call("POST", path, HEARTBEAT | {"sessionId": foreign}).status_code == 404
    assert crew.data("POST", path, HEARTBEAT | {"sessionId": own})["id"] == "me"
    location = sim.control("GET", "/workspaces")["operator"]["location"]
    assert location == HEARTBEAT | {"sessionId": feeds(sim)[0]["id"]}
    assert refusal(crew.call("POST", path, HEARTBEAT)) == (409, "CONFLICT")


def test_without_workspace_id_the_heartbeat_names_its_own(http, sim):
    sim.control("PATCH", "/settings", {"both_roles": True})
    solo = Tenant(http, "solo")
    assert solo.data("POST", f"/workspaces/{CONSUMER.id}/location", HEARTBEAT)["id"] == "me"
    wrong = solo.call("POST", f"/workspaces/{OPERATOR.id}/location", HEARTBEAT)
    assert refusal(wrong) == (403, "WORKSPACE_MISMATCH")


def test_a_quote_is_sealed_for_its_tenant_and_locks_the_rate(http, acme, sim):
    quote = {"quoteId": acme.data("GET", f"{QUOTE}&workspaceId=x")["quoteId"]}
    assert sim.requests()[0]["query"] == QUOTE.partition("?")[2]
    sim.control("PATCH", "/settings", {"rate": 5000})
    stolen = Tenant(http, "other").call("POST", "/sessions", ORDER | quote)
    assert refusal(stolen) == (404, "QUOTE_NOT_FOUND")
    assert acme.data("POST", "/sessions", ORDER | quote)["ratePerSecondMicroUsdc"] == "1000"
    assert feeds(sim)[0]["request"]["quoteId"] not in quote["quoteId"]


def test_max_session_seconds_clamps_the_duration(http, proxy, acme, sim):
    brief = with_token(http, proxy, "acme", constraints={"realtime": {"maxSessionDuration": 20}})
    for caller, asked in [(acme, 60), (acme, 301), (acme, 1e300), (brief, 60)]:
        caller.request(maxDurationSeconds=asked)
    Tenant(http, "other").request(maxDurationSeconds=5000)
    for unusable in (None, "900", True, 0, -1, [900]):
        reply = acme.call("POST", "/sessions", ORDER | {"maxDurationSeconds": unusable})
        assert refusal(reply) == (400, "INVALID_INPUT")
    assert len(sim.requests()) == 5
    assert [feed["maxDurationSeconds"] for feed in feeds(sim)] == [60, 300, 300, 20, 5000]


def test_the_clients_own_mistakes_keep_their_code(acme, sim):
    assert refusal(acme.call("POST", "/sessions", ORDER | {"lat": 91})) == (400, "INVALID_INPUT")
    path = acme.request()
    sim.control("PATCH", "/settings", {"operator_online": False})
    assert refusal(acme.call("POST", f"{path}/dispatch")) == (503, "NO_COVERAGE")
    assert refusal(acme.call("GET", f"{path}/frame")) == (404, "FRAME_NOT_AVAILABLE")
    early = acme.call("POST", f"{path}/end")
    assert refusal(early) == (409, "INVALID_STATE")
    assert path.removeprefix("/sessions/") in early.json()["message"]


def test_the_operators_faults_are_neutral_and_logged(acme, proxy, sim):
    path = acme.request()
    for status, body, error in [
        (401, {"code": "INVALID_API_KEY", "message": sim.api_key}, "key_refused"),
        (403, {"code": "INSUFFICIENT_SCOPE"}, "key_refused"),
        (500, {"code": "VIDEO_ERROR", "message": "Cloudflare failed"}, "server_error"),
        (200, {"data": ["Luxxon"]}, "bad_reply"),
    ]:
        sim.fault(status=status, body=body)
        reply = acme.call("GET", path)
        assert (refusal(reply), proxy.log_of(reply)["error"]) == ((502, "EXTERNAL_ERROR"), error)
    sim.fault(status=200, body="<p>Luxxon</p>")
    assert acme.call("GET", f"{path}/frame").status_code == 502
    sim.control("PATCH", "/settings", {"deposit": 0})
    reply = acme.call("POST", "/sessions", ORDER)
    assert (refusal(reply), proxy.log_of(reply)["error"]) == ((503, "UNAVAILABLE"), "account_empty")


def test_a_slot_is_freed_by_failure_by_cancelling_and_by_expiry(http, proxy, sim):
    capped = Tenant(http, "capped")
    assert capped.call("POST", "/sessions", ORDER | {"lat": 91}).status_code == 400
    path = capped.request()
    assert capped.call("GET", f"{path}/frame").status_code == 404
    assert refusal(capped.call("POST", "/sessions", ORDER)) == (429, "CONCURRENT_SESSIONS")
    capped.data("DELETE", path)
    capped.request()
    sim.control("POST", "/clock", {"seconds": 301})
    capped.request()
    ends = proxy.logs("usage", tenant="capped", phase="ended")
    assert [(end["reason"], end["seconds"]) for end in ends] == [("CANCELLED", 0), ("EXPIRED", 0)]


def test_rates_never_refuse_an_ending(http):
    slow = Tenant(http, "slow")
    path = slow.request()
    assert slow.call("POST", "/sessions", ORDER).status_code == 429
    assert [slow.call("GET", path).status_code for _ in range(2)] == [200, 429]
    assert slow.call("POST", f"{path}/end").status_code == 409
    assert slow.data("DELETE", path)["state"] == "CANCELLED"


def test_a_session_with_an_unusable_reply_is_cancelled(acme, sim):
    acme.request()
    sim.fault(method="POST", status=200, body={"data": {"id": feeds(sim)[0]["id"], "whepUrl": 7}})
    assert acme.call("POST", "/sessions", ORDER).status_code == 502
    wait_until(lambda: feeds(sim)[0]["state"] == "CANCELLED")


def test_openapi_has_the_routes_and_not_the_name(proxy):
    described = document(load_config(proxy.config_path))
    for method, path in SESSION_ROUTES:
        assert method.lower() in described["paths"][path.replace("ID", "{id}")]
    assert described["paths"]["/whep/{ticket}"]["post"]["security"] == []
    assert "luxxon" not in json.dumps(described).lower()


@pytest.mark.parametrize(("tenant", "upstreams"), [("acme", None), ("crew", ["feeds"])])
def test_a_dedicated_upstream_has_exactly_one_tenant(sim, tmp_path, tenant, upstreams):
    config = three_upstreams(sim, acme={})
    config["tenants"][tenant]["upstreams"] = upstreams
    (path := tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(UsageError, match=r"upstreams\.crew\.dedicated: exactly one tenant"):
        load_config(path)
