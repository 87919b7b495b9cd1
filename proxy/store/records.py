"""What the store holds and answers. Times are Unix seconds, on the replicas' clocks."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

Basis = Literal["provider", "clock", "estimate"]
Grouping = Literal["day", "user", "model"]


@dataclass(frozen=True, slots=True)
class Facts:
    """Whose session it is. Its usage belongs to the UTC day of `started`."""

    session: str  # The fingerprint.
    tenant: str
    user: str | None
    upstream: str
    model: str | None
    tier: str | None
    started: int

    @property
    def day(self) -> str:
        return datetime.fromtimestamp(self.started, UTC).date().isoformat()


@dataclass(frozen=True, slots=True)
class LiveSession:
    facts: Facts
    begun: float  # `started` may be the provider's word. This is the proxy's own clock.
    slots: tuple[str, ...]  # The scopes in which it holds a slot, such as `tenant:acme`.
    sealed: str  # All that a replica needs to follow it.
    ending: str | None = None  # Why it is to be ended, once that has been ordered.


@dataclass(frozen=True, slots=True)
class ClosedSession:
    """Figures have three decimals at most."""

    facts: Facts
    ended: float
    seconds: float  # Of an estimate, the last figure seen.
    max_seconds: float  # Of anything but an estimate, the same as `seconds`.
    basis: Basis
    reason: str | None
    is_billed: bool = False  # The figure is from the provider's own summary.

    @property
    def worth(self) -> tuple[int, float]:
        """Of two figures for one session the worthier counts, in the store as in the logs."""
        return 0 if self.basis == "estimate" else 1 + self.is_billed, self.seconds


class Quota(NamedTuple):
    key: str
    amount: int
    seconds: int


class Window(NamedTuple):
    """The requests that a quota has admitted in its last `seconds`."""

    used: int
    frees_in: float  # Seconds until it has more room than now.


class Message(NamedTuple):
    """A webhook on its way to one receiver."""

    receiver: str
    id: str
    body: str


class Delivery(NamedTuple):
    message: Message
    posted: float
    attempts: int  # Those that have failed so far.


class Outbox(NamedTuple):
    waiting: int
    oldest: float | None  # When the longest-waiting message was posted.
    dropped: int  # How many the bound has pushed out.


class Entry(NamedTuple):
    """What the store knows of a session. With neither `live` nor `closed`, nothing."""

    live: LiveSession | None = None
    owner: str | None = None  # The replica that answers for a live one.
    closed: ClosedSession | None = None


class Claim(NamedTuple):
    entry: Entry  # After the claim.
    rival: str | None = None  # Another living replica, which may still be reading the events.
    backlog: str | None = None


class Closing(NamedTuple):
    is_first: bool
    replaced: ClosedSession | None = None  # The lesser figure that this one has corrected.


class Order(NamedTuple):
    """A word from one replica to another."""

    kind: Literal["yield", "end", "gone", "closed"]
    session: str
    reason: str | None = None


class Pulse(NamedTuple):
    has_lapsed: bool  # The store had forgotten this replica, or taken it for dead.
    peers: frozenset[str]  # The other living replicas that are not draining.
    has_orphans: bool
    orders: list[Order]
    revision: str  # Changes whenever the revocations do.


class Account(NamedTuple):
    tenant: str
    user: str | None  # None is the whole tenant.
    period: str  # A UTC day or month: `2026-12-21` or `2026-12`.


class Spend(NamedTuple):
    seconds: float  # Closed sessions by `max_seconds`, and live ones by the clock.
    live: int


class Revocation(NamedTuple):
    tenant: str
    subject: str  # `user:NAME`, or `token:` and a credential's id.
    at: float


class UsageRow(NamedTuple):
    """As the `usage` command counts them: estimates are the open sessions."""

    tenant: str
    group: str | None  # The day, user or model.
    sessions: int
    seconds: float
    open_sessions: int
    open_min_seconds: float
    open_max_seconds: float
