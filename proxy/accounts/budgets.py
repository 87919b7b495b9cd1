"""Budgets: seconds for a tenant or a user, in each UTC day or month.

A session counts wholly for the period in which it started, as on the invoice. Nothing is reserved
and nothing ticks: the store can say what an account has spent by now, and whoever changes its
number of live sessions works out when to ask again.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta

from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Budget, Config
from proxy.errors import ProxyError
from proxy.store.interface import Store
from proxy.store.records import Account, Facts, Spend

EXHAUSTED = "budget_exhausted"
# Providers take no cap below 10 s, so a session admitted with 5 s left overruns by 5 s at most.
_LEAST_SECONDS = 5
_SHORTEST_CAP = 10
_LONGEST_CAP = 7 * 86400
_THRESHOLDS = (80, 100)
_LONGEST_PAUSE = 60
_BATCH = 200


def account_of(tenant: str, user: str | None, budget: Budget, now: float) -> Account:
    day = f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d}"
    return Account(tenant, user, day if budget.per == "day" else day[:7])


def resets_at(budget: Budget, now: float) -> datetime:
    midnight = datetime.fromtimestamp(now // 86400 * 86400, UTC)
    if budget.per == "day":
        return midnight + timedelta(days=1)
    return (midnight.replace(day=1) + timedelta(days=32)).replace(day=1)


class Budgets:
    def __init__(self, config: Config, store: Store, webhooks: Webhooks) -> None:
        self.config = config
        self._store = store
        self._webhooks = webhooks
        # When to look at each account next, its budget, and a moment in its period.
        self._watched: dict[Account, tuple[float, Budget, float]] = {}

    async def cap_for(self, tenant: str, user: str | None) -> int | None:
        """The seconds that a new session may last. Raises if a budget is spent."""
        now = time.time()
        if not (budgets := self._budgets(tenant, user, now)):
            return None
        spends = await self._store.spend(list(budgets), now)
        left = {
            account: budget.seconds - spend.seconds
            for (account, budget), spend in zip(budgets.items(), spends, strict=True)
        }
        if spent := [account for account in left if left[account] < _LEAST_SECONDS]:
            account = max(spent, key=lambda one: resets_at(budgets[one], now))
            raise _exhausted(account, budgets[account], now)
        return min(max(_SHORTEST_CAP, math.ceil(min(left.values()))), _LONGEST_CAP)

    def watch(self, facts: Facts) -> None:
        """Call this when a session has begun, ended or been taken over."""
        for account, budget in self._budgets(facts.tenant, facts.user, facts.started).items():
            self._watched[account] = 0, budget, facts.started

    def look_again(self) -> None:
        """For when a budget may have changed, or a replica that was watching has gone."""
        watched, self._watched = self._watched, {}
        for (tenant, user, _), (_, _, moment) in watched.items():
            for account, budget in self._budgets(tenant, user, moment).items():
                self._watched[account] = 0, budget, moment

    async def enforce(self, end: Callable[[str, str], Awaitable[object]]) -> None:
        """Looks at the accounts that are due. `end` is given a session and the reason."""
        now = time.time()
        due = [item for item in self._watched.items() if item[1][0] <= now][:_BATCH]
        spends = await self._store.spend([account for account, _ in due], now) if due else []
        for (account, watch), spend in zip(due, spends, strict=True):
            _, budget, moment = watch
            if spend.live and spend.seconds >= budget.seconds:
                await self._end_sessions(account, end)
            await self._announce(account, budget, spend, moment)
            if self._watched.get(account) is not watch:
                continue  # A session has begun or ended meanwhile.
            del self._watched[account]
            if spend.live:
                self._watched[account] = now + _pause(budget, spend), budget, moment

    def _budgets(self, tenant: str, user: str | None, moment: float) -> dict[Account, Budget]:
        if not (config := self.config.tenants.get(tenant)):
            return {}
        owners = [(None, config.limits.budget)]
        users = [] if user is None else [(user, config.limits.per_user.budget)]
        return {
            account_of(tenant, owner, budget, moment): budget
            for owner, budget in (*owners, *users)
            if budget
        }

    async def _end_sessions(
        self, account: Account, end: Callable[[str, str], Awaitable[object]]
    ) -> None:
        cursor = None
        while True:
            page, cursor = await self._store.live_sessions(*account[:2], cursor, _BATCH)
            await asyncio.gather(
                *(
                    end(live.facts.session, EXHAUSTED)
                    for live in page
                    if live.facts.day.startswith(account.period)
                )
            )
            if not cursor:
                return

    async def _announce(self, account: Account, budget: Budget, spend: Spend, at: float) -> None:
        is_spent = budget.seconds - spend.seconds < _LEAST_SECONDS and not spend.live
        for percent in _THRESHOLDS:
            if is_spent or spend.seconds * 100 >= budget.seconds * percent:
                used, reset = round(spend.seconds, 3), resets_at(budget, at)
                messages = self._webhooks.threshold(
                    account, percent, budget.seconds, used, reset, time.time()
                )
                if messages and await self._store.post(messages, once=messages[0].id):
                    self._webhooks.wake()


def _pause(budget: Budget, spend: Spend) -> float:
    """Until the next threshold, as the live sessions are spending now."""
    ahead = (budget.seconds * percent / 100 - spend.seconds for percent in _THRESHOLDS)
    left = next((seconds for seconds in ahead if seconds > 0), math.inf)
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
