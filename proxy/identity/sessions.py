"""A session as its sealed id describes it, and the tickets that stand for one.

A seal is as long as what it holds. So the second account that pays for a session is not among the
fields, where a tenant could notice it. It is part of the seal's purpose, and is found by trying.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from proxy.errors import no_such_session
from proxy.identity.seals import BrokenSeal, Sealer

# In place of a token id: the create can be replayed, so any token of its user may have made it.
ANY_TOKEN = "*"


@dataclass(slots=True)
class Session:
    upstream: str  # The one that the client called.
    tenant: str
    user: str | None
    token_id: str | None
    id: str = field(repr=False)
    credential: str | None = field(repr=False)
    model: str | None
    started: int
    max_seconds: float | None
    public_id: str = field(default="", repr=False)
    fallback: str | None = None  # The upstream that pays, if that is another.
    _fingerprint: str = field(default="", init=False, repr=False, compare=False)

    @property
    def fingerprint(self) -> str:
        """Names the session in logs and storage. It grants nothing, and outlives secrets."""
        if not self._fingerprint:
            name = f"{self.fallback or self.upstream}\n{self.id}".encode()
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
    session.public_id = sealer.seal(_on(session.fallback, "session"), session.fields(), secret)
    return session


def unseal_session(sealer: Sealer, public_id: str) -> Session:
    try:
        fields, fallback = _fields_in(sealer, public_id)
    except BrokenSeal:
        raise no_such_session() from None
    session = Session(*fields)
    session.public_id, session.fallback = public_id, fallback
    return session


@lru_cache(1024)
def _fields_in(sealer: Sealer, public_id: str) -> tuple[Any, str | None]:
    """A session's first calls come together. A reload makes a new sealer, which starts afresh."""
    return _unseal(sealer, "session", public_id)


def seal_ticket(sealer: Sealer, purpose: str, session: Session, content: object) -> str:
    """A ticket is a credential for one purpose on one session: an event token, a media URL."""
    return sealer.seal(_on(session.fallback, f"ticket {purpose}"), [session.fields(), content])


def unseal_ticket(sealer: Sealer, purpose: str, ticket: str) -> tuple[Session, Any] | None:
    try:
        (fields, content), fallback = _unseal(sealer, f"ticket {purpose}", ticket)
    except BrokenSeal:
        return None
    session = Session(*fields)
    session.fallback = fallback
    return session, content


def _on(fallback: str | None, purpose: str) -> str:
    return f"{purpose}, paid by {fallback}" if fallback else purpose


def _unseal(sealer: Sealer, purpose: str, text: str) -> tuple[Any, str | None]:
    try:
        return sealer.unseal(purpose, text), None
    except BrokenSeal:
        for fallback in sealer.accounts:
            with suppress(BrokenSeal):
                return sealer.unseal(_on(fallback, purpose), text), fallback
        raise
