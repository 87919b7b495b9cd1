import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519

from proxy.errors import ProxyError, bad_reply
from proxy.identity.jwks import COOL_DOWN_SECONDS, FRESH_SECONDS, STALE_SECONDS, KeySet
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
