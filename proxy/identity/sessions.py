"""A session as its sealed id describes it, and the tickets that stand for one."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from proxy.errors import no_such_session
from proxy.identity.seals import BrokenSeal, Sealer

# In place of a token id: the create can be replayed, so any token of its user may have made it.
ANY_TOKEN = "*"


@dataclass(slots=True)
class Session:
    upstream: str
    tenant: str
    user: str | None
    token_id: str | None
    id: str = field(repr=False)
    credential: str | None = field(repr=False)
    model: str | None
    started: int
    max_seconds: float | None
    public_id: str = field(default="", repr=False)
    _fingerprint: str = field(default="", init=False, repr=False, compare=False)

    @property
    def fingerprint(self) -> str:
        """Names the session in logs and storage. It opens nothing, and outlives secrets."""
        if not self._fingerprint:
            name = f"{self.upstream}\n{self.id}".encode()
            self._fingerprint = hashlib.sha256(name).hexdigest()[:20]
        return self._fingerprint

    def fields(self) -> list[Any]:
        """What is sealed. The order is part of the stored format."""
        return [
            self.upstream,
            self.tenant,
            self.user,
            self.token_id,
            self.id,
            self.credential,
            self.model,
            self.started,
            self.max_seconds,
        ]


def seal_session(sealer: Sealer, session: Session, secret: int = 0) -> Session:
    session.public_id = sealer.seal("session", session.fields(), secret)
    return session


def unseal_session(sealer: Sealer, public_id: str) -> Session:
    try:
        session = Session(*_fields_in(sealer, public_id))
    except BrokenSeal:
        raise no_such_session() from None
    session.public_id = public_id
    return session


@lru_cache(1024)
def _fields_in(sealer: Sealer, public_id: str) -> tuple[Any, ...]:
    """A session's first calls come together. A reload makes a new sealer, which starts afresh."""
    return tuple(sealer.unseal("session", public_id))


def seal_ticket(sealer: Sealer, purpose: str, session: Session, content: object) -> str:
    """A ticket is a credential for one purpose on one session: an event token, a media URL."""
    return sealer.seal(f"ticket {purpose}", [session.fields(), content])


def unseal_ticket(sealer: Sealer, purpose: str, ticket: str) -> tuple[Session, Any] | None:
    try:
        fields, content = sealer.unseal(f"ticket {purpose}", ticket)
    except BrokenSeal:
        return None
    return Session(*fields), content
