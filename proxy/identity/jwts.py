"""JWTs that a tenant's own identity provider signs."""

import hashlib
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jwt
from jwt.algorithms import OKPAlgorithm

from proxy.config.public_keys import algorithms_for, load_public_key
from proxy.config.schema import JwtConfig
from proxy.errors import unauthorized
from proxy.identity.callers import MAX_USER_LENGTH, Caller, is_user
from proxy.identity.jwks import Fetch, Key, KeySet
from proxy.identity.tenants.index import TenantIndex

CLOCK_SKEW_SECONDS = 30
_MAX_TRIES = 8  # Keys for one token, as a forged one costs a signature check for each.

# PyJWT checks signatures. Claims are checked here, so that a refusal can name its claim, and
# because an expired JWT may still end its sessions.
_SIGNATURES = jwt.PyJWS()
for _name in {"Ed25519", "Ed448"}.difference(_SIGNATURES.get_algorithms()):
    _SIGNATURES.register_algorithm(_name, OKPAlgorithm())


class Verified(NamedTuple):
    """A caller whose token was good. It stays good while its issuer lists the key."""

    caller: Caller
    listed: tuple[KeySet, str | None, list[Key]] | None = None

    async def holds(self) -> bool:
        if not self.listed:
            return True
        key_set, kid, keys = self.listed
        return await key_set.find(kid) is keys


class JwtVerifier:
    def __init__(self, tenants: TenantIndex, fetch: Fetch, known: Mapping[str, KeySet]) -> None:
        self._tenants, self._fetch = tenants, fetch
        used = {tenant.jwt.jwks_url for tenant in tenants.values() if tenant.jwt} if known else ()
        self.key_sets = {url: key_set for url, key_set in known.items() if url in used}
        for key_set in self.key_sets.values():
            key_set.fetch = fetch  # A reload may have changed `egress`.
        self._fixed_keys: dict[str, tuple[JwtConfig, list[Key]]] = {}

    async def verify(self, token: str) -> Verified:
        try:
            parts = jwt.decode_complete(token, options={"verify_signature": False})
        except (jwt.PyJWTError, ValueError, TypeError, RecursionError):
            raise unauthorized("The JWT's header or payload is not well formed.") from None
        header, claims = parts["header"], parts["payload"]
        tenant = self._addressee(claims)
        config = self._tenants[tenant]  # It may be gone by the time that its keys are here.
        assert config.jwt
        keys, listed = self._keys_of(tenant, config.jwt), None
        if isinstance(keys, KeySet):
            listed = keys, header.get("kid"), await _listed_signers(token, header, keys)
        elif refusal := _refusal(token, header, keys):
            raise unauthorized(refusal)
        caller = Caller(
            "jwt",
            tenant,
            config,
            _user(claims),
            expires=_expiry(claims),
            # Without the signature, as anyone can re-encode one, and ECDSA's are malleable.
            credential_id=hashlib.sha256(token.rpartition(".")[0].encode()).hexdigest()[:32],
            issued=_issue(claims),
        )
        return Verified(caller, listed)

    def _keys_of(self, tenant: str, config: JwtConfig) -> list[Key] | KeySet:
        if url := config.jwks_url:
            if url not in self.key_sets:
                self.key_sets[url] = KeySet(url, self._fetch)
            return self.key_sets[url]
        if tenant not in self._fixed_keys or self._fixed_keys[tenant][0] is not config:
            self._fixed_keys[tenant] = config, [_fixed_key(config)]
        return self._fixed_keys[tenant][1]

    def _addressee(self, claims: dict[str, Any]) -> str:
        issuer = _required(claims, "iss")
        if not isinstance(issuer, str) or not (by_claim := self._tenants.issuers.get(issuer)):
            raise unauthorized("The JWT's iss claim matches no account's issuer.")
        named = []
        for claim, tenants in by_claim.items():
            value = claims.get(claim)
            for audience in value if isinstance(value, list) else [value]:
                if isinstance(audience, str) and audience in tenants:
                    named.append(tenants[audience])
        if named:
            return min(named, key=self._tenants.precedence)
        names = " or ".join(by_claim)
        if all(claims.get(claim) is None for claim in by_claim):
            raise unauthorized(f"The JWT has no {names} claim.")
        raise unauthorized(f"The JWT's {names} claim matches no account's audience.")


async def _listed_signers(token: str, header: dict[str, Any], key_set: KeySet) -> list[Key]:
    keys = await key_set.find(header.get("kid")) or []
    if refusal := _refusal(token, header, keys):
        # An issuer may replace a key and keep its kid, or use none.
        newer = await key_set.find(header.get("kid"), afresh=True) or []
        if newer is keys or (refusal := _refusal(token, header, newer)):
            raise unauthorized(refusal)
        return newer
    return keys


def _refusal(token: str, header: dict[str, Any], keys: list[Key]) -> str | None:
    """Why none of the keys has signed the token, if that is so."""
    if not keys:
        return "The JWT's kid names no key that its issuer lists."
    fitting = [key for key in keys if header.get("alg") in key.algorithms]
    if not fitting:
        return "The JWT's alg does not fit its issuer's key."
    for key in fitting[:_MAX_TRIES]:
        try:
            _SIGNATURES.decode(token, key.material, key.algorithms)
        except (jwt.PyJWTError, ValueError):
            continue
        return None
    return "The JWT's signature is not valid."


def _required(claims: dict[str, Any], name: str) -> Any:
    if claims.get(name) is None:
        raise unauthorized(f"The JWT has no {name} claim.")
    return claims[name]


def _user(claims: dict[str, Any]) -> str:
    if not is_user(user := _required(claims, "sub")):
        message = f"The JWT's sub claim must be text of 1 to {MAX_USER_LENGTH} characters."
        raise unauthorized(message)
    return str(user)


def _expiry(claims: dict[str, Any]) -> float:
    return _time("exp", _required(claims, "exp"))


def _issue(claims: dict[str, Any]) -> float:
    """With neither claim, the JWT may be of any age."""
    now = time.time()
    times = {n: _time(n, claims[n]) for n in ("iat", "nbf") if claims.get(n) is not None}
    for name, moment in times.items():
        if moment > now + CLOCK_SKEW_SECONDS:
            raise unauthorized(f"The JWT's {name} claim is in the future.")
    return times.get("iat", times.get("nbf", 0))


def _time(name: str, value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(seconds := float(value)):
            return seconds
    except (ValueError, TypeError, OverflowError):
        pass
    raise unauthorized(f"The JWT's {name} claim must be a number of seconds since 1970.")


def _fixed_key(config: JwtConfig) -> Key:
    if config.secret:
        return Key(config.secret.get_secret_value(), ["HS256", "HS384", "HS512"])
    public_key = load_public_key(config.public_key or "")
    return Key(public_key, algorithms_for(public_key))
