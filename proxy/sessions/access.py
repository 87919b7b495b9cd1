"""Whether the tenant and the credential that a session was created with are still good."""

import time

from proxy.config.schema import Config
from proxy.identity.keys import key_id
from proxy.identity.revocations import Revocations
from proxy.sessions.tracked import Credential
from proxy.store.records import Facts

ROLLOUT_SECONDS = 120  # For a configuration with a new tenant or key to reach every replica.


class Access:
    def __init__(self, revocations: Revocations) -> None:
        self._revocations = revocations

    def configure(self, config: Config) -> None:
        self._tenants, self._configured = config.tenants, time.monotonic()

    def may_be_new(self, begun: float) -> bool:
        """A session that is younger than our configuration may come from a newer one."""
        return self._configured < begun and time.monotonic() < begun + ROLLOUT_SECONDS

    def reason_to_end(self, facts: Facts, credential: Credential, begun: float) -> str | None:
        tenant = self._tenants.get(facts.tenant)
        if tenant and tenant.disabled:
            return "tenant_disabled"
        if self._revocations.covers(facts.tenant, facts.user, credential.id, credential.issued):
            return "revoked"
        if self.is_known(facts, credential) or self.may_be_new(begun):
            return None
        return "revoked" if tenant else "tenant_disabled"

    def is_known(self, facts: Facts, credential: Credential) -> bool:
        """Whether the configuration has its tenant, and its key or its issuer."""
        if not (tenant := self._tenants.get(facts.tenant)):
            return False
        if credential.is_jwt:
            return tenant.jwt is not None
        return credential.key_id is None or credential.key_id in map(key_id, tenant.api_keys)
