"""One realtime session: its state, its meter and its limits."""

import asyncio
import hmac
import secrets
import time
import zlib
from collections import deque
from typing import Literal

from aiortc import RTCIceCandidate

from proxy.devkit.media import Json
from proxy.devkit.simulators.decart.effects import choose_effect
from proxy.devkit.simulators.decart.events import Events
from proxy.devkit.simulators.decart.peer import Peer
from proxy.devkit.simulators.decart.settings import DAY, Settings
from proxy.devkit.simulators.decart.wire import malformed

Reason = Literal[
    "disconnect", "timeout", "moderation_violation", "error", "insufficient_credits", "ice_failure"
]
RESTART_GRACE_SECONDS = 30  # Time to allocate a relay, however short the inactivity limit is.


class Session:
    def __init__(self, model: str, owner: str, settings: Settings, cap: int | None) -> None:
        self.id = f"decart-rs-{secrets.token_hex(12)}"
        self.model = model
        self.owner = owner
        self.settings = settings
        self.max_seconds = min(cap or DAY, settings.max_session_seconds)
        self.expires_at = time.time() + self.max_seconds
        self.events = Events(settings)
        self.prompt: str | None = None
        self.image_bytes = 0
        self.effect: str | None = None
        self.candidates = 0
        self.frames = 0
        self.generating = False
        self.stalled = False  # The meter runs, and no video goes back.
        self.restart: Literal["requested", "answered"] | None = None
        self.reason: Reason | None = None
        self.ended = asyncio.Event()
        self.rotate_etag()

        # Of a session on the SDKs' socket.
        self.query: dict[str, str] | None = None
        self.messages: deque[str] = deque(maxlen=100)
        self.room_name = f"decart-room-{secrets.token_hex(6)}"
        self.room_token = f"decart-lk-{secrets.token_hex(16)}"

        self._secret = secrets.token_bytes(16)
        self._image_checksum: int | None = None
        self._peer = Peer(self.on_frame)
        self._peer_lock = asyncio.Lock()
        self._media_flowed = False
        self._created = time.monotonic()
        self._idle_deadline = self._created + settings.inactivity_seconds
        self._seconds = 0.0
        self._metering_since: float | None = None
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def seconds(self) -> float:
        running = time.monotonic() - self._metering_since if self._metering_since else 0
        return round(self._seconds + running, 3)

    def rotate_etag(self) -> None:
        self.etag = f'"{secrets.token_hex(6)}"'

    def issue_event_token(self) -> str:
        if self.settings.fresh_token_voids_old:
            self._secret = secrets.token_bytes(16)
        return self._signed(f"decart-evt-{secrets.token_hex(6)}")

    def issued(self, event_token: str) -> bool:
        return event_token == self._signed(event_token.partition(".")[0])

    def steer(self, prompt: str | None, image: bytes | None) -> None:
        self.prompt = prompt or self.prompt
        if image:
            self.image_bytes, self._image_checksum = len(image), zlib.crc32(image)
        self.effect = choose_effect(self.prompt, self._image_checksum)

    def start(self) -> None:
        self._tasks.append(asyncio.create_task(self._enforce_limits()))

    async def answer(self, offer: str) -> str:
        answer, candidates = await self._peer.answer(offer)
        self._trickle(candidates)
        return answer

    async def add_candidates(self, candidates: list[RTCIceCandidate]) -> None:
        self.candidates += len(candidates)
        async with self._peer_lock:
            await self._peer.add_candidates(candidates)

    async def request_restart(self, ice_servers: list[Json], *, cut: bool) -> None:
        self.restart = "requested"
        self._idle_deadline = max(self._idle_deadline, time.monotonic() + RESTART_GRACE_SECONDS)
        if cut:
            self._peer.block_direct_path()
            self._media_flowed = False
        self.events.emit("ice-restart", {"ice_servers": ice_servers})

    async def answer_restart(self, offer: str) -> str:
        async with self._peer_lock:
            if self.restart != "requested" or self.reason:
                raise malformed("a new offer is accepted only once, after an ice-restart event")
            self._peer, answer, candidates = await self._peer.restart(offer)
            self.restart, self._media_flowed = "answered", False
        self._trickle(candidates)
        return answer

    def start_meter(self) -> None:
        """What a frame does: it starts the meter, and puts off the inactivity limit."""
        now = time.monotonic()
        self._media_flowed = True
        if self.restart != "requested":
            self._idle_deadline = now + self.settings.inactivity_seconds
        else:
            self._idle_deadline = max(self._idle_deadline, now + self.settings.inactivity_seconds)
        if not self._metering_since:
            self._metering_since = now
            self._tasks.append(asyncio.create_task(self._keep_ticking()))
        if self.effect and not self.generating:
            self.generating = True
            self.events.emit("generation_started", {})

    def tick(self, seconds: float | None = None) -> None:
        """Report the meter, having set it to `seconds` if given."""
        if seconds is None:
            seconds = self.seconds
        else:
            self._seconds = seconds
            self._metering_since = self._metering_since and time.monotonic()
        self.events.emit("generation_tick", {"seconds": seconds})

    async def end(self, reason: Reason) -> Json:
        """End the session, unless it has ended already, and give the billing summary."""
        if not self.reason:
            self.reason = reason
            # The socket carries whole seconds: the Python SDK drops any other figure.
            self._seconds = self.seconds if self.query is None else int(self.seconds)
            self._metering_since = None
            self.events.emit("generation_ended", {"seconds": self._seconds, "reason": reason})
            self.events.close()
            self.ended.set()
            for task in self._tasks:
                if task is not asyncio.current_task():
                    task.cancel()
            async with self._peer_lock:
                await self._peer.close()
        return {
            "session_id": self.id,
            "duration_seconds": round(max(time.monotonic() - self._created, self._seconds), 3),
            "billed_seconds": self._seconds,
            "reason": self.reason,
        }

    def _signed(self, nonce: str) -> str:
        return f"{nonce}.{hmac.digest(self._secret, nonce.encode(), 'sha256').hex()[:24]}"

    def _trickle(self, candidates: list[Json]) -> None:
        for candidate in [*candidates, dict.fromkeys(("candidate", "sdpMid", "sdpMLineIndex"))]:
            self.events.emit("ice-candidate", candidate)

    def on_frame(self) -> str | None:
        if self.reason:
            return None
        self.frames += 1
        self.start_meter()
        return None if self.stalled else self.effect

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(self.settings.tick_seconds)
            self.tick()

    async def _enforce_limits(self) -> None:
        expiry = self._created + self.max_seconds
        while (left := min(expiry, self._idle_deadline) - time.monotonic()) > 0:
            await asyncio.sleep(min(left, self.settings.inactivity_seconds))
        ice_failed = self._idle_deadline < expiry and self._peer.started and not self._media_flowed
        await self.end("ice_failure" if ice_failed else "timeout")
