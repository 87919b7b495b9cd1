"""Prepaid balances: their grants, their charges, and the sums of both. Nothing here expires."""

from collections.abc import Sequence

import orjson

from proxy.store import totals
from proxy.store.credits import MOST, Charge, balances_of, charge_of
from proxy.store.packing import pack
from proxy.store.records import Account, Balance, ClosedSession, Facts, Granting, TopUp
from proxy.store.sqlite.steps import Tables, step

_ACCOUNT = "tenant = ? AND label = ?"
_CHANGE = (
    "INSERT INTO balances VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (tenant, label) DO UPDATE SET"
    " granted = granted + excluded.granted, grants = grants + excluded.grants,"
    " charged = charged + excluded.charged, rate = max(rate, excluded.rate),"
    " round_up_seconds = max(round_up_seconds, excluded.round_up_seconds)"
)


class Balances(Tables):
    @step
    def grant(self, top_up: TopUp, *, is_restored: bool = False) -> Granting:
        tenant, label = top_up.tenant, totals.label_of(top_up.user)
        query = "SELECT label, credits FROM grants WHERE tenant = ? AND id = ?"
        known = self._run(query, tenant, top_up.id).fetchall()
        if (label, top_up.credits) in known:
            return "known"
        if known and not is_restored:
            return "conflict"
        granted = self._value(f"SELECT granted FROM balances WHERE {_ACCOUNT}", tenant, label)
        if abs((granted or 0) + top_up.credits) > MOST and not is_restored:
            return "too_much"
        row = tenant, top_up.id, label, top_up.credits
        self._run("INSERT INTO grants VALUES (?, ?, ?, ?)", *row)
        self._run(_CHANGE, tenant, label, top_up.credits, 1, 0, 0, 0)
        return "added"

    @step
    def balances(self, accounts: Sequence[Account], now: float) -> list[Balance]:
        found = []
        for tenant, user, _ in accounts:
            label, months = totals.label_of(user), totals.recent_months(now)
            sums = "granted, grants, charged, rate, round_up_seconds"
            stored = self._row(f"SELECT {sums} FROM balances WHERE {_ACCOUNT}", tenant, label)
            query = f"SELECT live, begun FROM running WHERE {_ACCOUNT} AND period = ?"
            running = {month: self._row(query, tenant, label, month) for month in months}
            found.append(totals.balance_of(stored, running, now))
        return found

    def _note_price(self, facts: Facts) -> None:
        if terms := facts.terms:
            for tenant, user, _ in balances_of(facts):
                price = terms.rate, terms.round_up_seconds
                self._run(_CHANGE, tenant, totals.label_of(user), 0, 0, 0, *price)

    def _charge(self, closed: ClosedSession, *, only_if_better: bool) -> None:
        """Replaces what the session has drawn so far."""
        session, new = closed.facts.session, charge_of(closed)
        if only_if_better and not new:
            return
        if text := self._value("SELECT charge FROM charges WHERE session = ?", session):
            old = Charge(*orjson.loads(text)[: len(Charge._fields)])
            if only_if_better and new and (closed.facts.is_guess or new[-2:] <= old[-2:]):
                return
            self._run("DELETE FROM charges WHERE session = ?", session)
            self._draw(old, -old.credits)
        if new:
            self._run("INSERT INTO charges VALUES (?, ?)", session, pack(tuple(new)))
            self._draw(new, new.credits)

    def _draw(self, charge: Charge, credits: int) -> None:
        for user in charge.users:
            self._run(_CHANGE, charge.tenant, totals.label_of(user), 0, 0, credits, 0, 0)
