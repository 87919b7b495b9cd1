"""Which tokens and JWTs a tenant has withdrawn. Each replica holds all, so no request waits."""

import time
from dataclasses import replace

import orjson

from proxy.errors import ProxyError, invalid
from proxy.identity.callers import MAX_USER_LENGTH, Caller, is_user
from proxy.identity.directory import Directory
from proxy.store.interface import Store
from proxy.store.packing import pack
from proxy.store.records import Pulse, Record, Revocation
from proxy.store.replicated import ReplicatedTable
from proxy.store.revocations import record_of, revocation_in

_EARLY_SECONDS = 300  # How long a use before `iat` is remembered, and a restart may take.
_EARLY_JWTS = 50_000
_STEP_SECONDS = 1  # Less is the wall clock's drift.
_LONGEST_STEP_SECONDS = 2 * 86400  # Which bounds how long a revocation can refuse new JWTs.
_TICK_SECONDS = 0.001


class Revocations:
    def __init__(self) -> None:
        self._revoked = ReplicatedTable("revocation", self._on_revocation)
        self._latest: dict[str, dict[str, float]] = {}  # By tenant, then by subject.
        self._early = ReplicatedTable("early_jwt", self._on_early_jwt)
        # By tenant and subject, then by credential: when it was first used, and its `iat`.
        self._uses: dict[tuple[str, str], dict[str, tuple[float, float]]] = {}
        self._newest: dict[str, float] = {}  # The date of each tenant's latest revocation.
        self._clock_offset = time.time() - time.monotonic()
        self._stepped_from = 0.0  # The latest time that the clock showed before it stepped back.

    @property
    def is_loaded(self) -> bool:
        return self._revoked.is_loaded

    async def sync(self, store: Store, pulse: Pulse) -> bool:
        """Follows each beat, and tells whether a revocation has come since the last time."""
        self._note_clock_step()
        # Each table must hear of a loss, even if the other then finds the store down.
        self._revoked.notice(pulse)
        await self._early.sync(store, pulse)
        return await self._revoked.sync(store, pulse)

    async def revoke(self, store: Store, revocation: Revocation) -> None:
        """Holds here at once, and on the other replicas after their next beat.

        After the clock has stepped back, it is dated ahead, past all that has been issued.
        """
        self._note_clock_step()
        latest = max(self._stepped_from, self._newest.get(revocation.tenant, 0))
        if revocation.subject.startswith("user:") and latest >= time.time():
            revocation = revocation._replace(at=max(revocation.at, latest + 2 * _TICK_SECONDS))
        await self._revoked.put(store, record_of(revocation))

    def dated(self, caller: Caller) -> Caller:
        """A login, and a token that a key mints, are newer than any revocation, even one ahead."""
        newest = self._newest.get(caller.tenant, 0)
        if newest >= time.time() and caller.kind in ("key", "login"):
            return replace(caller, issued=newest + _TICK_SECONDS)
        return caller

    def note_use(self, caller: Caller) -> None:
        """A JWT whose `iat` is still ahead would pass for newer than a revocation made now.

        So every replica learns of this use, and a revocation of its user then revokes it by its id.
        """
        now = time.time()
        if caller.kind == "jwt" and caller.issued > now and len(self._early) < _EARLY_JWTS:
            key = pack([caller.tenant, f"user:{caller.user}", caller.credential_id])
            version = -int(now * 1e6)  # The first use stands.
            self._early.add(Record(version, key, repr(caller.issued), int(now) + _EARLY_SECONDS))

    def count(self, tenant: str) -> int:
        return len(self._latest.get(tenant, ()))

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

    def _note_clock_step(self) -> None:
        offset = time.time() - time.monotonic()
        if _STEP_SECONDS < self._clock_offset - offset < _LONGEST_STEP_SECONDS:
            self._stepped_from = max(self._stepped_from, time.monotonic() + self._clock_offset)
        self._clock_offset = offset

    def _on_revocation(self, record: Record) -> None:
        tenant, subject, at = revocation_in(record)
        if record.value is None:
            self._latest.get(tenant, {}).pop(subject, None)
        else:
            self._latest.setdefault(tenant, {})[subject] = at
            if at < time.time() + _LONGEST_STEP_SECONDS:
                self._newest[tenant] = max(at, self._newest.get(tenant, 0))
            for credential_id in self._uses.get((tenant, subject), ()):
                self._revoke_if_older(tenant, subject, credential_id)

    def _on_early_jwt(self, record: Record) -> None:
        tenant, subject, credential_id = orjson.loads(record.key)
        uses = self._uses.setdefault((tenant, subject), {})
        if record.value is not None:
            uses[credential_id] = -record.version / 1e6, float(record.value)
            self._revoke_if_older(tenant, subject, credential_id)
        else:
            uses.pop(credential_id, None)
            if not uses:
                del self._uses[tenant, subject]

    def _revoke_if_older(self, tenant: str, subject: str, credential_id: str) -> None:
        used, issued = self._uses[tenant, subject][credential_id]
        if used <= (at := self._latest.get(tenant, {}).get(subject, 0)) < issued:
            self._revoked.add(record_of(Revocation(tenant, f"token:{credential_id}", at)))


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
