"""Paged queries of sessions and usage, built on a few reads that each store implements.

Every read is short and lets other work in after it, so a long answer holds up no session.
"""

import asyncio
import base64
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from itertools import groupby
from typing import TypeVar

import orjson

from proxy.errors import invalid
from proxy.store.credits import as_number
from proxy.store.records import Grouping, History, LiveSession, UsageRow
from proxy.store.totals import Total, added, first_kept_day, milliseconds, name_of

PLACE_DIGITS = 14
_Row = TypeVar("_Row")
_Placed = list[tuple[tuple[str, ...], _Row]]  # Each row, with its place for a cursor.


def place_of(live: LiveSession) -> str:
    """Text that sorts live sessions from the oldest."""
    return f"{milliseconds(live.begun):0{PLACE_DIGITS}d}{live.facts.session}"


class Queries(ABC):
    """The reads return what sorts after `after`, or start at the beginning if that is None."""

    _retention_days: int

    @abstractmethod
    async def _read_live(
        self, tenant: str | None, user: str | None, after: str | None, most: int
    ) -> list[LiveSession]: ...

    @abstractmethod
    async def _read_tenants(self) -> list[str]: ...

    @abstractmethod
    async def _read_days(self, tenant: str, first: str, last: str) -> list[str]:
        """Those on which a closed session of the tenant's started, in order."""

    @abstractmethod
    async def _read_totals(self, tenant: str, periods: Sequence[str]) -> list[Total]: ...

    @abstractmethod
    async def _read_groups(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]: ...

    @abstractmethod
    async def _read_closed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> list[History]: ...

    async def live_sessions(
        self, tenant: str | None, user: str | None, cursor: str | None, most: int
    ) -> tuple[list[LiveSession], str | None]:
        (after,) = open_cursor(cursor, "live", 1)
        found = await self._read_live(tenant, user, after, most + 1)
        return page_of([((place_of(live),), live) for live in found], "live", most)

    async def usage(
        self,
        tenant: str | None,
        days: tuple[str, str],
        by: Grouping | None,
        cursor: str | None,
        most: int,
    ) -> tuple[list[UsageRow], str | None]:
        last_tenant, last_label = open_cursor(cursor, f"usage {by}", 2)
        rows: _Placed[UsageRow] = []
        async for name in self._tenants(tenant, last_tenant):
            after = last_label if name == last_tenant else None
            for label, total in await self._totals(name, days, by, after, most + 1 - len(rows)):
                rows.append(((name, label), usage_row(name, label, total)))
            if len(rows) > most:
                break
        return page_of(rows, f"usage {by}", most)

    async def closed_sessions(
        self, tenant: str | None, days: tuple[str, str], cursor: str | None, most: int
    ) -> tuple[list[History], str | None]:
        last_tenant, last_day, last_session = open_cursor(cursor, "closed", 3)
        first = max(days[0], first_kept_day(self._retention_days))
        rows: _Placed[History] = []
        async for name in self._tenants(tenant, last_tenant):
            for day in await self._read_days(name, first, days[1]):
                if name == last_tenant and day < (last_day or ""):
                    continue
                after = last_session if (name, day) == (last_tenant, last_day) else None
                found = await self._read_closed(name, day, after, most + 1 - len(rows))
                rows += [((name, day, both[0].facts.session), both) for both in found]
                if len(rows) > most:
                    return page_of(rows, "closed", most)
        return page_of(rows, "closed", most)

    async def _tenants(self, only: str | None, first: str | None) -> AsyncIterator[str]:
        for name in await self._read_tenants() if only is None else [only]:
            if name >= (first or ""):
                yield name
                await asyncio.sleep(0)

    async def _totals(
        self, tenant: str, days: tuple[str, str], by: Grouping | None, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        first, last = max(days[0], first_kept_day(self._retention_days)), days[1]
        used = await self._read_days(tenant, f"{first[:7]}-01", f"{last[:7]}-31")
        if by == "day":
            used = [day for day in used if first <= day <= last and f"={day}" > (after or "")]
            totals = await self._read_totals(tenant, used[:most])
            return [(f"={day}", total) for day, total in zip(used, totals, strict=False)]
        periods = fewest_periods(used, first, last)
        if by is None:
            if not periods or after is not None:
                return []
            return [("", added(await self._read_totals(tenant, periods)))]
        groups: dict[str, list[Total]] = defaultdict(list)
        for period in periods:
            for label, total in await self._read_groups(tenant, period, by, after, most):
                groups[label].append(total)
            await asyncio.sleep(0)
        return [(label, added(groups[label])) for label in sorted(groups)[:most]]


def fewest_periods(used: list[str], first: str, last: str) -> list[str]:
    """Uses a month's total in place of its days, if all its days with usage are in range."""
    periods: list[str] = []
    for month, its_days in groupby(used, lambda day: day[:7]):
        days = list(its_days)
        wanted = [day for day in days if first <= day <= last]
        periods += [month] if wanted == days else wanted
    return periods


def usage_row(tenant: str, label: str, total: Total) -> UsageRow:
    seconds, least, most = total.milliseconds / 1000, total.least / 1000, total.most / 1000
    figures = total.sessions, seconds, total.estimates, least, most, as_number(total.credits)
    return UsageRow(tenant, name_of(label), *figures)


def page_of(rows: _Placed[_Row], query: str, most: int) -> tuple[list[_Row], str | None]:
    cursor = None
    if len(rows) > most:
        place = orjson.dumps([query, *rows[most - 1][0]])
        cursor = base64.urlsafe_b64encode(place).decode().rstrip("=")
    return [row for _, row in rows[:most]], cursor


def open_cursor(cursor: str | None, query: str, length: int) -> Sequence[str | None]:
    if cursor is None:
        return [None] * length
    try:
        found = orjson.loads(base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", True))
    except ValueError:
        found = None
    match found:
        case [str(name), *place] if (
            name == query and len(place) == length and all(isinstance(one, str) for one in place)
        ):
            return place
    raise invalid("The cursor does not belong to this query.")
