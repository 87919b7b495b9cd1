"""Bounds on what a WebSocket's client can make the process buffer."""

from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

from proxy.relay.intake import FREE_BYTES, INTAKE, Intake

# What keeping one costs, however empty it is.
_BYTES_PER_FRAGMENT, _BYTES_PER_MESSAGE = 64, 256


class BoundedFrames(WebSocketsSansIOProtocol):
    """Nothing is buffered for a socket before it is accepted, and little after it is closed.

    In between the bound is `ws_max_size`, unless the app has left an `Intake` in the scope.
    """

    _bytes_after_close = 0
    _is_discarding = False

    @property
    def _intake(self) -> Intake | None:
        return self.scope["state"].get(INTAKE) if hasattr(self, "scope") else None

    def data_received(self, data: bytes) -> None:
        if self.handshake_initiated and not self.handshake_complete:
            self.transport.abort()  # A client must wait for the handshake (RFC 6455, 4.1).
        elif self.close_sent:
            self._receive_after_close(data)
        elif (intake := self._intake) is None:
            super().data_received(data)
        elif not intake.refusal:
            self.conn.max_message_size = None
            if intake.admits(len(data)):
                super().data_received(data)
            if intake.refusal:
                self.queue.put_nowait({"type": "websocket.receive", "bytes": b""})  # Wakes the app.

    # The parser keeps its last frame until the next one comes, so each is emptied once taken.

    def handle_text(self, event: Frame) -> None:
        super().handle_text(event)
        event.data = b""

    def handle_bytes(self, event: Frame) -> None:
        super().handle_bytes(event)
        event.data = b""

    def handle_cont(self, event: Frame) -> None:
        if (intake := self._intake) is None or intake.admits(_BYTES_PER_FRAGMENT):
            super().handle_cont(event)
        event.data = b""

    def send_receive_event_to_app(self) -> None:
        if (intake := self._intake) and not self.close_sent:
            if not intake.admits_message(sum(map(len, self.frames)) + _BYTES_PER_MESSAGE):
                self.frames = []
                return
            # As text, one emoji would make every character of a message take four bytes.
            self.curr_msg_data_type = "bytes"
        super().send_receive_event_to_app()

    async def send(self, message: Any) -> None:
        await super().send(message)
        if self.close_sent:
            self._drop_partial_message()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._drop_partial_message()

    def _drop_partial_message(self) -> None:
        """Drops half a message, which would otherwise last as long as the app or the connection."""
        if (intake := self._intake) and intake.is_inside_message:
            self._start_discarding()

    def _receive_after_close(self, data: bytes) -> None:
        """Closing while the client still sends would be a reset, which loses our close frame."""
        self._bytes_after_close += len(data)
        if self._bytes_after_close > FREE_BYTES:
            self._start_discarding()
        if not self._is_discarding:
            super().data_received(data)

    def _start_discarding(self) -> None:
        if not self._is_discarding:
            self._is_discarding, self.frames = True, []
            self.conn.receive_eof()  # Drops what the parser holds.
