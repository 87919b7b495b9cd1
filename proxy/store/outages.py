"""What happens while a store is down: Redis is away, or the disk is full."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import add
from typing import Any, ParamSpec, TypeVar

from proxy.config.schema import Config
from proxy.store.archive import ONCE
from proxy.store.backend import Backend, Outage
from proxy.store.history import Announce
from proxy.store.interface import ONCE_SECONDS, StoreDown
from proxy.store.records import (
    Account,
    Balance,
    ClosedSession,
    Closing,
    Entry,
    History,
    LiveSession,
    Message,
    Pulse,
    Quota,
    Spend,
    Window,
)
from proxy.store.sqlite import SqliteStore
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_P = ParamSpec("_P")
_T = TypeVar("_T")
_RETRY_SECONDS = 0.5
_MAX_PENDING = 10_000
_REPLAY_BATCH = 100
_KNOWN_SPENDS = 20_000


class OutageGuard:
    """Wraps a store, so that the proxy keeps serving while that is down.

    In an outage, the calls that cannot wait go to a stand-in in memory. Their writes are queued,
    and are replayed to the store before any other call when it is back.
    """

    def __init__(self, store: Backend, config: Config, metrics: Metrics) -> None:
        self._store = store
        self._refuses = config.storage_failure == "refuse"
        self._metrics = metrics
        self._stand_in = SqliteStore(None, config.usage_retention_days)
        self._is_down = False
        self._recovery: asyncio.Task[None] | None = None
        self._pending: deque[Callable[[], Awaitable[object]]] = deque()
        self._dropped = 0
        self._spends: OrderedDict[Account, Spend] = OrderedDict()
        self._balances: OrderedDict[Account, Balance] = OrderedDict()

        self.is_shared = store.is_shared
        self.find = self._guarded(store.find)
        self.save_progress = self._guarded(store.save_progress)
        self.claim = self._guarded(store.claim)
        self.leave_backlog = self._guarded(store.leave_backlog)
        self.take_backlog = self._guarded(store.take_backlog)
        self.tell = self._guarded(store.tell)
        self.adopt = self._guarded(store.adopt)
        self.retire = self._guarded(store.retire)
        self.last_beat = self._guarded(store.last_beat)
        self.live_sessions = self._guarded(store.live_sessions)
        self.grant = self._guarded(store.grant)
        self.usage = self._guarded(store.usage)
        self.closed_sessions = self._guarded(store.closed_sessions)
        self.ended_sessions = self._guarded(store.ended_sessions)
        self.usage_by = self._guarded(store.usage_by)
        self.catch_up = self._guarded(store.catch_up)
        self.write_records = self._guarded(store.write_records)
        self.read_records = self._guarded(store.read_records)
        self.due = self._guarded(store.due)
        self.postpone = self._guarded(store.postpone)
        self.discard = self._guarded(store.discard)
        self.outbox = self._guarded(store.outbox)

    async def start(self) -> None:
        self._is_down = False
        self._metrics.storage_degraded.set(0)
        await self._stand_in.start()
        try:
            await self._store.start()
        except Outage as outage:
            self._fall_back(outage)

    async def stop(self) -> None:
        """A step that comes later finds the store down."""
        self._is_down = True
        if self._recovery:
            self._recovery.cancel()
            await asyncio.wait([self._recovery])
            self._recovery = None
        await self._store.stop()
        if lost := len(self._pending) + self._dropped:
            log.error("storage_changes_lost", count=lost)

    async def count(self, quotas: Sequence[Quota]) -> list[Window] | None:
        try:
            return await self._try(self._store.count, quotas)
        except StoreDown:
            if self._refuses:
                raise
            return None

    async def reserve(
        self, reservation: str, caps: Mapping[str, int], seconds: float
    ) -> str | None:
        if not caps:
            return None
        was_up = not self._is_down
        try:
            return await self._try(self._store.reserve, reservation, caps, seconds)
        except StoreDown:
            if was_up:  # It may have gone through, with only the answer lost.
                self._defer(self._store.release, reservation, list(caps))
            if self._refuses:
                raise
            return await self._stand_in.reserve(reservation, caps, seconds)

    async def release(self, holder: str, scopes: Sequence[str]) -> None:
        if scopes:
            await self._write_or_defer(lambda store: store.release(holder, scopes))

    async def hold(
        self, session: str, public_id: str, scopes: Sequence[str], instead_of: str
    ) -> None:
        if scopes:
            await self._write_or_defer(
                lambda store: store.hold(session, public_id, scopes, instead_of)
            )

    async def suspects(self, scope: str, most: int) -> list[str]:
        with suppress(StoreDown):
            return await self._try(self._store.suspects, scope, most)
        return await self._stand_in.suspects(scope, most)

    async def read_note(self, name: str) -> str | None:
        with suppress(StoreDown):
            return await self._try(self._store.read_note, name)
        return await self._stand_in.read_note(name)

    async def write_note(self, name: str, text: str, seconds: float) -> str | None:
        return await self._write_or_defer(lambda store: store.write_note(name, text, seconds))

    async def post(self, messages: Sequence[Message], once: str | None = None) -> bool:
        with suppress(StoreDown):
            return await self._try(self._store.post, messages, once)
        if once is not None and await self._stand_in.write_note(ONCE + once, "1", ONCE_SECONDS):
            return False
        self._defer(self._store.post, messages, once)
        return True

    async def enter(
        self,
        live: LiveSession,
        public_id: str,
        replica: str,
        reservation: str | None = None,
        messages: Sequence[Message] = (),
    ) -> tuple[Entry, bool]:
        try:
            return await self._try(
                self._store.enter, live, public_id, replica, reservation, messages
            )
        except StoreDown:
            if reservation is not None:  # Any other is already in the last known spend.
                await self._stand_in.enter(live, public_id, replica, reservation)
            raise

    async def close(
        self, closed: ClosedSession, replica: str | None = None, messages: Sequence[Message] = ()
    ) -> Closing:
        try:
            return await self._try(self._store.close, closed, replica, messages)
        except StoreDown:
            await self._close_in_stand_in(closed)
            raise

    async def merge(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        announce: Announce,
        slots: Sequence[str] = (),
    ) -> Closing:
        try:
            return await self._try(self._store.merge, history, replica, messages, announce, slots)
        except StoreDown:
            await self._close_in_stand_in(history[-1])
            raise

    async def beat(self, replica: str, *, draining: bool = False) -> Pulse:
        try:
            pulse = await self._try(self._store.beat, replica, draining=draining)
        except StoreDown:
            await self._stand_in.beat(replica)  # Which clears away what has expired.
            raise
        if pulse.is_behind:
            log.error("storage_lost_data", store=self._store.kind)
            self._metrics.storage_losses.inc()
        return pulse

    async def spend(self, accounts: Sequence[Account], now: float) -> list[Spend]:
        """In an outage: the last answer, and the sessions that this process has begun since.

        The clocks of older sessions stand still, as those may have ended on another replica.
        """
        try:
            spends = await self._try(self._store.spend, accounts, now)
        except StoreDown:
            if self._refuses:
                raise
            known = [self._spends.get(account, Spend(0, 0)) for account in accounts]
            since = await self._stand_in.spend(accounts, now)
            return [Spend(*map(add, old, new)) for old, new in zip(known, since, strict=True)]
        return _remember(self._spends, accounts, spends)

    async def balances(self, accounts: Sequence[Account], now: float) -> list[Balance]:
        """In an outage it works like `spend`, but raises for a balance that it has never read."""
        try:
            balances = await self._try(self._store.balances, accounts, now)
        except StoreDown:
            if self._refuses or any(account not in self._balances for account in accounts):
                raise
            since = await self._stand_in.balances(accounts, now)
            return list(map(_continued, (self._balances[one] for one in accounts), since))
        return _remember(self._balances, accounts, balances)

    async def _close_in_stand_in(self, closed: ClosedSession) -> None:
        live, owner, _ = await self._stand_in.find(closed.facts.session)
        if live:
            await self._stand_in.close(closed, owner)

    def _guarded(self, step: Callable[_P, Awaitable[_T]]) -> Callable[_P, Coroutine[Any, Any, _T]]:
        return partial(self._try, step)

    async def _try(
        self, step: Callable[_P, Awaitable[_T]], /, *arguments: _P.args, **options: _P.kwargs
    ) -> _T:
        if not self._is_down:
            try:
                return await step(*arguments, **options)
            except Outage as outage:
                self._fall_back(outage)
        self._metrics.storage_fallbacks.inc()
        raise StoreDown

    async def _write_or_defer(self, step: Callable[[Backend], Awaitable[_T]]) -> _T:
        with suppress(StoreDown):
            return await self._try(step, self._store)
        self._defer(step, self._store)
        return await step(self._stand_in)

    def _defer(
        self, step: Callable[_P, Awaitable[object]], /, *arguments: _P.args, **options: _P.kwargs
    ) -> None:
        if len(self._pending) >= _MAX_PENDING:
            self._pending.popleft()
            self._dropped += 1
        self._pending.append(partial(step, *arguments, **options))

    def _fall_back(self, outage: Outage) -> None:
        if not self._is_down:
            self._is_down = True
            policy = "refusing with 503" if self._refuses else "using per-process limits"
            log.error(f"{self._store.kind}_unavailable", cause=str(outage), fallback=policy)
            self._metrics.storage_degraded.set(1)
            self._recovery = asyncio.create_task(self._recover())

    async def _recover(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            with suppress(Outage):
                await self._store.recover()
                while self._pending:
                    await self._replay_pending()
                break
        await self._stand_in.start()  # Empty again. It does not yield, so no step slips in.
        self._is_down = False
        self._metrics.storage_degraded.set(0)
        log.warning(f"{self._store.kind}_recovered")
        if self._dropped:
            log.error("storage_changes_lost", count=self._dropped)
            self._dropped = 0

    async def _replay_pending(self) -> None:
        steps = [self._pending.popleft() for _ in range(min(len(self._pending), _REPLAY_BATCH))]
        results = await asyncio.gather(*(step() for step in steps), return_exceptions=True)
        for position, result in enumerate(results):
            if isinstance(result, Outage):
                self._pending.extendleft(reversed(steps[position:]))
                raise result


def _remember(
    known: OrderedDict[Account, _T], accounts: Sequence[Account], answers: list[_T]
) -> list[_T]:
    for account, answer in zip(accounts, answers, strict=True):
        known[account] = answer
        known.move_to_end(account)
    while len(known) > _KNOWN_SPENDS:
        known.popitem(last=False)
    return answers


def _continued(known: Balance, since: Balance) -> Balance:
    return Balance(*map(add, known, since))._replace(
        rate=max(known.rate, since.rate),
        round_up_seconds=max(known.round_up_seconds, since.round_up_seconds),
    )
