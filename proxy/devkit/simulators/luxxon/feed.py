"""One Luxxon session: its states, its two deadlines and its meter.

It is called a feed here, because WHIP has sessions of its own. No transition awaits anything
between checking the state and changing it, so a race has exactly one winner.
"""

import asyncio
import secrets
import time
import uuid
from typing import Literal

from proxy.devkit.simulators.luxxon.schemas import Order
from proxy.devkit.simulators.luxxon.wire import ApiError
from proxy.devkit.simulators.luxxon.workspaces import Workspace
from proxy.devkit.simulators.whip.forwarding import Role, Stream

State = Literal["REQUESTED", "ASSIGNED", "LIVE", "ENDED", "CANCELLED", "EXPIRED"]


class Clock:
    """Unix time in whole milliseconds, which keep the meter exact. It can be put forward."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def now(self) -> int:
        return int((time.monotonic() + self._offset) * 1000)

    def skip(self, seconds: float) -> None:
        self._offset += seconds


class Feed:
    def __init__(self, order: Order, rate: int, clock: Clock) -> None:
        self.id = str(uuid.uuid4())
        self.order = order
        self.rate = rate
        self.wait_seconds = min(max(order.wait_timeout_seconds, 5), 3600)
        self.state: State = "REQUESTED"
        self.operator: Workspace | None = None
        self.created_at = clock.now()
        self.started_at: int | None = None
        self.ended_at: int | None = None
        self.video_ref: str | None = None
        self.transaction = f"0x{secrets.token_hex(32)}"
        uid = secrets.token_hex(16)
        self.media_keys: dict[Role, str] = {
            "publish": f"{secrets.token_hex(16)}k{uid}",
            "play": uid,
        }
        self.stream = Stream(uid, on_frame=self._run_meter, on_close=self._pause_meter)
        self._clock = clock
        self._metered = 0
        self._metering_since: int | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.watch_deadline()

    @property
    def is_open(self) -> bool:
        return self.ended_at is None

    @property
    def has_input(self) -> bool:
        return self.is_open and self.video_ref is not None

    @property
    def clean_seconds(self) -> int:
        return (self._metered + self._current_stretch()) // 1000

    @property
    def charge(self) -> int:
        return self.rate * self.clean_seconds

    @property
    def hold(self) -> int:
        return self.rate * self.order.max_duration_seconds

    def require(self, action: str, *states: State) -> None:
        if self.state not in states:
            raise self.invalid(action)

    def invalid(self, action: str) -> ApiError:
        message = f"Luxxon session {self.id} does not allow {action} now"
        return ApiError("INVALID_STATE", message, f"session:{action}:{self.state}")

    def assign(self, action: str, operator: Workspace) -> None:
        self.require(action, "REQUESTED")
        self.state, self.operator = "ASSIGNED", operator

    def start(self) -> None:
        self.require("start", "ASSIGNED")
        self.video_ref = self.stream.name

    def end(self) -> None:
        self.require("end", "LIVE")
        self.close("ENDED")

    def cancel(self) -> None:
        self.require("cancel", "REQUESTED", "ASSIGNED")
        self.close("CANCELLED")

    def close(self, state: State) -> None:
        self.state, self.ended_at = state, self._now()
        self.stream.close()
        self.watch_deadline()

    def watch_deadline(self) -> None:
        """Expire now or on time. Call it again whenever the deadline or the clock moves."""
        if self._timer:
            self._timer.cancel()
        if not self.is_open:
            return
        seconds_left = (self._deadline() - self._clock.now()) / 1000
        if seconds_left > 0:
            self._timer = asyncio.get_running_loop().call_later(seconds_left, self.watch_deadline)
        else:
            self.close("EXPIRED")

    def _deadline(self) -> int:
        if self.started_at is None:
            return self.created_at + self.wait_seconds * 1000
        return self.started_at + self.order.max_duration_seconds * 1000

    def _now(self) -> int:
        """Never past the deadline, so that a late timer cannot overcharge."""
        return min(self._clock.now(), self._deadline())

    def _current_stretch(self) -> int:
        return 0 if self._metering_since is None else self._now() - self._metering_since

    def _run_meter(self) -> None:
        if self._metering_since is None:
            self._metering_since = self._now()
        if self.state == "ASSIGNED":
            self.state, self.started_at = "LIVE", self._metering_since
            self.watch_deadline()

    def _pause_meter(self) -> None:
        self._metered += self._current_stretch()
        self._metering_since = None
