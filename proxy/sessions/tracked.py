"""A session in this process: its state, and what it takes to act for it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from proxy.accounts.scopes import scope_keys
from proxy.accounts.slots import Reservation
from proxy.dialect.routes import Listen, Poll
from proxy.dialect.upstream import Upstream
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session, seal_session
from proxy.sessions.figures import CAP_OVERRUN_SECONDS
from proxy.sessions.state import Elsewhere, Now, Policy, State, Unconfirmed
from proxy.store.interface import FRESH_SECONDS
from proxy.store.records import Facts, LiveSession

_PURPOSE = "live session 1"


class Credential(NamedTuple):
    """What a session was created with, as far as it can be withdrawn."""

    id: str | None = None
    issued: float = 0
    key_id: str | None = None  # Of the key itself, or of the one that minted the token.
    is_jwt: bool = False


@dataclass(slots=True, eq=False, repr=False, weakref_slot=True)
class TrackedSession:
    session: Session
    upstream: Upstream
    state: State  # Only the runner replaces it, with what the rules give.
    credential: Credential | None = None  # None while only the sealed id is known.
    socket_replica: str | None = None  # The replica whose socket it is, if it is one.
    reservation: Reservation | None = None  # Until the store has given its slots to the session.
    hang_up: Callable[[], None] | None = None  # Closes its socket.
    last_error: str | None = None  # The provider's, as this replica last logged it.

    @property
    def name(self) -> str:
        return self.state.facts.session

    @property
    def slots(self) -> tuple[str, ...]:
        facts = self.state.facts
        return scope_keys(facts.tenant, facts.user, facts.upstream)

    @property
    def listening(self) -> Listen:
        following = self.upstream.provider.following
        assert isinstance(following, Listen)
        return following

    @property
    def made_with(self) -> Credential:
        token_name = self.session.token_id and self.session.token_id.partition(".")[0]
        return self.credential or Credential(token_name, self.session.started)


def now() -> Now:
    return Now(time.monotonic(), time.time())


@lru_cache(256)  # Sessions of one kind share one.
def policy_of(upstream: Upstream, *, is_socket: bool = False, is_here: bool = False) -> Policy:
    provider, config = upstream.provider, upstream.config
    terms = config.lease_seconds, provider.capped_by, provider.has_meter
    if is_socket:
        return Policy("socket" if is_here else "remote socket", True, 1, *terms)
    if isinstance(provider.following, Poll):
        return Policy("polls", config.follow, provider.following.seconds, *terms)
    return Policy("events", config.follow, 1, *terms)


def described(upstream: Upstream, session: Session, at: Now) -> State:
    """The state of a session of which only the sealed id is known."""
    who = session.fingerprint, session.tenant, session.user
    facts = Facts(*who, upstream.name, session.model, None, session.started)
    expires = at.monotonic + max(upstream.config.lease_seconds, session.max_seconds or 0)
    begun = at.moment(session.started)
    return State(Unconfirmed(), policy_of(upstream), facts, begun, session.max_seconds, expires)


def to_store(tracked: TrackedSession, sealer: Sealer, at: Now) -> LiveSession:
    """The order of what is sealed is part of the stored format. Later releases may add to it."""
    state, credential = tracked.state, tracked.made_with
    fields = [
        *(tracked.session.fields(), at.date(state.expires), state.event_token),
        *(credential.id, credential.issued, state.budget_cap, tracked.socket_replica),
        *(credential.key_id, credential.is_jwt),
    ]
    is_capped = state.cap and state.policy.capped_by != "payment"  # More time can be bought.
    cap = state.cap + CAP_OVERRUN_SECONDS if state.cap and is_capped else None
    sealed = sealer.seal(_PURPOSE, fields)
    return LiveSession(state.facts, at.date(state.begun), tracked.slots, sealed, state.reason, cap)


def from_store(live: LiveSession, upstream: Upstream, sealer: Sealer, at: Now) -> TrackedSession:
    """The one way in which a session is rebuilt. Raises BrokenSeal if its secret is gone."""
    fields, expires, event_token, *rest = sealer.unseal(_PURPOSE, live.sealed)
    credential_id, issued, budget_cap, socket_replica, *key = rest[:6]  # 0.2.0 has no `key`.
    session = Session(*fields)
    if live.facts.upstream != session.upstream:
        session.fallback = live.facts.upstream
    seal_session(sealer, session)
    # Dates that lie ahead are from before the clock stepped back, and still give its age.
    least_age = live.seconds if live.watched_until > at.wall + FRESH_SECONDS else 0
    at = at._replace(wall=max(at.wall, live.watched_until))
    begun = min(at.moment(live.begun), at.monotonic - least_age)
    is_watched = live.watched_until > at.wall - FRESH_SECONDS
    state = State(
        Elsewhere(live.ending),
        policy_of(upstream, is_socket=socket_replica is not None),
        live.facts,
        begun,
        session.max_seconds,
        at.moment(expires),
        budget_cap,
        event_token,
        live.seconds,
        counted=None if upstream.provider.has_meter else begun + live.seconds,
        unwatched_since=None if is_watched else at.moment(live.watched_until),
    )
    credential = Credential(credential_id, issued, *key)
    return TrackedSession(session, upstream, state, credential, socket_replica)
