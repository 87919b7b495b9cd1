"""The one organisation that the simulator serves: its key, limits, avatars and sessions."""

import json
import math
import time
from collections import deque
from dataclasses import dataclass

from starlette.requests import Request

from proxy.devkit.simulators.protoface.resources import ACTIVE, Avatar, Session
from proxy.devkit.simulators.protoface.schemas import SessionOptions, Settings
from proxy.devkit.simulators.protoface.wire import ORG_ID, ApiError, Json

IDEMPOTENCY_SECONDS = 24 * 3600


@dataclass
class Replay:
    body: str
    response: Json
    expires: float


class Account:
    def __init__(self, api_key: str) -> None:
        self._api_key = api_key
        self.settings = Settings()
        self.avatars = {
            "av_stock_001": Avatar("av_stock_001", "Stock presenter"),
            "av_demo": Avatar("av_demo", "Demo"),
        }
        self.sessions: dict[str, Session] = {}
        self._replays: dict[str, Replay] = {}
        self._recent_creates: deque[float] = deque()

    def forget_sessions(self) -> None:
        self.sessions.clear()
        self._replays.clear()
        self._recent_creates.clear()

    def authenticate(self, request: Request) -> None:
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or key != self._api_key:
            message = f"Invalid Protoface API key '{key}'. Get one at https://app.protoface.com"
            raise ApiError(401, "invalid_api_key", message)

    def session(self, session_id: str) -> Session:
        if session_id not in self.sessions:
            raise ApiError(404, "session.not_found", f"No session {session_id} in {ORG_ID}.")
        return self.sessions[session_id]

    def avatar(self, avatar_id: str) -> Avatar:
        if avatar_id not in self.avatars:
            raise ApiError(404, "avatar.not_found", f"No avatar {avatar_id} in {ORG_ID}.")
        return self.avatars[avatar_id]

    def create_once(self, options: SessionOptions, key: str) -> Json:
        """Create a session, or repeat the first answer given to this `Idempotency-Key`."""
        if not 1 <= len(key) <= 255:
            message = "Idempotency-Key must be 1 to 255 characters long."
            raise ApiError(422, "validation_failed", message, param="Idempotency-Key")
        body = json.dumps(options.model_dump(exclude_unset=True), sort_keys=True)
        replay = self._replays.get(key)
        if replay is None or replay.expires < time.monotonic():
            replay = Replay(body, self.create(options), time.monotonic() + IDEMPOTENCY_SECONDS)
            self._replays[key] = replay
        if replay.body != body:
            message = f"Idempotency-Key '{key}' created {replay.response['id']} from another body."
            raise ApiError(409, "idempotency_key.reused", message)
        return replay.response

    def create(self, options: SessionOptions) -> Json:
        self._count_create()
        self._check_avatar(options.avatar_id)
        self._check_quotas()
        if self.settings.credits is not None:
            self.settings.credits -= 1
        session = Session(options, self.settings)
        self.sessions[session.id] = session
        return session.view(self.settings)

    def _count_create(self) -> None:
        recent, limit = self._recent_creates, self.settings.creates_per_minute
        window_start = time.monotonic() - 60
        while recent and recent[0] <= window_start:
            recent.popleft()
        if len(recent) >= limit:
            message = f"Protoface allows {limit} session creates per minute for this key."
            wait = math.ceil(recent[-limit] - window_start)
            raise ApiError(429, "rate_limited", message, retry_after=wait)
        recent.append(time.monotonic())

    def _check_avatar(self, avatar_id: str) -> None:
        if avatar_id not in self.avatars:
            message = f"No avatar {avatar_id} in {ORG_ID}."
            raise ApiError(400, "avatar.not_found", message, param="avatar_id")
        if self.avatars[avatar_id].status != "ready":
            message = f"Avatar {avatar_id} is not ready."
            raise ApiError(409, "avatar.not_ready", message, param="avatar_id")

    def _check_quotas(self) -> None:
        if self.settings.credits == 0:
            message = f"{ORG_ID} has no credits. Top up at https://app.protoface.com/billing"
            raise ApiError(402, "insufficient_credit_balance", message)
        cap = self.settings.concurrent_sessions
        if sum(session.status in ACTIVE for session in self.sessions.values()) >= cap:
            message = f"{ORG_ID} is at its Protoface plan's cap of {cap} concurrent sessions."
            raise ApiError(
                429, "concurrent_sessions", message, kind="quota_exceeded", retry_after=1
            )
        if self.settings.at_capacity:
            raise ApiError(503, "at_capacity", "No Protoface worker is free.", retry_after=1)
