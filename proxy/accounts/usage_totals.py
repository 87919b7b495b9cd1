"""Folds usage records into totals. Neither their order nor their repetition changes the result."""

import sys
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

from proxy.accounts.usage_reader import Record

_RANKS = {"started": 0, "running": 1, "ended": 2, "billed": 3}
_FINAL = _RANKS["ended"]


@dataclass(slots=True)
class _Session:
    tenant: str
    user: str | None
    model: str | None
    rank: int = 0
    seconds: float = 0
    longest: float | None = None  # By the provider's cap.
    lasted: float | None = None  # By the clock, if an end was seen without a figure.


@dataclass(slots=True)
class Total:
    sessions: int = 0
    seconds: Decimal = Decimal()
    # Sessions without a final figure. The upper bound is None if any of them has none.
    open_sessions: int = 0
    open_min_seconds: Decimal = Decimal()
    open_max_seconds: Decimal | None = Decimal()


class Totals:
    """A session belongs to the UTC day of its start, which every one of its records states."""

    def __init__(self, first_day: date, last_day: date) -> None:
        self._days = first_day.isoformat(), last_day.isoformat()
        self._sessions: dict[str, _Session] = {}

    def add(self, record: Record) -> None:
        """Raises ValueError, TypeError or KeyError, and changes nothing, if it is malformed."""
        rank, started = _RANKS[record["phase"]], datetime.fromisoformat(record["started"])
        seconds, longest = _figure(record["seconds"]), _figure(record["max_seconds"])
        lasted = None
        if rank >= _FINAL and seconds is None:
            lasted = max(0, (datetime.fromisoformat(record["time"]) - started).total_seconds())
        user, model = _name(record["user"]), _name(record["model"])
        if not self._days[0] <= record["started"][:10] <= self._days[1]:
            return
        if not (session := self._sessions.get(record["session"])):
            session = _Session(sys.intern(record["tenant"]), user, model)
            self._sessions[record["session"]] = session
        session.user = session.user or user
        if seconds is not None and (rank, seconds) > (session.rank, session.seconds):
            session.rank, session.seconds = rank, seconds
        if longest is not None:
            session.longest = max(longest, session.longest or 0)
        if lasted is not None and (session.lasted is None or lasted < session.lasted):
            session.lasted = lasted

    def by(self, columns: list[str]) -> dict[tuple[str | None, ...], Total]:
        totals: dict[tuple[str | None, ...], Total] = defaultdict(Total)
        for session in self._sessions.values():
            total = totals[tuple(getattr(session, column) for column in columns)]
            # Through text, so that 0.1 and 0.2 make 0.3.
            seconds = Decimal(str(session.seconds))
            if session.rank >= _FINAL:
                total.sessions += 1
                total.seconds += seconds
                continue
            total.open_sessions += 1
            total.open_min_seconds += seconds
            bounds = [bound for bound in (session.longest, session.lasted) if bound is not None]
            if bounds and total.open_max_seconds is not None:
                total.open_max_seconds += max(seconds, Decimal(str(min(bounds))))
            else:
                total.open_max_seconds = None
        return dict(sorted(totals.items(), key=lambda item: [name or "" for name in item[0]]))


def _figure(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e9:
        raise ValueError
    return value


def _name(value: str | None) -> str | None:
    return None if value is None else sys.intern(value)
