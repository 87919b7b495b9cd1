"""Tenant keys, sealed ids and browser tokens."""

import json

import pytest

from tests.support.proxies import SECRET, Proxy, auth, configuration, key_of, tenant, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import wait_until

TOKENS = "/v1/client/tokens"
ONE, TWO = "https://one.example", "https://two.example"


@pytest.fixture(scope="module")
def config(scripted):
    upstreams = {
        "video": upstream("decart", scripted),
        "second": upstream("decart", scripted, mount="/second"),
    }
    acme = {"origins": [ONE, TWO], "models": ["lucy-2.5", "lucy-2.6"]}
    tenants = {
        "acme": acme,
        "other": {"upstreams": ["video"]},
        "capped": {"limits": {"max_session_seconds": 60}},
    }
    return configuration(upstreams, tenants, failed_auth="1000/minute")


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def status(proxy, headers, method="POST", path=SESSIONS, **fields):
    return proxy.http.request(method, path, json=CREATE | fields, headers=headers).status_code


@pytest.mark.parametrize(
    "headers",
    [
        {},
        auth("nobody"),
        bearer(""),
        bearer("ek_AQ"),
        bearer("a.b.c"),
        {"authorization": "Basic YTpi"},
        {"x-api-key": b"\xff"},
        {"x-api-key": tenant("acme")["api_keys"][0]},
    ],
)
def test_a_bad_credential(proxy, provider, headers):
    assert status(proxy, {name: value.strip() for name, value in headers.items()}) == 401
    assert not provider.seen


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ([("x-api-key", "the-gateways-own"), ("authorization", f"Bearer {key_of('acme')}")], 201),
        ([("x-api-key", key_of("acme")), ("authorization", "Bearer a.b.c")], 201),
        ([("x-api-key", key_of("acme")), ("authorization", "Basic YTpi")], 201),
        ([("x-api-key", key_of("acme")), ("x-api-key", "the-gateways-own")], 201),
        ([("x-api-key", key_of("acme")), ("authorization", f"bearer {key_of('acme')}")], 201),
        ([("x-api-key", key_of("acme")), ("authorization", f"Bearer {key_of('other')}")], 400),
        ([("x-api-key", "the-gateways-own"), ("authorization", "Bearer wrong")], 401),
    ],
)
def test_of_two_credentials_exactly_one_must_be_valid(proxy, provider, headers, expected):
    assert status(proxy, headers) == expected
    assert bool(provider.saw("create")) == (expected == 201)


def test_foreign_raw_and_damaged_ids_look_alike_on_another_replica(config, provider, session):
    raw = next(iter(provider.live))
    with Proxy(config) as replica:
        ada = bearer(replica.token("acme", user="ada"))
        attempts = [
            (auth("other"), session.id),
            (ada, session.id),
            (auth("acme"), raw),
            (auth("acme"), session.id[:-1]),
            (auth("acme"), session.id + "="),
            (auth("acme"), "%00%ff"),
        ]
        replies = [
            replica.http.request(method, path, json=body, headers=headers)
            for headers, session_id in attempts
            for method, path, body in session.routes(session_id)
        ]
        replies.append(replica.http.get(f"/second{session.path}", headers=auth("acme")))
        replies.append(replica.http.get(f"/second{session.events}"))
        replies.append(replica.http.get(f"{SESSIONS}/{raw}/events?event_token={session.token}"))
        assert "MARKED" not in replica.output
    assert {(reply.status_code, reply.text) for reply in replies} == {(404, replies[0].text)}
    assert not provider.seen


def test_users_are_apart_and_the_tenant_key_reaches_all(proxy, provider):
    ada, again, bob = (bearer(proxy.token("acme", user=name)) for name in ("ada", "ada", "bob"))
    first, second = (bearer(proxy.token("acme")) for _ in range(2))
    namesake = bearer(proxy.token("other", user="ada"))
    named, anonymous = Session(proxy.http, ada), Session(proxy.http, first)
    callers = [ada, again, bob, namesake, first, second, auth("acme")]
    assert [status(proxy, c, "GET", named.path) for c in callers] == [
        200,
        200,
        404,
        404,
        404,
        404,
        200,
    ]
    assert [status(proxy, c, "GET", anonymous.path) for c in callers] == [
        404,
        404,
        404,
        404,
        200,
        404,
        200,
    ]


def test_a_tenant_keeps_to_its_upstreams(proxy, provider):
    assert status(proxy, auth("other"), path=f"/second{SESSIONS}") == 403
    assert status(proxy, auth("acme"), path=f"/second{SESSIONS}") == 201


def test_a_token_only_narrows(proxy, provider):
    token = bearer(proxy.token("acme", allowedModels=["lucy-2.6"], allowedOrigins=[ONE]))
    assert status(proxy, token | {"origin": ONE}, model="lucy-2.6") == 201
    assert status(proxy, token | {"origin": TWO}, model="lucy-2.6") == 403
    assert status(proxy, token | {"origin": ONE}, model="lucy-2.5") == 403
    assert proxy.http.post(TOKENS, headers=token).status_code == 403


@pytest.mark.parametrize(("asked", "cap"), [(None, 60), (30, 30), (600, 60)])
def test_the_shorter_duration_goes_to_the_provider(proxy, provider, asked, cap):
    token = proxy.token("capped", constraints={"realtime": {"maxSessionDuration": asked}})
    session = Session(proxy.http, bearer(token))
    proxy.http.delete(session.path, headers=auth("capped"))
    minted, *calls = provider.seen
    assert b'"maxSessionDuration":%d' % cap in minted.body
    assert json.loads(minted.body)["expiresIn"] >= cap + 300
    assert [call.headers["x-api-key"] for call in calls] == ["client-token-MARKED"] * 2


def test_no_session_is_created_without_its_cap(proxy, provider):
    provider.answer("tokens", 200, {"token": "?"})
    assert status(proxy, auth("capped")) == 502
    assert not provider.saw("create")


@pytest.mark.parametrize(
    ("terms", "expected", "named"),
    [
        ({"expiresIn": 3600}, 200, "expiresAt"),
        ({"expiresIn": 3601}, 400, "expiresIn"),
        ({"expiresIn": 0}, 400, "expiresIn"),
        ({"expiresIn": "60"}, 400, "expiresIn"),
        ({"user": "u" * 256}, 200, "token"),
        ({"user": "u" * 257}, 400, "user"),
        ({"allowed_models": ["lucy-2.5"]}, 400, "allowed_models"),
        ({"allowedModels": []}, 400, "allowedModels"),
        ({"allowedModels": ["lucy-2.5"] * 21}, 400, "allowedModels"),
        ({"allowedModels": ["dear"]}, 403, "allowedModels"),
        ({"allowedOrigins": ["https://evil.example"]}, 403, "allowedOrigins"),
        ({"allowedOrigins": [ONE + "/page"]}, 400, "allowedOrigins"),
        ({"constraints": {"realtime": {"maxSessionDuration": 9}}}, 400, "maxSessionDuration"),
    ],
)
def test_the_terms_of_a_token(proxy, provider, terms, expected, named):
    reply = proxy.http.post(TOKENS, json=terms, headers=auth("acme"))
    assert reply.status_code == expected and named in reply.text
    assert not provider.seen


def test_an_expired_token_keeps_only_the_sessions_that_it_created(proxy, provider):
    sibling = Session(proxy.http, bearer(proxy.token("acme", user="ada")))
    token = bearer(proxy.token("acme", user="ada", expiresIn=2))
    own = Session(proxy.http, token)
    wait_until(lambda: status(proxy, token, "GET", sibling.path) == 401, what="the token to expire")
    assert status(proxy, token) == 401
    for method, path, body in own.routes():
        assert proxy.http.request(method, path, json=body, headers=token).is_success


def test_removing_a_key_or_a_tenant_cuts_off_its_tokens(proxy, config, provider):
    tokens = {name: bearer(proxy.token(name)) for name in ("acme", "other", "capped")}
    orphan = Session(proxy.http, auth("other"))
    tenants = {"acme": tenant("rotated"), "capped": tenant("capped")}
    with Proxy(config | {"tenants": tenants}) as later:
        assert [status(later, token) for token in tokens.values()] == [401, 401, 201]
        assert later.http.get(orphan.events).status_code == 404


def test_secrets_rotate_without_losing_a_session(proxy, config, provider, session):
    token, new = bearer(proxy.token("acme")), "n" * 32
    provider.emit(close=True)
    with (
        Proxy(config | {"secrets": [new, SECRET]}) as both,
        Proxy(config | {"secrets": [new]}) as after,
    ):
        assert both.http.get(session.path, headers=auth("acme")).json()["session_id"] == session.id
        assert both.http.get(session.events).status_code == 200
        recent = Session(both.http, token)
        assert status(after, auth("acme"), "GET", recent.path) == 200
        assert status(after, auth("acme"), "GET", session.path) == 404
        assert status(after, token) == 401


def test_failed_auth_is_limited_per_address_and_spares_valid_callers(config, provider):
    with Proxy(config | {"failed_auth": "3/minute", "trusted_proxies": ["127.0.0.1"]}) as guarded:

        def attempt(address, key):
            return status(guarded, {"x-forwarded-for": address, "x-api-key": key})

        assert [attempt(f"2001:db8::{n}", "wrong") for n in range(5)] == [401, 401, 401, 429, 429]
        assert attempt("2001:db8::1", key_of("acme")) == 201
        assert attempt("203.0.113.9", "wrong") == 401
