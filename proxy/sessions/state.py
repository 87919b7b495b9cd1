"""What a replica knows about one session. Times are monotonic, unless they say otherwise."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from proxy.store.records import ClosedSession, Facts


class Now(NamedTuple):
    monotonic: float  # For durations.
    wall: float  # For dates only, as it can step.

    def date(self, moment: float) -> float:
        return round(self.wall + moment - self.monotonic, 3)

    def moment(self, date: float) -> float:
        return self.monotonic + date - self.wall


class Policy(NamedTuple):
    """How sessions of one kind are followed."""

    # `socket` is open on this replica, and `remote socket` on another.
    source: Literal["events", "polls", "socket", "remote socket"]
    follows: bool  # If not, the provider is asked only when the session's time is up.
    poll_seconds: float
    lease_seconds: float
    capped_by: Literal["provider", "proxy", "payment"]
    has_meter: bool

    @property
    def reads_events(self) -> bool:
        return self.follows and self.source == "events"


@dataclass(frozen=True, slots=True)
class Creating:
    """It has a slot, and is no session yet. A socket stays here while it waits in the queue."""

    reason: str | None = None  # Why it is to be ended.


@dataclass(frozen=True, slots=True)
class Live:
    failures: int = 0  # In a row, of checks and streams.
    is_checking: bool = False


@dataclass(frozen=True, slots=True)
class Ending:
    """An end has been ordered, and the provider has not confirmed it."""

    reason: str
    refusals: int = 0
    is_calling: bool = True
    is_checking: bool = False


@dataclass(frozen=True, slots=True)
class Stopping:
    """It is over and its slot is free, but the provider is still counting."""

    reason: str | None
    stopped: float
    failures: int = 0


@dataclass(frozen=True, slots=True)
class AwaitingFigure:
    """Its end has been missed. Unless a figure comes by `until`, it gets an estimate."""

    reason: str | None
    stopped: float
    until: float
    source: str
    providers_reason: str | None = None
    may_run: bool = False  # It has only been silent for too long: nobody said that it is over.


@dataclass(frozen=True, slots=True)
class Closed:
    figure: ClosedSession | None  # None for a socket that never became a session.
    reason: str | None = None
    may_run: bool = False


@dataclass(frozen=True, slots=True)
class Elsewhere:
    """Another replica follows it."""

    reason: str | None = None


@dataclass(frozen=True, slots=True)
class Unconfirmed:
    """Only its sealed id is known, so it may have ended long ago."""

    is_lost: bool = False  # The store has been asked, and does not know it.


Phase = Creating | Live | Ending | Stopping | AwaitingFigure | Closed | Elsewhere | Unconfirmed


class State(NamedTuple):
    phase: Phase
    policy: Policy
    facts: Facts
    begun: float
    cap: float | None
    expires: float  # Past this it is given up, unless it shows life.
    budget_cap: int | None = None  # The cap, if it is what was left of a budget.
    event_token: str | None = None
    seconds: float = 0  # The highest running total,
    counted: float | None = None  # and when it came.
    unwatched_since: float | None = None  # From then on, it may have ended with nobody looking.
    is_streaming: bool = False
    client_due: float | None = None  # It is ended unless its client is back by then.
    is_announced: bool = True  # The store has taken `session.started`.

    @property
    def is_followed(self) -> bool:
        """Whether this replica has to see it through to its close."""
        return not isinstance(self.phase, (Closed, Elsewhere, Unconfirmed))

    @property
    def is_over(self) -> bool:
        return isinstance(self.phase, (AwaitingFigure, Closed))

    @property
    def awaits_generation(self) -> bool:
        return self.counted is None and self.policy.source == "socket"

    @property
    def reason(self) -> str | None:
        """Why it ends, where the proxy knows better than the provider."""
        return None if isinstance(self.phase, (Live, Unconfirmed)) else self.phase.reason

    @property
    def deadline(self) -> float | None:
        """When the proxy has to end it, as the provider will not."""
        return self.begun + self.cap if self.cap and self.policy.capped_by == "proxy" else None
