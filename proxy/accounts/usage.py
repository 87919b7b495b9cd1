"""Usage records: the log lines from which an invoice can be made without the store."""

import time
from datetime import UTC, datetime

from proxy.store.records import ClosedSession, Facts, LiveSession
from proxy.telemetry.logs import write_now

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
    ended = datetime.fromtimestamp(closed.ended, UTC).isoformat(timespec="milliseconds")
    more: dict[str, object] = {"basis": closed.basis, "ended": ended.replace("+00:00", "Z")}
    if closed.basis == "estimate":
        more |= {"min_seconds": closed.seconds, "unwatched_seconds": closed.unwatched}
        _write(closed.facts, "ended", None, source, closed.max_seconds, closed.reason, **more)
    else:
        phase = "billed" if closed.is_billed else "ended"
        _write(closed.facts, phase, closed.seconds, source, cap, closed.reason, **more)


def _write(
    facts: Facts,
    phase: str,
    seconds: float | None,
    source: str,
    max_seconds: float | None,
    reason: str | None,
    **more: object,
) -> None:
    write_now(
        "usage",
        v=VERSION,
        phase=phase,
        tenant=facts.tenant,
        user=facts.user,
        upstream=facts.upstream,
        model=facts.model,
        tier=facts.tier,
        session=facts.session,
        started=time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(facts.started)),
        seconds=seconds,
        source=source,
        max_seconds=max_seconds,
        reason=reason,
        **more,
    )
