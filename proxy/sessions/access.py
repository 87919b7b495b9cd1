"""Whether the tenant and the credential that a session was created with are still good."""

import time

from proxy.identity.revocations import Revocations
from proxy.identity.tenants.registry import Tenants
from proxy.sessions.tracked import Credential
from proxy.store.records import Facts

ROLLOUT_SECONDS = 120  # For a configuration with a new tenant or key to reach every replica.


class Access:
    def __init__(self, tenants: Tenants, revocations: Revocations) -> None:
        self._tenants, self._revocations = tenants, revocations

    def note_reload(self) -> None:
        self._configured = time.monotonic()

    def may_be_new(self, begun: float) -> bool:
        """A session that is younger than our configuration may come from a newer one."""
        return self._configured < begun and time.monotonic() < begun + ROLLOUT_SECONDS

    def reason_to_end(self, facts: Facts, credential: Credential, begun: float) -> str | None:
        tenant, stored = self._tenants.get(facts.tenant), self._tenants.stored(facts.tenant)
        # Another replica may have admitted the session after a change that has yet to be read.
        may_be_outdated = stored and begun >= self._tenants.read_at
        if tenant and tenant.disabled and not may_be_outdated:
            return "tenant_disabled"
        if self._revocations.covers(facts.tenant, facts.user, credential.id, credential.issued):
            return "revoked"
        if self.is_good(facts, credential) or may_be_outdated:
            return None
        if not self._is_withdrawn(facts.tenant, credential, begun):
            return None
        return "revoked" if tenant else "tenant_disabled"

    def is_good(self, facts: Facts, credential: Credential) -> bool:
        """Whether its tenant is in service, and has its key or its issuer."""
        if not (tenant := self._tenants.get(facts.tenant)) or tenant.disabled:
            return False
        if credential.is_jwt:
            return tenant.jwt is not None
        return (facts.tenant, credential.key_id) in self._tenants.by_key_id

    def _is_withdrawn(self, name: str, credential: Credential, begun: float) -> bool:
        """Whether an unknown credential was removed, rather than not yet read by this replica."""
        tenants = self._tenants
        if not (stored := tenants.stored(name)):
            return (name in tenants or tenants.is_whole) and not self.may_be_new(begun)
        if not stored.exists:
            return stored.was_deleted or tenants.is_whole
        if credential.key_id and stored.has_removed(credential.key_id):
            return True
        # Settings that only a newer release can read are no reason to end anything.
        return name in tenants and (credential.is_jwt or stored.was_deleted or tenants.is_whole)
