"""What can happen to a session. `source` names a route or an event, for the usage log."""

from dataclasses import dataclass

from proxy.sessions.state import Policy, State
from proxy.store.records import ClosedSession

# What the provider shows


@dataclass(frozen=True, slots=True)
class Created:
    """The provider has made it. On a socket, the client has left the queue and got its room."""

    source: str
    lifetime: float | None = None
    check_now: bool = False


@dataclass(frozen=True, slots=True)
class GenerationStarted:
    """On a socket. It counts from now on."""

    source: str


@dataclass(frozen=True, slots=True)
class TierSeen:
    tier: str
    rate: int | None = None  # What a second of it costs now.


@dataclass(frozen=True, slots=True, repr=False)
class AliveSeen:
    lifetime: float | None = None
    event_token: str | None = None


@dataclass(frozen=True, slots=True)
class UsageSeen:
    seconds: float | None
    source: str
    max_seconds: float | None = None


@dataclass(frozen=True, slots=True)
class StopSeen:
    """It is over, and its figure will follow."""

    seconds: float | None
    source: str | None  # None if another replica saw it, and has logged it.


@dataclass(frozen=True, slots=True)
class EndSeen:
    """The fields are those of the outcome `Over`."""

    source: str
    seconds: float | None = None
    reason: str | None = None
    is_billed: bool = False
    is_settlement: bool = False
    by_clock: bool = False
    exhausted: str | None = None  # The reason to give, if an allowance of its is spent.
    lasted: float | None = None


@dataclass(frozen=True, slots=True)
class CallAnswered:
    """A client's call on it has succeeded."""


@dataclass(frozen=True, slots=True)
class Checked:
    """The result of `Check`. What the provider said has come first, as other events."""

    has_failed: bool = False


@dataclass(frozen=True, slots=True)
class EndTried:
    """The result of `End`. What the provider said has come first, as other events."""

    cause: str | None = None  # Why it may not have worked.
    has_failed: bool = False  # The provider has refused the call, or has not answered it.


# Its event stream, or its socket


@dataclass(frozen=True, slots=True, repr=False)
class ClientCame:
    event_token: str


@dataclass(frozen=True, slots=True)
class ClientGone:
    """Its last client has closed its event stream, and has `seconds` to open another."""

    seconds: float


@dataclass(frozen=True, slots=True)
class StreamOpened:
    pass


@dataclass(frozen=True, slots=True)
class StreamEnded:
    has_failed: bool = False


@dataclass(frozen=True, slots=True)
class SocketOpened:
    pass


@dataclass(frozen=True, slots=True)
class ClientLeft:
    """The client's side of the socket is closing. The provider may still send a figure."""

    exhausted: str | None = None
    is_cut: bool = False  # It is this replica that closes it.


@dataclass(frozen=True, slots=True)
class SocketClosed:
    source: str


@dataclass(frozen=True, slots=True)
class SocketLost:
    """The replica that had the socket is dead."""

    latest: float  # The last moment at which it can have lived.
    last_beat: float | None = None  # The date of its last heartbeat.


# The store, and the other replicas


@dataclass(frozen=True, slots=True)
class FoundLive:
    is_ours: bool
    seconds: float = 0
    ending: str | None = None
    record: State | None = None  # Given if this replica had only the sealed id to go by.
    is_adopted: bool = False


@dataclass(frozen=True, slots=True)
class FoundClosed:
    figure: ClosedSession
    may_run: bool = False
    begun: float | None = None  # Of one that may run. Its sealed id has only a date.


@dataclass(frozen=True, slots=True)
class NotFound:
    pass


@dataclass(frozen=True, slots=True)
class StoreFailed:
    pass


@dataclass(frozen=True, slots=True)
class TotalInherited:
    """The replica that was reading its events had this running total."""

    seconds: float


@dataclass(frozen=True, slots=True)
class HandedOver:
    """Another replica reads its events now."""


@dataclass(frozen=True, slots=True)
class StoreBehind:
    """The store may have lost it, or have its times on a clock that has stepped since."""


# This replica


@dataclass(frozen=True, slots=True)
class EndOrdered:
    reason: str


@dataclass(frozen=True, slots=True)
class TimerFired:
    pass


@dataclass(frozen=True, slots=True)
class Stalled:
    """This process did not run for a while."""

    since: float


@dataclass(frozen=True, slots=True)
class Draining:
    """This process takes no more clients."""


@dataclass(frozen=True, slots=True)
class Reconfigured:
    policy: Policy


Event = (
    Created
    | GenerationStarted
    | TierSeen
    | AliveSeen
    | UsageSeen
    | StopSeen
    | EndSeen
    | CallAnswered
    | Checked
    | EndTried
    | ClientCame
    | ClientGone
    | StreamOpened
    | StreamEnded
    | SocketOpened
    | ClientLeft
    | SocketClosed
    | SocketLost
    | FoundLive
    | FoundClosed
    | NotFound
    | StoreFailed
    | TotalInherited
    | HandedOver
    | StoreBehind
    | EndOrdered
    | TimerFired
    | Stalled
    | Draining
    | Reconfigured
)
