"""Usage records: the log lines from which an invoice can be made without the store."""

from datetime import UTC, datetime

from proxy.store.credits import as_number, cost_of
from proxy.store.records import ClosedSession, Facts, LiveSession, timestamp
from proxy.telemetry.logs import write_record

VERSION = 1


def record_start(live: LiveSession, source: str, max_seconds: float | None) -> None:
    """With `live`, `load-usage` can give back to the replicas a session that the store lost."""
    record = {"begun": live.begun, "sealed": live.sealed, "cap": live.cap}
    _write(live.facts, "started", None, source, max_seconds, None, live=record)


def record_total(
    facts: Facts, seconds: float | None, source: str, max_seconds: float | None
) -> None:
    _write(facts, "running", seconds, source, max_seconds, None)


def record_end(closed: ClosedSession, source: str, cap: float | None) -> None:
    """An estimate has null `seconds`, so that no reader can take it for a final figure."""
    ended = timestamp(closed.ended, "milliseconds")
    more: dict[str, object] = {"basis": closed.basis, "ended": ended}
    credits = as_number(cost_of(closed))
    if closed.basis == "estimate":
        more |= {"min_seconds": closed.seconds, "unwatched_seconds": closed.unwatched}
        most = closed.max_seconds
        _write(closed.facts, "ended", None, source, most, closed.reason, credits, **more)
    else:
        phase = "billed" if closed.is_billed else "ended"
        _write(closed.facts, phase, closed.seconds, source, cap, closed.reason, credits, **more)


def _write(
    facts: Facts,
    phase: str,
    seconds: float | None,
    source: str,
    max_seconds: float | None,
    reason: str | None,
    credits: float | None = None,
    **more: object,
) -> None:
    record = {
        "v": VERSION,
        "phase": phase,
        "tenant": facts.tenant,
        "user": facts.user,
        "upstream": facts.upstream,
        "model": facts.model,
        "tier": facts.tier,
        "session": facts.session,
        "started": datetime.fromtimestamp(int(facts.started), UTC),
        "seconds": seconds,
        "source": source,
        "max_seconds": max_seconds,
        "reason": reason,
        **more,
        **_terms(facts),
        "reference": facts.reference,
        "credits": credits,
    }
    write_record("usage", record)


def _terms(facts: Facts) -> dict[str, object]:
    """Every record has them, so that any one is enough to work out a charge."""
    if not (terms := facts.terms):
        return {}
    return {
        "price": as_number(terms.rate),
        "round_up_seconds": terms.round_up_seconds or None,
        "prepaid": ",".join(terms.prepaid) or None,
        "price_guessed": terms.is_guess,
    }
