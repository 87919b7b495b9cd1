"""A budget's UTC day or month, and the thresholds on the way through it."""

from datetime import UTC, datetime, timedelta
from math import inf

from proxy.accounts.allowances import BUDGET_EXHAUSTED, LEAST_SECONDS, seconds_so_far
from proxy.config.schema import Budget
from proxy.errors import ProxyError
from proxy.store.records import Account, LiveSession, Spend

THRESHOLDS = (80, 100)


def account_of(tenant: str, user: str | None, budget: Budget, now: float) -> Account:
    day = f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d}"
    return Account(tenant, user, day if budget.per == "day" else day[:7])


def resets_at(budget: Budget, now: float) -> datetime:
    midnight = datetime.fromtimestamp(now // 86400 * 86400, UTC)
    if budget.per == "day":
        return midnight + timedelta(days=1)
    return (midnight.replace(day=1) + timedelta(days=32)).replace(day=1)


def exact(bound: Spend, sessions: list[LiveSession], now: float) -> Spend:
    seconds = bound.closed + sum(seconds_so_far(live, now) for live in sessions)
    return bound._replace(seconds=min(seconds, bound.seconds))


def reached(budget: Budget, spend: Spend) -> int:
    """The highest threshold reached. A remainder too small for a session counts as spent."""
    if not spend.live and budget.seconds - spend.seconds < LEAST_SECONDS:
        return THRESHOLDS[-1]
    passed = (one for one in THRESHOLDS if spend.seconds * 100 >= budget.seconds * one)
    return max(passed, default=0)


def until_threshold(budget: Budget, spend: Spend) -> float:
    """Seconds until the next one, as the live sessions are spending now."""
    ahead = (budget.seconds * percent / 100 - spend.seconds for percent in THRESHOLDS)
    return next((seconds for seconds in ahead if seconds > 0), inf) / spend.live


def exhausted(account: Account, budget: Budget, now: float) -> ProxyError:
    reset, owner = resets_at(budget, now), "account" if account.user is None else "user"
    when = f"{reset:%Y-%m-%dT%H:%M:%SZ}"
    message = (
        f"The {owner}'s budget of {budget.seconds} seconds a {budget.per} is spent. "
        f"It resets at {when}."
    )
    error = ProxyError(403, BUDGET_EXHAUSTED, message, retry_after=reset.timestamp() - now)
    error.details = {"resets_at": when}
    return error
