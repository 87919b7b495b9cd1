"""Empties one receiver's outbox. Every replica sends, and the store gives a message to one."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime

import httpx

from proxy.accounts.webhook_deliveries import record_delivery
from proxy.accounts.webhook_receivers import Receiver
from proxy.errors import UpstreamFault
from proxy.relay.upstream import FAILURES, UpstreamClient, body_of, fault_from
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Delivery, Outbox
from proxy.telemetry.logs import log, where

ATTEMPT_SECONDS = 15
HOLD_SECONDS = 20  # Outlasts an attempt. A killed replica's messages come due again after it.
FIRST_RETRY_SECONDS = 5
LONGEST_RETRY_SECONDS = 6 * 3600
GIVE_UP_SECONDS = 3 * 86400
POLL_SECONDS = 1.0  # For retries, and for what another replica has left behind.
AT_ONCE = 16
RESULTS = ("delivered", "refused", "timeout", "unreachable")
_LONGEST_PAUSE_SECONDS = 3600
_STOP_SECONDS = 2
_BODY_SECONDS = 1
_OVERLOADED = (429, 502, 503, 504)


class Sender:
    def __init__(self, store: Store, receiver: Receiver, client: UpstreamClient) -> None:
        self.receiver = receiver
        self.former_names: Sequence[str] = ()  # Their outboxes are this receiver's too.
        self.outbox = Outbox(0, None, 0)  # As last read, for the metrics.
        self.attempts = Counter(dict.fromkeys(RESULTS, 0))
        self.expired = 0
        self.is_disabled = False
        self._store, self._client = store, client
        self._unanswered = 0  # In a row. A refusal may be about its event alone, so it is not one.
        self._paused_until = self._measured_at = 0.0
        self._sending: set[asyncio.Task[None]] = set()
        self._woken = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def reconfigure(self, receiver: Receiver, client: UpstreamClient) -> None:
        self.receiver, self._client = receiver, client
        self.is_disabled, self._paused_until = False, 0
        self.wake()

    def wake(self) -> None:
        self._woken.set()

    async def read_outbox(self) -> Outbox:
        parts = [await self._store.outbox(name) for name in self._names()]
        oldest = min((part.oldest for part in parts if part.oldest), default=None)
        waiting, dropped = sum(part.waiting for part in parts), parts[-1].dropped
        return Outbox(waiting, oldest, dropped)

    async def stop(self) -> None:
        """What is cut short stays in the outbox."""
        self._task.cancel()
        if self._sending:
            await asyncio.wait(self._sending, timeout=_STOP_SECONDS)
        for task in self._sending:
            task.cancel()
        await asyncio.wait([self._task, *self._sending])

    def _names(self) -> list[str]:
        return [*self.former_names, self.receiver.name]

    async def _run(self) -> None:
        while True:
            self._woken.clear()
            try:
                await self._send_what_is_due()
                if time.monotonic() - self._measured_at >= POLL_SECONDS:
                    self._measured_at = time.monotonic()
                    self.outbox = await self.read_outbox()
            except Exception as error:
                if not isinstance(error, StoreDown):
                    log.error("webhook_sender_failed", cause=where(error))
                await asyncio.sleep(POLL_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._woken.wait()

    async def _send_what_is_due(self) -> None:
        room = AT_ONCE - len(self._sending)
        if not room or self.is_disabled or time.monotonic() < self._paused_until:
            return
        if self._unanswered >= AT_ONCE:
            # It is down. One message at a time finds out when it is back.
            room = 1
            self._pause(POLL_SECONDS)
        for name in self._names():
            for delivery in await self._store.due(name, room, HOLD_SECONDS) if room else ():
                room -= 1
                task = asyncio.create_task(self._deliver(delivery))
                self._sending.add(task)
                task.add_done_callback(self._make_room)

    def _make_room(self, task: asyncio.Task[None]) -> None:
        self._sending.discard(task)
        self.wake()

    async def _deliver(self, delivery: Delivery) -> None:
        request = self.receiver.request_for(delivery.message)
        with suppress(StoreDown):  # It comes due again after the hold.
            try:
                async with asyncio.timeout(ATTEMPT_SECONDS):
                    response = await self._client.open(request, request.url)
            except (UpstreamFault, *FAILURES) as error:
                fault = fault_from(error)
                self._unanswered += 1
                self.attempts["timeout" if fault.kind == "timeout" else "unreachable"] += 1
                await self._retry(delivery, "timeout" if fault.kind == "timeout" else fault.cause)
                return
            self._unanswered = 0
            try:
                await self._settle(delivery, response)
            finally:
                await _skip_body(response)

    async def _settle(self, delivery: Delivery, response: httpx.Response) -> None:
        """The status decides, whatever becomes of the body."""
        if response.is_success:
            self.attempts["delivered"] += 1
            record_delivery(delivery.message)
            await self._store.discard(delivery.message)
            return
        self.attempts["refused"] += 1
        status, asked = response.status_code, retry_after(response.headers.get("retry-after", ""))
        if status in _OVERLOADED:
            self._pause(min(asked or POLL_SECONDS, _LONGEST_PAUSE_SECONDS))
        elif status == 410 and not self.is_disabled:
            self.is_disabled = True
            log.error("webhook_receiver_disabled", receiver=self.receiver.name, status=410)
        await self._retry(delivery, f"status {status}", asked)

    async def _retry(self, delivery: Delivery, cause: str, at_least: float = 0) -> None:
        message, attempts = delivery.message, delivery.attempts + 1
        fields = {"receiver": self.receiver.name, "id": message.id, "attempts": attempts}
        if time.time() - delivery.posted >= GIVE_UP_SECONDS:
            await self._store.discard(message)
            self.expired += 1
            log.error("webhook_dropped", **fields, cause=cause)
        else:
            log.warning("webhook_failed", **fields, cause=cause)
            await self._store.postpone(message, max(at_least, backoff(attempts)))

    def _pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, time.monotonic() + seconds)


async def _skip_body(response: httpx.Response) -> None:
    """Reading it to its end lets the connection be used again."""
    body = body_of(response)
    with suppress(UpstreamFault, *FAILURES):
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for _ in body:
                    pass
        finally:
            await body.aclose()


def backoff(failures: int) -> float:
    seconds: float = FIRST_RETRY_SECONDS * 3 ** min(failures - 1, 20)
    return min(seconds, LONGEST_RETRY_SECONDS) * random.uniform(0.8, 1.2)


def retry_after(header: str) -> float:
    """Seconds or a date (RFC 9110, 10.2.3). Anything else asks for nothing."""
    try:
        is_number = header.strip().isdecimal()
        asked = (
            float(header) if is_number else parsedate_to_datetime(header).timestamp() - time.time()
        )
    except (ValueError, OverflowError):
        return 0
    return min(max(asked, 0), LONGEST_RETRY_SECONDS)
