"""The simulator's state: settings, prepaid sessions and the ledger."""

import asyncio
import secrets
import uuid
from collections import deque
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException

from proxy.devkit.simulators.mirrorstage.payments import Json, Ledger
from proxy.devkit.simulators.mirrorstage.stream import Stream

Status = Literal["warming", "active", "ended"]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Settings(Strict):
    warmup_seconds: float = Field(default=1, ge=0, le=86400)
    min_duration_minutes: int = Field(default=10, ge=6)
    concurrent_sessions: int = Field(default=1000, ge=0)
    paid_reply_delay_seconds: float = Field(default=0, ge=0, le=600)
    extra_fields: Json = {}
    subprotocol: str | None = None
    handshake_delay_seconds: float = Field(default=0, ge=0, le=600)
    handshake_status: int | None = Field(default=None, ge=300, le=599)
    handshake_headers: dict[str, str] = {}


class Session:
    """Warms up, runs for the time that was paid, and ends."""

    def __init__(self, order: Json) -> None:
        self.id = str(uuid.uuid4())
        self.token = f"sk_{secrets.token_hex(24)}"
        self.order = order
        self.status: Status = "warming"
        self.streams: list[Stream] = []
        self.end_calls = 0
        self.gpu_seconds_used = 0
        self._created_at = self._ready_at = self._expires_at = datetime.now(UTC)
        self._timer: asyncio.TimerHandle | None = None

    def start(self, warmup_seconds: float, minutes: int) -> None:
        self._ready_at += timedelta(seconds=warmup_seconds)
        self._expires_at = self._ready_at + timedelta(minutes=minutes)
        self._follow_clock()

    @property
    def remaining_seconds(self) -> int:
        """The paid time only runs once the session is ready."""
        start = max(datetime.now(UTC), self._ready_at)
        return max(0, round((self._expires_at - start).total_seconds()))

    @property
    def expires_at(self) -> str:
        return self._expires_at.strftime("%Y-%m-%dT%H:%M:%SZ")

    def extend(self, seconds: float) -> None:
        self._expires_at += timedelta(seconds=seconds)
        self._follow_clock()

    def leave(self, seconds: float) -> None:
        """Make the session active, with this much time left."""
        self._ready_at = datetime.now(UTC)
        self._expires_at = self._ready_at + timedelta(seconds=seconds)
        self._follow_clock()

    def end(self) -> None:
        if self.status == "ended":
            return
        self.status = "ended"
        self._ready_at = self._expires_at = datetime.now(UTC)
        self.gpu_seconds_used = round((self._expires_at - self._created_at).total_seconds())
        for stream in self.open_streams():
            stream.close(1000, f"MirrorStage session {self.id} ended")

    def open_streams(self) -> list[Stream]:
        return [stream for stream in self.streams if stream.is_open]

    def view(self) -> Json:
        return {
            "session_id": self.id,
            "status": self.status,
            "ready": self.status == "active",
            "remaining_seconds": self.remaining_seconds,
            "expires_at": self.expires_at,
        }

    def _follow_clock(self) -> None:
        if self._timer:
            self._timer.cancel()
        now = datetime.now(UTC)
        if now >= self._expires_at:
            self.end()
            return
        warming = now < self._ready_at
        self.status = "warming" if warming else "active"
        wait = ((self._ready_at if warming else self._expires_at) - now).total_seconds()
        self._timer = asyncio.get_running_loop().call_later(wait, self._follow_clock)


class Service:
    def __init__(self) -> None:
        self.settings = Settings()
        self.ledger = Ledger()
        self.sessions: dict[str, Session] = {}
        self.handshakes: deque[Json] = deque(maxlen=2000)

    @property
    def available(self) -> bool:
        live = sum(session.status != "ended" for session in self.sessions.values())
        return live < self.settings.concurrent_sessions

    def session(self, session_id: str) -> Session:
        if session_id not in self.sessions:
            raise HTTPException(404, f"MirrorStage has no session {session_id}")
        return self.sessions[session_id]
