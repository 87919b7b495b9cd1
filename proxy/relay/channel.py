"""One pool of connections to one origin, and the check that it has not gone silent.

pyqwest sends no HTTP/2 ping, and does not say which connection carries a stream. So a channel
takes no more than fits on one connection, so that one request can test the path of them all.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from time import monotonic

import httpx

from proxy.relay.faults import FAILURES
from proxy.relay.files import open_files
from proxy.relay.transport import NO_BODY, PyqwestTransport
from proxy.telemetry.logs import log

EXCHANGES = 96  # Servers allow at least 100 streams (RFC 9113, 6.5.2), and the check needs one.
IDLE_CONNECTIONS = 64  # Kept on HTTP/1.1.
QUIET_SECONDS = 30.0
CHECK_SECONDS = 5.0
_SUSPICIOUS_SECONDS = 0.4  # A wait that is given up sooner says nothing about the connection.


class Channel:
    """Keeps itself in `vacant` while it can take a request, and closes once it is left idle."""

    def __init__(
        self, origin: str, transport: httpx.AsyncBaseTransport, vacant: dict["Channel", None]
    ) -> None:
        self.origin = origin
        self.load = 0
        self.heard = self.opened_at = monotonic()
        self.retired_at: float | None = None
        self.bodies: set[_Body] = set()
        # None until it has been negotiated.
        self.is_http2 = transport.is_http2 if isinstance(transport, PyqwestTransport) else False
        self._transport = transport
        self._vacant = vacant
        self._is_trusted = True
        self._is_closed = False
        self._files = self._streaming = 0  # Its part of `open_files`.
        self._check_due = asyncio.Event()
        self._count(0)

    async def send(self, request: httpx.Request) -> httpx.Response:
        if self.load >= self._files and not self.is_http2:
            open_files.check_room_to_connect()
        start = monotonic()
        self._count(+1)
        try:
            response = await self._transport.handle_async_request(request)
        except BaseException as error:
            was_given_up = isinstance(error, asyncio.CancelledError)
            if was_given_up and monotonic() - max(start, self.heard) > _SUSPICIOUS_SECONDS:
                self._is_trusted = False
                self._check_due.set()
            self._count(-1)
            raise
        self.heard = monotonic()
        if type(self._transport) is PyqwestTransport:
            self.is_http2 = self._transport.is_http2
        if response.stream is NO_BODY:
            self._count(-1)
            return response
        assert isinstance(response.stream, httpx.AsyncByteStream)
        response.stream = body = _Body(self, response.stream)
        self.bodies.add(body)
        self._count(0)
        return response

    def retire(self, now: float | None = None) -> None:
        """It takes no more requests, and closes when those that it has are over."""
        self.retired_at = self.retired_at or now or monotonic()
        self._count(0)

    def release(self, body: "_Body") -> None:
        if body in self.bodies:
            self.bodies.remove(body)
            self._count(-1)

    async def watch(self) -> None:
        """Runs for as long as the channel is of use."""
        try:
            while self.load or (self._is_usable and not self._is_quiet()):
                with suppress(TimeoutError):
                    async with asyncio.timeout(QUIET_SECONDS / 3):
                        await self._check_due.wait()
                # On HTTP/1.1 a stream has a connection to itself, which no other request can test.
                if self.is_http2 and self.load and (self._check_due.is_set() or self._is_quiet()):
                    await self._check()
                self._check_due.clear()
        finally:
            self._is_closed = True
            self.retire()
            await self._transport.aclose()

    async def _check(self) -> None:
        """Any answer will do. The request has no credential, and is meant for the first hop."""
        start = monotonic()
        request = httpx.Request("OPTIONS", self.origin, headers={"max-forwards": "0"})
        try:
            async with asyncio.timeout(CHECK_SECONDS):
                await (await self._transport.handle_async_request(request)).aclose()
        except TimeoutError:
            pass
        except FAILURES:  # No new stream is welcome, as after a GOAWAY. The old ones may be well.
            self.heard = monotonic()
        else:
            self.heard = monotonic()
        self._is_trusted = self.heard > start
        self._count(0)
        if not self._is_trusted and self.bodies:
            log.warning("connection_silent", streams=len(self.bodies))
            for body in list(self.bodies):
                await body.aclose()  # Its reader gets an error, and opens the stream again.

    @property
    def _is_usable(self) -> bool:
        return self._is_trusted and not self.retired_at

    def _is_quiet(self) -> bool:
        return monotonic() - self.heard > QUIET_SECONDS

    def _count(self, change: int) -> None:
        self.load = load = self.load + change
        is_http2 = self.is_http2
        if self._is_usable and (load < EXCHANGES or is_http2 is False):
            self._vacant[self] = None
        else:
            self._vacant.pop(self, None)
            if not load:
                self._check_due.set()  # Wakes `watch`, which closes the channel.

        if self._is_closed:
            files = streaming = 0
        elif is_http2:
            files, streaming = 2, 0  # After a GOAWAY, the old connection lasts beside the new.
        else:
            # The pool does not say what it keeps, so this is the most that it can have.
            files, streaming = (
                min(max(self._files, load), load + IDLE_CONNECTIONS),
                len(self.bodies),
            )
        open_files.to_providers += files - self._files
        open_files.streaming += streaming - self._streaming
        self._files, self._streaming = files, streaming


class _Body(httpx.AsyncByteStream):
    def __init__(self, channel: Channel, stream: httpx.AsyncByteStream) -> None:
        self._channel = channel
        self._stream = stream
        self._chunks = aiter(stream)

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self

    async def __anext__(self) -> bytes:
        channel = self._channel
        try:
            chunk = await anext(self._chunks)
        except StopAsyncIteration:
            if self not in channel.bodies:
                raise httpx.ReadError("the stream was closed") from None
            channel.release(self)
            raise
        channel.heard = monotonic()
        return chunk

    async def aclose(self) -> None:
        if self in self._channel.bodies:  # One that was read to its end has closed itself.
            self._channel.release(self)
            await self._stream.aclose()
