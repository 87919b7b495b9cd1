import asyncio
import base64
import hmac
import json
import time

import jwt
import pytest
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import eventually, wait_until

SHARED = "jwt-secret-MARKED".ljust(64, "0")
RSA = rsa.generate_private_key(65537, 2048)
EC = ec.generate_private_key(ec.SECP256R1())
PEM = RSA.public_key().public_bytes(
    serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
)


@pytest.fixture(scope="module")
def config(scripted):
    keys = {
        "shared": {"secret": SHARED},
        "public": {"public_key": PEM.decode()},
        "listed": {"jwks_url": f"{scripted.url}/jwks"},
        "broken": {"jwks_url": f"{scripted.url}/broken/jwks"},
    }
    keys["moved"] = {"jwks_url": f"{scripted.url}/old/jwks"}
    keys["apps"] = {"secret": SHARED, "audience": ["web", "ios"]}
    keys["pool"] = {"secret": SHARED, "audience_claim": "client_id"}
    tenants = {
        name: {"jwt": {"issuer": name, "audience": "rtc", **key}} for name, key in keys.items()
    }
    return configuration(
        {"video": upstream("decart", scripted)}, tenants | {"acme": {}}, failed_auth="100000/minute"
    )


def signed(issuer="shared", key=SHARED, algorithm="HS256", headers=None, **changes):
    claims = {"iss": issuer, "aud": "rtc", "sub": "ada", "exp": 300} | changes
    for name in ("exp", "iat", "nbf"):
        if isinstance(claims.get(name), int):
            claims[name] += int(time.time())
    claims = {name: value for name, value in claims.items() if value is not None}
    token = jwt.PyJWS().encode(json.dumps(claims).encode(), key, algorithm, headers)
    return {"authorization": f"Bearer {token}"}


def status(proxy, headers):
    return proxy.http.post(SESSIONS, json=CREATE, headers=headers).status_code


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({}, 201),
        ({"aud": ["other", "rtc"]}, 201),
        ({"iat": 5, "nbf": 5}, 201),
        ({"aud": "other"}, 401),
        ({"aud": None}, 401),
        ({"aud": [{}]}, 401),
        ({"iss": "stranger"}, 401),
        ({"iss": ["shared"]}, 401),
        ({"exp": -1}, 401),
        ({"exp": None}, 401),
        ({"exp": "soon"}, 401),
        ({"exp": float("nan")}, 401),
        ({"exp": float("inf")}, 401),
        ({"nbf": 600}, 401),
        ({"sub": None}, 401),
        ({"sub": ""}, 401),
        ({"sub": 7}, 401),
        ({"sub": "\ud800"}, 401),
        ({"sub": "u" * 257}, 401),
    ],
)
def test_claims(proxy, provider, claims, expected):
    assert status(proxy, signed(**claims)) == expected


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"issuer": "apps", "aud": "web"}, 201),
        ({"issuer": "apps", "aud": [{}, "ios"]}, 201),
        ({"issuer": "apps", "aud": "android"}, 401),
        ({"issuer": "pool", "aud": None, "client_id": "rtc"}, 201),
        ({"issuer": "pool", "aud": "an-api", "client_id": "rtc"}, 201),
        ({"issuer": "pool", "aud": "rtc", "client_id": "other"}, 401),
        ({"aud": None, "client_id": "rtc"}, 401),
        ({"jti": 7}, 201),
    ],
)
def test_audiences_as_issuers_write_them(proxy, provider, claims, expected):
    assert status(proxy, signed(**claims)) == expected


@pytest.mark.parametrize(
    ("claims", "named"),
    [
        ({"sub": 7}, "sub"),
        ({"exp": "soon"}, "exp"),
        ({"exp": [1]}, "exp"),
        ({"iat": "2026-12-21"}, "iat"),
        ({"iat": time.time() * 1000}, "iat"),
        ({"nbf": 600}, "nbf"),
        ({"iss": "shared/"}, "iss"),
        ({"aud": "other"}, "aud"),
        ({"issuer": "pool"}, "client_id"),
        ({"key": "x" * 64}, "signature"),
        ({"key": RSA, "algorithm": "RS256"}, "alg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_claim(proxy, claims, named):
    reply = proxy.http.post(SESSIONS, json=CREATE, headers=signed(**claims))
    assert reply.status_code == 401 and f" {named} " in reply.text
    assert ("signature" in reply.text) == (named == "signature")


def test_algorithms_are_pinned_to_the_kind_of_key(proxy, provider):
    assert status(proxy, signed("public", RSA, "RS256")) == 201
    assert status(proxy, signed("public", EC, "ES256")) == 401
    assert status(proxy, signed("shared", RSA, "RS256")) == 401
    assert status(proxy, signed("shared", None, "none")) == 401
    assert status(proxy, signed("shared", "x" * 64)) == 401
    # The public key as an HMAC secret, which PyJWT itself refuses to sign with.
    message = signed("public")["authorization"].removeprefix("Bearer ").rpartition(".")[0]
    signature = base64.urlsafe_b64encode(hmac.digest(PEM, message.encode(), "sha256")).rstrip(b"=")
    assert status(proxy, {"x-api-key": f"{message}.{signature.decode()}"}) == 401


def test_sub_is_the_end_user(proxy, provider):
    session = Session(proxy.http, signed())
    assert proxy.log_of(session.reply)["user"] == "ada"
    assert proxy.http.get(session.path, headers=signed(exp=400)).status_code == 200
    assert proxy.http.get(session.path, headers=signed(sub="bob")).status_code == 404
    assert proxy.http.post("/v1/client/tokens", headers=signed()).status_code == 403


def test_an_expired_jwt_can_only_end_a_session_from_before_its_expiry(proxy, provider):
    token = signed(exp=2)
    session = Session(proxy.http, token)
    wait_until(lambda: proxy.http.get(session.path, headers=token).status_code == 401, 5)
    assert status(proxy, token) == 401
    assert proxy.http.delete(session.path, headers=signed(exp=-60)).status_code == 401
    assert proxy.http.delete(session.path, headers=token).status_code == 200


async def test_a_slow_jwks_is_fetched_once_and_stalls_nothing(proxy, provider, session):
    wait, release = provider.gate()

    async def slow(_):
        await wait()
        key = jwt.algorithms.ECAlgorithm.to_jwk(EC.public_key(), as_dict=True)
        return web.json_response({"keys": [key | {"kid": "one"}]})

    provider.script["jwks"] = slow
    provider.emit(b"data: 1\n\n", close=True)
    token = signed("listed", EC, "ES256", {"kid": "one"})
    async with proxy.client() as http:
        waiting = asyncio.gather(
            *(http.post(SESSIONS, json=CREATE, headers=token) for _ in range(50))
        )
        await eventually(lambda: provider.saw("jwks"))
        assert (await http.get("/healthz")).status_code == 200
        assert "data: 1" in (await http.get(session.events)).text
        assert (await http.get(session.path, headers=auth("acme"))).status_code == 200
        assert not provider.saw("create")
        release()
        assert {reply.status_code for reply in await waiting} == {201}
    assert len(provider.saw("jwks")) == 1


def test_a_remembered_jwt_goes_with_its_key(proxy, provider):
    key = jwt.algorithms.ECAlgorithm.to_jwk(EC.public_key(), as_dict=True)
    old, new = (signed("listed", EC, "ES256", {"kid": kid}) for kid in ("old", "new"))
    provider.answer("jwks", 200, {"keys": [key | {"kid": "old"}]})
    wait_until(lambda: status(proxy, old) == 201, what="the cool-down")
    provider.answer("jwks", 200, {"keys": [key | {"kid": "new"}]})
    wait_until(lambda: status(proxy, new) == 201, what="the cool-down")
    assert status(proxy, old) == 401


def test_a_key_set_may_have_moved_on_its_own_host(proxy, provider):
    async def moved(request):
        if request.path == "/old/jwks":
            return web.Response(status=301, headers={"location": "/new/jwks"})
        key = jwt.algorithms.ECAlgorithm.to_jwk(EC.public_key(), as_dict=True)
        return web.json_response({"keys": [key]})

    provider.script["jwks"] = moved
    assert status(proxy, signed("moved", EC, "ES256")) == 201


def test_keys_that_cannot_be_fetched_are_not_the_callers_fault(proxy, provider):
    provider.answer("jwks", 500)
    assert status(proxy, signed("broken", EC, "ES256")) == 503
    assert proxy.logs("jwks_failed")
