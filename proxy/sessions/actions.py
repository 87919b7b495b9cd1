"""What can be done for a session."""

from dataclasses import dataclass

from proxy.store.records import ClosedSession

# At the provider


@dataclass(frozen=True, slots=True)
class Check:
    """Finds out whether it lives. The result is `Checked`."""


@dataclass(frozen=True, slots=True)
class End:
    """The result is `EndTried`, or `ClientLeft` for a socket of this replica's."""


@dataclass(frozen=True, slots=True)
class Listen:
    """Has its events read, here or on the replica that has its client."""


# In the store


@dataclass(frozen=True, slots=True)
class Enter:
    """Writes it as live. The result is what the store then has, or `StoreFailed`."""


@dataclass(frozen=True, slots=True)
class LookUp:
    """The result is what the store has, or `StoreFailed`."""


@dataclass(frozen=True, slots=True)
class SaveProgress:
    """Saves the running total, and the time up to which budgets may count it."""

    paused: float | None


@dataclass(frozen=True, slots=True)
class RenewSlots:
    pass


@dataclass(frozen=True, slots=True)
class ReleaseSlots:
    pass


@dataclass(frozen=True, slots=True)
class TellOwner:
    """Tells the replica that follows it that it is over."""

    is_stopping: bool = False


@dataclass(frozen=True, slots=True)
class Record:
    """Its figure goes to the log, the store and the webhooks."""

    figure: ClosedSession
    source: str
    announces_start: bool = False


@dataclass(frozen=True, slots=True)
class AllowResume:
    """Its client may start one new session soon, even if its token has expired."""

    cut: float  # A date.


@dataclass(frozen=True, slots=True)
class DenyResume:
    """This outranks an `AllowResume`, whether that comes before it or after."""


@dataclass(frozen=True, slots=True)
class KeepEndable:
    """It is closed and may still run, so what it takes to end it is kept."""


@dataclass(frozen=True, slots=True)
class ForgetEndable:
    pass


# In this process


@dataclass(frozen=True, slots=True)
class LogStart:
    source: str
    max_seconds: float | None


@dataclass(frozen=True, slots=True)
class LogTotal:
    seconds: float | None
    source: str
    max_seconds: float | None


@dataclass(frozen=True, slots=True)
class LogEstimate:
    figure: ClosedSession
    source: str


@dataclass(frozen=True, slots=True)
class LogRefusal:
    reason: str | None
    cause: str


@dataclass(frozen=True, slots=True)
class SetTimer:
    """Replaces the session's timer. The result is `TimerFired`."""

    seconds: float | None  # None only cancels it.
    jitter: float = 0  # The share by which it may be early, so that sessions do not keep step.


Action = (
    Check
    | End
    | Listen
    | Enter
    | LookUp
    | SaveProgress
    | RenewSlots
    | ReleaseSlots
    | TellOwner
    | Record
    | AllowResume
    | DenyResume
    | KeepEndable
    | ForgetEndable
    | LogStart
    | LogTotal
    | LogEstimate
    | LogRefusal
    | SetTimer
)
