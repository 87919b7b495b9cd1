"""Turns the store's methods into the script's steps, and their results into records."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, get_args

import orjson

from proxy.config.schema import Config
from proxy.config.storage import RedisAddress
from proxy.store import totals
from proxy.store.history import Rewrite
from proxy.store.packing import (
    PackedHistory,
    figures_in,
    pack_live,
    unpack_history,
)
from proxy.store.queries import place_of
from proxy.store.records import (
    Account,
    Claim,
    Closing,
    Delivery,
    Entry,
    History,
    Kind,
    LiveSession,
    LogState,
    Message,
    Order,
    Outbox,
    Progress,
    Pulse,
    Quota,
    Spend,
    Window,
)
from proxy.store.redis import values
from proxy.store.redis.balances import Balances
from proxy.store.redis.evictions import Evictions
from proxy.store.redis.indexes import Indexes
from proxy.store.redis.link import Link, Step
from proxy.store.redis.logs import Logs
from proxy.store.totals import Total, milliseconds

_RESULT_NEEDED = {"enter", "close", "beat", "adopt", "claim", "take_backlog"}
_MAX_LATE_RESULTS = 1000
_KINDS = get_args(Kind)


class RedisStore(Indexes, Balances, Logs):
    kind = "redis"
    is_shared = True

    def __init__(self, address: RedisAddress, config: Config) -> None:
        super().__init__()
        timeout = config.storage_timeout_seconds
        self._link = Link(address, config.storage_prefix, timeout, self._keep_late_result)
        self._run = self._link.submit
        self._retention_days = config.usage_retention_days
        # What Redis answered to steps that had timed out, by step and its session or replica.
        # A repeat of such a step finds its work done, and so answers with this.
        self._late_results: dict[tuple[str, str], Any] = {}

    async def start(self) -> None:
        self._late_results, self._evictions = {}, Evictions()
        await self._link.start()

    async def stop(self) -> None:
        await self._link.close()

    async def recover(self) -> None:
        await self._link.connect()

    async def count(self, quotas: Sequence[Quota]) -> list[Window] | None:
        return [Window(used, wait / 1000) for used, wait in await self._run("count", quotas)]

    async def reserve(
        self, reservation: str, caps: Mapping[str, int], seconds: float
    ) -> str | None:
        return values.text_of(
            await self._run("reserve", reservation, caps.items(), milliseconds(seconds))
        )

    async def release(self, holder: str, scopes: Sequence[str]) -> None:
        await self._run("release", holder, scopes)

    async def hold(
        self, session: str, public_id: str, scopes: Sequence[str], instead_of: str
    ) -> None:
        await self._run("hold", session, public_id, scopes, instead_of)

    async def suspects(self, scope: str, most: int) -> list[str]:
        return list(await self._run("suspects", scope, most))

    async def read_note(self, name: str) -> str | None:
        return values.text_of(await self._run("read_note", name))

    async def write_note(self, name: str, text: str, seconds: float) -> str | None:
        return values.text_of(await self._run("write_note", name, text, milliseconds(seconds)))

    async def enter(
        self,
        live: LiveSession,
        public_id: str,
        replica: str,
        reservation: str | None = None,
        messages: Sequence[Message] = (),
    ) -> tuple[Entry, bool]:
        session, day = live.facts.session, live.facts.day
        record, more = pack_live(live)
        new = {
            "record": record,
            "more": more,
            "ending": live.ending,
            "owner": replica,
            "place": place_of(live),
            "day": day,
            "begun": totals.into_month(day, live.begun),
        }
        rest = public_id, reservation, messages, values.price_argument(live.facts)
        found, is_new = await self._run("enter", session, new, *rest)
        _, was_new = self._late_results.pop(("enter", session), (None, False))
        entry = values.entry_of(found)
        return entry, is_new or (was_new and entry.owner == replica)

    async def save_progress(self, replica: str, progress: Mapping[str, Progress]) -> None:
        rows = [(session, seconds, paused_at) for session, (seconds, paused_at) in progress.items()]
        await self._run("save_progress", replica, rows)

    async def find(self, session: str) -> Entry:
        return values.entry_of(await self._run("find", session))

    async def claim(self, session: str, replica: str, *, for_client: bool) -> Claim:
        found, previous_reader, backlog = await self._run("claim", session, replica, for_client)
        entry = values.entry_of(found)
        if for_client or entry.owner == replica:
            _, old_reader, old_backlog = self._late_results.pop(("claim", session), [False] * 3)
            previous_reader, backlog = previous_reader or old_reader, backlog or old_backlog
        return Claim(entry, values.text_of(previous_reader), values.text_of(backlog))

    async def leave_backlog(self, session: str, sealed: str) -> None:
        await self._run("leave_backlog", session, sealed)

    async def take_backlog(self, session: str) -> str | None:
        backlog = await self._run("take_backlog", session)
        return values.text_of(self._late_results.pop(("take_backlog", session), False) or backlog)

    async def tell(self, order: Order, replica: str | None = None) -> bool:
        return bool(await self._run("tell", order, replica))

    def _now(self) -> int:
        return self._link.now()

    async def _close_first(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        slots: Sequence[str],
    ) -> Closing | PackedHistory:
        session, day = history[0].facts.session, history[0].facts.day
        new, expiry = (
            values.closed_argument(day, history, totals.total_of(history[-1])),
            self._expiry(day),
        )
        found = await self._run("close", session, new, expiry, replica, messages, slots)
        was_first = self._late_results.pop(("close", session), False) is True
        if isinstance(found, bool):
            if expiry:
                self._evictions.note_close(history[0].facts)
            return Closing(found or was_first, None, history if expiry else ())
        if (
            was_first
            and (stored := unpack_history(values.packed_of(found)))[: len(history)] == history
        ):
            return Closing(True, None, stored)
        return values.packed_of(found)

    async def _rewrite(self, rewrite: Rewrite) -> bool:
        stored, before, after = rewrite.expected, rewrite.before[-1], rewrite.after[-1]
        # A correction by release 0.2.0 leaves the earlier figure's `unwatched` in the totals.
        counted = figures_in(stored.more)[-1]["unwatched"] if stored.more else 0
        unwatched = totals.total_of(after).unwatched - milliseconds(counted)
        change = rewrite.change._replace(unwatched=unwatched)
        session, day = before.facts.session, before.facts.day
        expected = {"record": values.lines_of(day, stored), "more": stored.more}
        new, messages = (
            values.closed_argument(day, rewrite.after, change),
            (rewrite.withdrawn, rewrite.posted),
        )
        # The cells have the last figure that this release has seen.
        indexed = rewrite.before[: len(figures_in(stored.more)) or None][-1]
        new["cell_change"] = totals.change_between(indexed, after)
        return bool(await self._run("rewrite", session, expected, new, *messages))

    async def beat(self, replica: str, *, draining: bool = False) -> Pulse:
        now, checks = milliseconds(time.time()), self._evictions.next_checks()
        result = await self._run("beat", replica, draining, now, _KINDS, checks)
        has_lapsed, others, has_orphans, orders, states, has_evicted = result
        if late := self._late_results.pop(("beat", replica), None):
            has_lapsed, orders = has_lapsed or late[0], [*late[3], *orders]
        has_orphans = has_orphans or ("adopt", replica) in self._late_results
        orders = [Order(*orjson.loads(order)) for order in orders]
        peers = frozenset(name for name in others if others[name])
        logs = {kind: LogState(int(one[0]), int(one[1]), one[2]) for kind, one in states.items()}
        is_behind = self._link.has_lost_data or self._evictions.should_report(has_evicted)
        if is_behind:
            self._link.has_lost_data = False
            self._evictions.start_afresh()
        return Pulse(has_lapsed, peers, has_orphans, orders, logs, frozenset(others), is_behind)

    async def adopt(self, replica: str, most: int) -> list[LiveSession]:
        if ("adopt", replica) not in self._late_results:
            return [values.live_of(found) for found in await self._run("adopt", replica, most)]
        taken = [
            values.live_of(found).facts.session for found in self._late_results["adopt", replica]
        ]
        entries = await asyncio.gather(*map(self.find, taken))
        self._late_results.pop(("adopt", replica), None)
        return [entry.live for entry in entries if entry.live and entry.owner == replica]

    async def retire(self, replica: str) -> None:
        await self._run("retire", replica)

    async def last_beat(self, replica: str) -> float | None:
        seen = await self._run("last_beat", replica)
        return seen / 1000 if seen else None

    async def spend(self, accounts: Sequence[Account], now: float) -> list[Spend]:
        headings = [(account.tenant, *totals.heading_of(account)) for account in accounts]
        spends = []
        for account, found in zip(accounts, await self._run("spend", headings), strict=True):
            total, more, running, is_evicted = found
            if is_evicted:
                self._evictions.note_missing(account)
            live, begun = orjson.loads(running or "[0,0]")
            spends.append(totals.spend_of(account, now, values.total_of(total, more), live, begun))
        return spends

    async def post(self, messages: Sequence[Message], once: str | None = None) -> bool:
        return bool(await self._run("post", messages, once))

    async def due(self, receiver: str, most: int, hold_seconds: float) -> list[Delivery]:
        found = await self._run("due", receiver, most, milliseconds(hold_seconds))
        return [
            Delivery(Message(receiver, name, body), float(posted) / 1e6, attempts)
            for name, body, posted, attempts in found
        ]

    async def postpone(self, message: Message, seconds: float) -> None:
        await self._run("postpone", message.receiver, message.id, milliseconds(seconds))

    async def discard(self, message: Message) -> None:
        await self._run("discard", message.receiver, message.id)

    async def outbox(self, receiver: str) -> Outbox:
        waiting, oldest, dropped = await self._run("outbox", receiver)
        return Outbox(waiting, float(oldest) / 1e6 if oldest else None, int(dropped))

    async def _read_live(
        self, tenant: str | None, user: str | None, after: str | None, most: int
    ) -> list[LiveSession]:
        return [
            values.live_of(one) for one in await self._run("read_live", tenant, user, after, most)
        ]

    async def _read_tenants(self) -> list[str]:
        return sorted(await self._run("read_tenants"))

    async def _read_days(self, tenant: str, first: str, last: str) -> list[str]:
        numbers = (int(day.replace("-", "")) for day in (first, last))
        return list(await self._run("read_days", tenant, *numbers))

    async def _read_totals(self, tenant: str, periods: Sequence[str]) -> list[Total]:
        return [values.total_of(*sums) for sums in await self._run("read_totals", tenant, periods)]

    async def _read_groups(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        found = await self._run("read_groups", tenant, period, kind, after, most)
        return [(label, values.total_of(*sums)) for label, sums in found]

    async def _read_closed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> list[History]:
        found = await self._run("read_closed", tenant, day, after, most)
        return [unpack_history(values.packed_of(one)) for one in found]

    def _keep_late_result(self, step: Step, result: Any) -> None:
        # Of the callers that are cancelled, only one that closes a session comes back.
        if step.name == "close" or (step.name in _RESULT_NEEDED and not step.result.cancelled()):
            self._late_results.setdefault((step.name, step.arguments[0]), result)
            if len(self._late_results) > _MAX_LATE_RESULTS:
                del self._late_results[next(iter(self._late_results))]

    def _expiry(self, day: str) -> int | None:
        """When the last day of its month is no longer kept. None if this one is not kept now."""
        if day < totals.first_kept_day(self._retention_days):
            return None
        month = datetime(int(day[:4]), int(day[5:7]), 1, tzinfo=UTC)
        return milliseconds((month + timedelta(31 + self._retention_days)).timestamp())
