"""A live session as the replica that answers for it holds it, and as it is sealed for the store."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from proxy.accounts.budgets import EXHAUSTED
from proxy.dialect.outcomes import Alive, Over
from proxy.dialect.routes import Listen
from proxy.dialect.upstream import Upstream
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session, seal_session
from proxy.sessions.backlog import Backlog
from proxy.store.records import Basis, ClosedSession, Facts, LiveSession

_PURPOSE = "live session 1"
_LIFETIME_SLACK_SECONDS = 30  # A provider's clock may start only once media flows.
_CAP_OVERRUN_SECONDS = 5  # A provider has been seen to stop 3 s after its cap.
_RECENT_SECONDS = 15  # With no meter, an end that is found so soon is taken as seen.
_QUIET_SECONDS = 120


@dataclass(slots=True, eq=False, repr=False)
class Held:
    session: Session
    upstream: Upstream
    facts: Facts
    begun: float
    slots: tuple[str, ...]
    expires: float  # Past this it is given up, unless it shows life.
    event_token: str | None = None
    credential_id: str | None = None  # With `issued`, what a revocation is held against.
    issued: float = 0
    budget_seconds: int | None = None
    tether: str | None = None  # The replica whose socket the session is, if it is one.

    # The rest stays on this replica.
    seconds: float = 0  # The last running total,
    counted: float | None = None  # and when it came.
    ending: str | None = None  # Why the proxy is ending it.
    is_stopping: bool = False
    is_over: bool = False
    missed: tuple[ClosedSession, str | None] | None = None  # An estimate, and its unlogged source.
    closed: ClosedSession | None = None
    is_unannounced: bool = False  # The store has yet to take `session.started`.
    is_being_ended: bool = False
    failed_ends: int = 0
    is_unproven: bool = False  # Unknown to the store, and not seen alive: it may be long over.
    files: int = 0  # Promised with its place.
    has_place: bool = False
    failures: int = 0
    timer: asyncio.TimerHandle | None = None
    due: float = 0
    hang_up: Callable[[], None] | None = None  # Ends a tethered session.
    backlog: Backlog | None = None
    rival: str | None = None  # A replica that is still reading its events,
    inherited: list[Any] | None = None  # and the last backlog that it had saved.
    has_yielded: bool = False

    @property
    def deadline(self) -> float | None:
        """When the proxy has to end it, as the provider will not."""
        cap = self.session.max_seconds
        return self.begun + cap if cap and self.upstream.provider.capped_by == "proxy" else None

    @property
    def listening(self) -> Listen:
        following = self.upstream.provider.following
        assert isinstance(following, Listen)
        return following

    def order_end(self, reason: str) -> bool:
        """The first reason stands. No limit cuts prepaid time short."""
        is_prepaid = self.upstream.provider.capped_by == "payment"
        if self.ending or self.is_over or (is_prepaid and reason in (EXHAUSTED, "timeout")):
            return False
        self.ending = reason
        return True

    def learn(self, alive: Alive) -> None:
        self.event_token = alive.event_token or self.event_token
        if alive.lifetime:
            self.expires = time.time() + alive.lifetime + _LIFETIME_SLACK_SECONDS
        elif self.upstream.config.follow and not self.event_token:
            self.shows_life()  # Where there are events, they are the proof.

    def shows_life(self) -> None:
        now = time.time()
        quiet = min(self.upstream.config.lease_seconds, _QUIET_SECONDS)
        self.expires = max(self.expires, now + quiet)
        if not self.upstream.provider.has_meter:
            self.count(now - self.begun)

    def count(self, seconds: float, at: float | None = None) -> None:
        if seconds > self.seconds or not self.counted:
            self.seconds, self.counted = round(seconds, 3), at or time.time()

    def own_reason(self) -> str | None:
        """Why it has ended, where the proxy knows better than the provider."""
        has_run_out = self.budget_seconds and time.time() >= self.begun + self.budget_seconds - 1
        return self.ending or (EXHAUSTED if has_run_out else None)

    def conclusion(self, over: Over, said: str | None) -> ClosedSession | None:
        """The session as closed with a figure, if this gives one that can count."""
        now, earlier, seconds = round(time.time(), 3), self.closed, over.seconds
        if over.by_clock:
            seconds = round(now - self.begun, 3)
        # Asking again must not move the clock's figure, nor wipe out the provider's.
        is_late = earlier and earlier.basis != "estimate" and (over.by_clock or not seconds)
        if seconds is None or is_late:
            return None
        ended, reason = now, self.own_reason() or said
        if earlier and not over.by_clock:
            ended, reason = earlier.ended, earlier.reason or said
        basis: Basis = "clock" if over.by_clock else "provider"
        return ClosedSession(self.facts, ended, seconds, seconds, basis, reason, over.is_billed)

    def estimate(self, said: str | None) -> ClosedSession:
        """A meter runs no faster than the clock, and stops at the provider's cap.

        The last total gives no upper bound, as nobody knows how long it was on its way.
        """
        now, provider = round(time.time(), 3), self.upstream.provider
        most, reason = round(now - self.begun, 3), self.own_reason() or said
        seen_until = self.counted and min(self.counted + _RECENT_SECONDS, self.expires)
        # Not `now`, which may have been rounded down to before the expiry that brought us here.
        if seen_until and time.time() < seen_until and not provider.has_meter:
            return ClosedSession(self.facts, now, most, most, "clock", reason)
        if self.session.max_seconds and provider.capped_by == "provider":
            most = min(most, self.session.max_seconds + _CAP_OVERRUN_SECONDS)
        most = max(most, self.seconds)
        return ClosedSession(self.facts, now, self.seconds, most, "estimate", reason)

    def stored(self, sealer: Sealer) -> LiveSession:
        """The order of what is sealed is part of the stored format. Later ones may add to it."""
        terms = [self.event_token, self.credential_id, self.issued, self.budget_seconds]
        sealed = sealer.seal(_PURPOSE, [self.session.fields(), self.expires, *terms, self.tether])
        return LiveSession(self.facts, self.begun, self.slots, sealed, self.ending)


def from_store(live: LiveSession, upstream: Upstream, sealer: Sealer) -> Held:
    """Raises BrokenSeal if its secret is gone."""
    fields, *terms = sealer.unseal(_PURPOSE, live.sealed)[:7]
    session = seal_session(sealer, Session(*fields))
    return Held(session, upstream, live.facts, live.begun, live.slots, *terms)
