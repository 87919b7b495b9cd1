"""Adds up usage records. Neither their order nor their repetition changes the result."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from typing import NamedTuple, get_args

from proxy.accounts import grants, webhook_deliveries
from proxy.accounts import usage_fields as fields
from proxy.accounts.usage_fields import Start
from proxy.accounts.usage_reader import Record
from proxy.store.credits import credits_of, most_reliable
from proxy.store.history import at_least
from proxy.store.records import Basis, ClosedSession, Facts, TopUp, timestamp

_IS_FINAL = {"started": False, "running": False, "ended": True, "billed": True}


class Delivered(NamedTuple):
    """A figure that a receiver has taken. Release 0.2.0's events have no rank."""

    at: float
    basis: Basis
    rank: int | None
    seconds: float
    previous_seconds: float | None  # None for a `session.ended`.


@dataclass(slots=True)
class Session:
    """What the logs say of one session."""

    facts: Facts
    figures: dict[ClosedSession, float] = field(default_factory=dict)  # When each was first logged.
    running: float = 0
    cap: float | None = None
    # Release 0.1.0 states no bounds for an end without a figure.
    bare_end: tuple[float, str] | None = None
    start: Start | None = None  # Kept only while no end is known.
    last_seen: float = 0  # The time of its last record before the end.
    logs_deliveries: bool = False  # It began on a release that logs what receivers have taken.

    @property
    def has_ended(self) -> bool:
        return bool(self.figures or self.bare_end)

    @property
    def closed(self) -> ClosedSession | None:
        """The figure with the highest precedence, as the store would have it."""
        if not self.figures:
            return None
        best = max(self.figures, key=lambda figure: figure.precedence)
        return at_least(replace(best, facts=self.facts), self.running)

    def outcome(self) -> ClosedSession | None:
        """Without a figure it is an estimate, or None if nothing bounds that."""
        if closed := self.closed:
            return closed
        ended, reason = self.bare_end or (None, "")
        lasted = None if ended is None else round(ended - self.facts.started, 3)
        # The start's own figure allows for a provider that stops a little after the cap.
        cap = (self.start and self.start.cap) or self.cap
        bounds = [bound for bound in (cap, lasted) if bound is not None]
        if not bounds:
            return None
        most = max(self.running, min(bounds))
        # With no end, all beyond the last total is a guess, which must not spend a budget.
        unwatched = 0 if ended else round(most - self.running, 3)
        ended = ended or self.facts.started + most
        estimate = ClosedSession(self.facts, ended, self.running, most, "estimate", reason or None)
        return replace(estimate, unwatched=unwatched)

    def column(self, name: str) -> str | None:
        if name == "started":
            return timestamp(self.facts.started)
        if name not in ("ended", "basis", "reason"):
            value: str | None = getattr(self.facts, name)
            return value
        if not self.has_ended or not (outcome := self.outcome()):
            return None
        return (
            timestamp(outcome.ended, "milliseconds") if name == "ended" else getattr(outcome, name)
        )


@dataclass(slots=True)
class Total:
    sessions: int = 0
    seconds: Decimal = Decimal()
    # Sessions without a final figure. The upper bound is None if any of them has none.
    open_sessions: int = 0
    open_min_seconds: Decimal = Decimal()
    open_max_seconds: Decimal | None = Decimal()
    credits: Decimal = Decimal()  # With the open sessions, at their lower bounds.

    def add(self, session: Session) -> None:
        outcome = session.outcome()
        # Through text, so that 0.1 and 0.2 make 0.3.
        seconds = Decimal(str(outcome.seconds if outcome else session.running))
        self.credits += Decimal(credits_of(session.facts, float(seconds))) / 1000
        if outcome and outcome.basis != "estimate":
            self.sessions += 1
            self.seconds += seconds
            return
        self.open_sessions += 1
        self.open_min_seconds += seconds
        if outcome and self.open_max_seconds is not None:
            self.open_max_seconds += Decimal(str(outcome.max_seconds))
        else:
            self.open_max_seconds = None


class Totals:
    """A session belongs to the UTC day of its start, which every one of its records states."""

    def __init__(
        self, first_day: date = date.min, last_day: date = date.max, tenants: Collection[str] = ()
    ) -> None:
        self._first_day, self._last_day, self._tenants = first_day, last_day, tenants
        self.sessions: dict[str, Session] = {}
        self.deliveries: dict[str, list[Delivered]] = {}  # By session.
        self.grants: set[TopUp] = set()

    def add(self, record: Record) -> None:
        """Raises ValueError, TypeError or KeyError, and changes nothing, if it is malformed."""
        if record.get("event") == webhook_deliveries.EVENT:
            self._add_delivery(record)
            return
        if record.get("event") == grants.EVENT:
            self._add_grant(record)
            return
        started = fields.moment_of(record["started"])
        facts = fields.facts_of(record, int(started.timestamp()))
        seconds, cap = (
            fields.seconds_of(record.get("seconds")),
            fields.seconds_of(record.get("max_seconds")),
        )
        is_final = _IS_FINAL[record["phase"]]
        ended = fields.end_of(record) if is_final else None
        closed = fields.closed_of(record, facts, ended) if is_final else None
        reason, start = fields.name_of(record.get("reason")), fields.start_of(record.get("live"))
        logged = fields.time_of(record) or ended or facts.started

        if not self._first_day <= started.date() <= self._last_day:
            return
        if self._tenants and facts.tenant not in self._tenants:
            return
        if not (session := self.sessions.get(facts.session)):
            session = self.sessions[facts.session] = Session(facts)
        elif facts != session.facts:
            session.facts = _merged(session.facts, facts)
        session.logs_deliveries |= "live" in record
        if closed:
            session.figures[closed] = min(logged, session.figures.get(closed, logged))
            session.start = None
            return
        session.last_seen = max(session.last_seen, logged)
        if start and not session.has_ended:
            session.start = min(start, session.start or start, key=lambda one: one[:2])
        if record["phase"] == "running":
            session.running = max(session.running, seconds or 0)
        if cap is not None:
            session.cap = max(cap, session.cap or 0)
        if ended is not None:
            end = ended, reason or ""
            session.bare_end = min(end, session.bare_end or end)

    def by(self, columns: Sequence[str]) -> dict[tuple[str | None, ...], Total]:
        totals: dict[tuple[str | None, ...], Total] = defaultdict(Total)
        for session in self.sessions.values():
            totals[tuple(map(session.column, columns))].add(session)
        return dict(sorted(totals.items(), key=lambda item: [name or "" for name in item[0]]))

    def _add_grant(self, record: Record) -> None:
        tenant, name, user = (fields.name_of(record[key]) for key in ("tenant", "id", "user"))
        credits, day = fields.thousandths(record["credits"]), fields.moment_of(record["at"]).date()
        if not (tenant and name and credits):
            raise ValueError
        if self._first_day <= day <= self._last_day and tenant in (self._tenants or [tenant]):
            self.grants.add(TopUp(tenant, name, user, credits))

    def _add_delivery(self, record: Record) -> None:
        seconds, basis, rank = (
            fields.seconds_of(record["seconds"]),
            record["basis"],
            record.get("rank"),
        )
        if seconds is None or basis not in get_args(Basis) or rank not in (None, 0, 1, 2):
            raise ValueError
        previous = fields.seconds_of(record.get("previous_seconds"))
        line = Delivered(fields.unix_time(record["at"]), basis, rank, seconds, previous)
        self.deliveries.setdefault(record["session"], []).append(line)


def _merged(known: Facts, new: Facts) -> Facts:
    """An older replica's records have no tier, and those of a listed session may have no user."""
    return replace(
        known,
        user=known.user or new.user,
        model=known.model or new.model,
        tier=known.tier or new.tier,
        started=min(known.started, new.started),
        terms=most_reliable(known.terms, new.terms),
    )
