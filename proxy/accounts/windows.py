"""Storages for the moving window of `limits`.

Its own keep an entry for every request, scan all keys to expire them, and count one key at a
time. These keep a few slices of each window, and count a request in all its scopes or in none.
"""

import time
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NoReturn

from limits import RateLimitItemPerSecond, aio, storage

from proxy.store.interface import WINDOW_SLICES, Store
from proxy.store.records import Quota, Window


class Allowance(RateLimitItemPerSecond):
    def key_for(self, *identifiers: Any) -> str:
        """Leaves the amount out, so that a count carries on when the limit is changed."""
        key: str = identifiers[0]
        return key


class NotShared(Exception):
    """The store leaves the counting to this process."""


class _MovingWindowOnly:
    base_exceptions: Any = ()

    def _unsupported(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError("This storage serves only the moving window.")

    incr = get = get_expiry = check = reset = clear = _unsupported


class _Slices:
    """Requests in one slice of a window leave it together, when the last of them is due to."""

    __slots__ = ("counts", "times", "used")

    def __init__(self) -> None:
        self.used = 0
        self.times: list[float] = []
        self.counts: list[int] = []

    def drop_until(self, moment: float) -> None:
        while self.times and self.times[0] <= moment:
            del self.times[0]
            self.used -= self.counts.pop(0)


class LocalWindows(_MovingWindowOnly, storage.Storage, storage.MovingWindowSupport):
    """In this process, on the monotonic clock. Past its capacity it forgets the idlest key."""

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self._capacity = capacity
        self._size = 0
        # By length, so that in each queue the idlest key is also the first to expire.
        self._queues: dict[int, OrderedDict[str, _Slices]] = {}

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        now = time.monotonic()
        if (queue := self._queues.get(expiry)) is None:
            queue = self._queues[expiry] = OrderedDict()
        if (window := queue.get(key)) is None:
            self._make_room(now)
            window = queue[key] = _Slices()
        times, width = window.times, expiry / WINDOW_SLICES
        if times and times[0] <= now - expiry:
            window.drop_until(now - expiry)
        if window.used + amount > limit:
            return False
        queue.move_to_end(key)
        window.used += amount
        if times and times[-1] // width == now // width:
            times[-1] = now
            window.counts[-1] += amount
        else:
            times.append(now)
            window.counts.append(amount)
        return True

    def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        now, queue = time.monotonic(), self._queues.get(expiry)
        if not queue or (window := queue.get(key)) is None:
            return now, 0
        times = window.times
        if times and times[0] <= now - expiry:
            window.drop_until(now - expiry)
        if not times:
            return now, 0
        # After the limit is lowered, more than the oldest slice must leave to make room.
        first, left = 0, window.used - window.counts[0]
        while left >= limit:
            first += 1
            left -= window.counts[first]
        return times[first], window.used

    def _make_room(self, now: float) -> None:
        for expiry, queue in self._queues.items():
            for _ in range(min(2, len(queue))):  # More go than come, and no call sweeps them all.
                times = next(iter(queue.values())).times
                if times and times[-1] > now - expiry:
                    break
                queue.popitem(last=False)
                self._size -= 1
        if self._size < self._capacity:
            self._size += 1
        else:
            max(self._queues.values(), key=len).popitem(last=False)


class SharedWindows(_MovingWindowOnly, aio.storage.Storage, aio.storage.MovingWindowSupport):
    """One request's windows in the store. Acquiring the first acquires them all, in one step."""

    def __init__(self, store: Store, quotas: Sequence[Quota]) -> None:
        super().__init__()
        self._store = store
        self._quotas = quotas
        self._found: dict[str, Window] = {}

    async def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        if not self._found:
            if (windows := await self._store.count(self._quotas)) is None:
                raise NotShared
            self._found = {q.key: found for q, found in zip(self._quotas, windows, strict=True)}
        return self._found[key].used + amount <= limit

    async def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        """As it was before this request, on a clock whose zero is now."""
        used, frees_in = self._found[key]
        return frees_in - expiry, used
