"""Standard Webhooks, over the store's outbox.

The builders only make messages. Their caller hands them to the store in the step that they
announce, so that a kill can lose neither without the other, and then calls `wake`.
"""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from proxy.accounts import webhook_events as events
from proxy.accounts.webhook_receivers import receivers_of
from proxy.accounts.webhook_sender import Sender
from proxy.config.schema import Config, WebhookEvent
from proxy.errors import ProxyError
from proxy.relay.upstream import UpstreamClient
from proxy.store.interface import OUTBOX_MESSAGES, Store
from proxy.store.records import Account, ClosedSession, Facts, Message
from proxy.telemetry.metrics import Metrics

# Old events leave the other half of an outbox to new ones.
RESEND_ROOM = OUTBOX_MESSAGES // 2
RESEND_PATIENCE_SECONDS = 30
_RESEND_SESSIONS = 100  # In each step.
_RESEND_STEP_SECONDS = 0.05


class Webhooks(Collector):
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._senders: dict[str, Sender] = {}
        self._stopping: set[asyncio.Task[None]] = set()
        metrics.registry.register(self)

    def configure(self, config: Config, client: UpstreamClient) -> None:
        senders = {}
        for receiver in receivers_of(config.webhooks):
            if sender := self._senders.get(receiver.name):
                sender.reconfigure(receiver, client)
            senders[receiver.name] = sender or Sender(self._store, receiver, client)
        self._replace_senders(senders)

    async def stop(self) -> None:
        self._replace_senders({})
        await asyncio.gather(*self._stopping)

    def wake(self) -> None:
        for sender in self._senders.values():
            sender.wake()

    def started(self, facts: Facts) -> list[Message]:
        return self._address("session.started", lambda: events.started(facts))

    def ended(self, closed: ClosedSession) -> list[Message]:
        return self._address("session.ended", lambda: events.ended(closed))

    def corrected(self, before: ClosedSession, after: ClosedSession) -> list[Message]:
        return self._address("session.corrected", lambda: events.corrected(before, after))

    def threshold(
        self,
        account: Account,
        percent: int,
        budget_seconds: int,
        used: float,
        resets_at: datetime,
        now: float,
    ) -> list[Message]:
        return self._address(
            "budget.threshold",
            lambda: events.threshold(account, percent, budget_seconds, used, resets_at, now),
        )

    async def status(self) -> list[dict[str, Any]]:
        """`oldest` is when the longest-waiting message was posted."""
        rows = []
        for name, sender in self._senders.items():
            outbox = await self._store.outbox(name)
            rows.append(
                {
                    "receiver": name,
                    "waiting": outbox.waiting,
                    "oldest": outbox.oldest,
                    "dropped": outbox.dropped + sender.expired,
                    "disabled": sender.is_disabled,
                }
            )
        return rows

    async def resend(self, days: tuple[str, str], tenant: str | None) -> int:
        """Posts the events of the closed sessions that started on these days, and counts them."""
        count, cursor = 0, None
        while self._senders:
            page, cursor = await self._store.closed_sessions(tenant, days, cursor, _RESEND_SESSIONS)
            messages = []
            for first, latest in page:
                messages += self.started(first.facts) + self.ended(first)
                if (latest.seconds, latest.basis) != (first.seconds, first.basis):
                    messages += self.corrected(first, latest)
            if messages:
                await self._wait_for_room(messages)
                await self._store.post(messages)
                self.wake()
                count += len(messages)
            if cursor is None:
                break
            await asyncio.sleep(_RESEND_STEP_SECONDS)
        return count

    def collect(self) -> Iterator[Metric]:
        def named(name: str, meaning: str, *labels: str) -> dict[str, Any]:
            name = f"signaling_proxy_{name}"
            return {"name": name, "documentation": meaning, "labels": ["receiver", *labels]}

        waiting = GaugeMetricFamily(**named("webhook_outbox_messages", "Webhooks that wait."))
        age = GaugeMetricFamily(**named("webhook_outbox_oldest_seconds", "The longest wait."))
        dropped = CounterMetricFamily(**named("webhooks_dropped", "Webhooks given up on."))
        attempts = CounterMetricFamily(**named("webhook_attempts", "Webhooks sent.", "result"))
        for name, sender in self._senders.items():
            outbox = sender.outbox
            waiting.add_metric([name], outbox.waiting)
            age.add_metric([name], max(0, time.time() - outbox.oldest) if outbox.oldest else 0)
            dropped.add_metric([name], outbox.dropped + sender.expired)
            for result, count in sender.attempts.items():
                attempts.add_metric([name, result], count)
        yield from (waiting, age, dropped, attempts)

    def _address(self, kind: WebhookEvent, build: Callable[[], events.Event]) -> list[Message]:
        names = [name for name, sender in self._senders.items() if kind in sender.receiver.events]
        if not names:
            return []
        event = build()
        return [Message(name, event.id, event.body) for name in names]

    def _replace_senders(self, senders: dict[str, Sender]) -> None:
        for name in self._senders.keys() - senders.keys():
            task = asyncio.create_task(self._senders[name].stop())
            self._stopping.add(task)
            task.add_done_callback(self._stopping.discard)
        self._senders = senders

    async def _wait_for_room(self, messages: Sequence[Message]) -> None:
        deadline = time.monotonic() + RESEND_PATIENCE_SECONDS
        for name in {message.receiver for message in messages}:
            while (await self._store.outbox(name)).waiting >= RESEND_ROOM:
                if time.monotonic() > deadline:
                    text = f"The receiver {name} is too far behind. Resend when it has caught up."
                    raise ProxyError(503, "outbox_full", text, 60)
                await asyncio.sleep(_RESEND_STEP_SECONDS * 5)
