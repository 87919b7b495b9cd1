"""What each webhook says. Neither an id nor a body depends on who makes it, or when."""

import hashlib
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import orjson

from proxy.config.schema import WebhookEvent
from proxy.store.credits import as_number, cost_of
from proxy.store.records import Account, ClosedSession, Facts, timestamp

VERSION = 1


class Event(NamedTuple):
    id: str
    body: str


def started(facts: Facts) -> Event:
    return _event("session.started", [facts.session], facts.started, _whose(facts))


def ended(closed: ClosedSession) -> Event:
    return _event("session.ended", [closed.facts.session], closed.ended, _outcome(closed))


def corrected(
    before: ClosedSession, after: ClosedSession, earlier: Sequence[ClosedSession] = ()
) -> Event:
    """`earlier` has the session's figures that came before these two, from its first on."""
    data = {
        **_outcome(after),
        "previous_seconds": _figure(before.seconds),
        "difference": _figure(after.seconds - before.seconds),
        "previous_credits": as_number(cost_of(before)),
        "credits_difference": as_number(cost_of(after) - cost_of(before)),
    }
    # A session can be corrected twice, and a receiver must not take the second for a repeat.
    subject: list[object] = [after.facts.session, after.basis, _figure(after.seconds)]
    # Release 0.2.0's ids have no rank, so it is added only where they would not tell two apart.
    if any(_is_same_amount(after, figure) for figure in (*earlier[1:], before)):
        subject.append(after.precedence[0])
    return _event("session.corrected", subject, after.ended, data)


def corrections(history: Sequence[ClosedSession]) -> list[Event]:
    """One for each step from a session's first figure to its current one."""
    return [
        corrected(before, after, history[:position])
        for position, (before, after) in enumerate(pairwise(history))
        if after.precedence[:2] != before.precedence[:2]
    ]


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
    return _event("budget.threshold", [*account, percent, budget_seconds], now, data)


def threshold_id_without_amount(account: Account, percent: int) -> str:
    """As release 0.2.0 makes it."""
    return _id("budget.threshold", [*account, percent])


def _event(kind: WebhookEvent, subject: object, time: float, data: dict[str, object]) -> Event:
    body = {"type": kind, "v": VERSION, "timestamp": _time(time), "data": data}
    return Event(_id(kind, subject), orjson.dumps(body).decode())


def _id(kind: WebhookEvent, subject: object) -> str:
    return f"msg_{hashlib.sha256(orjson.dumps([kind, subject])).hexdigest()[:32]}"


def _is_same_amount(one: ClosedSession, other: ClosedSession) -> bool:
    return (one.basis, _figure(one.seconds)) == (other.basis, _figure(other.seconds))


def _whose(facts: Facts) -> dict[str, object]:
    return {
        "session": facts.session,
        "tenant": facts.tenant,
        "user": facts.user,
        "upstream": facts.upstream,
        "model": facts.model,
        "tier": facts.tier,
        "started": _time(facts.started, "seconds"),
        "reference": facts.reference,
    }


def _outcome(closed: ClosedSession) -> dict[str, object]:
    return {
        **_whose(closed.facts),
        "ended": _time(closed.ended),
        "seconds": _figure(closed.seconds),
        "max_seconds": _figure(closed.max_seconds),
        "basis": closed.basis,
        "reason": closed.reason,
        "rank": closed.precedence[0],
        "credits": as_number(cost_of(closed)),
    }


def _figure(seconds: float) -> float:
    # Always a float: a store may give back 12.0 for 12, and the body must not change.
    return round(float(seconds), 3)


def _time(seconds: float, precision: str = "milliseconds") -> str:
    return timestamp(round(seconds, 3), precision)
