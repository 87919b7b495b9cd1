"""Usage by any set of columns, added up from the cells of indexes.py. It reads no session."""

import asyncio
import heapq
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence

import orjson

from proxy.store.indexes import Indexes
from proxy.store.packing import pack
from proxy.store.queries import fewest_periods, open_cursor, page_of, usage_row
from proxy.store.records import Breakdown, Column
from proxy.store.totals import Total, added, first_kept_day, label_of

_Cell = tuple[str, Total]
_TERMS = ("upstream", "model", "tier")
_CELLS_A_READ = 200


class Breakdowns(Indexes):
    @abstractmethod
    async def _read_cells(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[_Cell]: ...

    async def usage_by(
        self,
        tenant: str | None,
        days: tuple[str, str],
        by: Sequence[Column],
        cursor: str | None,
        most: int,
    ) -> tuple[list[Breakdown], str | None]:
        query = f"usage by {' '.join(by)}"
        last = tuple(part or "" for part in open_cursor(cursor, query, 4))
        if cursor is None:
            await self.catch_up(tenant, days)
        rows: list[tuple[tuple[str, ...], Breakdown]] = []
        async for name in self._tenants(tenant, last[0]):
            for day, periods in await self._periods(name, days, "day" in by):
                if (name, day) < last[:2]:
                    continue
                is_resumed = (name, day) == last[:2]
                cells = _Cells(self, name, periods, "user" in by, last[2] if is_resumed else "")
                while user_cells := await cells.of_next_user():
                    for place, names, total in _grouped(day, by, user_cells):
                        if (name, *place) > last:
                            rows.append(((name, *place), (names, usage_row(name, "", total))))
                    if len(rows) > most:
                        return page_of(rows, query, most)
        return page_of(rows, query, most)

    async def _periods(
        self, tenant: str, days: tuple[str, str], by_day: bool
    ) -> list[tuple[str, list[str]]]:
        first, last = max(days[0], first_kept_day(self._retention_days)), days[1]
        used = await self._read_days(tenant, f"{first[:7]}-01", f"{last[:7]}-31")
        if by_day:
            return [(day, [day]) for day in used if first <= day <= last]
        return [("", fewest_periods(used, first, last))]


class _Cells:
    """Merges the sorted cells of some periods, and reads no further than it has to."""

    def __init__(
        self, store: Breakdowns, tenant: str, periods: list[str], by_user: bool, after: str
    ) -> None:
        self._store, self._tenant, self._by_user = store, tenant, by_user
        self._unread = [
            (after, period) for period in periods
        ]  # A heap, by the label at which each resumes.
        self._read: list[_Cell] = []  # A heap.

    async def of_next_user(self) -> list[_Cell]:
        """All the cells, if they are not by user."""
        cells: list[_Cell] = []
        user = ""
        while await self._has_next() and self._read[0][0].startswith(user):
            cells.append(heapq.heappop(self._read))
            user = user or (_user_part(orjson.loads(cells[0][0])) if self._by_user else "[")
        return cells

    async def _has_next(self) -> bool:
        kind, read, unread = "user-cell" if self._by_user else "cell", self._read, self._unread
        while unread and not (read and read[0][0] <= unread[0][0]):
            after, period = heapq.heappop(unread)
            found = await self._store._read_cells(self._tenant, period, kind, after, _CELLS_A_READ)
            for cell in found:
                heapq.heappush(read, cell)
            if len(found) == _CELLS_A_READ:
                heapq.heappush(unread, (found[-1][0], period))
            await asyncio.sleep(0)
        return bool(read)


def _user_part(names: list[str | None]) -> str:
    """What all of a user's labels begin with."""
    return f"[{pack(names[0])}," if len(names) > len(_TERMS) else ""


def _grouped(
    day: str, by: Sequence[Column], cells: list[_Cell]
) -> list[tuple[tuple[str, str, str], tuple[str | None, ...], Total]]:
    """The rows of one user's cells in order, each with its place for a cursor."""
    groups: dict[tuple[str | None, ...], list[Total]] = defaultdict(list)
    for label, total in cells:
        names = orjson.loads(label)
        named = {"day": day, "user": names[0], **dict(zip(_TERMS, names[-3:], strict=True))}
        groups[tuple(named[column] for column in by)].append(total)
    user = _user_part(names)
    rows = [((day, user, pack(list(map(label_of, key)))), key) for key in groups]
    return [(place, key, added(groups[key])) for place, key in sorted(rows)]
