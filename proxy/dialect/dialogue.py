"""What an adapter declares for a session that is one WebSocket, from its handshake to its close."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import NamedTuple

from proxy.dialect.outcomes import Connected, Failed, Generating, Outcome, Over, Usage
from proxy.errors import ProxyError
from proxy.relay.messages import Answer, Forward, Reply


class Closing(NamedTuple):
    """A close frame for the client, and the message that goes before it."""

    code: int
    reason: str = ""
    message: str | None = None


class Inward(NamedTuple):
    message: bytes | None  # For the provider, as text. None drops it.
    is_counted: bool = True  # Against the `control` rate.
    decline: Callable[[ProxyError], str] | None = None  # The answer, if the rate refuses it.


class Outward(NamedTuple):
    message: str | None
    outcome: Connected | Generating | Usage | Over | Failed | None = None
    is_binding: bool = False  # Once the client has it, no other account can take the socket.
    refusal: ProxyError | None = None  # Of the account or the token, before there is a session.


class Dialogue(ABC):
    """The rules of one socket. No I/O happens in them."""

    model: str  # Its public name.
    tier: str | None = None
    forward: Forward  # The connection to the provider, once `prepare` has run.
    is_connected = False  # The client has been given what it needs to send media.
    reconnects = True  # The client connects again by itself, even after a close for policy.
    agent = ""  # What the client calls itself.

    @abstractmethod
    def prepare(self) -> Generator[Forward | Outcome, Answer, Reply]:
        """All that comes before the connection, `Opened` included. A reply of 101 says to go on.

        It runs again for each account or token that is tried.
        """

    @abstractmethod
    def from_client(self, message: bytes) -> Inward:
        """A ProxyError ends the session."""

    @abstractmethod
    def from_provider(self, message: bytes) -> Outward: ...

    @abstractmethod
    def refusal_in_close(self, code: int, reason: str) -> ProxyError | None:
        """Like `Outward.refusal`, for a close with no message before it."""

    @abstractmethod
    def closing(self, code: int, reason: str) -> Closing:
        """The provider's close, as the client is to get it."""

    @abstractmethod
    def explain_close(self, code: int, reason: str) -> Failed | None:
        """The provider's close for the operator, if it tells of a failure."""
