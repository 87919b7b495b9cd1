"""What backup and restore need from a store, beyond what the proxy needs."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, Protocol

from proxy.store.backend import Backend
from proxy.store.credits import Charge
from proxy.store.records import Message, TopUp

ONCE = "once:"  # A name that `post` has used is listed as a note with this prefix.


class Note(NamedTuple):
    name: str
    text: str
    expires: float


class SessionCharge(NamedTuple):
    session: str
    charge: Charge


class Archive(Backend, Protocol):
    """A listing has all that was there from its start to its end, and may repeat an item."""

    def list_items(self, notes: Sequence[str]) -> AsyncIterator[TopUp | SessionCharge | Note]:
        """Every grant and charge, and the notes whose names have one of these prefixes."""

    def list_messages(self) -> AsyncIterator[Message]:
        """Each receiver's, from the oldest. Unlike `due`, it does not delay them."""

    async def restore_charge(self, item: SessionCharge) -> bool:
        """Skips it if the stored charge is as good, or the session was closed with no charge."""
