"""Avatars, and sessions with their life cycle."""

import asyncio
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import get_args

from proxy.devkit.simulators.protoface.schemas import (
    CreateSession,
    SessionOptions,
    Settings,
    Status,
)
from proxy.devkit.simulators.protoface.wire import ORG_ID, Json, new_id, now, timestamp

TERMINAL = {"ended", "failed", "canceled"}
ACTIVE = set(get_args(Status)) - TERMINAL
RUNTIME = "avtr1"
FRAMES_PER_SECOND = 25
_STOCK_CREATED_AT = datetime(2026, 1, 1, tzinfo=UTC)


@dataclass
class Avatar:
    id: str
    name: str
    is_demo: bool = True
    status: str = "ready"
    created_at: datetime = _STOCK_CREATED_AT

    def view(self, settings: Settings) -> Json:
        view: Json = {
            "id": self.id,
            "object": "avatar",
            "name": self.name,
            "status": self.status,
            "runtime_type": RUNTIME,
            "is_demo": self.is_demo,
            "created_at": timestamp(self.created_at),
            "failure_reason": None,
        }
        if settings.newer_fields:
            view |= {
                "voice": "protoface-voice-1",
                "voice_instructions": "Speak warmly.",
                "custom_instructions": "You are a Protoface avatar.",
                "is_photo_upload": not self.is_demo,
            }
        return view


class Session:
    """Moves through its statuses on timers, at the pace set when it was created."""

    def __init__(self, options: SessionOptions, settings: Settings) -> None:
        self.id = new_id("sess")
        self.options = options
        self.quality = options.quality or "standard"
        self.max_duration = min(options.max_duration_seconds or 600, settings.max_duration_seconds)
        self.created_at = now()
        self.end_calls = 0
        self.forced_billable_seconds: int | None = None
        self._times: dict[Status, datetime] = {}
        self._timer: asyncio.TimerHandle | None = None
        step = settings.startup_seconds / (3 if settings.initial_status == "created" else 2)
        self._next: dict[Status, tuple[float, Status]] = {
            "created": (step, "queued"),
            "queued": (step, "starting"),
            "starting": (step, "running"),
            "running": (self.max_duration, "ending"),
            "ending": (settings.ending_seconds, "ended"),
        }
        self._enter(settings.initial_status)

    def end(self) -> None:
        self.end_calls += 1
        if self.status in {"created", "queued", "starting"}:
            self._enter("canceled")
        elif self.status == "running":
            self._enter("ending")

    def hold(self, status: Status) -> None:
        """Jump to `status`, with the timestamps that it implies, and stay there."""
        path: list[Status] = ["created", "queued", "starting", "running", "ending", "ended"]
        if status in path:
            passed = path[: path.index(status) + 1]
            self._times = {step: self._times.get(step, now()) for step in passed}
        else:
            self._times = {step: at for step, at in self._times.items() if step not in TERMINAL}
        self._enter(status, held=True)

    def _enter(self, status: Status, *, held: bool = False) -> None:
        self.status = status
        self._times.setdefault(status, now())
        if self._timer:
            self._timer.cancel()
        if status in self._next and not held:
            delay, following = self._next[status]
            self._timer = asyncio.get_running_loop().call_later(delay, self._enter, following)

    @property
    def billable_seconds(self) -> int:
        if self.forced_billable_seconds is not None:
            return self.forced_billable_seconds
        if "running" not in self._times:
            return 0
        until = self._times[self.status] if self.status in TERMINAL else now()
        return int((until - self._times["running"]).total_seconds())

    def view(self, settings: Settings) -> Json:
        times, seconds = self._times, self.billable_seconds
        view: Json = {
            "id": self.id,
            "object": "session",
            "avatar_id": self.options.avatar_id,
            "status": self.status,
            "quality": self.quality,
            "transport": self._transport(settings),
            "max_duration_seconds": self.max_duration,
            "idle_timeout_seconds": self.options.idle_timeout_seconds or 30,
            "metadata": (self.options.metadata or {})
            | {"_avatar.runtime_type": RUNTIME, "_avatar.org_id": ORG_ID},
            "created_at": timestamp(self.created_at),
            "started_at": timestamp(times.get("starting")),
            "first_frame_at": timestamp(times.get("running")),
            "ended_at": timestamp(times.get("ended") or times.get("canceled")),
            "failed_at": timestamp(times.get("failed")),
            "failure": self._failure() if self.status == "failed" else None,
            "usage": {"billable_seconds": seconds, "frames": seconds * FRAMES_PER_SECOND},
        }
        if settings.newer_fields:
            is_livekit = isinstance(self.options, CreateSession)
            view["billing_surface"] = "api" if is_livekit else "pipecat"
        return view

    def _transport(self, settings: Settings) -> Json:
        if not isinstance(self.options, CreateSession):
            return {"type": "pipecat"}
        transport = self.options.transport.model_dump(exclude={"worker_token"})
        if settings.worker_token == "redacted":
            transport["worker_token"] = "[redacted]"
        return transport

    def _failure(self) -> Json:
        message = f"The Protoface {RUNTIME} worker of {self.id} ({ORG_ID}) stopped responding."
        return {"code": "worker_lost", "message": message}
