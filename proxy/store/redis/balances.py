"""Prepaid balances in Redis."""

from collections.abc import Sequence

import orjson

from proxy.store import totals
from proxy.store.packing import pack
from proxy.store.records import Account, Balance, Granting, TopUp
from proxy.store.redis.link import Link


class Balances:
    _link: Link

    async def grant(self, top_up: TopUp, *, is_restored: bool = False) -> Granting:
        arguments = top_up.tenant, top_up.id, pack([top_up.user, top_up.credits]), is_restored
        result: Granting = await self._link.submit("grant", *arguments)
        return result

    async def balances(self, accounts: Sequence[Account], now: float) -> list[Balance]:
        months, found = totals.recent_months(now), []
        for texts in await self._link.submit("balances", [one[:2] for one in accounts], months):
            stored, *running = (orjson.loads(text or "null") for text in texts)
            found.append(totals.balance_of(stored, dict(zip(months, running, strict=True)), now))
        return found
