"""Turns the store's methods into the script's steps, and their results into records."""

import asyncio
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import orjson

from proxy.config.schema import Config
from proxy.config.storage import RedisAddress
from proxy.store import totals
from proxy.store.packing import pack, pack_facts, pack_figure, pack_live, unpack_closed, unpack_live
from proxy.store.queries import Queries, Versions, place_of
from proxy.store.records import (
    Account,
    Claim,
    ClosedSession,
    Closing,
    Delivery,
    Entry,
    LiveSession,
    Message,
    Order,
    Outbox,
    Pulse,
    Quota,
    Revocation,
    Spend,
    Window,
)
from proxy.store.redis.link import Link
from proxy.store.totals import Total, milliseconds

_MUST_BE_HEARD = {"enter", "close", "beat", "adopt", "claim", "take_backlog"}
_UNHEARD = 1000


class RedisStore(Queries):
    kind = "redis"
    is_shared = True

    def __init__(self, address: RedisAddress, config: Config) -> None:
        self._link = Link(address, config.storage_prefix, config.storage_timeout_seconds)
        self._run = self._link.submit
        self._retention_days = config.usage_retention_days
        # What Redis answered to steps that had timed out, by step and its session or replica.
        # A repeat of such a step finds its work done, and so answers with this.
        self._unheard: dict[tuple[str, str], Any] = {}

    async def start(self) -> None:
        await self._link.connect()

    async def stop(self) -> None:
        await self._link.close()

    async def recover(self) -> None:
        for step, result in await self._link.connect():
            if step.name in _MUST_BE_HEARD:
                self._unheard.setdefault((step.name, step.arguments[0]), result)
        self._unheard = dict(list(self._unheard.items())[-_UNHEARD:])

    async def count(self, quotas: Sequence[Quota]) -> list[Window] | None:
        return [Window(used, wait / 1000) for used, wait in await self._run("count", quotas)]

    async def reserve(
        self, reservation: str, caps: Mapping[str, int], seconds: float
    ) -> str | None:
        return _text(await self._run("reserve", reservation, caps.items(), milliseconds(seconds)))

    async def release(self, holder: str, scopes: Sequence[str]) -> None:
        await self._run("release", holder, scopes)

    async def hold(
        self, session: str, public_id: str, scopes: Sequence[str], instead_of: str
    ) -> None:
        await self._run("hold", session, public_id, scopes, instead_of)

    async def suspects(self, scope: str, most: int) -> list[str]:
        return list(await self._run("suspects", scope, most))

    async def read_note(self, name: str) -> str | None:
        return _text(await self._run("read_note", name))

    async def write_note(self, name: str, text: str, seconds: float) -> str | None:
        return _text(await self._run("write_note", name, text, milliseconds(seconds)))

    async def enter(
        self,
        live: LiveSession,
        public_id: str,
        replica: str,
        reservation: str | None = None,
        messages: Sequence[Message] = (),
    ) -> tuple[Entry, bool]:
        session, day = live.facts.session, live.facts.day
        new = {
            "record": pack_live(live),
            "ending": live.ending,
            "owner": replica,
            "place": place_of(live),
            "day": day,
            "begun": totals.into_month(day, live.begun),
        }
        found, is_new = await self._run("enter", session, new, public_id, reservation, messages)
        _, was_new = self._unheard.pop(("enter", session), (None, False))
        entry = _entry(found)
        return entry, is_new or (was_new and entry.owner == replica)

    async def find(self, session: str) -> Entry:
        return _entry(await self._run("find", session))

    async def claim(self, session: str, replica: str, *, for_client: bool) -> Claim:
        found, rival, backlog = await self._run("claim", session, replica, for_client)
        entry = _entry(found)
        if for_client or entry.owner == replica:
            _, old_rival, old_backlog = self._unheard.pop(("claim", session), [False] * 3)
            rival, backlog = rival or old_rival, backlog or old_backlog
        return Claim(entry, _text(rival), _text(backlog))

    async def leave_backlog(self, session: str, sealed: str) -> None:
        await self._run("leave_backlog", session, sealed)

    async def take_backlog(self, session: str) -> str | None:
        backlog = await self._run("take_backlog", session)
        return _text(self._unheard.pop(("take_backlog", session), False) or backlog)

    async def tell(self, order: Order, replica: str | None = None) -> bool:
        return bool(await self._run("tell", order, replica))

    async def close(
        self, closed: ClosedSession, replica: str | None = None, messages: Sequence[Message] = ()
    ) -> Closing:
        session, day = closed.facts.session, closed.facts.day
        record = day, pack_facts(closed.facts), pack_figure(closed)
        result = await self._run("close", session, *record, self._expiry(day), replica, messages)
        unheard = self._unheard.pop(("close", session), result)
        is_first, before = result if any(result) else unheard
        return Closing(is_first, _versions(before)[1] if before else None)

    async def beat(self, replica: str, *, draining: bool = False) -> Pulse:
        result = await self._run("beat", replica, draining)
        has_lapsed, peers, has_orphans, orders, revision = result
        if unheard := self._unheard.pop(("beat", replica), None):
            has_lapsed, orders = has_lapsed or unheard[0], [*unheard[3], *orders]
        has_orphans = has_orphans or ("adopt", replica) in self._unheard
        orders = [Order(*orjson.loads(order)) for order in orders]
        return Pulse(has_lapsed, frozenset(peers), has_orphans, orders, revision)

    async def adopt(self, replica: str, most: int) -> list[LiveSession]:
        if ("adopt", replica) not in self._unheard:
            return [unpack_live(*found) for found in await self._run("adopt", replica, most)]
        taken = [unpack_live(*found).facts.session for found in self._unheard["adopt", replica]]
        entries = await asyncio.gather(*map(self.find, taken))
        self._unheard.pop(("adopt", replica), None)
        return [entry.live for entry in entries if entry.live and entry.owner == replica]

    async def retire(self, replica: str) -> None:
        await self._run("retire", replica)

    async def spend(self, accounts: Sequence[Account], now: float) -> list[Spend]:
        headings = [(account.tenant, *totals.heading_of(account)) for account in accounts]
        spends = []
        for account, found in zip(accounts, await self._run("spend", headings), strict=True):
            total, (live, begun) = _total(found[0]), orjson.loads(found[1] or "[0,0]")
            closed = total.milliseconds + total.most
            spends.append(totals.spend_of(account, now, closed, live, begun))
        return spends

    async def revoke(self, revocation: Revocation) -> None:
        await self._run("revoke", pack(revocation[:2]), repr(revocation.at), secrets.token_hex(8))

    async def revocations(self) -> list[Revocation]:
        found = list(await self._run("revocations"))
        subjects = map(orjson.loads, found[::2])
        return [
            Revocation(tenant, subject, float(at))
            for (tenant, subject), at in zip(subjects, found[1::2], strict=True)
        ]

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
            unpack_live(*one) for one in await self._run("read_live", tenant, user, after, most)
        ]

    async def _read_tenants(self) -> list[str]:
        return sorted(await self._run("read_tenants"))

    async def _read_days(self, tenant: str, first: str, last: str) -> list[str]:
        numbers = (int(day.replace("-", "")) for day in (first, last))
        return list(await self._run("read_days", tenant, *numbers))

    async def _read_totals(self, tenant: str, periods: Sequence[str]) -> list[Total]:
        return [_total(found) for found in await self._run("read_totals", tenant, periods)]

    async def _read_groups(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        found = await self._run("read_groups", tenant, period, kind, after, most)
        return [(label, _total(sums)) for label, sums in found]

    async def _read_closed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> list[Versions]:
        return [_versions(one) for one in await self._run("read_closed", tenant, day, after, most)]

    def _expiry(self, day: str) -> int | None:
        """When the last day of its month is no longer kept. None if this one is not kept now."""
        if day < totals.first_kept_day(self._retention_days):
            return None
        month = datetime(int(day[:4]), int(day[5:7]), 1, tzinfo=UTC)
        return milliseconds((month + timedelta(31 + self._retention_days)).timestamp())


def _text(result: Any) -> str | None:
    return result if isinstance(result, str) else None


def _total(result: Any) -> Total:
    return Total(*orjson.loads(result)) if result else Total()


def _versions(record: str) -> Versions:
    _, facts, *figures = record.split("\n")
    return unpack_closed(facts, figures[0]), unpack_closed(facts, figures[-1])


def _entry(result: Any) -> Entry:
    if isinstance(result, list):
        record, ending, owner = result
        return Entry(unpack_live(record, ending), owner)
    return Entry(closed=_versions(result)[1] if result else None)
