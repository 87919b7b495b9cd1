"""The listings of ended sessions, and the finest totals. See proxy/store/indexes.py."""

from collections.abc import Sequence

from proxy.store.breakdowns import Breakdowns
from proxy.store.indexes import Gap, cells_of, ended_place
from proxy.store.packing import PackedHistory, pack
from proxy.store.records import Facts
from proxy.store.sqlite.accounts import ADD_TO_TOTAL, Accounts
from proxy.store.sqlite.steps import step
from proxy.store.totals import Total

_PACKED = "facts, figure, correction, more"
_SUMS = "json_array(sessions, milliseconds, estimates, least, most)"
_GAPS = f"""
SELECT tenant, period, whole || indexed FROM (
  SELECT tenant, period, {_SUMS} AS whole, coalesce((
    SELECT {_SUMS} FROM totals
    WHERE period = kept.period AND tenant = kept.tenant AND kind = 'indexed' AND label = ''
  ), '') AS indexed
  FROM totals AS kept WHERE kind = 'all' AND label = ''
    AND tenant IN (SELECT value FROM json_each(?)) AND period IN (SELECT value FROM json_each(?))
) WHERE whole != indexed
"""


class Indexes(Accounts, Breakdowns):
    def _add_to_cells(self, facts: Facts, change: Total) -> None:
        day = facts.day
        headings = [*cells_of(facts), (day, "indexed", ""), (day[:7], "indexed", "")]
        self._db.executemany(ADD_TO_TOTAL, [(facts.tenant, *one, *change) for one in headings])

    def _list_if_new(self, facts: Facts) -> bool:
        statement = "UPDATE closed SET place = ?, user = ? WHERE session = ? AND place IS NULL"
        return bool(self._run(statement, ended_place(facts), facts.user, facts.session).rowcount)

    async def _read_cells(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        return await self._read_groups(tenant, period, kind, after, most)

    @step
    def _read_gaps(self, tenants: Sequence[str], periods: Sequence[str]) -> list[Gap]:
        return [Gap(*row) for row in self._run(_GAPS, pack(tenants), pack(periods))]

    @step
    def _read_unindexed(
        self, tenant: str, day: str, after: str | None, most: int
    ) -> tuple[list[PackedHistory], str | None]:
        query = (
            f"SELECT session, place, {_PACKED} FROM closed"
            " WHERE day = ? AND tenant = ? AND session > ? ORDER BY session LIMIT ?"
        )
        rows = self._run(query, day, tenant, after or "", most).fetchall()
        found = [PackedHistory(*packed) for _, place, *packed in rows if place is None]
        return found, rows[-1][0] if rows else None

    @step
    def _read_ended(
        self, tenant: str | None, user: str | None, first: str, before: str, most: int
    ) -> list[PackedHistory]:
        filters = {"tenant = ?": tenant, "user = ?": user, "place >= ?": first, "place < ?": before}
        used = {test: value for test, value in filters.items() if value is not None}
        query = f"SELECT {_PACKED} FROM closed WHERE {' AND '.join(used)} ORDER BY place DESC"
        return [PackedHistory(*row) for row in self._run(f"{query} LIMIT ?", *used.values(), most)]
