"""Reserves memory from the pool for a WebSocket's large messages, as their bytes arrive."""

from collections import deque

from proxy.errors import ClientLeft, ProxyError
from proxy.relay.pool import Owner, Pool

INTAKE = "intake"  # In the scope's state. Only `serve` looks for it there.
FREE_BYTES = 16 * 1024  # Small messages are bounded by the number of sockets.


class Intake:
    """The server says what arrives, and the app says when it is done with a message."""

    def __init__(self, limit: int, memory: Pool, owner: Owner) -> None:
        self.refusal: ProxyError | None = None
        self._limit, self._memory, self._owner = limit, memory, owner
        self._arriving = 0
        self._waiting: deque[int] = deque()  # The sizes of whole messages.
        self._held = 0  # Their sum.
        self._reserved = 0

    @property
    def is_inside_message(self) -> bool:
        return self._arriving > FREE_BYTES

    def admits(self, size: int) -> bool:
        """Once it has said no, `refusal` is the reason, and nothing more may be buffered."""
        self._arriving += size
        try:
            if self._arriving > self._limit:
                raise too_large(self._limit)
            if not self.refusal and (more := self._needed() - self._reserved) > 0:
                self._memory.take(self._owner, more)
                self._reserved += more
        except ProxyError as refusal:
            self.refusal = refusal.with_traceback(None)
        return self.refusal is None

    def admits_message(self, size: int) -> bool:
        """It is whole. The start of the next may go uncounted, for the rest of one read at most."""
        self._waiting.append(size)
        self._arriving = 0
        self._held += size
        return self.admits(0)

    def is_done_with_message(self) -> None:
        if self._waiting:
            self._held -= self._waiting.popleft()
            self._give_back(max(0, self._reserved - self._needed()))

    def close(self) -> None:
        self.refusal = self.refusal or ClientLeft()
        self._give_back(self._reserved)

    def _needed(self) -> int:
        return max(0, self._arriving + self._held - FREE_BYTES)

    def _give_back(self, amount: int) -> None:
        self._memory.give_back(self._owner, amount)
        self._reserved -= amount


def too_large(limit: int) -> ProxyError:
    return ProxyError(413, "too_large", f"A message is larger than {limit} bytes.")
