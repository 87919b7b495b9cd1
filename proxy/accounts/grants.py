"""Top-ups: into the store and the log, to the other replicas, and back if the store loses them."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable

import orjson

from proxy.store.credits import as_number
from proxy.store.interface import RECORDS_PER_WRITE, Store, StoreDown
from proxy.store.packing import pack
from proxy.store.records import FOREVER, Account, Granting, Pulse, Record, TopUp, timestamp
from proxy.store.replicated import ReplicatedTable
from proxy.telemetry.logs import write_now

EVENT = "credit_granted"
VERSION = 1
_REMEMBERED = 20_000  # About 7 MB. Older grants come back from the logs, by `load-usage`.
_NEWS_SECONDS = 60  # For which a grant is a replicated record, so that every replica hears of it.


class Grants:
    """`on_grant` gets the account of each grant, whichever replica has made it."""

    def __init__(self, store: Store, on_grant: Callable[[Account], None]) -> None:
        self._store, self._on_grant = store, on_grant
        self._news = ReplicatedTable("grant", self._on_news)
        self._recent: OrderedDict[tuple[str, str], TopUp] = OrderedDict()
        self._is_store_behind = False

    async def add(self, top_up: TopUp, admin_key: str | None) -> Granting:
        """Raises StoreDown."""
        known = self._recent.get((top_up.tenant, top_up.id))
        if known and known != top_up:  # The store may have just lost it.
            return "conflict"
        result = await self._store.grant(top_up, is_restored=known is not None)
        # A repeat is logged too: the first attempt may have failed between the store and the log.
        if result in ("added", "known"):
            now = time.time()
            fields = top_up._asdict() | {"credits": as_number(top_up.credits)}
            write_now(
                EVENT, v=VERSION, **fields, admin_key=admin_key, at=timestamp(now, "milliseconds")
            )
            key = pack([VERSION, *top_up])
            self._news.add(Record(int(now * 1e6), key, "", now + _NEWS_SECONDS))
        return result

    def notice(self, pulse: Pulse) -> None:
        self._news.notice(pulse)
        self._is_store_behind |= pulse.is_behind

    async def sync(self, pulse: Pulse) -> None:
        if len(self._news) or pulse.logs["grant"].last:
            await self._news.sync(self._store, pulse)

    async def write_back(self) -> None:
        """Does nothing unless the store has lost data. Raises StoreDown."""
        if not self._is_store_behind:
            return
        self._is_store_behind = False
        # Those that take credit back go last, so that no balance is too low meanwhile.
        grants = sorted(self._recent.values(), key=lambda one: one.credits < 0)
        try:
            for start in range(0, len(grants), RECORDS_PER_WRITE):
                await asyncio.gather(*map(self._restore, grants[start : start + RECORDS_PER_WRITE]))
        except StoreDown:
            self._is_store_behind = True
            raise

    async def _restore(self, top_up: TopUp) -> None:
        if await self._store.grant(top_up, is_restored=True) == "added":
            self._on_grant(Account(top_up.tenant, top_up.user, FOREVER))

    def _on_news(self, record: Record) -> None:
        match orjson.loads(record.key):
            case [1, tenant, name, user, credits] if record.value is not None:
                self._recent.setdefault((tenant, name), TopUp(tenant, name, user, credits))
                if len(self._recent) > _REMEMBERED:
                    self._recent.popitem(last=False)
                self._on_grant(Account(tenant, user, FOREVER))
