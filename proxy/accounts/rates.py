"""Request rates. `limits` decides them, in a window that moves with the clock."""

import math
import time
from functools import lru_cache

from limits import WindowStats, aio
from limits.strategies import MovingWindowRateLimiter

from proxy.accounts.scopes import RateName, Scope
from proxy.accounts.windows import Allowance, LocalWindows, NotShared, SharedWindows
from proxy.config.values import Rate
from proxy.errors import ProxyError, at_capacity
from proxy.store.interface import Store
from proxy.store.records import Quota

_LOCAL_KEYS = 200_000
_Counted = list[tuple[Scope, Allowance, str]]
_Result = tuple[bool, list[WindowStats], float]  # The windows before the request, and its time.
_allowance = lru_cache(4096)(Allowance)


class Rates:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._local = MovingWindowRateLimiter(LocalWindows(_LOCAL_KEYS))

    async def admit(
        self, name: RateName, sharers: list[Scope], paid: bool
    ) -> tuple[list[tuple[str, str]], ProxyError | None]:
        """Counts a request in every scope, or in none. Gives RateLimit headers, and any refusal.

        A paid retry follows a call that was admitted, so it has windows of its own. They are twice
        as large, because calls that were admitted over a longer time can be retried together.
        """
        counted: _Counted = []
        prefix, times = (f"paid-{name}", 2) if paid else (name, 1)
        for scope in sharers:
            if rate := getattr(scope.limits, name):
                allowance = _allowance(rate.amount * times, rate.seconds)
                counted.append((scope, allowance, f"{prefix}:{rate.seconds}:{scope.key}"))
        if not counted:
            return [], None
        shared = await self._hit_shared(counted) if self._store.is_shared else None
        is_admitted, windows, now = shared or self._hit_local(counted)

        if is_admitted:
            if counted[0][0].kind == "service":  # It comes last, so the caller has no rate.
                return [], None
            shown = 0
            for position in range(1, len(counted)):
                # The service's window would tell a tenant how busy the others are.
                is_own = counted[position][0].kind != "service"
                if is_own and windows[position].remaining < windows[shown].remaining:
                    shown = position
            reset, remaining = windows[shown]
            return _headers(counted[shown][1], remaining - 1, reset - now), None

        full = [position for position, window in enumerate(windows) if window.remaining <= 0]
        wait = max(windows[position].reset_time for position in full) - now
        scope, allowance, _ = counted[full[0]]
        if scope.kind == "service":
            return [], at_capacity(429, "rate_limited", _whole(wait))
        message = f"The {scope.kind}'s {name} rate of {getattr(scope.limits, name)} is used up."
        return _headers(allowance, 0, wait), ProxyError(429, "rate_limited", message, _whole(wait))

    def _hit_local(self, counted: _Counted) -> _Result:
        limiter, (last, last_allowance, last_key) = self._local, counted[-1]
        # The service's window is never shown, so it is only read for a refusal.
        own = counted[:-1] if last.kind == "service" else counted
        windows, has_room = [], True
        for _, allowance, key in own:
            windows.append(window := limiter.get_window_stats(allowance, key))
            has_room = has_room and window.remaining > 0
        if last.kind == "service":
            has_room = has_room and limiter.hit(last_allowance, last_key)
            if not has_room:
                windows.append(limiter.get_window_stats(last_allowance, last_key))
        if has_room:
            for _, allowance, key in own:
                limiter.hit(allowance, key)
        return has_room, windows, time.monotonic()

    async def _hit_shared(self, counted: _Counted) -> _Result | None:
        quotas = [Quota(key, item.amount, item.get_expiry()) for _, item, key in counted]
        limiter = aio.strategies.MovingWindowRateLimiter(SharedWindows(self._store, quotas))
        try:
            hits = [await limiter.hit(item, key) for _, item, key in counted]
        except NotShared:
            return None
        return all(hits), [await limiter.get_window_stats(item, key) for _, item, key in counted], 0


class LocalRate:
    """One rate for many keys, with a memory of its own that no other counter shares."""

    def __init__(self, rate: Rate, capacity: int) -> None:
        self._allowance = Allowance(rate.amount, rate.seconds)
        self._limiter = MovingWindowRateLimiter(LocalWindows(capacity))

    def hit(self, key: str) -> float:
        """0 if it is admitted, or else the seconds to wait."""
        if self._limiter.hit(self._allowance, key):
            return 0
        reset = self._limiter.get_window_stats(self._allowance, key).reset_time
        return max(0.001, reset - time.monotonic())


def _headers(allowance: Allowance, remaining: int, wait: float) -> list[tuple[str, str]]:
    return [
        ("ratelimit-limit", str(allowance.amount)),
        ("ratelimit-remaining", str(remaining)),
        ("ratelimit-reset", str(_whole(wait))),
    ]


def _whole(seconds: float) -> int:
    return math.ceil(seconds) if seconds > 1 else 1
