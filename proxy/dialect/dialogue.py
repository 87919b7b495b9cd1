"""What an adapter declares for a session that is one WebSocket, from its dial to its close."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import NamedTuple

from proxy.dialect.outcomes import Connected, Generating, Outcome, Over, Usage
from proxy.errors import ProxyError
from proxy.relay.messages import Answer, Forward, Reply


class Parting(NamedTuple):
    """The last that a client hears."""

    code: int
    reason: str = ""
    message: str | None = None


class Inward(NamedTuple):
    message: bytes | None  # For the provider, as text. None drops it.
    is_counted: bool = True  # Against the `control` rate.
    decline: Callable[[ProxyError], str] | None = None  # The answer, if the rate refuses it.


class Outward(NamedTuple):
    message: str | None
    outcome: Connected | Generating | Usage | Over | None = None


class Dialogue(ABC):
    """The rules of one socket. No I/O happens in them."""

    forward: Forward  # The dial to the provider, once `prepare` has run.
    is_connected = False  # The client has been given what it needs to send media.
    redialer: str | None = None  # Describes a client that dials again after any close.

    @abstractmethod
    def prepare(self) -> Generator[Forward | Outcome, Answer, Reply]:
        """All that comes before the dial, `Opened` included. A reply of 101 says to go on."""

    @abstractmethod
    def from_client(self, message: bytes) -> Inward:
        """A ProxyError ends the session."""

    @abstractmethod
    def from_provider(self, message: bytes) -> Outward: ...

    @abstractmethod
    def reword(self, close_reason: str) -> str: ...
