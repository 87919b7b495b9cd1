"""Totals and spend."""

from collections.abc import Sequence

from proxy.store import totals
from proxy.store.packing import PackedHistory, unpack_history, unpack_live
from proxy.store.queries import Queries
from proxy.store.records import Account, Facts, History, LiveSession, Spend
from proxy.store.sqlite.replicas import Replicas
from proxy.store.sqlite.steps import step
from proxy.store.totals import Total

_SUMS = ", ".join(Total._fields)
_HEADING = "tenant = ? AND period = ? AND kind = ? AND label = ?"
_ACCOUNT = "tenant = ? AND period = ? AND label = ?"
ADD_TO_TOTAL = (
    f"INSERT INTO totals (tenant, period, kind, label, {_SUMS})"
    f" VALUES (?, ?, ?, ?{', ?' * len(Total._fields)})"
    " ON CONFLICT (period, tenant, kind, label) DO UPDATE SET "
) + ", ".join(f"{name} = {name} + excluded.{name}" for name in Total._fields)


class Accounts(Replicas, Queries):
    @step
    def spend(self, accounts: Sequence[Account], now: float) -> list[Spend]:
        spends = []
        for account in accounts:
            tenant, heading = account.tenant, totals.heading_of(account)
            query = f"SELECT {_SUMS} FROM totals WHERE {_HEADING}"
            closed = Total(*self._row(query, tenant, *heading) or ())
            query = f"SELECT live, begun FROM running WHERE {_ACCOUNT}"
            live, begun = self._row(query, tenant, account.period, heading.label) or (0, 0)
            spends.append(totals.spend_of(account, now, closed, live, begun))
        return spends

    def _live(self, condition: str, *values: object) -> list[tuple[LiveSession, str]]:
        """Each session with its owner."""
        query = f"SELECT owner, paused, record, more, ending, total FROM live WHERE {condition}"
        found = []
        for owner, paused, record, more, ending, total in self._run(query, *values).fetchall():
            watched_until = (self._last_beat(owner) or 0) if paused is None else paused
            found.append((unpack_live(record, more, ending, total, watched_until), owner))
        return found

    def _count_running(self, live: LiveSession, change: int) -> None:
        accounts = totals.accounts_of(live.facts)
        begun = totals.into_month(accounts[0].period, live.begun)
        rows = [(tenant, period, totals.label_of(user)) for tenant, user, period in accounts]
        self._db.executemany(
            "INSERT INTO running VALUES (?, ?, ?, ?, ?) ON CONFLICT (tenant, period, label)"
            " DO UPDATE SET live = live + excluded.live, begun = begun + excluded.begun",
            [(*row, change, change * begun) for row in rows],
        )
        if change < 0:
            self._db.executemany(f"DELETE FROM running WHERE {_ACCOUNT} AND live = 0", rows)

    def _add_to_totals(self, facts: Facts, change: Total) -> None:
        rows = [(facts.tenant, *heading, *change) for heading in totals.headings_of(facts)]
        self._db.executemany(ADD_TO_TOTAL, rows)

    def _sweep_accounts(self) -> None:
        # A month goes as a whole, so that its total is always the sum of its days.
        month = totals.first_kept_day(self._retention_days)[:7]
        self._sweep("closed", "rowid", "day < ?", month)
        self._sweep("totals", "period, tenant, kind, label", "period < ?", month)

    @step
    def _read_live(
        self, tenant: str | None, user: str | None, after: str | None, most: int
    ) -> list[LiveSession]:
        # The plus keeps a user's query on the narrower index.
        filters = {"tenant = ?" if user is None else "+tenant = ?": tenant, "user = ?": user}
        used = {test: value for test, value in filters.items() if value is not None}
        condition = " AND ".join([*used, "place > ?"])
        found = self._live(f"{condition} ORDER BY place LIMIT ?", *used.values(), after or "", most)
        return [live for live, _ in found]

    @step
    def _read_tenants(self) -> list[str]:
        names = [""]
        query = "SELECT min(tenant) FROM totals WHERE kind = 'all' AND tenant > ?"
        while name := self._value(query, names[-1]):
            names.append(name)
        return names[1:]

    @step
    def _read_days(self, tenant: str, first: str, last: str) -> list[str]:
        query = (
            "SELECT period FROM totals WHERE kind = 'all' AND tenant = ?"
            " AND period BETWEEN ? AND ? AND length(period) = 10 ORDER BY period"
        )
        return [day for (day,) in self._run(query, tenant, first, last)]

    @step
    def _read_totals(self, tenant: str, periods: Sequence[str]) -> list[Total]:
        query = f"SELECT {_SUMS} FROM totals WHERE {_HEADING}"
        return [Total(*self._row(query, tenant, period, "all", "") or ()) for period in periods]

    @step
    def _read_groups(
        self, tenant: str, period: str, kind: str, after: str | None, most: int
    ) -> list[tuple[str, Total]]:
        query = (
            f"SELECT label, {_SUMS} FROM totals WHERE period = ? AND tenant = ? AND kind = ?"
            f" AND label {'>=' if after is None else '>'} ? ORDER BY label LIMIT ?"
        )
        rows = self._run(query, period, tenant, kind, after or "", most)
        return [(label, Total(*sums)) for label, *sums in rows]

    @step
    def _read_closed(self, tenant: str, day: str, after: str | None, most: int) -> list[History]:
        query = (
            "SELECT facts, figure, correction, more FROM closed"
            " WHERE day = ? AND tenant = ? AND session > ? ORDER BY session LIMIT ?"
        )
        rows = self._run(query, day, tenant, after or "", most)
        return [unpack_history(PackedHistory(*row)) for row in rows]
