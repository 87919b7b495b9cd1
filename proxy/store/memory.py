"""Counters, leases and notes in one process. `store.lua` has the same operations for Redis.

Every operation takes its keys, then its arguments. Durations are in milliseconds.
"""

import heapq
import time
from typing import Any


def _now() -> float:
    return time.monotonic() * 1000


class MemoryStore:
    def __init__(self, capacity: int = 500_000) -> None:
        self._capacity = capacity
        self._entries: dict[str, list[Any]] = {}  # key: [expiry, value]
        self._expiries: list[tuple[float, str]] = []
        self._leases: dict[str, dict[str, float]] = {}  # Longest unchecked first.
        self._pending: set[str] = set()
        self._next_sweep = 0.0

    def count(self, keys: list[str], rates: list[tuple[int, int]]) -> list[int]:
        """Counts against all keys, or against none if one is full.

        Returns the position of the full key from 1, or 0, then each key's count and time left.
        """
        now = _now()
        windows = [self._live(key, now) for key in keys]
        full = 0
        for position, (window, (amount, _)) in enumerate(zip(windows, rates, strict=True), 1):
            if window and window[1] >= amount:
                full = position
                break
        result = [full]
        for key, window, (_, length) in zip(keys, windows, rates, strict=True):
            if not full:
                window = window or self._put(key, 0, now + length)
                window[1] += 1
            result += (window[1], int(window[0] - now)) if window else (0, length)
        return result

    def reserve(self, keys: list[str], member: str, caps: list[int], hold: int) -> int:
        """Takes a slot in every scope, or returns the position of the first that is full."""
        now = _now()
        self._sweep(now)
        for position, (key, cap) in enumerate(zip(keys, caps, strict=True), 1):
            if len(self._leases.get(key, ())) >= cap:
                self._expire_leases(key, now)
                leases = self._leases.get(key, {})
                if len(leases) >= cap and member not in leases:
                    return position
        if hold:
            self._pending.add(member)
            for key in keys:
                self._leases.setdefault(key, {})[member] = now + hold
        return 0

    def confirm(self, keys: list[str], reserved: str, member: str, duration: int) -> None:
        self.release(keys, reserved)
        for key in keys:
            self._leases.setdefault(key, {})[member] = _now() + duration

    def release(self, keys: list[str], member: str) -> None:
        self._pending.discard(member)
        for key in keys:
            self._leases.get(key, {}).pop(member, None)

    def suspects(self, keys: list[str], most: int) -> list[str]:
        """The leases that have gone unchecked longest. They go to the back of the queue."""
        leases = self._leases.get(keys[0], {})
        members = [member for member in leases if member not in self._pending][:most]
        for member in members:
            leases[member] = leases.pop(member)
        return members

    def recall(self, keys: list[str]) -> str | None:
        entry = self._live(keys[0], _now())
        return entry[1] if entry else None

    def swap(self, keys: list[str], value: str, duration: int) -> str | None:
        previous = self.recall(keys)
        self._put(keys[0], value, _now() + duration)
        return previous

    def _live(self, key: str, now: float) -> list[Any] | None:
        entry = self._entries.get(key)
        return entry if entry and entry[0] > now else None

    def _put(self, key: str, value: object, expiry: float) -> list[Any]:
        now, expiries = _now(), self._expiries
        while expiries and (expiries[0][0] <= now or len(expiries) >= self._capacity):
            due, old = heapq.heappop(expiries)
            if old in self._entries and self._entries[old][0] == due:
                del self._entries[old]
        heapq.heappush(expiries, (expiry, key))
        entry = self._entries[key] = [expiry, value]
        return entry

    def _sweep(self, now: float) -> None:
        """Users who never come back would otherwise keep their scopes for ever."""
        if now >= self._next_sweep:
            self._next_sweep = now + 60_000
            for key in list(self._leases):
                self._expire_leases(key, now)

    def _expire_leases(self, key: str, now: float) -> None:
        leases = self._leases[key]
        for member in [member for member, expiry in leases.items() if expiry <= now]:
            del leases[member]
            self._pending.discard(member)
        if not leases:
            del self._leases[key]
