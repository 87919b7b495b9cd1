"""The reads of proxy/store/indexes.py, as steps of the script."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from proxy.store.breakdowns import Breakdowns
from proxy.store.indexes import Gap, months_between
from proxy.store.packing import PackedHistory
from proxy.store.redis import values
from proxy.store.totals import Total


class Indexes(Breakdowns):
    _run: Callable[..., asyncio.Future[Any]]

    async def _read_cells(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        found = await self._run("read_cells", tenant, period, kind, after, most)
        return [(label, values.total_of(sums)) for label, sums in found]

    async def _read_gaps(self, tenants: Sequence[str], periods: Sequence[str]) -> list[Gap]:
        return [Gap(*found) for found in await self._run("read_gaps", tenants, periods)]

    async def _read_unindexed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> tuple[list[PackedHistory], str | None]:
        found, last = await self._run("read_unindexed", tenant, day, after, most)
        return list(map(values.packed_of, found)), values.text_of(last)

    async def _read_ended(
        self, tenant: str | None, user: str | None, first: str, before: str, most: int
    ) -> list[PackedHistory]:
        months = months_between(first, before)
        found = await self._run("read_ended", tenant, user, months, first, before, most)
        return list(map(values.packed_of, found))
