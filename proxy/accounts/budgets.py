"""Holds tenants and users to their allowances: budgets, and prepaid balances.

A session counts wholly for the period in which it started, as on the invoice. No counter is
updated as time passes. The store computes an upper bound of what an account has spent, and the
replica that starts or ends one of its sessions schedules the next check.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic

from proxy.accounts import allowances, periods
from proxy.accounts.allowances import (
    BUDGET_EXHAUSTED,
    BY_THE_SECOND,
    CREDIT_EXHAUSTED,
    LEAST_SECONDS,
    Standing,
    seconds_for,
)
from proxy.accounts.periods import THRESHOLDS, account_of, reached, resets_at
from proxy.accounts.prices import payers_of
from proxy.accounts.slots import Reservation
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Budget, TenantConfig
from proxy.errors import ProxyError
from proxy.store.credits import balances_of
from proxy.store.interface import Store, StoreDown
from proxy.store.packing import pack
from proxy.store.records import FOREVER, Account, Balance, Facts, LiveSession, Spend, Terms

LOADED_NOTE = "usage-loaded"  # When it changes, replicas look at their budgets again.
_SHORTEST_CAP = 10
_LONGEST_CAP = 7 * 86400
_LONGEST_PAUSE = 60
_RETRY_SECONDS = 1
_NEARLY_SPENT_SECONDS = 3600  # With more left than this, an allowance sets no provider's cap.
_MANY_STEPS = 1000  # More creates than this are never under way for one account.
_BATCH = 200

_Allowances = dict[Account, Budget | None]  # None stands for a balance.


@dataclass(slots=True)
class _Watch:
    budget: Budget | None
    moment: float  # A time in the account's period.
    due: float = 0  # When to look at it next.
    announced: int = 0  # Of a budget: the highest threshold, for this amount.
    funded: Balance | None = None  # Of a balance: the reading that had the most grants.
    standing: Standing | None = None  # What the last look found,
    looked: float = 0  # and when.


class Budgets:
    def __init__(
        self, tenants: Mapping[str, TenantConfig], store: Store, webhooks: Webhooks
    ) -> None:
        self._tenants, self._store, self._webhooks = tenants, store, webhooks
        self._watched: dict[Account, _Watch] = {}
        self._changed: dict[str, float] = {}  # When each tenant's settings last did.
        self._last_load: str | None = None
        self._load_read = 0.0

    def reconsider(self, tenants: Collection[str]) -> None:
        """Call this when these tenants have changed."""
        self._changed |= dict.fromkeys(tenants, time.time())
        for account in [one for one in self._watched if one.tenant in tenants]:
            watch = self._watched.pop(account)
            current = self._allowances(*account[:2], watch.moment, ("tenant", "user"))
            if account in current:
                if (budget := current[account]) != watch.budget:
                    watch = _Watch(budget, watch.moment)
                self._watched[account] = replace(watch, due=0)

    # Admitting

    async def cap_for(
        self, tenant: str, user: str | None, terms: Terms | None = None
    ) -> int | None:
        """The seconds that a new session may last. Raises if an allowance is spent."""
        now = time.time()
        if not (found := self._allowances(tenant, user, now, terms.prepaid if terms else ())):
            return None
        budgets = {account: budget for account, budget in found.items() if budget}
        used = zip(budgets.items(), await self.spent(budgets, now), strict=True)
        left = {account: budget.seconds - seconds for (account, budget), seconds in used}
        if terms and (balances := [account for account in found if account not in budgets]):
            left |= await self._affordable(balances, terms)
        if spent := [account for account in left if left[account] < LEAST_SECONDS]:
            account = max(spent, key=lambda one: resets_at(budgets[one], now))
            raise periods.exhausted(account, budgets[account], now)
        return max(_SHORTEST_CAP, math.ceil(min(_LONGEST_CAP, *left.values())))

    async def reserve_first_step(
        self, tenant: str, user: str | None, terms: Terms, reservation: Reservation, seconds: float
    ) -> None:
        """A rounded-up session costs a whole step at once, so parallel creates must reserve it.

        Each holds a slot until the store counts its session, and there is one for each step left.
        """
        found = self._allowances(tenant, user, time.time(), terms.prepaid)
        balances = [account for account, budget in found.items() if not budget]
        scopes = {account: f"credit:{pack(account[:2])}" for account in balances}
        caps: dict[str, int] = {}
        while True:
            left = await self._affordable(balances, terms)
            steps = {scopes[one]: int(left[one]) // terms.round_up_seconds for one in left}
            # Read again after reserving, as another create may have left its slot meanwhile.
            if all(count >= caps.get(scope, _MANY_STEPS) for scope, count in steps.items()):
                return
            caps = {scope: count for scope, count in steps.items() if count < _MANY_STEPS}
            if full := await reservation.take_credit(caps, seconds):
                raise _no_credit(next(one for one in balances if scopes[one] == full))

    async def spent(self, budgets: dict[Account, Budget], now: float) -> list[float]:
        """The seconds that each account has used, with estimates at their upper bounds."""
        spends, used = await self._store.spend(list(budgets), now) if budgets else [], []
        for (account, budget), spend in zip(budgets.items(), spends, strict=True):
            left = budget.seconds - spend.seconds - spend.unwatched
            if spend.live and left < _NEARLY_SPENT_SECONDS:
                with suppress(StoreDown):
                    spend = periods.exact(spend, await self._live_in(account), now)
            used.append(spend.seconds + spend.unwatched)
        return used

    async def granted_and_spent(self, account: Account) -> tuple[int, int]:
        """Of a balance, with its live sessions. Raises StoreDown."""
        (balance,) = await self._store.balances([account], time.time())
        balance, sessions = await self._with_live(account, balance)
        live = sum(allowances.drawn(one, time.time()) for one in sessions)
        return balance.granted, balance.charged + live

    async def _affordable(self, accounts: list[Account], terms: Terms) -> dict[Account, float]:
        """The seconds that each balance pays for. Raises if that admits no session."""
        found, now = {}, time.time()
        for account, balance in zip(
            accounts, await self._store.balances(accounts, now), strict=True
        ):
            standing = allowances.worst_case(balance)
            if balance.live and seconds_for(standing.left, terms) < _NEARLY_SPENT_SECONDS:
                with suppress(StoreDown):
                    standing = allowances.exact(*await self._with_live(account, balance), now)
            found[account] = seconds_for(standing.left, terms)
            if found[account] < LEAST_SECONDS:
                raise _no_credit(account)
        return found

    # Watching

    def exhausted(self, facts: Facts) -> str | None:
        """By the last look, which kind of a session's allowances has run out by now."""
        for account, budget in reversed(self._of_session(facts).items()):
            reason = BUDGET_EXHAUSTED if budget else CREDIT_EXHAUSTED
            if not ((watch := self._watched.get(account)) and watch.standing):
                if budget and self._changed.get(facts.tenant, 0) > facts.started:
                    continue  # It may have been raised since it gave the session its cap.
                return reason
            left = watch.standing.left - (monotonic() - watch.looked) * watch.standing.pace
            terms = BY_THE_SECOND if budget else facts.terms or BY_THE_SECOND
            if seconds_for(left, terms) < LEAST_SECONDS:
                return reason
        return None

    async def used_up(self, sessions: Collection[Facts]) -> list[tuple[Facts, str]]:
        """The sessions whose budget or balance is spent by closed sessions alone, and why."""
        own = {facts: self._of_session(facts) for facts in sessions}
        every = [*{account: one for its in own.values() for account, one in its.items()}.items()]
        spent = {}
        for start in range(0, len(every), _BATCH):
            batch = dict(every[start : start + _BATCH])
            for account, bound in (await self._bounds(batch, time.time())).items():
                budget = batch[account]
                if isinstance(bound, Balance) and bound.grants and bound.charged >= bound.granted:
                    spent[account] = CREDIT_EXHAUSTED
                elif isinstance(bound, Spend) and budget and bound.closed >= budget.seconds:
                    spent[account] = BUDGET_EXHAUSTED
        reasons = {facts: spent[one] for facts in own for one in own[facts] if one in spent}
        return list(reasons.items())

    def watch(self, facts: Facts) -> None:
        """Call this when a session has begun, ended or been taken over."""
        for account, budget in self._of_session(facts).items():
            self._watched.setdefault(account, _Watch(budget, facts.started)).due = 0

    def look_at(self, account: Account) -> None:
        if watch := self._watched.get(account):
            watch.due = 0

    def look_again(self) -> None:
        """For when usage may have changed, or a replica that was watching has gone."""
        for watch in self._watched.values():
            watch.due = 0

    async def enforce(self, end: Callable[[Facts, str], Awaitable[None]]) -> None:
        """Looks at the accounts that are due. `end` ends a session for a reason."""
        if not self._watched:
            return
        await self._notice_loaded_usage()
        looked, now = monotonic(), time.time()
        due = dict([item for item in self._watched.items() if item[1].due <= looked][:_BATCH])
        for watch in due.values():
            watch.due = looked + _RETRY_SECONDS  # Unless a session begins or ends meanwhile.
        for account, bound in (await self._bounds(due, now)).items():
            watch = due[account]
            if isinstance(bound, Spend):
                standing = await self._look_at_budget(account, watch, bound, now)
            else:
                standing = await self._look_at_balance(account, watch, bound)
            # An outage that has just begun can hide usage, so it takes two idle looks to stop.
            was_idle = watch.standing and watch.standing.pause is None
            watch.standing, watch.looked = standing._replace(to_end=()), looked
            reason = BUDGET_EXHAUSTED if watch.budget else CREDIT_EXHAUSTED
            await asyncio.gather(*(end(facts, reason) for facts in standing.to_end))
            if watch.due and standing.pause is not None:
                watch.due = looked + min(standing.pause, _LONGEST_PAUSE)
            elif watch.due and was_idle and self._watched.get(account) is watch:
                del self._watched[account]

    async def _look_at_budget(
        self, account: Account, watch: _Watch, bound: Spend, now: float
    ) -> Standing:
        budget, spend, to_end = watch.budget, bound, []
        assert budget
        # What follows cannot be undone, so it is not done on the store's upper bound.
        if bound.live and reached(budget, bound) > min(watch.announced, THRESHOLDS[0]):
            spend = periods.exact(bound, sessions := await self._live_in(account), now)
            to_end = [live.facts for live in sessions if spend.seconds >= budget.seconds]
        for percent in THRESHOLDS:
            if watch.announced < percent <= reached(budget, spend):
                used, reset = round(spend.seconds, 3), resets_at(budget, watch.moment)
                await self._webhooks.announce_threshold(
                    account, percent, budget.seconds, used, reset, time.time()
                )
                watch.announced = percent
        # A session that nobody has watched may show life, and count in full, at any moment.
        pause: float | None = periods.until_threshold(budget, bound) if spend.live else None
        if spend.live and reached(budget, spend) < reached(budget, bound):
            pause = _RETRY_SECONDS
        left = budget.seconds - spend.seconds - spend.unwatched
        return Standing(1000 * left, 1000 * spend.live, pause, to_end)

    async def _look_at_balance(self, account: Account, watch: _Watch, bound: Balance) -> Standing:
        standing = allowances.worst_case(_funded(watch, bound))
        if bound.live and standing.left <= standing.pace * 2 * _LONGEST_PAUSE:
            balance, sessions = await self._with_live(account, bound)
            return allowances.exact(_funded(watch, balance), sessions, time.time())
        return standing

    async def _notice_loaded_usage(self) -> None:
        """`load-usage` changes totals from another process, and leaves a note."""
        if monotonic() >= self._load_read + _RETRY_SECONDS:
            self._load_read = monotonic()
            if (load := await self._store.read_note(LOADED_NOTE)) != self._last_load:
                self._last_load = load
                self.look_again()

    # Both

    def _of_session(self, facts: Facts) -> _Allowances:
        prepaid = facts.terms.prepaid if facts.terms else ()
        return self._allowances(facts.tenant, facts.user, facts.started, prepaid)

    def _allowances(
        self, tenant: str, user: str | None, moment: float, prepaid: Collection[str]
    ) -> _Allowances:
        if not (config := self._tenants.get(tenant)):
            return {}
        owners = [(None, config.limits.budget)]
        users = [] if user is None else [(user, config.limits.per_user.budget)]
        found: _Allowances = {
            account_of(tenant, owner, budget, moment): budget
            for owner, budget in (*owners, *users)
            if budget
        }
        for payer in payers_of(config.limits, user) if prepaid else ():
            if payer in prepaid:
                found[Account(tenant, user if payer == "user" else None, FOREVER)] = None
        return found

    async def _bounds(
        self, accounts: Collection[Account], now: float
    ) -> dict[Account, Spend | Balance]:
        budgets = [account for account in accounts if account.period != FOREVER]
        balances = [account for account in accounts if account.period == FOREVER]
        bounds: list[Spend | Balance] = [
            *(await self._store.spend(budgets, now) if budgets else ()),
            *(await self._store.balances(balances, now) if balances else ()),
        ]
        return dict(zip([*budgets, *balances], bounds, strict=True))

    async def _live_in(self, account: Account) -> list[LiveSession]:
        sessions, cursor = [], None
        while True:
            page, cursor = await self._store.live_sessions(*account[:2], cursor, _BATCH)
            sessions += [live for live in page if _counts_for(account, live.facts)]
            if not cursor:
                return sessions

    async def _with_live(
        self, account: Account, before: Balance
    ) -> tuple[Balance, list[LiveSession]]:
        """The balance is read again last, so that it has the latest top-up.

        A session that closes in between would count twice. If that keeps happening, it is left out.
        """
        for _ in range(3):
            charged, sessions = before.charged, await self._live_in(account)
            (before,) = await self._store.balances([account], time.time())
            if before.charged == charged:
                break
        return before._replace(charged=min(charged, before.charged)), sessions


def _counts_for(account: Account, facts: Facts) -> bool:
    if account.period == FOREVER:
        return account in balances_of(facts)
    return facts.day.startswith(account.period)


def _funded(watch: _Watch, balance: Balance) -> Balance:
    """A store that has lost grants must not end the sessions that they pay for."""
    if watch.funded and watch.funded.grants > balance.grants:
        return balance._replace(granted=max(balance.granted, watch.funded.granted))
    watch.funded = balance
    return balance


def _no_credit(account: Account) -> ProxyError:
    message = f"The {'account' if account.user is None else 'user'}'s credit is spent."
    if (account.user or "").startswith("token:"):
        message = "This account's users are prepaid, so the token must name a user."
    return ProxyError(403, CREDIT_EXHAUSTED, message)
