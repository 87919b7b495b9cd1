"""What each webhook says. Neither an id nor a body depends on who makes it, or when."""

import hashlib
from datetime import UTC, datetime
from typing import NamedTuple

import orjson

from proxy.config.schema import WebhookEvent
from proxy.store.records import Account, ClosedSession, Facts

VERSION = 1


class Event(NamedTuple):
    id: str
    body: str


def started(facts: Facts) -> Event:
    return _event("session.started", [facts.session], facts.started, _whose(facts))


def ended(closed: ClosedSession) -> Event:
    return _event("session.ended", [closed.facts.session], closed.ended, _outcome(closed))


def corrected(before: ClosedSession, after: ClosedSession) -> Event:
    data = {
        **_outcome(after),
        "previous_seconds": _figure(before.seconds),
        "difference": _figure(after.seconds - before.seconds),
    }
    # A session can be corrected twice, and a receiver must not take the second for a repeat.
    subject = [after.facts.session, after.basis, _figure(after.seconds)]
    return _event("session.corrected", subject, after.ended, data)


def threshold(
    account: Account,
    percent: int,
    budget_seconds: int,
    used: float,
    resets_at: datetime,
    now: float,
) -> Event:
    data = {
        **account._asdict(),
        "percent": percent,
        "seconds": budget_seconds,
        "used": _figure(used),
        "resets_at": _time(resets_at.timestamp(), "seconds"),
    }
    return _event("budget.threshold", [*account, percent], now, data)


def _event(kind: WebhookEvent, subject: object, time: float, data: dict[str, object]) -> Event:
    digest = hashlib.sha256(orjson.dumps([kind, subject])).hexdigest()
    body = {"type": kind, "v": VERSION, "timestamp": _time(time), "data": data}
    return Event(f"msg_{digest[:32]}", orjson.dumps(body).decode())


def _whose(facts: Facts) -> dict[str, object]:
    return {
        "session": facts.session,
        "tenant": facts.tenant,
        "user": facts.user,
        "upstream": facts.upstream,
        "model": facts.model,
        "tier": facts.tier,
        "started": _time(facts.started, "seconds"),
    }


def _outcome(closed: ClosedSession) -> dict[str, object]:
    return {
        **_whose(closed.facts),
        "ended": _time(closed.ended),
        "seconds": _figure(closed.seconds),
        "max_seconds": _figure(closed.max_seconds),
        "basis": closed.basis,
        "reason": closed.reason,
    }


def _figure(seconds: float) -> float:
    # Always a float: a store may give back 12.0 for 12, and the body must not change.
    return round(float(seconds), 3)


def _time(seconds: float, precision: str = "milliseconds") -> str:
    moment = datetime.fromtimestamp(round(seconds, 3), UTC)
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")
