"""Bounds on a connection, where uvicorn has none and no ASGI app can add them."""

import asyncio
from http import HTTPStatus
from typing import Any, ClassVar

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from proxy.relay.client import BODY_HAS_ARRIVED, DROPS_STALLED, IS_CONNECTED, MAX_HEAD_BYTES
from proxy.relay.files import open_files
from proxy.server.frames import BoundedFrames
from proxy.server.turns import LARGE_READ_BYTES, PacedFlow, Turns
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_MAX_PIPELINED = 16
_DISCARD_SECONDS = 0.002  # Between reads of refused bodies, which makes about 100 MB a second.
_FIRST_REQUEST_SECONDS = 75  # A gateway may open connections ahead of need.


def bounded_protocol(
    stall_seconds: float, max_connections: int | None, metrics: Metrics
) -> type[asyncio.Protocol]:
    """uvicorn takes a class, so the settings become attributes of one.

    With no `max_connections`, the bound is what the process's open files leave.
    """
    settings: dict[str, object] = {"stall_seconds": stall_seconds}
    websocket = type("WebSocket", (_WriteDeadline, BoundedFrames), settings)
    settings |= {"max_connections": max_connections, "metrics": metrics, "websocket": websocket}
    return type(
        "Http", (_Http,), settings | {"wanted": Turns(0), "refused": Turns(_DISCARD_SECONDS)}
    )


class _WriteDeadline(asyncio.Protocol):
    """Drops a client that stops reading. A plain close would wait for it for ever."""

    stall_seconds: ClassVar[float]
    transport: asyncio.Transport
    _stalled: asyncio.TimerHandle | None = None

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stalled = asyncio.get_running_loop().call_later(
            self.stall_seconds, self.transport.abort
        )

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stalled:
            self._stalled.cancel()


class _Http(_WriteDeadline, HttpToolsProtocol):
    max_connections: ClassVar[int | None]
    metrics: ClassVar[Metrics]
    websocket: ClassVar[type[asyncio.Protocol]]
    wanted: ClassVar[Turns]
    refused: ClassVar[Turns]
    flow: PacedFlow

    # Past 30 attributes, each instance would get a dictionary of its own, of 1.5 KiB.
    __slots__ = ("_bytes_without_progress", "_deadline", "_inside_message", "_running")

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = PacedFlow(transport)
        self._deadline: asyncio.TimerHandle | None = None
        self._running: RequestResponseCycle | None = None
        self._inside_message = False
        self._bytes_without_progress = 0
        if self.max_connections is None:
            open_files.clients = self.connections
            is_full = open_files.has_too_many_clients
        else:
            is_full = len(self.connections) > self.max_connections
        if is_full:
            self._refuse(503, "overloaded", "The server has too many connections open.")
        else:
            self._wait_for_request()

    def connection_lost(self, exc: Exception | None) -> None:
        self._progress()
        self._unset_keepalive_if_required()
        # With requests pipelined, uvicorn tells only the last one.
        if self._running and not self._running.response_complete:
            self._running.disconnected = True
            self._running.scope["state"][IS_CONNECTED] = False
            self._running.message_event.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._bytes_without_progress += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self._refuse(400, "invalid_request", "The request is not valid HTTP.")
        except httptools.HttpParserUpgrade as upgrade:
            self._upgrade(data[upgrade.args[0] :])
        else:
            if self._bytes_without_progress > 2 * MAX_HEAD_BYTES:
                self._refuse(431, "head_too_large", f"The headers exceed {MAX_HEAD_BYTES} bytes.")
                return
            if self._inside_message and len(data) >= LARGE_READ_BYTES:
                self.flow.join(self.refused if self._is_idle() else self.wanted)
                if self._is_idle():  # No app will ask for more.
                    self.flow.resume_reading()
            if self._is_idle():
                self._wait_for_request()

    def on_message_begin(self) -> None:
        if len(self.pipeline) >= _MAX_PIPELINED:
            raise OverflowError  # Stops the parser, which then reports an error.
        self._inside_message = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._progress()
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            self.headers = []  # Or trailers would join the headers that a gateway vouches for.
            self.url = b""  # The scope has it, and a stream would keep both copies.

    def on_body(self, body: bytes) -> None:
        self._bytes_without_progress = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._inside_message = False
        self.flow.leave()
        self._progress()
        if not self.parser.should_upgrade():
            self.scope["state"][BODY_HAS_ARRIVED] = True
            super().on_message_complete()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._running = cycle
        state = cycle.scope["state"]
        state[IS_CONNECTED] = state[DROPS_STALLED] = True
        super()._start_asgi_task(cycle, app)

    def _upgrade(self, rest: bytes) -> None:
        method = self.parser.get_method()
        if method == b"CONNECT" or not self._is_idle():
            self._refuse(400, "invalid_request", "This connection cannot be upgraded.")
        elif method == b"GET" and self._should_upgrade():
            self.scope["method"], self.ws_protocol_class = "GET", self.websocket
            self.handle_websocket_upgrade()
        else:
            # curl and Java offer h2c with ordinary requests, and the parser then skips the body.
            # A token's restrictions would vanish with it, so parse again without the offer.
            lines = [b"%s %s HTTP/1.1" % (method, self.url)]
            lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self.data_received(b"\r\n".join([*lines, b"", rest]))

    def _is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def _progress(self) -> None:
        self._bytes_without_progress = 0
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None

    def _wait_for_request(self) -> None:
        if not self._inside_message:
            seconds = self.timeout_keep_alive
            self.timeout_keep_alive_task = self.loop.call_later(
                seconds if self.cycle else min(seconds, _FIRST_REQUEST_SECONDS),
                self.timeout_keep_alive_handler,
            )
        elif not self._deadline:
            # Half a head, or the rest of a refused body. More bytes do not buy more time.
            message = f"The headers took more than {self.stall_seconds:g} s."
            self._deadline = self.loop.call_later(
                self.stall_seconds, self._refuse, 408, "too_slow", message
            )

    def _refuse(self, status: int, code: str, message: str) -> None:
        cycle = self.cycle
        is_current = cycle is not None and cycle.scope is self.scope
        # Only a request whose turn it is, and that has had no reply, can have this one.
        if not self.pipeline and (not cycle.response_started if is_current else self._is_idle()):
            self.metrics.refusals.labels("", code).inc()
            log.info("connection_refused", status=status, error=code)
            self.transport.write(
                f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: text/plain\r\n"
                f"content-length: {len(message)}\r\nconnection: close\r\n\r\n{message}".encode()
            )
        self.transport.close()
