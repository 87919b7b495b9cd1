"""Tenants by API, on real replicas."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import jwt
import pytest
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519
from redis import Redis as RedisClient

from proxy.admin.apps import operator_app
from proxy.config.schema import Config
from proxy.providers import SECTIONS
from proxy.service import Service
from tests.admin.deployments import UPSTREAM, Replica, hash_of, replicas_of
from tests.support.leaks import assert_absent
from tests.support.proxies import auth, configuration, key_of, upstream
from tests.support.redis_servers import Redis
from tests.support.waiting import wait_until

SIGNER = ed25519.Ed25519PrivateKey.generate()
PEM = SIGNER.public_key().public_bytes(
    serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
)
ISSUER = {"issuer": "id", "audience": "filed", "public_key": PEM.decode()}


def config_for(scripted, **settings):
    upstreams = {UPSTREAM: upstream("decart", scripted, follow=True)}
    tenants = {"filed": {"jwt": ISSUER, "limits": {"create": "9/minute"}}}
    return configuration(upstreams, tenants, storage_timeout_seconds=2, **settings)


@pytest.fixture(scope="module")
def store():
    with Redis() as server:
        yield server


@pytest.fixture(scope="module")
def pair(scripted, store):
    config = config_for(scripted, storage=store.url, failed_auth="10000/minute")
    with replicas_of(config, 2) as replicas:
        yield replicas


def put(replica, name, **settings):
    return replica.admin.put(f"/tenants/{name}", json=settings).raise_for_status().json()


def add_key(replica, name):
    return replica.admin.post(f"/tenants/{name}/keys").raise_for_status().json()


def onboard(replica, name, **settings):
    put(replica, name, **settings)
    return add_key(replica, name)["key"]


def mint(replica, key):
    return replica.http.post("/v1/client/tokens", json={}, headers={"x-api-key": key})


def status_of(replica, key):
    return mint(replica, key).status_code


def reason_of(replicas, session):
    def ends():
        records = [one for r in replicas for one in r.logs("usage", session=session.fingerprint)]
        return [record["reason"] for record in records if record.get("reason")]

    return wait_until(ends)[0]


def reload(replica, **changes):
    document, done = yaml.safe_load(replica.config_path.read_text()), len(replica.logs("reloaded"))
    replica.config_path.write_text(yaml.safe_dump(document | changes))
    replica.process.send_signal(signal.SIGHUP)
    wait_until(lambda: len(replica.logs("reloaded")) > done)


def test_a_new_key_token_and_issuer_work_at_once_on_the_other_replica(pair, provider):
    one, two = pair
    for number in range(3):
        assert status_of(two, onboard(one, f"quick{number}")) == 200
    two.open("quick", credential=mint(one, onboard(one, "quick")).json()["token"])
    put(one, "signed", jwt=ISSUER | {"audience": "signed"})
    claims = {"iss": "id", "aud": "signed", "sub": "ada", "exp": time.time() + 60}
    session = two.open("signed", credential=jwt.encode(claims, SIGNER, "EdDSA"))
    put(one, "signed")
    assert reason_of(pair, session) == "revoked"
    assert two.http.get("/v1/tenant/usage", headers=session.headers).status_code == 401


def test_a_replacement_keeps_the_keys_unless_it_lists_them(pair):
    one, two = pair
    key = onboard(one, "kept", origins=["https://old.example"])
    shown = put(two, "kept", origins=["https://new.example"], models=["${HOME}"])
    assert shown["settings"] == {"origins": ["https://new.example"], "models": ["${HOME}"]}
    assert one.admin.get("/tenants/kept").json() == shown
    assert status_of(two, key) == 200
    for origin, is_allowed in (("https://new.example", True), ("https://old.example", False)):
        reply = one.http.options("/v1/client/tokens", headers={"origin": origin})
        assert ("access-control-allow-origin" in reply.headers) == is_allowed
    put(two, "kept", api_keys=[hash_of("own")])
    assert (status_of(two, key), status_of(two, key_of("own"))) == (401, 200)


def test_the_files_tenants_are_shown_and_cannot_be_changed(pair):
    one, _ = pair
    put(one, "filed-not")
    listed = one.admin.get("/tenants", params={"search": "FILED", "limit": 1}).json()
    rest = one.admin.get("/tenants", params={"search": "FILED", "cursor": listed["next"]}).json()
    sources = [(row["tenant"], row["source"]) for row in listed["tenants"] + rest["tenants"]]
    assert sources == [("filed", "file"), ("filed-not", "api")] and rest["next"] is None
    shown = one.admin.get("/tenants/filed").json()
    assert shown["settings"]["limits"] == {"create": "9 per 60 seconds"}
    key_path = f"/keys/{shown['keys'][0]['id']}"
    for method, path in (("PUT", ""), ("DELETE", ""), ("POST", "/keys"), ("DELETE", key_path)):
        reply = one.admin.request(method, f"/tenants/filed{path}", json={})
        assert (reply.status_code, reply.json()["type"]) == (409, "tenant_in_file")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"limts": {}}, "limts: unknown key; did you mean limits?"),
        ({"limits": {"concurrent_sessions": True}}, "limits.concurrent_sessions: "),
        ({"limits": {"budget": {"seconds": 0, "per": "day"}}}, "limits.budget.seconds: "),
        ({"origins": "https://a.example"}, "origins: expected a list"),
        ({"upstreams": ["nowhere"]}, "upstreams: no upstream is named nowhere"),
        ({"api_keys": []}, "api_keys: a tenant needs api_keys or jwt"),
        ({"api_keys": [key_of("pasted")]}, "api_keys.0: expected sha256:"),
        ({"api_keys": [hash_of("filed")]}, "api_keys: is the same as in the tenant filed"),
        ({"api_keys": [hash_of("rival")]}, "api_keys: is the same as in the tenant rival"),
        ({"api_keys": [hash_of("operator")]}, "api_keys: is the same as in admin_keys"),
        ({"api_keys": [hash_of(n) for n in range(21)]}, "20 keys at most"),
        ({"jwt": ISSUER}, "jwt: is the same as in the tenant filed"),
        ({"jwt": {"issuer": "a", "audience": "b", "secret": "MARKED" * 9}}, "jwt.secret: "),
        ({"models": ["m" * 100] * 90}, "8192 bytes at most"),
        ('{"disabled": true, "disabled": false}', "'disabled' appears twice"),
        ('{"limits": {"create": NaN}}', "is not valid JSON"),
        ("[]", "is not a JSON object"),
        ("", "is not valid JSON"),
    ],
)
def test_a_bad_body_names_its_cause_and_changes_nothing(pair, body, cause):
    one, two = pair
    before = put(one, "steady", tiers=["fast"])
    put(two, "rival", api_keys=[hash_of("rival")])
    content = body if isinstance(body, str) else json.dumps(body)
    for name in ("steady", "unborn"):
        reply = one.admin.put(f"/tenants/{name}", content=content)
        assert reply.status_code == 400 and cause in reply.json()["detail"], reply.text
        assert "MARKED" not in reply.text
    assert two.admin.get("/tenants/steady").json() == before
    assert two.admin.get("/tenants/unborn").status_code == 404


def test_bad_paths_and_callers_are_refused(pair):
    one, _ = pair
    key = onboard(one, "paths")
    for method, path, status in [
        ("PUT", "/tenants/-a", 400),
        ("PUT", "/tenants/a%20b", 400),
        ("PUT", f"/tenants/{'a' * 65}", 400),
        ("DELETE", "/tenants/nobody", 404),
        ("POST", "/tenants/nobody/keys", 404),
        ("DELETE", f"/tenants/paths/keys/{'0' * 16}", 404),
        ("DELETE", "/tenants/paths/keys/first", 400),
    ]:
        assert one.admin.request(method, path, json={}).status_code == status, path
    assert one.admin.patch("/tenants/paths").headers["allow"] == "GET, PUT, DELETE"
    own = {"json": {}, "headers": {"x-api-key": key}}
    assert one.admin.put("/tenants/paths", **own).status_code == 401
    assert one.http.put("/v1/tenant/tenants/paths", **own).status_code == 404


def test_keys_added_on_two_replicas_at_once_all_work_up_to_the_limit(pair):
    put(pair[0], "busy")

    def change(number):
        put(pair[number % 2], "busy", tiers=["fast"])
        return add_key(pair[number % 2], "busy")["key"]

    with ThreadPoolExecutor(10) as pool:
        keys = list(pool.map(change, range(20)))
    assert {status_of(replica, key) for key in keys for replica in pair} == {200}
    refusal = pair[1].admin.post("/tenants/busy/keys")
    assert refusal.status_code == 409 and "20 keys at most" in refusal.text


def test_removing_a_key_suspending_and_deleting_end_sessions_and_are_logged(pair, provider):
    one, two = pair
    put(one, "leaving")
    first, second = add_key(one, "leaving"), add_key(one, "leaving")
    token = mint(two, first["key"]).json()["token"]
    doomed, spared = (two.open("leaving", credential=key) for key in (token, second["key"]))
    one.admin.delete(f"/tenants/leaving/keys/{first['id']}").raise_for_status()
    assert reason_of(pair, doomed) == "revoked"
    assert two.http.get("/v1/tenant/usage", headers=doomed.headers).status_code == 401

    put(one, "leaving", disabled=True)
    assert reason_of(pair, spared) == "tenant_disabled"
    assert status_of(two, second["key"]) == 403
    put(two, "leaving")
    last = two.open("leaving", credential=second["key"])
    one.admin.delete("/tenants/leaving").raise_for_status()
    assert reason_of(pair, last) == "tenant_disabled"

    key = onboard(two, "leaving")
    assert [status_of(two, old["key"]) for old in (first, second)] == [401, 401]
    usage = two.http.get("/v1/tenant/usage", headers={"x-api-key": key}).json()
    assert usage["rows"][0]["sessions"] == 3

    logged = one.logs("tenant_changed", tenant="leaving", admin_key=hash_of("operator")[7:23])
    assert [(line["change"], line["keys_added"], line["keys_removed"]) for line in logged] == [
        ("created", [], []),
        ("key_added", [first["id"]], []),
        ("key_added", [second["id"]], []),
        ("key_removed", [], [first["id"]]),
        ("replaced", [], []),
        ("deleted", [], [second["id"]]),
    ]
    assert_absent(["sk_"], one.output + two.output)


def test_a_lowered_budget_ends_a_live_session(pair, provider):
    one, two = pair
    session = two.open("thrifty", credential=onboard(one, "thrifty"))
    put(one, "thrifty", limits={"budget": {"seconds": 1, "per": "month"}})
    assert reason_of(pair, session) == "budget_exhausted"


def test_a_store_that_goes_back_neither_removes_a_tenant_nor_brings_one_back(pair, store, scripted):
    one, _ = pair
    gone = onboard(one, "gone")
    with RedisClient("127.0.0.1", store.port) as keys:
        backup = {key: dump for key in keys.scan_iter() if (dump := keys.dump(key))}
        one.admin.delete("/tenants/gone").raise_for_status()
        new = onboard(one, "newer")
        with keys.pipeline() as restoring:
            restoring.flushall()
            for key, dump in backup.items():
                restoring.restore(key, 600_000, dump)
            restoring.execute()
    with Replica(config_for(scripted, storage=store.url)) as fresh:
        for replica in (fresh, *pair):
            wait_until(lambda r=replica: (status_of(r, gone), status_of(r, new)) == (401, 200))


def test_a_replica_that_has_not_read_the_store_says_503(scripted):
    with Redis() as store:
        config = config_for(scripted, storage=store.url)
        with Replica(config) as first:
            key = onboard(first, "patient")
            store.kill()
            assert status_of(first, key) == 200
            assert first.admin.post("/tenants/patient/keys").status_code == 503
            with Replica(config) as second:
                assert (status_of(second, key), status_of(second, key_of("filed"))) == (503, 200)
                store.start()
                wait_until(lambda: status_of(second, key) == 200)
                assert status_of(second, "wrong") == 401


def test_on_sqlite_tenants_outlast_a_restart_and_yield_to_the_file(scripted, tmp_path):
    config = config_for(scripted, storage=f"sqlite:///{tmp_path}/store.db")
    del config["tenants"]
    with Replica(config) as replica:
        key = onboard(replica, "acme", upstreams=[UPSTREAM])
        put(replica, "copy", api_keys=[hash_of("acme")])
    with Replica(config | {"upstreams": {"renamed": config["upstreams"][UPSTREAM]}}) as replica:
        problems = replica.admin.get("/tenants/acme").json()["problems"]
        assert problems == [f"upstreams: no upstream is named {UPSTREAM}"]
        assert replica.logs("tenant_not_accepted", tenant="acme")
        reload(replica, upstreams=config["upstreams"])
        assert status_of(replica, key) == 200

        reload(replica, tenants={"acme": {"api_keys": [hash_of("acme")], "disabled": True}})
        assert (status_of(replica, key), status_of(replica, key_of("acme"))) == (401, 403)
        reload(replica, tenants={})
        assert (status_of(replica, key), status_of(replica, key_of("acme"))) == (200, 200)


async def test_past_a_limit_adding_is_refused_and_changing_is_not(scripted, monkeypatch):
    monkeypatch.setattr("proxy.admin.tenants.MOST_TENANTS", 2)
    monkeypatch.setattr("proxy.admin.tenants.MOST_RECORDS", 3)
    document = config_for(scripted, admin_keys=[hash_of("operator")])
    service = Service(Config.model_validate(document, context=SECTIONS))
    await service.start()
    transport, url = httpx.ASGITransport(operator_app(service)), "http://admin/v1/admin/tenants"
    async with httpx.AsyncClient(transport=transport, base_url=url) as http:
        for method, path, status, text in [
            ("PUT", "/a", 200, "on memory://, a restart loses this tenant"),
            ("PUT", "/b", 200, ""),
            ("PUT", "/c", 409, "holds 2 tenants"),
            ("POST", "/a/keys", 200, ""),
            ("POST", "/a/keys", 409, "holds 3 tenants and keys"),
            ("PUT", "/a", 200, ""),
            ("DELETE", "/a", 200, ""),
        ]:
            reply = await http.request(method, path, json={}, headers=auth("operator"))
            assert reply.status_code == status and text in reply.text
    await service.stop()
