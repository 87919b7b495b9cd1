"""Which replicas live. That is never in the file, so to the next process all of them are dead."""

import time
from typing import NamedTuple

from proxy.store import interface
from proxy.store.sqlite.steps import Tables, step
from proxy.store.totals import milliseconds

_SAVE_SECONDS = 1  # How stale the file's copy of a heartbeat may be.


class Heartbeat(NamedTuple):
    monotonic: float
    wall: int  # In milliseconds.
    is_draining: bool
    saved: float  # When the file's copy was written, on the monotonic clock.


class Replicas(Tables):
    _heartbeats: dict[str, Heartbeat]

    @step
    def last_beat(self, replica: str) -> float | None:
        seen = self._last_beat(replica)
        return None if seen is None else seen / 1000

    @step
    def retire(self, replica: str) -> None:
        self._retire(replica)

    def _living(self) -> dict[str, bool]:
        """Whether each is draining."""
        since = time.monotonic() - interface.DEAD_AFTER_SECONDS
        beats = self._heartbeats.items()
        return {name: beat.is_draining for name, beat in beats if beat.monotonic > since}

    def _last_beat(self, replica: str) -> int | None:
        if beat := self._heartbeats.get(replica):
            return beat.wall
        seen: int | None = self._value("SELECT seen FROM heartbeats WHERE replica = ?", replica)
        return seen

    def _note_beat(self, replica: str, is_draining: bool) -> None:
        now, wall, last = time.monotonic(), milliseconds(time.time()), self._heartbeats.get(replica)
        if last and now < last.saved + _SAVE_SECONDS:
            saved = last.saved
        else:
            saved = now
            self._run("REPLACE INTO heartbeats VALUES (?, ?)", replica, wall)
        self._heartbeats[replica] = Heartbeat(now, wall, is_draining, saved)

    def _retire(self, replica: str) -> None:
        if beat := self._heartbeats.pop(replica, None):
            self._run("REPLACE INTO heartbeats VALUES (?, ?)", replica, beat.wall)

    def _sweep_replicas(self, now: float) -> None:
        for replica in self._heartbeats.keys() - self._living().keys():
            self._retire(replica)
        oldest = milliseconds(now - interface.LIVE_SECONDS)
        self._sweep("heartbeats", "replica", "seen <= ?", oldest)
