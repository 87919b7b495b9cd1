"""Which tokens and JWTs a tenant has withdrawn. Each replica holds all, so no request waits."""

import asyncio
import time
from collections.abc import Iterable

from proxy.errors import ProxyError, invalid
from proxy.identity.callers import MAX_USER_LENGTH, Caller, is_user
from proxy.identity.directory import Directory
from proxy.store.interface import Store
from proxy.store.records import Pulse, Revocation


class Revocations:
    def __init__(self) -> None:
        self._latest: dict[str, dict[str, float]] = {}  # By tenant, then by subject.
        self._revision: str | None = None
        self._must_write_back = False
        self.is_loaded = False

    async def sync(self, store: Store, pulse: Pulse) -> bool:
        """Follows each beat, and tells whether anything has changed. Raises StoreDown."""
        self._must_write_back |= pulse.is_behind or pulse.has_lapsed
        if self._must_write_back:
            known = [
                Revocation(tenant, *one)
                for tenant, subjects in self._latest.items()
                for one in subjects.items()
            ]
            await asyncio.gather(*map(store.revoke, known))
            self._must_write_back, self._revision = False, None
        if pulse.revision == self._revision:
            return False
        self.replace(await store.revocations())
        self._revision, self.is_loaded = pulse.revision, True
        return True

    def count(self, tenant: str) -> int:
        return len(self._latest.get(tenant, ()))

    def replace(self, revocations: Iterable[Revocation]) -> None:
        self._latest = {}
        for revocation in revocations:
            self.add(revocation)

    def add(self, revocation: Revocation) -> None:
        tenant, subject, at = revocation
        subjects = self._latest.setdefault(tenant, {})
        subjects[subject] = max(at, subjects.get(subject, 0))

    def covers(
        self, tenant: str, user: str | None, credential_id: str | None, issued: float
    ) -> bool:
        return self.since(tenant, user, credential_id, issued) is not None

    def since(
        self, tenant: str, user: str | None, credential_id: str | None, issued: float
    ) -> float | None:
        """When the credential was revoked, by its own id or as one of its user's."""
        if not (subjects := self._latest.get(tenant)):
            return None
        if credential_id and (at := subjects.get(f"token:{credential_id}")):
            return at
        at = None if user is None else subjects.get(f"user:{user}")
        return at if at is not None and issued <= at else None


async def revocation_of(request: object, tenant: str | None, directory: Directory) -> Revocation:
    """From `{"user": ...}` or `{"token": ...}`. Only the operator has no `tenant` of their own."""
    if not isinstance(request, dict) or list(request) not in (["user"], ["token"]):
        raise invalid('Send exactly one of "user" and "token".')
    if "token" in request:
        holder = await _holder(request["token"], directory)
        # One answer for a forged token and another tenant's, so that neither can be told apart.
        if not holder or not holder.credential_id or tenant not in (None, holder.tenant):
            raise invalid("token: expected a browser token or JWT of this account.")
        return Revocation(holder.tenant, f"token:{holder.credential_id}", time.time())
    if not is_user(request["user"]):
        raise invalid(f"user: expected text of 1 to {MAX_USER_LENGTH} characters.")
    if tenant is None:
        raise invalid("Name the user's tenant with ?tenant=.")
    return Revocation(tenant, f"user:{request['user']}", time.time())


async def _holder(token: object, directory: Directory) -> Caller | None:
    if not isinstance(token, str) or not token.isascii():
        return None
    try:
        return await directory.identify(token.strip())
    except ProxyError as error:
        if error.status != 401:
            raise
        return None
