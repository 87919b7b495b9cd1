"""What the store holds and answers. Times are Unix seconds, on the replicas' clocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

Basis = Literal["provider", "clock", "estimate"]
Grouping = Literal["day", "user", "model"]
Column = Literal["day", "user", "model", "tier", "upstream"]
# Of replicated records.
Kind = Literal["revocation", "early_jwt", "unended", "upstream", "tenant", "grant"]


class Terms(NamedTuple):
    """What a session is sold for. They are fixed at its create."""

    rate: int  # Thousandths of a credit a second.
    round_up_seconds: int = 0
    prepaid: tuple[str, ...] = ()  # The balances that it draws on: `tenant`, `user` or both.
    reference: str | None = None
    is_guess: bool = False  # Only its sealed id was known, so they are from a later configuration.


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
    terms: Terms | None = None  # None with no pricing, balance or reference.

    @property
    def reference(self) -> str | None:
        return self.terms.reference if self.terms else None

    @property
    def is_prepaid(self) -> bool:
        return bool(self.terms and self.terms.prepaid)

    @property
    def is_guess(self) -> bool:
        return bool(self.terms and self.terms.is_guess)

    @property
    def day(self) -> str:
        return day_of(self.started)


@dataclass(frozen=True, slots=True)
class LiveSession:
    facts: Facts
    begun: float  # On the proxy's own clock, whereas `started` may come from the provider.
    slots: tuple[str, ...]  # The scopes in which it holds a slot, such as `tenant:acme`.
    sealed: str  # All that a replica needs to follow it.
    ending: str | None = None  # Why it is to be ended, once that has been ordered.
    cap: float | None = None  # The longest that its meter can run.
    # The store fills these in when it is read, and `enter` ignores them.
    seconds: float = field(default=0, compare=False)  # The highest running total saved.
    # When it was paused, or else its owner's last heartbeat. Never before `begun`.
    watched_until: float = field(default=0, compare=False)


class Progress(NamedTuple):
    seconds: float
    paused_at: float | None  # Since when no replica has watched the session.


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
    unwatched: float = 0  # Of an estimate's `max_seconds`, the part that no replica watched.
    # When the store first took this figure, in milliseconds on the store's clock.
    stamp: int | None = field(default=None, compare=False)
    # The provider's last error. The store fills it in at the close, from the note `error_note`.
    error: str | None = field(default=None, compare=False)

    @property
    def precedence(self) -> tuple[int, float, float, float, str, str, float]:
        """Of two figures for one session, the one with higher precedence counts.

        A billed figure beats any other, and any other beats an estimate. Next the higher `seconds`
        wins. The remaining fields only break ties.
        """
        rank = 0 if self.basis == "estimate" else 1 + self.is_billed
        details = -self.ended, -self.max_seconds, self.basis, self.reason or "", self.unwatched
        return rank, self.seconds, *details


# A closed session's figures, from the one that `session.ended` gave to the one that counts.
History = tuple[ClosedSession, ...]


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
    owner: str | None = None  # The replica that is responsible for a live session.
    closed: ClosedSession | None = None


class Claim(NamedTuple):
    entry: Entry  # After the claim.
    previous_reader: str | None = None  # Another replica, which may still be reading the events.
    backlog: str | None = None


@dataclass(frozen=True, slots=True)
class Closing:
    is_first: bool
    replaced: ClosedSession | None = None  # The lesser figure that this one has corrected.
    history: History = field(default=(), compare=False)  # Empty if its day is no longer kept.


class Order(NamedTuple):
    """A message from one replica to another."""

    kind: Literal["yield", "end", "gone", "closed"]
    session: str
    reason: str | None = None


class Record(NamedTuple):
    """What every replica holds a copy of. Of two for one key, the higher version stands."""

    version: int  # Within 2**53, such as a time in microseconds.
    key: str
    value: str | None  # None says that it was removed.
    expires: float | None = None


class LogState(NamedTuple):
    """Of the log of one kind of record. It differs after every change."""

    origin: int  # Differs if the log has been started afresh.
    last: int  # The position of the last change.
    revision: str = ""  # Of changes by release 0.2.0 that the log has yet to take in.


class Pulse(NamedTuple):
    """The store's answer to a heartbeat."""

    has_lapsed: bool  # The store had forgotten this replica, or taken it for dead.
    peers: frozenset[str]  # The other living replicas that are not draining.
    has_orphans: bool
    orders: list[Order]
    logs: Mapping[Kind, LogState]
    living: frozenset[str] = frozenset()  # The other living replicas, draining ones too.
    is_behind: bool = False  # The store has lost something that it had acknowledged. Said once.


class Account(NamedTuple):
    tenant: str
    user: str | None  # None is the whole tenant.
    period: str  # A UTC day or month: `2026-12-21` or `2026-12`. Or FOREVER.


FOREVER = ""  # The period of a prepaid balance.


class TopUp(NamedTuple):
    """A grant of credit. Two that are equal are the same one."""

    tenant: str
    id: str
    user: str | None
    credits: int  # Thousandths. Below 0 it takes credit back.


Granting = Literal["added", "known", "conflict", "too_much"]


class Balance(NamedTuple):
    """A prepaid account. Amounts are thousandths of a credit."""

    granted: int = 0
    grants: int = 0  # How many. It only falls if the store loses data.
    charged: int = 0  # For closed sessions.
    # These give an upper bound for its live sessions, without reading them.
    rate: int = 0  # The highest of any session so far,
    round_up_seconds: int = 0  # and the highest of these.
    live: int = 0
    live_seconds: float = 0


class Spend(NamedTuple):
    seconds: float  # `closed`, and the live sessions by the clock.
    live: int
    closed: float = 0  # Closed sessions, each by `max_seconds - unwatched`.
    unwatched: float = 0  # What they may have used besides.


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
    credits: float = 0  # With the estimates, at their lower bounds.


# A name for each column that was asked for, and the figures. The row's `group` is None.
Breakdown = tuple[tuple[str | None, ...], UsageRow]


def error_note(session: str) -> str:
    """The note in which any replica leaves the provider's last error about a session."""
    return f"error:{session}"


def timestamp(moment: float, precision: str = "seconds") -> str:
    """RFC 3339 in UTC, as in `2026-12-21T09:30:00Z`."""
    return datetime.fromtimestamp(moment, UTC).isoformat("T", precision).replace("+00:00", "Z")


def day_of(moment: float) -> str:
    return _date(int(moment // 86400))


@lru_cache(64)  # Each session asks several times, and formatting a date is slow.
def _date(days: int) -> str:
    return datetime.fromtimestamp(days * 86400, UTC).date().isoformat()
