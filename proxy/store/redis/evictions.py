"""Notices that Redis has evicted usage, which it does key by key and silently."""

import time
from collections import deque

from proxy.store.records import Account, Facts
from proxy.store.totals import headings_of

_SAMPLE = 256
_CHECKS_PER_BEAT = 2
_KNOWN_ACCOUNTS = 10_000
_PAUSE_SECONDS = 60  # Each report makes the replica write back, which a full Redis evicts again.


class Evictions:
    """Keeps an even sample of the sessions that this process has closed, for the beats to check.

    Old sessions stay in it, as their keys are the first to be evicted.
    """

    def __init__(self) -> None:
        self._sample: deque[Facts] = deque()
        self._closes, self._stride = 0, 1
        self._missing: set[Account] = set()
        self._is_noticed = False
        self._next_report = time.monotonic()

    def note_close(self, facts: Facts) -> None:
        self._closes += 1
        if self._closes % self._stride == 0:
            self._sample.append(facts)
        if len(self._sample) > _SAMPLE:
            self._sample, self._stride = deque(list(self._sample)[::2]), self._stride * 2

    def note_missing(self, account: Account) -> None:
        """A budget's total has gone. Each account is reported only once."""
        if account not in self._missing and len(self._missing) < _KNOWN_ACCOUNTS:
            self._missing.add(account)
            self._is_noticed = True

    def next_checks(self) -> list[object]:
        checks: list[object] = []
        month = time.strftime("%Y-%m", time.gmtime(time.time()))
        while self._sample and len(checks) < _CHECKS_PER_BEAT:
            facts = self._sample.popleft()
            if facts.day.startswith(month):  # An earlier month may have expired.
                self._sample.append(facts)
                checks.append((facts.session, facts.tenant, headings_of(facts)))
        return checks

    def start_afresh(self) -> None:
        """What is known to be lost is not looked for again."""
        self._sample, self._stride, self._is_noticed = deque(), 1, False

    def should_report(self, has_check_failed: bool) -> bool:
        self._is_noticed |= has_check_failed
        if not self._is_noticed or time.monotonic() < self._next_report:
            return False
        self._next_report = time.monotonic() + _PAUSE_SECONDS
        return True
