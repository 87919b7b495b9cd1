"""The process's open files, shared out so that the system never has to refuse one.

A client's connection takes a file. So does each exchange with an HTTP/1.1 provider, while about a
hundred share one on HTTP/2. A followed session is promised its files when it is created.

As the files run out, new sessions and streams are refused first, then new connections, and last
the calls on connections that are already open.
"""

import sys
from collections.abc import Sized

from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.pool import Owner, Pool

_OTHER_FILES = 64  # Listeners, the operator's connections, Redis, DNS and the interpreter's own.
_FULL = "The server has too many connections open."


class OpenFiles:
    def __init__(self) -> None:
        self.clients: Sized = ()
        self.to_providers = 0
        self.streaming = 0  # Those of `to_providers` that carry one event stream each.
        self._promised = 0  # Sessions that need such a file, whether it is open yet or not.
        self.limit_to(sys.maxsize)

    def limit_to(self, limit: int) -> int:
        """Returns how many streams fit. An embedding app has no limit set."""
        self._total = total = max(32, limit - _OTHER_FILES)
        self._for_connections = total - total // 32
        self._for_streams = total - total // 16
        self.sessions = Pool("open files", self._for_streams, little=8)
        return self._for_streams

    def promise(self, owner: Owner, files: int) -> None:
        """`files` is 1 for a session's client, or 2 with the provider's. Negative to release."""
        self.sessions.add(owner, files)
        self._promised += int(files / 2)

    @property
    def room_for_sessions(self) -> int:
        return (self._for_streams - max(self._committed, self.sessions.used)) // 2

    @property
    def stream_capacity(self) -> int:
        """It falls as streams to HTTP/1.1 providers take their own files."""
        return self._for_streams - max(self._promised, self.streaming)

    @property
    def has_too_many_clients(self) -> bool:
        return self._committed > self._for_connections

    def check_room_for_stream(self, *, is_promised: bool = False) -> None:
        """For a create, and for a client's stream."""
        if not is_promised and self._committed >= self._for_streams:
            raise ProxyError(503, "overloaded", _FULL, retry_after=1)

    def check_room_to_connect(self) -> None:
        if len(self.clients) + self.to_providers >= self._total:
            fault = UpstreamFault("overloaded", "the limit on open files has been reached")
            fault.status, fault.code, fault.message = 503, "overloaded", _FULL
            fault.retry_after, fault.was_sent = 1, False
            raise fault

    @property
    def _committed(self) -> int:
        return len(self.clients) + self.to_providers + max(0, self._promised - self.streaming)


open_files = OpenFiles()
