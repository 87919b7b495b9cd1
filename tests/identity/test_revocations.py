"""Revoked tokens and JWTs, and disabled tenants."""

import base64
import signal
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from proxy.identity.seals import Sealer
from tests.support.proxies import SECRET, Proxy, auth, configuration, key_of, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import wait_until

KEY = ec.generate_private_key(ec.SECP256R1())
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
SEALER = Sealer([SECRET])


@pytest.fixture(scope="module")
def config(scripted):
    pem = KEY.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    tenants = {
        "acme": {"jwt": {"issuer": "id", "audience": "rtc", "public_key": pem}},
        "other": {},
        "suspended": {"disabled": True},
    }
    return configuration({"video": upstream("decart", scripted)}, tenants)


def signed(user, **claims):
    return jwt.encode({"iss": "id", "aud": "rtc", "sub": user, "exp": 2**32} | claims, KEY, "ES256")


def create(proxy, token):
    return proxy.http.post(SESSIONS, json=CREATE, headers={"x-api-key": token})


def revoke(proxy, tenant="acme", **request):
    return proxy.http.post("/v1/tenant/revocations", json=request, headers=auth(tenant))


def is_revoked(proxy, token):
    reply = create(proxy, token)
    assert reply.status_code == 201 or (reply.status_code == 401 and "revoked" in reply.text)
    return reply.status_code == 401


def test_one_token_goes_though_it_is_remembered(proxy, provider):
    token, sibling = (proxy.token("acme", user="one") for _ in range(2))
    assert not is_revoked(proxy, token)
    assert revoke(proxy, token=token).is_success
    assert is_revoked(proxy, token) and not is_revoked(proxy, sibling)


def test_a_users_credentials_go_and_the_next_token_works(proxy, provider):
    now = int(time.time())
    earlier = [proxy.token("acme", user="two"), signed("two", iat=now), signed("two")]
    namesake = proxy.token("other", user="two")
    assert revoke(proxy, user="two").is_success
    assert not is_revoked(proxy, proxy.token("acme", user="two"))
    assert all(is_revoked(proxy, token) for token in earlier)
    assert not is_revoked(proxy, namesake) and not is_revoked(proxy, key_of("acme"))
    wait_until(lambda: not is_revoked(proxy, signed("two", iat=int(time.time()))), 10)
    assert "needs an iat" in create(proxy, signed("two")).text


def test_a_jwt_from_a_fast_clock_stays_revoked_and_none_is_taken_unchecked(config, provider):
    with Redis("--appendonly", "yes") as redis:
        shared = config | {"storage": redis.url, "storage_timeout_seconds": 3}
        with Proxy(shared) as first:
            soon = int(time.time()) + 25
            early, earlier = (signed("nine", **{claim: soon}) for claim in ("iat", "nbf"))
            token = first.token("acme", user="ten", expiresIn=600)
            assert not is_revoked(first, early) and not is_revoked(first, earlier)
            assert revoke(first, user="nine").is_success
            first.process.send_signal(signal.SIGHUP)
            wait_until(lambda: first.logs("reloaded"))
            assert is_revoked(first, early) and is_revoked(first, earlier)
            wait_until(lambda: redis.cli("zcard", "{signaling-proxy}:2:revocations") == "3")
        redis.stop()
        with Proxy(shared) as second:
            for credential in (early, token):
                reply = create(second, credential)
                assert reply.status_code == 503 and "revoked tokens" in reply.text
            assert create(second, key_of("acme")).status_code == 201
            redis.start()
            wait_until(lambda: create(second, token).status_code == 201)
            assert is_revoked(second, early) and is_revoked(second, earlier)
            assert not is_revoked(second, signed("nine", iat=int(time.time()) + 25, jti="new"))


def test_a_jwt_stays_revoked_under_its_other_signature(proxy, provider):
    token = signed("three")
    message, _, signature = token.rpartition(".")
    raw = base64.urlsafe_b64decode(signature + "==")
    mirrored = raw[:32] + (P256_ORDER - int.from_bytes(raw[32:])).to_bytes(32)
    twin = f"{message}.{base64.urlsafe_b64encode(mirrored).decode().rstrip('=')}"
    assert not is_revoked(proxy, twin)
    assert revoke(proxy, token=token).is_success
    assert is_revoked(proxy, twin) and not is_revoked(proxy, signed("three", jti="next"))


def test_tokens_keep_the_first_releases_shape_and_its_tokens_can_be_revoked(proxy, provider):
    def as_the_first_release_mints(user):
        fields = SEALER.unseal("browser token", proxy.token("acme", user=user).removeprefix("ek_"))
        tenant, key_id, token_id, user, expires, grant = fields
        assert len(grant) == 4
        fields = [tenant, key_id, token_id[:12], user, expires, grant]
        return "ek_" + SEALER.seal("browser token", fields)

    tokens = [as_the_first_release_mints(user) for user in ("four", "five", "six")]
    assert revoke(proxy, token=tokens[0]).is_success and revoke(proxy, user="five").is_success
    assert [is_revoked(proxy, token) for token in tokens] == [True, True, False]


def test_only_the_tenants_own_tokens_can_be_named(proxy, provider):
    theirs = [proxy.token("acme"), signed("seven")]
    replies = [
        revoke(proxy, "other", token=t) for t in (*theirs, key_of("other"), "ek_AQ", "a.b.c")
    ]
    assert {reply.status_code for reply in replies} == {400}
    assert not any(is_revoked(proxy, token) for token in theirs)


def test_a_revoked_token_can_only_end_its_session(proxy, provider):
    headers = {"x-api-key": proxy.token("acme", user="eight")}
    session = Session(proxy.http, headers)
    wait, release = provider.gate()

    async def delete(request):
        await wait()
        return await provider.delete(request)

    provider.script["delete"] = delete
    assert revoke(proxy, user="eight").is_success
    *others, (_, path, _) = session.routes()
    for method, other, body in others:
        assert proxy.http.request(method, other, json=body, headers=headers).status_code == 401
    release()
    assert proxy.http.delete(path, headers=headers).status_code == 200


@pytest.mark.parametrize(
    ("method", "path"),
    [("POST", SESSIONS), ("POST", "/v1/client/tokens"), ("GET", "/v1/tenant/sessions")],
)
def test_a_disabled_tenant_is_refused(proxy, provider, method, path):
    reply = proxy.http.request(method, path, json=CREATE, headers=auth("suspended"))
    assert reply.status_code == 403 and "disabled" in reply.text
    assert not provider.saw("create")
