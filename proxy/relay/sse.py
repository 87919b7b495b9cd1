"""The two ends of an event stream: reading a provider's, and writing to a client."""

import random
from time import monotonic

import httpx

from proxy.errors import ClientLeft, bad_reply
from proxy.relay.alarms import Alarm
from proxy.relay.client import DROPS_STALLED, Client

EVENT_STREAM = "text/event-stream"
_HEADERS = [
    ("content-type", f"{EVENT_STREAM}; charset=utf-8"),
    ("cache-control", "no-cache, no-store, no-transform"),
    ("x-accel-buffering", "no"),
]
_HEARTBEAT = b":\n\n"


def check_is_stream(response: httpx.Response) -> None:
    if not response.headers.get("content-type", "").lower().startswith(EVENT_STREAM):
        raise bad_reply("the events route did not answer with an event stream")


class EventSink:
    """A client's stream. Its own task waits in it, and any task may write to it."""

    __slots__ = ("_alarm", "_gap", "_stall", "_wrote_at", "client", "has_left", "is_released")

    def __init__(self, client: Client, heartbeat_seconds: float, stall_seconds: float) -> None:
        self.client = client
        self.has_left = self.is_released = False
        self._gap = heartbeat_seconds
        self._stall = None if DROPS_STALLED in client.scope.get("state", ()) else stall_seconds
        self._wrote_at = monotonic()
        self._alarm: Alarm | None = None

    async def begin(self) -> None:
        if not self.client.status:
            await self.client.begin(200, _HEADERS)
            # Some gateways and browsers hold the headers back until the body starts.
            await self.write(_HEARTBEAT)

    async def write(self, chunk: bytes) -> None:
        """A client that does not read is dropped, or it could delay the counting of usage."""
        self._wrote_at = monotonic()
        if self._alarm:
            self._alarm.due = self._wrote_at + self._gap
        try:
            if self._stall is None:
                await self.client.write(chunk)
            else:
                with Alarm(2 * self._stall):  # After any bound of the host's server.
                    await self.client.write(chunk)
        except OSError:
            self.has_left = True
            self.release()

    async def wait(self) -> None:
        """Sends heartbeats until the client leaves, or is released."""
        while not (self.is_released or self.has_left):
            try:
                with Alarm(self._wrote_at + self._gap - monotonic()) as self._alarm:
                    self.has_left = (await self.client.receive())["type"] == "http.disconnect"
            except TimeoutError:
                self._alarm = None
                if not self.is_released and monotonic() >= self._wrote_at + self._gap:
                    self._wrote_at = monotonic()
                    if self.client.status:
                        await self.write(_HEARTBEAT)
            finally:
                self._alarm = None

    def release(self) -> None:
        if self._alarm:
            self._alarm.restart(0)
        self.is_released = True

    async def finish(self, *, is_complete: bool) -> None:
        if self.has_left:
            if not self.client.status:
                raise ClientLeft
            return
        if not self.client.status:
            await self.client.begin(200, _HEADERS)
        # Jittered, so that the clients of one replica do not all come back at once.
        last = b"" if is_complete else b"retry: %d\n\n" % random.randint(250, 2000)
        await self.client.write(last, last=True)
