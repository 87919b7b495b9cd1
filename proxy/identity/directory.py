"""From a credential to a caller."""

import time
from collections import OrderedDict
from typing import Self

from proxy.config.schema import AccountLimits, TenantConfig, TenantLimits
from proxy.config.values import Rate
from proxy.errors import unauthorized
from proxy.identity import browser_tokens
from proxy.identity.callers import Caller, Identity
from proxy.identity.jwks import Fetch
from proxy.identity.jwts import JwtVerifier, Verified
from proxy.identity.keys import hash_key
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session
from proxy.identity.tenants.index import TenantIndex

# Checking a JWT costs about as much as the rest of a request, and a browser repeats one token.
_REMEMBERED_TOKENS = 10_000

# Routes that need no credential still reach the provider, so their callers share one allowance.
_PUBLIC = TenantConfig.model_construct(
    origins=["*"],
    limits=TenantLimits.model_construct(
        control=Rate(1200, 60), per_user=AccountLimits.model_construct(control=Rate(120, 60))
    ),
)


class Directory:
    def __init__(
        self, tenants: TenantIndex, sealer: Sealer, fetch: Fetch, previous: Self | None = None
    ) -> None:
        """`previous` is the directory that a reload replaces. Its issuers' keys are kept."""
        self._tenants = tenants
        self._sealer = sealer
        self._jwts: JwtVerifier = JwtVerifier(
            tenants, fetch, previous._jwts.key_sets if previous else {}
        )
        self._verified: OrderedDict[str, Verified] = OrderedDict()

    async def identify(self, credential: str) -> Caller:
        """The caller may have expired: what that still allows depends on the request."""
        digest = hash_key(credential)
        if caller := self._tenants.by_hash.get(digest):
            return caller
        known = self._verified.get(digest)
        if known and await known.holds() and self._is_current(known.caller):
            return known.caller
        self._verified[digest] = verified = await self._verify(credential)
        if len(self._verified) > _REMEMBERED_TOKENS:
            self._verified.popitem(last=False)
        return verified.caller

    def _is_current(self, caller: Caller) -> bool:
        """Any change to a tenant or its keys replaces its configuration."""
        return self._tenants.get(caller.tenant) is caller.config

    async def _verify(self, credential: str) -> Verified:
        if credential.startswith(browser_tokens.PREFIX):
            if caller := browser_tokens.read(self._sealer, credential, self._tenants.by_key_id):
                return Verified(caller)
        elif credential.count(".") == 2:
            return await self._jwts.verify(credential)
        raise unauthorized("The key or token is not valid.")

    def owner(self, session: Session) -> Caller | None:
        """Whoever holds a ticket acts as the session's user, while its tenant exists."""
        tenant = self._tenants.get(session.tenant)
        return Caller("ticket", session.tenant, tenant, session.user) if tenant else None

    def guest(self, identity: Identity) -> Caller | None:
        """The host app authenticates each request, so no earlier revocation applies to it."""
        whole = self._tenants.by_key_id.get((identity.tenant, None))
        if not whole or identity.user is None:
            return whole
        return Caller("login", whole.tenant, whole.config, identity.user, issued=time.time())

    def anonymous(self, network: str) -> Caller:
        return Caller("public", "", _PUBLIC, network)
