"""The history of ended sessions, and how the indexes catch up with release 0.2.0.

A close puts its session into four listings (all, the tenant's, the user's, and both), and into the
totals of `cells_of`. All of that follows from the closed sessions alone.

Release 0.2.0 closes and corrects without indexing. So the indexes have a total of their own for
each tenant and period. Where it differs from the total that both releases keep, the day is read
again. No answer is given before that.
"""

import asyncio
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from proxy.store.history import Histories, Rewrite
from proxy.store.packing import PackedHistory, pack, unpack_history
from proxy.store.queries import Queries, open_cursor, page_of
from proxy.store.records import ClosedSession, Facts
from proxy.store.totals import Heading, first_kept_day

ALL_DAYS = ("0001-01-01", "9999-12-31")
_TENANTS_A_READ = 50
_SESSIONS_A_STEP = 50
_PAUSE_SECONDS = 0.003  # Between two steps of catching up, as calls on sessions come first.


class Gap(NamedTuple):
    """A period whose indexes are behind."""

    tenant: str
    period: str
    totals: str  # The two that differ, as text.


def ended_place(facts: Facts) -> str:
    """Text that sorts ended sessions by their start, and begins with its day."""
    return f"{facts.day.replace('-', '')}{facts.started % 86400:05}{facts.session}"


def cells_of(facts: Facts) -> list[Heading]:
    """The finest totals, from which any grouping adds up. A user's cells sort together."""
    day, terms = facts.day, [facts.upstream, facts.model, facts.tier]
    cells = ("cell", pack(terms)), ("user-cell", pack([facts.user, *terms]))
    return [Heading(period, *cell) for period in (day, day[:7]) for cell in cells]


class Indexes(Queries, Histories):
    def __init__(self) -> None:
        self._scanned: dict[tuple[str, str], str] = {}  # How far each day's reading has come.
        self._lasting_gaps: dict[tuple[str, str], Gap] = {}  # An eviction leaves these.

    @abstractmethod
    async def _read_gaps(self, tenants: Sequence[str], periods: Sequence[str]) -> list[Gap]: ...

    @abstractmethod
    async def _read_unindexed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> tuple[list[PackedHistory], str | None]:
        """Looks at so many of a day's sessions, and also names the last. None if there was none."""

    @abstractmethod
    async def _read_ended(
        self, tenant: str | None, user: str | None, first: str, before: str, most: int
    ) -> list[PackedHistory]:
        """The last ones whose places are from `first` and below `before`, newest first."""

    async def ended_sessions(
        self,
        tenant: str | None,
        user: str | None,
        days: tuple[str, str],
        cursor: str | None,
        most: int,
    ) -> tuple[list[ClosedSession], str | None]:
        (before,) = open_cursor(cursor, "ended", 1)
        if before is None:
            await self.catch_up(tenant, days)
        first, last = (day.replace("-", "") for day in self._kept(days))
        found = await self._read_ended(tenant, user, first, before or f"{last}~", most + 1)
        sessions = [unpack_history(packed)[-1] for packed in found]
        return page_of([((ended_place(one.facts),), one) for one in sessions], "ended", most)

    async def catch_up(self, tenant: str | None = None, days: tuple[str, str] = ALL_DAYS) -> None:
        first, last = self._kept(days)
        months = months_between(first.replace("-", ""), last.replace("-", ""))
        tenants = await self._read_tenants() if tenant is None else [tenant]
        gaps: list[Gap] = []
        for start in range(0, len(tenants), _TENANTS_A_READ):
            some = tenants[start : start + _TENANTS_A_READ]
            for name, month, _ in await self._read_gaps(some, months):
                its_days = (f"{month}-{number:02}" for number in range(1, 32))
                gaps += await self._read_gaps([name], [d for d in its_days if first <= d <= last])
            await asyncio.sleep(0)
        for gap in sorted(gaps, key=lambda one: one.period, reverse=True):
            if self._lasting_gaps.get((gap.tenant, gap.period)) != gap:
                await self._index_day(gap)

    async def _index_day(self, gap: Gap) -> None:
        """It goes on from where a cancelled caller stopped."""
        key = tenant, day = gap.tenant, gap.period
        after = resumed = self._scanned.get(key)
        while True:
            found, after = await self._read_unindexed(tenant, day, after, _SESSIONS_A_STEP)
            if after is None:
                break
            await asyncio.gather(*map(self._index, found))
            self._scanned[key] = after
            await asyncio.sleep(_PAUSE_SECONDS if found else 0)
        self._scanned.pop(key, None)
        if resumed is None and await self._read_gaps([tenant], [day]) == [gap]:
            self._lasting_gaps[key] = gap

    async def _index(self, stored: PackedHistory) -> None:
        history = unpack_history(stored)
        await self._rewrite(Rewrite(stored, history, history, (), ()))

    def _kept(self, days: tuple[str, str]) -> tuple[str, str]:
        """A provider may date a start a little ahead of our clock."""
        return max(days[0], first_kept_day(self._retention_days)), min(days[1], first_kept_day(-31))


def months_between(first: str, last: str) -> list[str]:
    """Of two places or their beginnings, such as `20261224`. The newest comes first."""
    low, high = (int(place[:4]) * 12 + int(place[4:6]) - 1 for place in (first, last))
    return [f"{month // 12:04}-{month % 12 + 1:02}" for month in range(high, low - 1, -1)]
