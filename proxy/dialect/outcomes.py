"""What a handler has learnt from the provider. It yields these, and `sessions` acts on them."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from proxy.identity.sessions import Session
from proxy.relay.messages import Answer, Forward, Reply


@dataclass(frozen=True, slots=True)
class Sent:
    """The provider has had a create, and has not refused it. No handler needs to say so."""


@dataclass(frozen=True, slots=True)
class Declined:
    """The provider has had a create, and has answered with an error. No handler needs to say so."""

    is_full: bool = False  # The answer says explicitly that the provider is at capacity.


@dataclass(frozen=True, slots=True)
class Opened:
    """A create's first outcome: if its handler fails after this, the session is ended."""

    session: Session


@dataclass(frozen=True, slots=True)
class Connected:
    """On a socket: the client can send media now, so the connection has become a session."""


@dataclass(frozen=True, slots=True)
class Generating:
    """The provider has started the work that it bills."""


@dataclass(frozen=True, slots=True)
class Owned:
    """Our key pays for it. It needs saying only where a key also sees the sessions of others."""


@dataclass(frozen=True, slots=True)
class Priced:
    """The session is of a kind that the provider charges differently for."""

    tier: str


@dataclass(frozen=True, slots=True, repr=False)
class Alive:
    lifetime: float | None = None  # How long it can live from now, if that is known.
    event_token: str | None = None  # The provider's, with which its events can be read.


@dataclass(frozen=True, slots=True)
class Proof:
    """Something seen of how the server behaves. It goes into `Upstream.proven` on every replica."""

    name: str


@dataclass(frozen=True, slots=True)
class Usage:
    seconds: float | None  # A running total.
    source: str | None = None  # Default: the route's name.
    max_seconds: float | None = None


@dataclass(frozen=True, slots=True)
class Stopping:
    """It is over, but the provider has not counted it all yet."""

    seconds: float | None


@dataclass(frozen=True, slots=True)
class Over:
    """With no figure, and not `by_clock`, its end has been missed."""

    seconds: float | None = None
    reason: str | None = None
    source: str | None = None
    is_billed: bool = False  # The figure is the provider's own summary.
    is_settlement: bool = False  # It is what is charged, so even a 0 replaces an earlier figure.
    by_clock: bool = False  # It has ended just now, at a provider that has no meter.
    # From its first frame, by the provider's own times. With `by_clock`, the most that counts.
    lasted: float | None = None


@dataclass(frozen=True, slots=True)
class Failed:
    """Why the provider refused or ended something, from provider_errors.py. It precedes `Over`."""

    text: str
    is_gone: bool = False  # It only says that the session is no longer there.


@dataclass(frozen=True, slots=True)
class Undo:
    """To be sent if the reply cannot be handed over."""

    forward: Forward


@dataclass(frozen=True, slots=True, repr=False)
class Meanwhile:
    """An exchange of the proxy's own, for which no client waits."""

    call: Any
    exchange: Generator[Any, Answer, Reply]


Outcome = (
    Sent
    | Declined
    | Opened
    | Connected
    | Generating
    | Owned
    | Priced
    | Alive
    | Proof
    | Usage
    | Stopping
    | Over
    | Failed
    | Undo
    | Meanwhile
)
