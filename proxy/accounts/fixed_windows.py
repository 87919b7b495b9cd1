"""Request rates, in fixed windows that open with their first request."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from proxy.config.schema import Limits, TenantLimits
from proxy.config.values import Rate
from proxy.errors import ProxyError
from proxy.store.memory import MemoryStore
from proxy.store.store import Store

RateName = Literal["create", "control"]


class Scope(NamedTuple):
    kind: Literal["user", "account", "service"]
    key: str
    limits: Limits


def scopes(
    tenant: str, limits: TenantLimits, user: str | None, upstream: tuple[str, Limits] | None
) -> Iterator[Scope]:
    """Everyone who shares a limit with this caller, narrowest first."""
    if user is not None:
        yield Scope("user", f"user:{tenant}:{user}", limits.per_user)
    yield Scope("account", f"tenant:{tenant}", limits)
    if upstream:
        yield Scope("service", f"upstream:{upstream[0]}", upstream[1])


async def admit(
    store: Store, name: RateName, sharers: Iterator[Scope], paid: bool
) -> tuple[list[tuple[str, str]], ProxyError | None]:
    """Counts a request in every scope, or in none. Gives RateLimit headers, and any refusal.

    A paid retry follows a call that was admitted, so it has windows of its own. They are twice
    as large, because two of the first call's windows can overlap one of them.
    """
    counted: list[tuple[Scope, Rate]] = []
    keys, rates = [], []
    for scope in sharers:
        if rate := getattr(scope.limits, name):
            counted.append((scope, rate))
            keys.append(f"{'paid-' if paid else ''}{name}:{rate.seconds}:{scope.key}")
            rates.append((rate.amount * 2 if paid else rate.amount, rate.seconds * 1000))
    full, *windows = await store.run("count", keys, rates)

    shown, least = full - 1, math.inf
    if not full:
        # The service's window would tell a tenant how busy the others are.
        for position, (scope, _) in enumerate(counted):
            left = rates[position][0] - windows[2 * position]
            if left < least and scope.kind != "service":
                shown, least = position, left
    amount = rates[shown][0]
    reset = math.ceil(windows[2 * shown + 1] / 1000)
    headers = [
        ("ratelimit-limit", str(amount)),
        ("ratelimit-remaining", str(max(0, amount - windows[2 * shown]))),
        ("ratelimit-reset", str(reset)),
    ]
    if not full:
        return headers, None
    scope, rate = counted[shown]
    message = f"The {scope.kind}'s {name} rate of {rate} is used up."
    return headers, ProxyError(429, "rate_limited", message, reset)


class FailedAuthGuard:
    """Counts failures only, so a valid caller at the same address is never refused.

    It has a memory of its own: strangers can neither reach Redis nor crowd out real counters.
    """

    def __init__(self, rate: Rate) -> None:
        self._rates = [(rate.amount, rate.seconds * 1000)]
        self._failures = MemoryStore(capacity=50_000)

    def answer(self, network: str, failure: ProxyError) -> ProxyError:
        full, _, left = self._failures.count([network], self._rates)
        if not full:
            return failure
        message = "Too many requests from this address had no valid credential."
        return ProxyError(429, "too_many_failures", message, left / 1000)
