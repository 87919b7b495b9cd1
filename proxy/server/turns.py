"""Large bodies take turns at being read, so that small requests never wait behind many of them.

Left alone, one pass of the loop reads megabytes from every socket that has them.
"""

import asyncio
import heapq
import itertools
from time import monotonic

from uvicorn.protocols.http.flow_control import FlowControl

LARGE_READ_BYTES = 32 * 1024
_SECONDS_PER_TURN = 0.002  # A loop that is slow for other reasons gives out more in each pass.
_tickets = itertools.count(1)


class Turns:
    """The oldest body goes first. Bodies then end, and are parsed, one at a time."""

    def __init__(self, pause: float) -> None:
        self._pause = pause
        self._waiting: list[tuple[int, PacedFlow]] = []

    def wait(self, flow: "PacedFlow") -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_later(self._pause, self._give_out, monotonic())
        heapq.heappush(self._waiting, (flow.ticket, flow))

    def _give_out(self, since: float) -> None:
        now = monotonic()
        late = max(0, now - since - self._pause)
        for _ in range(min(len(self._waiting), 1 + int(late / _SECONDS_PER_TURN), 4)):
            heapq.heappop(self._waiting)[1].take_turn()
        if self._waiting:
            asyncio.get_running_loop().call_later(self._pause, self._give_out, now)


class PacedFlow(FlowControl):
    """It replaces all of uvicorn's, whose event would cost each connection nearly a kilobyte."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.read_paused = self.write_paused = False
        self._writable: asyncio.Event | None = None
        self.ticket = 0
        self._turns: Turns | None = None  # While a large body is arriving.
        self._is_waiting = False
        self._socket = transport

    def join(self, turns: Turns) -> None:
        if not self._turns:
            self.ticket = next(_tickets)
        self._turns = turns
        self.pause_reading()

    def leave(self) -> None:
        self._turns = None

    def pause_reading(self) -> None:
        if not self.read_paused:
            self.read_paused = True
            self._socket.pause_reading()

    def resume_reading(self) -> None:
        if self.read_paused and not self._is_waiting:
            if self._turns:
                self._is_waiting = True
                self._turns.wait(self)
            else:
                self.take_turn()

    def take_turn(self) -> None:
        self._is_waiting = self.read_paused = False
        if not self._socket.is_closing():
            self._socket.resume_reading()

    def pause_writing(self) -> None:
        if not self._writable:
            self.write_paused, self._writable = True, asyncio.Event()

    def resume_writing(self) -> None:
        if self._writable:
            self._writable.set()
            self.write_paused, self._writable = False, None

    async def drain(self) -> None:
        if self._writable:
            await self._writable.wait()
