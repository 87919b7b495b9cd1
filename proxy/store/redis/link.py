"""Sends steps to the script. Those that arrive while a batch is under way share the next one."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import orjson
from redis.exceptions import ConnectionError as ConnectionLost

from proxy.config.storage import RedisAddress
from proxy.store.backend import Outage
from proxy.store.redis.connection import Connection
from proxy.store.redis.source import script_source

_BATCH = 200
_WAITS = 4  # The timeout runs in parts, so that a stall of this process uses up only one.


class Step(NamedTuple):
    name: str
    arguments: Sequence[Any]
    text: bytes
    result: asyncio.Future[Any]


class Link:
    """After a failure every step raises Outage, until `connect` succeeds.

    `on_unheard` gets the result of each step that ran after its caller had stopped waiting.
    """

    def __init__(
        self,
        address: RedisAddress,
        prefix: str,
        timeout: float,
        on_unheard: Callable[[Step, Any], None],
    ) -> None:
        self._on_unheard = on_unheard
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
        self._patience = timeout

    async def start(self) -> None:
        """The key is made here, as a server may fork its workers after it has built the app."""
        self._key = f"{self._prefix}:3:link:{secrets.token_hex(8)}"
        self._number = self._acknowledged = self._last_loss = 0
        self._unanswered = {}
        await self.connect()

    async def connect(self) -> None:
        """Proves that Redis can be written, and fetches the results of steps that ran unheard."""
        self._number += 1
        try:
            async with asyncio.timeout(self._connect_timeout):
                await self._connection.open(self._key)
                answered, results = await self._exchange(b"[]")
        except Exception as error:
            raise Outage(type(error).__name__) from None
        steps = self._unanswered.get(answered, [])
        self._failure, self._unanswered, self._acknowledged = None, {}, self._number
        for step, result in zip(steps, results, strict=False):
            self._on_unheard(step, result)

    def now(self) -> int:
        """Milliseconds on Redis's clock."""
        return round((time.monotonic() + self._clock_offset) * 1000)

    async def close(self) -> None:
        """Steps that have been submitted are still sent."""
        if self._sender:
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
        self._sender = self._sender or loop.create_task(self._send_queued())
        return step.result

    async def _send_queued(self) -> None:
        while self._queue:
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH))]
            self._number += 1
            try:
                results = await self._within_timeout(batch)
            except Exception as error:
                self._failure, self._unanswered = type(error).__name__, {self._number: batch}
                for step in [*batch, *self._queue]:
                    if not step.result.done():
                        step.result.set_exception(Outage(self._failure))
                self._queue.clear()
            else:
                for step, result in zip(batch, results, strict=True):
                    if step.result.cancelled():
                        self._on_unheard(step, result)
                    else:
                        step.result.set_result(result)
        self._sender = None

    async def _within_timeout(self, batch: list[Step]) -> list[Any]:
        sending = asyncio.create_task(self._send(batch))
        try:
            for left in range(_WAITS, 0, -1):
                self._patience = self._timeout * left / _WAITS
                await asyncio.wait([sending], timeout=self._timeout / _WAITS)
                if sending.done():
                    return sending.result()
            raise TimeoutError
        finally:
            sending.cancel()

    async def _send(self, batch: list[Step]) -> list[Any]:
        """The script runs a numbered batch once at most, so it is safe to send it again."""
        text = b"[%b]" % b",".join(step.text for step in batch)
        may_retry = True
        while not self._failure:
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
                # It came after its deadline, which a clock's jump or a stall here had made early.
        raise TimeoutError

    async def _exchange(self, text: bytes) -> tuple[int, list[Any]]:
        deadline = self.now() + round(self._patience * 1000)
        arguments = self._prefix, self._number, self._acknowledged, deadline, text
        now, loss, reply = await self._connection.run(arguments)
        self._clock_offset = now / 1000 - time.monotonic()
        if loss > self._last_loss:
            self._last_loss, self.has_lost_data = loss, True
        answered, results = orjson.loads(reply)
        return answered, results
