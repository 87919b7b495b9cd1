"""What this replica knows of the others, from its heartbeats."""

import math
from time import monotonic, time

from proxy.store.interface import FRESH_SECONDS
from proxy.store.records import Pulse

_REJOIN_SECONDS = 2  # After an outage every heartbeat is stale, so replicas get time to rejoin.


class Peers:
    def __init__(self) -> None:
        self.serving: frozenset[str] = frozenset()  # Not the draining ones.
        self._living: frozenset[str] = frozenset()
        self._updated = self._stale_at = self._current_from = -math.inf

    def update(self, pulse: Pulse) -> None:
        self.serving, self._living, self._updated = pulse.peers, pulse.living, monotonic()

    def mark_stale(self) -> None:
        """The store is down or behind, so its heartbeats do not show who has lived."""
        self._stale_at = monotonic()
        self.wait_for_others()

    def wait_for_others(self) -> None:
        self._current_from = monotonic() + _REJOIN_SECONDS

    @property
    def is_current(self) -> bool:
        """Whether every living replica has had time to write back what it knows."""
        return monotonic() >= self._current_from

    def is_alive(self, replica: str) -> bool:
        return replica in self._living and monotonic() < self._updated + FRESH_SECONDS

    def is_dead(self, replica: str) -> bool:
        return self.is_current and replica not in self._living

    def latest_life(self, last_beat: float | None) -> float:
        """The last moment at which a dead replica can have lived."""
        if last_beat is None:
            return monotonic()
        # A heartbeat may be stored late, and none is stored while the store is down.
        return max(monotonic() + last_beat - time() + _REJOIN_SECONDS, self._stale_at)
