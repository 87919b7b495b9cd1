"""One audio WebSocket: it acknowledges frames, keeps a record of them, and takes orders."""

import asyncio
import hashlib
import json
from collections import deque
from contextlib import suppress
from typing import Any

from starlette.types import Message
from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketState

MAX_RECORDED_FRAMES = 10_000


class Stream:
    def __init__(self, socket: WebSocket, session_id: str) -> None:
        self._socket = socket
        self._session_id = session_id
        self._frames: deque[dict[str, Any]] = deque(maxlen=MAX_RECORDED_FRAMES)
        self._chunks = 0
        self._sent = 0
        # None ends the handler, on which the server closes TCP with no close frame of its own.
        self._outbox: asyncio.Queue[Message | None] = asyncio.Queue()
        self._closure: dict[str, Any] = {"closed_by": None, "close_code": None, "close_reason": ""}
        self.reading = asyncio.Event()
        self.reading.set()

    @property
    def is_open(self) -> bool:
        return self._closure["closed_by"] is None

    def send(self, frame: str | bytes) -> None:
        kind = "text" if isinstance(frame, str) else "bytes"
        self._outbox.put_nowait({"type": "websocket.send", kind: frame})

    def close(self, code: int | None, reason: str) -> None:
        self._outbox.put_nowait({"type": "websocket.close", "code": code, "reason": reason})
        self._finish("simulator", code or 1005, reason)

    def drop(self) -> None:
        self._finish("simulator", 1006, "")

    def inspect(self) -> dict[str, Any]:
        return self._closure | {
            "open": self.is_open,
            "headers": dict(self._socket.headers),
            "frames": list(self._frames),
            "sent": self._sent,
        }

    async def serve(self, subprotocol: str | None) -> None:
        offered = subprotocol in self._socket.scope["subprotocols"]
        try:
            await self._socket.accept(subprotocol if offered else None)
        except (OSError, WebSocketDisconnect):
            self._finish("client", 1006, "")
            return
        async with asyncio.TaskGroup() as tasks:
            reader = tasks.create_task(self._read())
            while message := await self._outbox.get():
                await self._write(message)
            reader.cancel()

    def _finish(self, closed_by: str, code: int, reason: str) -> None:
        if self.is_open:
            self._closure = {"closed_by": closed_by, "close_code": code, "close_reason": reason}
            self._outbox.put_nowait(None)

    async def _write(self, message: Message) -> None:
        # A peer that has left may still have frames and a close code waiting to be read.
        if self._socket.application_state is WebSocketState.CONNECTED:
            with suppress(WebSocketDisconnect):
                await self._socket.send(message)
                self._sent += message["type"] == "websocket.send"

    async def _read(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            await self.reading.wait()
            text = message.get("text")
            data = message["bytes"] if text is None else text.encode()
            self._frames.append(
                {
                    "kind": "binary" if text is None else "text",
                    "size": len(data),
                    "sha256": hashlib.sha256(data).hexdigest(),
                }
            )
            answer = self._acknowledge(data) if text is None else self._obey(text)
            await self._write({"type": "websocket.send", "text": json.dumps(answer)})
        # uvicorn says 1005 both for an empty close frame and for none; only a frame has a reason.
        code = message["code"] if "reason" in message else 1006
        self._finish("client", code, message.get("reason", ""))

    def _acknowledge(self, audio: bytes) -> dict[str, Any]:
        self._chunks += 1
        return {"type": "chunk_done", "chunk": self._chunks, "bytes": len(audio)}

    def _obey(self, text: str) -> dict[str, Any]:
        with suppress(ValueError, RecursionError):
            control = json.loads(text)
            if isinstance(control, dict) and control.get("type") == "flush":
                return {"type": "flush_done"}
        message = f"MirrorStage session {self._session_id} does not know this control."
        return {"type": "error", "message": message}
