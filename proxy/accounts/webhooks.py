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
from proxy.accounts.webhook_index import ReceiverIndex
from proxy.accounts.webhook_receivers import receivers_of
from proxy.accounts.webhook_sender import Sender
from proxy.accounts.webhook_thresholds import Thresholds
from proxy.config.schema import Config, WebhookEvent
from proxy.errors import ProxyError
from proxy.relay.upstream import UpstreamClient
from proxy.store.interface import OUTBOX_MESSAGES, Store, StoreDown
from proxy.store.records import Account, ClosedSession, Facts, Message, Outbox
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

# Old events leave the other half of an outbox to new ones.
RESEND_ROOM = OUTBOX_MESSAGES // 2
RESEND_PATIENCE_SECONDS = 30
WATCH_SECONDS = 5.0  # Between looks at the outboxes of URLs that are no longer configured.
_RESEND_SESSIONS = 100  # In each step.
_RESEND_STEP_SECONDS = 0.05


class Webhooks(Collector):
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._senders: dict[str, Sender] = {}
        self._index, self._thresholds = ReceiverIndex(store), Thresholds(store)
        self._stranded: dict[str, Outbox] = {}  # Of removed receivers that none has replaced.
        self._watcher: asyncio.Task[None] | None = None
        self._stopping: set[asyncio.Task[None]] = set()
        metrics.registry.register(self)

    def configure(self, config: Config, client: UpstreamClient) -> None:
        senders, receivers = {}, receivers_of(config.webhooks)
        for receiver in receivers:
            if sender := self._senders.get(receiver.name):
                sender.reconfigure(receiver, client)
                sender.former_names = ()
            senders[receiver.name] = sender or Sender(self._store, receiver, client)
            self._stranded.pop(receiver.name, None)
        self._replace_senders(senders)
        self._index.configure(receivers)
        self._thresholds.configure(config)
        self._replace_watcher(asyncio.create_task(self._watch()))

    async def stop(self) -> None:
        self._replace_senders({})
        self._replace_watcher(None)
        if self._stopping:
            await asyncio.wait(self._stopping)

    def wake(self) -> None:
        for sender in self._senders.values():
            sender.wake()

    def started(self, facts: Facts) -> list[Message]:
        return self._address("session.started", lambda: events.started(facts))

    def ended(self, closed: ClosedSession) -> list[Message]:
        return self._address("session.ended", lambda: events.ended(closed))

    def of_history(self, history: Sequence[ClosedSession]) -> list[Message]:
        """The end and the corrections of a session whose figures were these, in turn."""
        names = self._subscribers("session.corrected")
        corrections = events.corrections(history) if names else []
        return self.ended(history[0]) + [
            Message(name, *event) for event in corrections for name in names
        ]

    async def announce_threshold(
        self,
        account: Account,
        percent: int,
        budget_seconds: int,
        used: float,
        resets_at: datetime,
        now: float,
    ) -> None:
        """Posts it, unless a replica has done so for this amount."""
        messages = self._address(
            "budget.threshold",
            lambda: events.threshold(account, percent, budget_seconds, used, resets_at, now),
        )
        if messages and await self._thresholds.post_once(
            messages, account, percent, budget_seconds
        ):
            self.wake()

    async def status(self) -> list[dict[str, Any]]:
        """`oldest` is when the longest-waiting message was posted."""

        def row(name: str, outbox: Outbox, expired: int, is_disabled: bool) -> dict[str, Any]:
            counts = outbox._replace(dropped=outbox.dropped + expired)
            return {"receiver": name, **counts._asdict(), "disabled": is_disabled}

        await self._find_former_outboxes()
        rows = [
            row(name, await sender.read_outbox(), sender.expired, sender.is_disabled)
            for name, sender in self._senders.items()
        ]
        return rows + [row(name, outbox, 0, True) for name, outbox in self._stranded.items()]

    async def resend(self, days: tuple[str, str], tenant: str | None) -> int:
        """Posts the events of the closed sessions that started on these days, and counts them."""
        count, cursor = 0, None
        while self._senders:
            page, cursor = await self._store.closed_sessions(tenant, days, cursor, _RESEND_SESSIONS)
            messages = []
            for history in page:
                messages += self.started(history[0].facts) + self.of_history(history)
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
        outboxes = {name: sender.outbox for name, sender in self._senders.items()}
        for name, outbox in (self._stranded | outboxes).items():
            waiting.add_metric([name], outbox.waiting)
            age.add_metric([name], max(0, time.time() - outbox.oldest) if outbox.oldest else 0)
        for name, sender in self._senders.items():
            dropped.add_metric([name], sender.outbox.dropped + sender.expired)
            for result, count in sender.attempts.items():
                attempts.add_metric([name, result], count)
        yield from (waiting, age, dropped, attempts)

    def _subscribers(self, kind: WebhookEvent) -> list[str]:
        return [name for name, sender in self._senders.items() if kind in sender.receiver.events]

    def _address(self, kind: WebhookEvent, build: Callable[[], events.Event]) -> list[Message]:
        if not (names := self._subscribers(kind)):
            return []
        event = build()
        return [Message(name, *event) for name in names]

    def _replace_senders(self, senders: dict[str, Sender]) -> None:
        for name in self._senders.keys() - senders.keys():
            self._await_at_stop(asyncio.create_task(self._senders[name].stop()))
        self._senders = senders

    def _replace_watcher(self, watcher: asyncio.Task[None] | None) -> None:
        if self._watcher:
            self._watcher.cancel()
            self._await_at_stop(self._watcher)
        self._watcher = watcher

    def _await_at_stop(self, task: asyncio.Task[None]) -> None:
        self._stopping.add(task)
        task.add_done_callback(self._stopping.discard)

    async def _watch(self) -> None:
        """With no receiver and no waiting event, it ends after one look."""
        while True:
            try:
                await self._index.sync()
                await self._find_former_outboxes()
                if self._subscribers("budget.threshold"):
                    await self._thresholds.note_amounts()
                if not (self._senders or self._stranded):
                    return
            except StoreDown:
                pass
            except Exception as error:
                log.error("webhook_sender_failed", cause=where(error))
            await asyncio.sleep(WATCH_SECONDS)

    async def _find_former_outboxes(self) -> None:
        outboxes = {name: await self._store.outbox(name) for name in self._index.removed()}
        # Asked again, as a reload may have come meanwhile.
        successors = {
            name: successor
            for name, successor in self._index.removed().items()
            if name in outboxes and outboxes[name].waiting
        }
        for name, sender in self._senders.items():
            sender.former_names = [former for former in successors if successors[former] == name]
        stranded = {name: outboxes[name] for name in successors if not successors[name]}
        for name in stranded.keys() - self._stranded.keys():
            log.error("webhook_receiver_removed", receiver=name, waiting=stranded[name].waiting)
        self._stranded = stranded

    async def _wait_for_room(self, messages: Sequence[Message]) -> None:
        deadline = time.monotonic() + RESEND_PATIENCE_SECONDS
        for name in {message.receiver for message in messages}:
            while (await self._store.outbox(name)).waiting >= RESEND_ROOM:
                if time.monotonic() > deadline:
                    text = f"The receiver {name} is too far behind. Resend when it has caught up."
                    raise ProxyError(503, "outbox_full", text, 60)
                await asyncio.sleep(_RESEND_STEP_SECONDS * 5)
