"""Namespaces, grants, limits and usage on a WHIP upstream."""

import time

import pytest
import yaml

from proxy.admin.openapi import document
from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.providers.caveats import caveats
from tests.providers.in_process import InProcess, Simulated
from tests.providers.whip_rig import bearer, directly, whip_client
from tests.support.proxies import configuration, upstream
from tests.support.waiting import wait_until

ACME, OTHER = bearer("acme"), bearer("other")
ALL = {"streams": {"publish": ["*"], "play": ["*"]}}
TENANTS = {
    "acme": ALL,
    "other": ALL,
    "narrow": {"streams": {"publish": ["cam-*"], "play": ["cam-1", "lobby"]}},
    "ungranted": {},
    "whep": ALL,
    "capped": ALL | {"limits": {"concurrent_sessions": 1, "max_session_seconds": 60}},
    "slow": ALL | {"limits": {"create": "1/hour", "control": "1/hour"}},
}


@pytest.fixture(scope="module")
def sim():
    return Simulated("whip")


@pytest.fixture(scope="module")
def proxy(sim):
    fixed = {"acme": {"stage": {"publish_url": f"{sim.url}/secret-MARKED/whip"}}}
    template = "/in/{stream}~{tenant}/whip?app=live"
    upstreams = {
        "live": upstream("whip", sim, follow=False),  # These tests count requests.
        "deep": upstream("whip", sim, mount="/deep", publish_path="/in/{tenant}/{stream}/whip"),
        "own": upstream(
            "whip", sim, mount="/own", follow=False, publish_path=template, fixed_streams=fixed
        ),
    }
    with InProcess(configuration(upstreams, TENANTS), sim) as running:
        yield running


@pytest.fixture
def http(proxy, sim):
    with whip_client(proxy, sim) as client:
        yield client


def token(proxy, name, **terms):
    return {"authorization": f"Bearer {proxy.token(name, **terms)}"}


def streams(sim):
    return sorted(session["stream"] for session in sim.control("GET", "/sessions"))


def test_a_call_needs_a_credential(http, sim):
    for headers in ({}, bearer("nobody"), {"authorization": f"Bearer {sim.api_key}"}):
        reply = http.offer("/cam/whip", headers)
        assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")
    assert sim.requests() == []


def test_each_tenant_has_its_own_namespace(http, sim):
    assert http.offer("/cam/whip", ACME).status_code == 201
    assert http.offer("/cam/whep", OTHER).status_code == 409
    assert http.delete("/cam/whip", headers=OTHER).status_code == 404
    assert http.offer("/cam/whip", OTHER).status_code == 201
    assert streams(sim) == ["acme/cam", "other/cam"]


def test_a_name_that_the_server_would_take_for_its_endpoint_is_refused(http, sim):
    refused = [(f"/{name}/{end}", ACME) for name in ("whip", "whep") for end in ("whip", "whep")]
    for path, caller in [*refused, ("/deep/cam/whip", bearer("whep"))]:
        reply = http.offer(path, caller)
        assert reply.status_code == 400 and "named whip or whep" in reply.text, path
    assert sim.requests() == []
    for path, caller in [("/whip2", ACME), ("/own/whip", ACME), ("/cam", bearer("whep"))]:
        assert http.offer(f"{path}/whip", caller).status_code == 201, path


def test_templates_and_fixed_streams(http, sim):
    for path, caller in [("cam", ACME), ("stage", ACME), ("stage", OTHER)]:
        assert http.offer(f"/own/{path}/whip?app=other", caller).status_code == 201
    assert streams(sim) == ["in/cam~acme", "in/stage~other", "secret-MARKED"]
    assert [seen["query"] for seen in sim.requests("POST")] == ["app=live", "", "app=live"]
    assert http.offer("/own/stage/whep", ACME).status_code == 404


@pytest.mark.parametrize(
    ("tenant", "narrowed", "allowed"),
    [
        ("narrow", None, {"/cam-1/whip", "/cam-2/whip", "/cam-1/whep", "/lobby/whep"}),
        ("narrow", {"play": ["*"]}, {"/cam-1/whep", "/lobby/whep"}),
        ("acme", {"publish": ["cam-2"]}, {"/cam-2/whip"}),
        ("ungranted", None, set()),
    ],
)
def test_publish_and_play_are_granted_separately(http, proxy, sim, tenant, narrowed, allowed):
    caller = token(proxy, tenant, allowedStreams=narrowed) if narrowed else bearer(tenant)
    for stream in ("cam-1", "cam-2", "lobby"):
        for path, methods in [(f"/{stream}/whip", ["DELETE"]), (f"/{stream}/whep", [])]:
            for method in ("POST", "OPTIONS", "GET", "HEAD", *methods):
                status = http.request(method, path, headers=caller).status_code
                assert (status != 403) == (path in allowed), (method, path)
    assert {seen["path"] for seen in sim.requests()} == {f"/{tenant}{path}" for path in allowed}


def test_only_its_owner_can_use_a_session(http, proxy, sim):
    ann, bob = token(proxy, "acme", user="ann"), token(proxy, "acme", user="bob")
    path = http.offer("/cam/whip", ann).headers["location"].removeprefix(proxy.url)
    raw = sim.control("GET", "/sessions")[0]["id"]
    sim.forget()
    attempts = [(path, OTHER), (path, bob), (f"/own{path}", ACME), (path[:-2], ACME)]
    replies = [
        http.request(method, url, headers=caller)
        for url, caller in [*attempts, (f"/sessions/{raw}", ACME)]
        for method in ("GET", "PATCH", "DELETE")
    ]
    assert {(reply.status_code, reply.text) for reply in replies} == {(404, replies[0].text)}
    assert http.delete(path).status_code == 401
    assert sim.requests() == []
    assert http.get(path, headers=ann).status_code == 204
    assert http.delete(path, headers=ACME).status_code == 200


def test_a_slot_is_freed_by_failure_by_delete_and_by_a_vanished_session(http, sim):
    capped = bearer("capped")
    assert http.offer("/a/whep", capped).status_code == 409
    first = http.offer("/a/whip", capped).headers["location"]
    assert http.offer("/b/whip", capped).status_code == 429

    # Some servers give 404 to any GET. That must not pass for the session's end.
    sim.fault(method="GET", status=404, times=2)
    assert http.get(first, headers=capped).status_code == 204
    assert http.offer("/b/whip", capped).status_code == 429

    http.delete(first, headers=capped)
    assert http.offer("/b/whip", capped).status_code == 201
    directly(sim, "DELETE", "/capped/b/whip")
    assert http.offer("/c/whip", capped).status_code == 201
    assert streams(sim) == ["capped/c"]


def test_rates_never_refuse_a_delete(http):
    slow = bearer("slow")
    location = http.offer("/a/whip", slow).headers["location"]
    refused = http.offer("/b/whip", slow)
    assert (refused.status_code, "retry-after" in refused.headers) == (429, True)
    assert [http.trickle(location, slow, "*").status_code for _ in range(2)] == [204, 429]
    assert http.delete(location, headers=slow).status_code == 200
    assert http.delete("/a/whip", headers=slow).status_code == 404


def test_usage_has_a_start_and_an_end_by_the_clock(http, proxy):
    caller = token(proxy, "acme", user="cleo")
    begun = time.monotonic()
    opened = http.offer("/cam/whip", caller)
    http.delete(opened.headers["location"], headers=caller)
    records = proxy.logs("usage", session=proxy.log_of(opened)["session"])
    assert [(r["phase"], r["tenant"], r["user"], r["model"]) for r in records] == [
        (phase, "acme", "cleo", "publish:cam") for phase in ("started", "ended")
    ]
    assert records[1]["basis"] == "clock"
    assert 0 < records[1]["seconds"] <= time.monotonic() - begun + 0.001


def test_openapi_and_the_warnings_of_check(proxy):
    config = load_config(proxy.config_path)
    paths = document(config)["paths"]
    assert set(paths["/sessions/{id}"]) == {"get", "patch", "delete"}
    assert {"201", "406"} <= set(paths["/own/{stream}/whep"]["post"]["responses"])
    warnings = "\n".join(caveats(config))
    assert "max_session_seconds" not in warnings
    assert "tenants.ungranted, on upstream live: no stream can be used" in warnings


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"publish_path": "/{stream}/whip"}, "publish_path.*once each"),
        ({"play_path": "/{tenant}-{stream}"}, "play_path.*put a separator"),
        ({"play_path": "{tenant}/{stream}"}, "play_path.*starts with /"),
        ({"play_path": "/{tenant}/{stream}/{x}"}, "play_path.*no escaping"),
        ({"play_path": "/{tenant}#/{stream}"}, "play_path.*no escaping"),
        (
            {"fixed_streams": {"acme": {"a": {"play_url": "https://b.example/MARKED"}}}},
            "fixed_streams.acme.a.play_url.*allowed_hosts",
        ),
    ],
)
def test_an_unsafe_mapping_is_refused(tmp_path, settings, cause):
    section = {"provider": "whip", "base_url": "https://a.example"} | settings
    path = tmp_path / "proxy.yaml"
    path.write_text(yaml.safe_dump(configuration({"live": section})))
    with pytest.raises(UsageError, match=cause) as refusal:
        load_config(path)
    assert "MARKED" not in str(refusal.value)


def test_a_delete_that_the_server_refuses_is_logged_and_sent_again(http, proxy, sim):
    opened = http.offer("/cam/whip", ACME)
    session = proxy.log_of(opened)["session"]
    sim.fault(method="DELETE", status=400)
    http.delete(f"/v1/tenant/sessions/{session}", headers=ACME)
    (line,) = wait_until(lambda: proxy.logs("end_refused", session=session))
    assert "400" in line["cause"]
    wait_until(lambda: streams(sim) == [])
