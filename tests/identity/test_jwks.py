import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from proxy.config.schema import TenantConfig
from proxy.errors import ProxyError, bad_reply
from proxy.identity.jwks import COOL_DOWN_SECONDS, FRESH_SECONDS, STALE_SECONDS, KeySet
from proxy.identity.jwts import JwtVerifier
from proxy.identity.tenants.index import TenantIndex
from tests.support.waiting import eventually


def jwk(kid, **fields):
    key = ed25519.Ed25519PrivateKey.generate().public_key()
    return jwt.algorithms.OKPAlgorithm.to_jwk(key, as_dict=True) | {"kid": kid} | fields


class Issuer:
    def __init__(self, *keys):
        self.keys, self.fetches, self.now = list(keys), 0, 0
        self.key_set = KeySet("https://id.example/jwks", self.fetch, lambda: self.now)

    async def fetch(self, _url):
        self.fetches += 1
        if self.keys is None:
            raise bad_reply("status 500")
        return {"keys": self.keys}


async def test_unknown_kids_cost_one_fetch_per_cool_down_and_a_new_key_works():
    issuer = Issuer(jwk("old"))
    assert [await issuer.key_set.find(f"kid-{n}") for n in range(200)] == [None] * 200
    assert issuer.fetches == 1
    issuer.keys, issuer.now = [jwk("new")], COOL_DOWN_SECONDS
    assert [key.algorithms for key in await issuer.key_set.find("new")] == [["EdDSA", "Ed25519"]]
    assert await issuer.key_set.find("old") is None
    assert issuer.fetches == 2


async def test_known_keys_outlast_a_failing_issuer_for_a_bounded_time():
    issuer = Issuer(jwk("a"))
    key = await issuer.key_set.find("a")
    issuer.keys, issuer.now = None, STALE_SECONDS - 1
    assert await issuer.key_set.find("a") is key
    issuer.now = STALE_SECONDS
    with pytest.raises(ProxyError, match="cannot be fetched"):
        await issuer.key_set.find("a")


async def test_a_withdrawn_key_goes_without_anyone_asking_for_a_new_one():
    issuer = Issuer(jwk("a"))
    await issuer.key_set.find("a")
    issuer.keys, issuer.now = [], FRESH_SECONDS + 1

    async def is_gone():
        return await issuer.key_set.find("a") is None

    await eventually(is_gone)


async def test_only_public_signing_keys_count_and_one_bad_key_hides_no_other():
    shared = {"kty": "oct", "kid": "shared", "k": "c2VjcmV0" * 8}
    issuer = Issuer(
        None,
        {"kty": "?"},
        jwk("none", alg="none"),
        shared,
        jwk("enc", use="enc"),
        jwk([]),
        jwk("good"),
    )
    found = [await issuer.key_set.find(kid) for kid in ("shared", "enc", "good", None)]
    assert [key is not None for key in found] == [False, False, True, True]


RSA, OTHER_RSA = (rsa.generate_private_key(65537, 2048) for _ in range(2))
EC = ec.generate_private_key(ec.SECP256R1())
EDWARDS = ed25519.Ed25519PrivateKey.generate()
ALGORITHMS = {RSA: "RS256", OTHER_RSA: "RS256", EC: "ES256", EDWARDS: "EdDSA"}


def published(key, **fields):
    return jwt.get_algorithm_by_name(ALGORITHMS[key]).to_jwk(key.public_key(), True) | fields


async def accepts(issuer, key, kid=None):
    url = "https://id.example/jwks"
    tenant = TenantConfig(jwt={"issuer": "id", "audience": "rtc", "jwks_url": url})
    verifier = JwtVerifier(TenantIndex({"acme": tenant}), issuer.fetch, {url: issuer.key_set})
    claims = {"iss": "id", "aud": "rtc", "sub": "ada", "exp": 2**32}
    try:
        await verifier.verify(jwt.encode(claims, key, ALGORITHMS[key], kid and {"kid": kid}))
    except ProxyError as refusal:
        assert refusal.status == 401
        return False
    return True


@pytest.mark.parametrize(
    ("listed", "kid", "signers"),
    [
        ([(RSA, {"kid": "a"}), (EC, {"kid": "a"})], "a", {RSA, EC}),
        ([(RSA, {"kid": "a"}), (OTHER_RSA, {"kid": "a"})], "a", {RSA, OTHER_RSA}),
        ([(RSA, {"kid": "a"}), (OTHER_RSA, {"kid": "a", "use": "enc"})], "a", {RSA}),
        ([(RSA, {"kid": "a"}), (EC, {"kid": "b"})], "a", {RSA}),
        ([(RSA, {"kid": "a"}), (EC, {"kid": "b"})], None, {RSA, EC}),
        ([(RSA, {}), (OTHER_RSA, {})], None, {RSA, OTHER_RSA}),
        ([(RSA, {})], "a", {RSA}),
        ([(RSA, {"key_ops": ["verify"]}), (OTHER_RSA, {"key_ops": ["wrapKey"]})], None, {RSA}),
        ([(RSA, {"alg": "PS256"}), (EDWARDS, {"alg": "Ed25519"})], None, {EDWARDS}),
        ([*((RSA, {"kid": str(n)}) for n in range(150)), (EC, {"kid": "a"})], "a", {EC}),
    ],
)
async def test_key_sets_that_rfc_7517_allows(listed, kid, signers):
    issuer = Issuer(*(published(key, **fields) for key, fields in listed))
    assert {key for key in ALGORITHMS if await accepts(issuer, key, kid)} == signers
    assert issuer.fetches == 1


async def test_a_reload_keeps_the_known_keys_and_fetches_the_new_way():
    before, after = Issuer(published(RSA, kid="a")), Issuer(published(EC, kid="b"))
    assert await accepts(before, RSA, "a")
    after.key_set = before.key_set
    assert await accepts(after, RSA, "a") and after.fetches == 0
    before.now = COOL_DOWN_SECONDS
    assert await accepts(after, EC, "b") and (before.fetches, after.fetches) == (1, 1)


async def test_a_key_that_is_replaced_under_its_kid_works_at_once():
    issuer = Issuer(published(RSA, kid="a"))
    assert await accepts(issuer, RSA, "a")
    issuer.keys, issuer.now = [published(OTHER_RSA, kid="a")], COOL_DOWN_SECONDS
    assert await accepts(issuer, OTHER_RSA, "a")
    assert not await accepts(issuer, RSA, "a")
