"""JWTs that a tenant's own identity provider signs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jwt

from proxy.config.public_keys import algorithms_for, load_public_key
from proxy.config.schema import JwtConfig, TenantConfig
from proxy.errors import unauthorized
from proxy.identity.callers import MAX_USER_LENGTH, Caller
from proxy.identity.jwks import Fetch, Key, KeySet

CLOCK_SKEW_SECONDS = 30


class Verified(NamedTuple):
    """A caller whose token was good. It stays good while its issuer lists the key."""

    caller: Caller
    listed: tuple[KeySet, str | None, Key] | None = None

    async def holds(self) -> bool:
        if not self.listed:
            return True
        keys, kid, key = self.listed
        return await keys.find(kid) is key


class JwtVerifier:
    def __init__(self, tenants: Mapping[str, TenantConfig], fetch: Fetch) -> None:
        self._tenants = tenants
        self._issuers: dict[tuple[str, str], tuple[str, Key | KeySet]] = {}
        key_sets: dict[str, KeySet] = {}
        for name, tenant in tenants.items():
            if config := tenant.jwt:
                url = config.jwks_url
                keys = key_sets.setdefault(url, KeySet(url, fetch)) if url else _fixed_key(config)
                self._issuers[config.issuer, config.audience] = name, keys

    async def verify(self, token: str) -> Verified:
        try:
            unverified = jwt.decode_complete(token, options={"verify_signature": False})
            issuer, audience = self._addressee(unverified["payload"])
            tenant, keys = self._issuers[issuer, audience]
            kid = unverified["header"].get("kid")
            key = await keys.find(kid) if isinstance(keys, KeySet) else keys
            if key is None:
                raise unauthorized("The JWT is signed with a key that its issuer does not list.")
            claims = jwt.decode(
                token,
                key.material,
                key.algorithms,
                issuer=issuer,
                audience=audience,
                leeway=CLOCK_SKEW_SECONDS,
                # The gate judges expiry, as an expired JWT may still end its sessions.
                options={"require": ["iss", "aud", "exp", "sub"], "verify_exp": False},
            )
            user, expires = claims["sub"], float(claims["exp"])
            user.encode()  # JSON can spell half a surrogate pair, which no log or seal can hold.
        except jwt.MissingRequiredClaimError as error:
            raise unauthorized(f"The JWT has no {error.claim} claim.") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            raise unauthorized("The JWT's form, signature or dates are not valid.") from None
        if not math.isfinite(expires):
            raise unauthorized("The JWT's exp must be a time.")
        if not 0 < len(user) <= MAX_USER_LENGTH:
            raise unauthorized(f"The JWT's sub must have 1 to {MAX_USER_LENGTH} characters.")
        caller = Caller("jwt", tenant, self._tenants[tenant], user, expires=expires)
        return Verified(caller, (keys, kid, key) if isinstance(keys, KeySet) else None)

    def _addressee(self, claims: dict[str, Any]) -> tuple[str, str]:
        audiences = claims.get("aud")
        for audience in audiences if isinstance(audiences, list) else [audiences]:
            if (claims.get("iss"), audience) in self._issuers:
                return claims["iss"], str(audience)
        raise unauthorized("The JWT's issuer and audience match no account.")


def _fixed_key(config: JwtConfig) -> Key:
    if config.secret:
        return Key(config.secret.get_secret_value(), ["HS256", "HS384", "HS512"])
    public_key = load_public_key(config.public_key or "")
    return Key(public_key, algorithms_for(public_key))
