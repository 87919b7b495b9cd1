"""Sends steps to the script. Those that arrive while a batch is under way share the next one."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextvars import Context
from typing import Any, NamedTuple

import orjson
from redis.exceptions import ConnectionError as ConnectionLost

from proxy.config.storage import RedisAddress
from proxy.store.backend import Outage
from proxy.store.redis.causes import cause_of
from proxy.store.redis.connection import Connection
from proxy.store.redis.source import script_source
from proxy.telemetry.logs import log

_BATCH = 200
_WAITS = 4  # The timeout runs in parts, so that a stall of this process uses up only one.


class Step(NamedTuple):
    name: str
    arguments: Sequence[Any]
    text: bytes
    result: asyncio.Future[Any]


class Link:
    """After a failure every step raises Outage, until `connect` succeeds.

    `on_late_result` gets the result of each step that ran after its caller had stopped waiting.
    """

    def __init__(
        self,
        address: RedisAddress,
        prefix: str,
        timeout: float,
        on_late_result: Callable[[Step, Any], None],
    ) -> None:
        self._on_late_result = on_late_result
        self._timeout = timeout
        self._connect_timeout = max(timeout, 2)
        if address.topology == "sentinel":  # They are asked in turn, and any may be frozen.
            self._connect_timeout += len(address.hosts)
        self._prefix = f"{{{prefix}}}"  # The braces keep all keys in one Cluster slot.
        self._connection = Connection(address, script_source())
        self._queue: deque[Step] = deque()
        self._sender: asyncio.Task[None] | None = None
        self._failure: str | None = "NotConnected"
        self.has_lost_data = False  # Whoever reports it sets this back.
        self._unanswered: dict[int, list[Step]] = {}
        self._clock_offset = 0.0  # Never more than Redis's clock is ahead of ours.
        self._time_left = timeout

    async def start(self) -> None:
        """The key is made here, as a server may fork its workers after it has built the app."""
        self._key = f"{self._prefix}:3:link:{secrets.token_hex(8)}"
        self._number = self._acknowledged = self._last_loss = 0
        self._unanswered, self._has_connected, self._is_closing = {}, False, False
        self._has_work = asyncio.Event()
        await self.connect()

    async def connect(self) -> None:
        """Proves that Redis can be written, and fetches the results of steps that timed out."""
        self._number += 1
        try:
            async with asyncio.timeout(self._connect_timeout):
                await self._connection.open(self._key)
                answered, results = await self._exchange(b"[]")
                if not self._has_connected:
                    self._has_connected = True
                    await self._warn_of_eviction()
        except Exception as error:
            raise Outage(cause_of(error)) from None
        steps = self._unanswered.get(answered, [])
        self._failure, self._unanswered, self._acknowledged = None, {}, self._number
        for step, result in zip(steps, results, strict=False):
            self._on_late_result(step, result)

    def now(self) -> int:
        """Milliseconds on Redis's clock."""
        return round((time.monotonic() + self._clock_offset) * 1000)

    async def close(self) -> None:
        """Steps that have been submitted are still sent."""
        if self._sender:
            self._is_closing = True
            self._has_work.set()
            await asyncio.wait([self._sender])
        self._failure = "NotConnected"
        await self._connection.close()

    def submit(self, name: str, *arguments: object) -> asyncio.Future[Any]:
        """The step is sent even if its caller stops waiting. Its result has false for nothing."""
        if self._failure:
            raise Outage(self._failure)
        loop = asyncio.get_running_loop()
        text = orjson.dumps((name, arguments), default=list)
        self._queue.append(step := Step(name, arguments, text, loop.create_future()))
        if not self._sender:  # It serves every request, so it takes the context of none.
            self._sender = loop.create_task(self._send_until_closed(), context=Context())
        self._has_work.set()
        return step.result

    async def _warn_of_eviction(self) -> None:
        if (policy := await self._connection.eviction_policy()) not in (None, "noeviction"):
            advice = "set maxmemory-policy to noeviction, or a full Redis will erase usage"
            log.warning("redis_may_evict", policy=policy, advice=advice)

    async def _send_until_closed(self) -> None:
        try:
            while self._queue or not self._is_closing:
                await self._has_work.wait()
                while self._queue:
                    await self._send_next_batch()
                self._has_work.clear()
        finally:
            self._sender = None

    async def _send_next_batch(self) -> None:
        batch = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH))]
        self._number += 1
        try:
            async with asyncio.timeout(None) as timeout:
                self._count_down(timeout, _WAITS)
                try:
                    results = await self._send(batch)
                finally:
                    self._timer.cancel()
        except Exception as error:
            self._failure, self._unanswered = cause_of(error), {self._number: batch}
            for step in [*batch, *self._queue]:
                if not step.result.done():
                    step.result.set_exception(Outage(self._failure))
            self._queue.clear()
        else:
            for step, result in zip(batch, results, strict=True):
                if step.result.cancelled():
                    self._on_late_result(step, result)
                else:
                    step.result.set_result(result)

    def _count_down(self, timeout: asyncio.Timeout, waits: int) -> None:
        loop, part = asyncio.get_running_loop(), self._timeout / _WAITS
        self._time_left = part * waits
        if waits:
            self._timer = loop.call_later(part, self._count_down, timeout, waits - 1)
        else:
            timeout.reschedule(loop.time())

    async def _send(self, batch: list[Step]) -> list[Any]:
        """The script runs a numbered batch once at most, so it is safe to send it again."""
        text = b"[%b]" % b",".join(step.text for step in batch)
        may_retry = True
        while True:
            try:
                answered, results = await self._exchange(text)
            except ConnectionLost:
                if not may_retry:
                    raise
                may_retry = False
            else:
                if answered == self._number:
                    self._acknowledged = answered
                    return results
                # A clock jump or a stall here made the batch miss its deadline, so send it again.

    async def _exchange(self, text: bytes) -> tuple[int, list[Any]]:
        deadline = self.now() + round(self._time_left * 1000)
        arguments = self._prefix, self._number, self._acknowledged, deadline, text
        now, loss, reply = await self._connection.run(arguments)
        self._clock_offset = now / 1000 - time.monotonic()
        if loss > self._last_loss:
            self._last_loss, self.has_lost_data = loss, True
        answered, results = orjson.loads(reply)
        return answered, results
