"""Adds up usage records. Neither their order nor their repetition changes the result."""

import sys
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import NamedTuple, get_args

from proxy.accounts import grants, webhook_deliveries
from proxy.accounts.usage_reader import Record
from proxy.store.credits import MOST, credits_of, surest
from proxy.store.records import Basis, ClosedSession, Facts, Terms, TopUp, timestamp

_IS_FINAL = {"started": False, "running": False, "ended": True, "billed": True}


class Start(NamedTuple):
    """What a replica needs to follow a session that the store does not know."""

    begun: float
    sealed: str
    cap: float | None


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
        best = max(self.figures, key=lambda figure: figure.worth)
        return at_least(replace(best, facts=self.facts), self.running)

    def outcome(self) -> ClosedSession | None:
        """Without a figure it is an estimate, or None if nothing bounds that."""
        if closed := self.closed:
            return closed
        ended, reason = self.bare_end or (None, "")
        lasted = None if ended is None else round(ended - self.facts.started, 3)
        bounds = [bound for bound in (self.cap, lasted) if bound is not None]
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
        started = _moment(record["started"])
        facts = _facts(record, int(started.timestamp()))
        seconds, cap = _figure(record.get("seconds")), _figure(record.get("max_seconds"))
        is_final = _IS_FINAL[record["phase"]]
        ended = _end_of(record) if is_final else None
        closed = _closed(record, facts, ended) if is_final else None
        reason, start = _name(record.get("reason")), _start(record.get("live"))
        logged = _time_of(record) or ended or facts.started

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
        tenant, name, user = (_name(record[key]) for key in ("tenant", "id", "user"))
        credits, day = _thousandths(record["credits"]), _moment(record["at"]).date()
        if not (tenant and name and credits):
            raise ValueError
        if self._first_day <= day <= self._last_day and tenant in (self._tenants or [tenant]):
            self.grants.add(TopUp(tenant, name, user, credits))

    def _add_delivery(self, record: Record) -> None:
        seconds, basis, rank = _figure(record["seconds"]), record["basis"], record.get("rank")
        if seconds is None or basis not in get_args(Basis) or rank not in (None, 0, 1, 2):
            raise ValueError
        previous = _figure(record.get("previous_seconds"))
        line = Delivered(_unix_time(record["at"]), basis, rank, seconds, previous)
        self.deliveries.setdefault(record["session"], []).append(line)


def at_least(closed: ClosedSession, running: float) -> ClosedSession:
    """An estimate is never below a total that the provider reported while the session ran."""
    if closed.basis != "estimate" or closed.seconds >= running:
        return closed
    most = max(closed.max_seconds, running)
    unwatched = min(closed.unwatched, round(most - running, 3))
    return replace(closed, seconds=running, max_seconds=most, unwatched=unwatched, stamp=None)


def _start(live: Record | None) -> Start | None:
    if live is None:
        return None
    if not isinstance(sealed := live["sealed"], str) or not sealed.isascii():
        raise ValueError
    return Start(_unix_time(live["begun"]), sealed, _figure(live.get("cap")))


def _facts(record: Record, started: int) -> Facts:
    session, tenant = record["session"], _name(record["tenant"])
    if not (tenant and isinstance(session, str) and session.encode()):
        raise ValueError
    user, upstream, model, tier = (
        _name(record.get(key)) for key in ("user", "upstream", "model", "tier")
    )
    return Facts(session, tenant, user, upstream or "", model, tier, started, _terms(record))


def _terms(record: Record) -> Terms | None:
    if record.get("price") is None:
        return None
    rate, step = _thousandths(record["price"]), int(_figure(record.get("round_up_seconds")) or 0)
    prepaid = tuple(filter(None, (_name(record.get("prepaid")) or "").split(",")))
    if rate < 0 or not set(prepaid) <= {"tenant", "user" if record.get("user") else "tenant"}:
        raise ValueError
    reference, is_guess = _name(record.get("reference")), record.get("price_guessed") is True
    return Terms(rate, step, prepaid, reference, is_guess)


def _thousandths(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) * 1000 > MOST:
        raise ValueError
    return round(value * 1000)


def _merged(known: Facts, new: Facts) -> Facts:
    """An older replica's records have no tier, and those of a listed session may have no user."""
    return replace(
        known,
        user=known.user or new.user,
        model=known.model or new.model,
        tier=known.tier or new.tier,
        started=min(known.started, new.started),
        terms=surest(known.terms, new.terms),
    )


def _time_of(record: Record) -> float | None:
    """A collector may have moved or rewritten it."""
    with suppress(LookupError, TypeError, ValueError):
        return _moment(record["time"]).timestamp()
    return None


def _end_of(record: Record) -> float | None:
    """Release 0.1.0 has only the line's own time, and on a terminal not even that."""
    text = record.get("ended") or record.get("time")
    return round(_moment(text).timestamp(), 3) if text else None


def _closed(record: Record, facts: Facts, ended: float | None) -> ClosedSession | None:
    basis: Basis = "clock" if record.get("basis") == "clock" else "provider"
    least = most = _figure(record.get("seconds"))
    if least is None:
        basis = "estimate"
        least, most = _figure(record.get("min_seconds")), _figure(record.get("max_seconds"))
    if least is None or most is None:
        return None
    is_billed = record["phase"] == "billed" and basis != "estimate"
    reason, unwatched = _name(record.get("reason")), _figure(record.get("unwatched_seconds")) or 0
    return ClosedSession(
        facts, ended or facts.started + most, least, most, basis, reason, is_billed, unwatched
    )


def _unix_time(value: float) -> float:
    if not 0 < value < 1e11:
        raise ValueError
    return float(value)


def _figure(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e9:
        raise ValueError
    return round(value, 3)


def _name(value: str | None) -> str | None:
    if value is None:
        return None
    name = sys.intern(value)
    name.encode()  # Refuses bytes that were not UTF-8.
    return name


def _moment(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    if not 1970 < moment.year < 9000:
        raise ValueError
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
