"""Budgets: seconds for a tenant or a user, in each UTC day or month.

A session counts wholly for the period in which it started, as on the invoice. Nothing is reserved
and nothing ticks: the store can say at once the most that an account can have spent by now, and
whoever changes its number of live sessions works out when to ask again.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import inf
from time import monotonic

from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Budget, TenantConfig
from proxy.errors import ProxyError
from proxy.store.interface import FRESH_SECONDS, Store, StoreDown
from proxy.store.records import Account, Facts, LiveSession, Spend

EXHAUSTED = "budget_exhausted"
# Providers take no cap below 10 s, so a session admitted with 5 s left overruns by 5 s at most.
_LEAST_SECONDS = 5
_SHORTEST_CAP = 10
_LONGEST_CAP = 7 * 86400
_THRESHOLDS = (80, 100)
_LONGEST_PAUSE = 60
_RETRY_SECONDS = 1
_NEARLY_SPENT_SECONDS = 3600  # With more left than this, the budget sets no provider's cap.
_BATCH = 200


def account_of(tenant: str, user: str | None, budget: Budget, now: float) -> Account:
    day = f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d}"
    return Account(tenant, user, day if budget.per == "day" else day[:7])


def resets_at(budget: Budget, now: float) -> datetime:
    midnight = datetime.fromtimestamp(now // 86400 * 86400, UTC)
    if budget.per == "day":
        return midnight + timedelta(days=1)
    return (midnight.replace(day=1) + timedelta(days=32)).replace(day=1)


@dataclass(slots=True)
class _Watch:
    budget: Budget
    moment: float  # A time in the account's period.
    due: float = 0  # When to look at it next.
    announced: int = 0  # The highest threshold, for this amount.
    spend: Spend | None = None  # What the last look found,
    looked: float = 0  # and when.


class Budgets:
    def __init__(
        self, tenants: Mapping[str, TenantConfig], store: Store, webhooks: Webhooks
    ) -> None:
        self._tenants, self._store, self._webhooks = tenants, store, webhooks
        self._watched: dict[Account, _Watch] = {}
        self._last_load: str | None = None
        self._load_read = 0.0

    def reconsider(self, tenants: Collection[str]) -> None:
        """Call this when these tenants have changed."""
        for account in [one for one in self._watched if one.tenant in tenants]:
            watch = self._watched.pop(account)
            for current, budget in self._budgets(*account[:2], watch.moment).items():
                if current == account:
                    announced = watch.announced if budget == watch.budget else 0
                    self._watched[account] = replace(
                        watch, budget=budget, announced=announced, due=0
                    )

    async def cap_for(self, tenant: str, user: str | None) -> int | None:
        """The seconds that a new session may last. Raises if a budget is spent."""
        now = time.time()
        if not (budgets := self._budgets(tenant, user, now)):
            return None
        spends = await self.spent(budgets, now)
        left = {
            account: budget.seconds - seconds
            for (account, budget), seconds in zip(budgets.items(), spends, strict=True)
        }
        if spent := [account for account in left if left[account] < _LEAST_SECONDS]:
            account = max(spent, key=lambda one: resets_at(budgets[one], now))
            raise _exhausted(account, budgets[account], now)
        return min(max(_SHORTEST_CAP, math.ceil(min(left.values()))), _LONGEST_CAP)

    async def spent(self, budgets: dict[Account, Budget], now: float) -> list[float]:
        """The seconds that each account has used, with estimates at their upper bounds."""
        spends, used = await self._store.spend(list(budgets), now) if budgets else [], []
        for (account, budget), spend in zip(budgets.items(), spends, strict=True):
            left = budget.seconds - spend.seconds - spend.unwatched
            if spend.live and left < _NEARLY_SPENT_SECONDS:
                with suppress(StoreDown):
                    spend = _exact(spend, await self._live_in(account), now)
            used.append(spend.seconds + spend.unwatched)
        return used

    def is_spent(self, facts: Facts) -> bool:
        """By the last look, whether a budget of a session has run out by now."""
        for account, budget in self._budgets(facts.tenant, facts.user, facts.started).items():
            if not ((watch := self._watched.get(account)) and watch.spend):
                return True
            since = (monotonic() - watch.looked) * watch.spend.live
            if (
                budget.seconds - watch.spend.seconds - watch.spend.unwatched - since
                < _LEAST_SECONDS
            ):
                return True
        return False

    async def used_up(self, sessions: Collection[Facts]) -> list[Facts]:
        """Those whose budget has been spent by closed sessions alone."""
        budgets = {one: self._budgets(one.tenant, one.user, one.started) for one in sessions}
        amounts = {account: b.seconds for own in budgets.values() for account, b in own.items()}
        accounts, spent = list(amounts), set[Account]()
        for start in range(0, len(accounts), _BATCH):
            batch = accounts[start : start + _BATCH]
            spends = zip(batch, await self._store.spend(batch, time.time()), strict=True)
            spent |= {account for account, spend in spends if spend.closed >= amounts[account]}
        return [one for one in sessions if not spent.isdisjoint(budgets[one])]

    def watch(self, facts: Facts) -> None:
        """Call this when a session has begun, ended or been taken over."""
        for account, budget in self._budgets(facts.tenant, facts.user, facts.started).items():
            self._watched.setdefault(account, _Watch(budget, facts.started)).due = 0

    def look_again(self) -> None:
        """For when usage may have changed, or a replica that was watching has gone."""
        for watch in self._watched.values():
            watch.due = 0

    async def enforce(self, end: Callable[[Facts], Awaitable[None]]) -> None:
        """Looks at the accounts that are due. `end` ends a session whose budget is spent."""
        if not self._watched:
            return
        await self._notice_loaded_usage()
        looked, now = monotonic(), time.time()
        due = [item for item in self._watched.items() if item[1].due <= looked][:_BATCH]
        for _, watch in due:
            watch.due = looked + _RETRY_SECONDS  # Unless a session begins or ends meanwhile.
        spends = await self._store.spend([account for account, _ in due], now) if due else []
        for (account, watch), bound in zip(due, spends, strict=True):
            budget, spend = watch.budget, bound
            # What follows cannot be undone, so it is not done on the store's upper bound.
            if bound.live and _reached(budget, bound) > min(watch.announced, _THRESHOLDS[0]):
                spend = _exact(bound, sessions := await self._live_in(account), now)
                if spend.seconds >= budget.seconds:
                    await asyncio.gather(*(end(live.facts) for live in sessions))
            await self._announce(account, watch, spend)
            watch.spend, watch.looked = spend, looked
            if watch.due and spend.live:
                # A session that nobody has watched may show life, and count in full, at any moment.
                is_unsure = _reached(budget, spend) < _reached(budget, bound)
                watch.due = looked + (_RETRY_SECONDS if is_unsure else _pause(budget, bound))
            elif watch.due and self._watched.get(account) is watch:
                del self._watched[account]

    def _budgets(self, tenant: str, user: str | None, moment: float) -> dict[Account, Budget]:
        if not (config := self._tenants.get(tenant)):
            return {}
        owners = [(None, config.limits.budget)]
        users = [] if user is None else [(user, config.limits.per_user.budget)]
        return {
            account_of(tenant, owner, budget, moment): budget
            for owner, budget in (*owners, *users)
            if budget
        }

    async def _notice_loaded_usage(self) -> None:
        """`load-usage` changes totals from another process, and leaves a note."""
        if monotonic() >= self._load_read + _RETRY_SECONDS:
            self._load_read = monotonic()
            if (load := await self._store.read_note("usage-loaded")) != self._last_load:
                self._last_load = load
                self.look_again()

    async def _live_in(self, account: Account) -> list[LiveSession]:
        sessions, cursor = [], None
        while True:
            page, cursor = await self._store.live_sessions(*account[:2], cursor, _BATCH)
            sessions += [live for live in page if live.facts.day.startswith(account.period)]
            if not cursor:
                return sessions

    async def _announce(self, account: Account, watch: _Watch, spend: Spend) -> None:
        budget, used = watch.budget, round(spend.seconds, 3)
        for percent in _THRESHOLDS:
            if watch.announced < percent <= _reached(budget, spend):
                reset = resets_at(budget, watch.moment)
                await self._webhooks.announce_threshold(
                    account, percent, budget.seconds, used, reset, time.time()
                )
                watch.announced = percent


def _exact(bound: Spend, sessions: list[LiveSession], now: float) -> Spend:
    """Each live session counts only up to its cap, and for as long as a replica has watched it."""
    seconds = bound.closed
    for live in sessions:
        until = now if live.watched_until > now - FRESH_SECONDS else live.watched_until
        seconds += max(live.seconds, min(until - live.begun, live.cap or inf))
    return bound._replace(seconds=min(seconds, bound.seconds))


def _reached(budget: Budget, spend: Spend) -> int:
    """The highest threshold. A rest that admits no session counts as spent."""
    if not spend.live and budget.seconds - spend.seconds < _LEAST_SECONDS:
        return _THRESHOLDS[-1]
    reached = (one for one in _THRESHOLDS if spend.seconds * 100 >= budget.seconds * one)
    return max(reached, default=0)


def _pause(budget: Budget, spend: Spend) -> float:
    """Until the next threshold, as the live sessions are spending now."""
    ahead = (budget.seconds * percent / 100 - spend.seconds for percent in _THRESHOLDS)
    left = next((seconds for seconds in ahead if seconds > 0), inf)
    return min(left / spend.live, _LONGEST_PAUSE)


def _exhausted(account: Account, budget: Budget, now: float) -> ProxyError:
    reset, owner = resets_at(budget, now), "account" if account.user is None else "user"
    when = f"{reset:%Y-%m-%dT%H:%M:%SZ}"
    message = (
        f"The {owner}'s budget of {budget.seconds} seconds a {budget.per} is spent. "
        f"It resets at {when}."
    )
    error = ProxyError(403, EXHAUSTED, message, retry_after=reset.timestamp() - now)
    error.details = {"resets_at": when}
    return error
