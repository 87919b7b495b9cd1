"""Parses and checks the fields of a logged usage record. A malformed one raises an error."""

import sys
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from proxy.accounts.usage_reader import Record
from proxy.store.credits import MOST
from proxy.store.records import Basis, ClosedSession, Facts, Terms


class Start(NamedTuple):
    """What a replica needs to follow a session that the store does not know."""

    begun: float
    sealed: str
    cap: float | None


def start_of(live: Record | None) -> Start | None:
    if live is None:
        return None
    if not isinstance(sealed := live["sealed"], str) or not sealed.isascii():
        raise ValueError
    return Start(unix_time(live["begun"]), sealed, seconds_of(live.get("cap")))


def facts_of(record: Record, started: int) -> Facts:
    session, tenant = record["session"], name_of(record["tenant"])
    if not (tenant and isinstance(session, str) and session.encode()):
        raise ValueError
    user, upstream, model, tier = (
        name_of(record.get(key)) for key in ("user", "upstream", "model", "tier")
    )
    return Facts(session, tenant, user, upstream or "", model, tier, started, _terms(record))


def _terms(record: Record) -> Terms | None:
    if record.get("price") is None:
        return None
    rate, step = thousandths(record["price"]), int(seconds_of(record.get("round_up_seconds")) or 0)
    prepaid = tuple(filter(None, (name_of(record.get("prepaid")) or "").split(",")))
    if rate < 0 or not set(prepaid) <= {"tenant", "user" if record.get("user") else "tenant"}:
        raise ValueError
    reference, is_guess = name_of(record.get("reference")), record.get("price_guessed") is True
    return Terms(rate, step, prepaid, reference, is_guess)


def thousandths(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) * 1000 > MOST:
        raise ValueError
    return round(value * 1000)


def time_of(record: Record) -> float | None:
    """A collector may have moved or rewritten it."""
    with suppress(LookupError, TypeError, ValueError):
        return moment_of(record["time"]).timestamp()
    return None


def end_of(record: Record) -> float | None:
    """Release 0.1.0 has only the line's own time, and on a terminal not even that."""
    text = record.get("ended") or record.get("time")
    return round(moment_of(text).timestamp(), 3) if text else None


def closed_of(record: Record, facts: Facts, ended: float | None) -> ClosedSession | None:
    basis: Basis = "clock" if record.get("basis") == "clock" else "provider"
    least = most = seconds_of(record.get("seconds"))
    if least is None:
        basis = "estimate"
        least, most = seconds_of(record.get("min_seconds")), seconds_of(record.get("max_seconds"))
    if least is None or most is None:
        return None
    is_billed = record["phase"] == "billed" and basis != "estimate"
    reason, unwatched = (
        name_of(record.get("reason")),
        seconds_of(record.get("unwatched_seconds")) or 0,
    )
    return ClosedSession(
        facts, ended or facts.started + most, least, most, basis, reason, is_billed, unwatched
    )


def unix_time(value: float) -> float:
    if not 0 < value < 1e11:
        raise ValueError
    return float(value)


def seconds_of(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e9:
        raise ValueError
    return round(value, 3)


def name_of(value: str | None) -> str | None:
    if value is None:
        return None
    name = sys.intern(value)
    name.encode()  # Refuses bytes that were not UTF-8.
    return name


def moment_of(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    if not 1970 < moment.year < 9000:
        raise ValueError
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
