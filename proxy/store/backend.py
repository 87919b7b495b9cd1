"""What `OutageGuard` needs from the SQLite and Redis stores that it wraps."""

from typing import Protocol

from proxy.store.interface import Store


class Outage(Exception):
    """The message is logged, so it never has a server's own text, which may quote a password."""


class Backend(Store, Protocol):
    """Any step may raise Outage."""

    kind: str  # Names its log events.

    async def recover(self) -> None:
        """Proves that the store can be written again, or raises Outage."""
