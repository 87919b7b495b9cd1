"""A caller, and what it may do."""

import math
import re
import time
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from proxy.config import origins
from proxy.config.schema import TenantConfig
from proxy.identity.sessions import ANY_TOKEN, Session

MAX_USER_LENGTH = 256
_SURROGATE = re.compile("[\ud800-\udfff]")
Direction = Literal["publish", "play"]


@dataclass(frozen=True, slots=True)
class Identity:
    """Whom an app's own login has recognised. With no `user`, it has the rights of a tenant key."""

    tenant: str
    user: str | None = None


def is_user(name: object) -> bool:
    # JSON can spell half a surrogate pair, which no log or seal can hold.
    return (
        isinstance(name, str) and 0 < len(name) <= MAX_USER_LENGTH and not _SURROGATE.search(name)
    )


@dataclass(frozen=True, slots=True)
class Grant:
    """How a browser token narrows its tenant's rights. None narrows nothing."""

    models: list[str] | None = None
    origins: list[str] | None = None
    max_seconds: int | None = None
    streams: dict[str, list[str]] | None = None


WHOLE = Grant()


@dataclass(frozen=True, slots=True)
class Caller:
    kind: Literal["key", "token", "jwt", "login", "ticket", "public"]
    tenant: str
    config: TenantConfig
    user: str | None = None
    key_id: str | None = None
    token_id: str | None = None
    expires: float = math.inf
    grant: Grant = WHOLE
    # For revocation: what names this token or JWT, and the earliest that it can have been issued.
    # A key's tokens are dated no earlier than the key's `issued`.
    credential_id: str | None = None
    issued: float = 0
    reference: str | None = None  # Of a token. It is repeated in its sessions' records.

    @property
    def expired(self) -> bool:
        return time.time() >= self.expires

    @property
    def max_seconds(self) -> int | None:
        caps = (self.config.limits.max_session_seconds, self.grant.max_seconds)
        return min(filter(None, caps), default=None)

    def owns(self, tenant: str, user: str | None) -> bool:
        return tenant == self.tenant and (self.kind == "key" or user == self.user)

    def keeps(self, session: Session, is_ending: bool) -> bool:
        """What an expired credential may still do, so that a long call can always be ended."""
        if self.kind == "jwt":
            return is_ending and session.started < self.expires
        if session.token_id == ANY_TOKEN:
            # The start is on the provider's clock, and follows the create by a moment.
            return session.started <= self.expires + 60
        return session.token_id == self.token_id

    def had(self, session: Session, until: float) -> bool:
        """Whether one of its user's sessions was this credential's to control at that time."""
        return session.started <= until or (
            self.token_id is not None and session.token_id == self.token_id
        )

    def may_call_from(self, origin: str, own_origin: str) -> bool:
        if origin != own_origin and not origins.allow(self.config.origins, origin):
            return False
        return self.grant.origins is None or origins.allow(self.grant.origins, origin)

    def may_use_model(self, model: str) -> bool:
        return _within(model, self.config.models) and _within(model, self.grant.models)

    def may_use_avatar(self, avatar: str) -> bool:
        return _within(avatar, self.config.avatars) and _within(avatar, self.grant.models)

    def may_stream(self, direction: Direction, stream: str) -> bool:
        grants = [getattr(self.config.streams, direction)]
        if self.grant.streams is not None:
            grants.append(self.grant.streams[direction])
        return all(any(fnmatchcase(stream, pattern) for pattern in grant) for grant in grants)


def _within(name: str, allowed: list[str] | None) -> bool:
    return allowed is None or name in allowed
