"""Usage records: log lines that say what the provider reported about a session."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from proxy.telemetry.logs import write_now

VERSION = 1

# `running` carries a running total. `billed` is the provider's own summary, and outranks `ended`.
Phase = Literal["started", "running", "ended", "billed"]


@dataclass(frozen=True, slots=True)
class Report:
    phase: Phase
    source: str
    seconds: float | None = None
    reason: str | None = None
    max_seconds: float | None = None


def write_record(
    report: Report,
    *,
    tenant: str,
    user: str | None,
    upstream: str,
    model: str | None,
    session: str,
    started: int,
    max_seconds: float | None,
) -> None:
    write_now(
        "usage",
        v=VERSION,
        phase=report.phase,
        tenant=tenant,
        user=user,
        upstream=upstream,
        model=model,
        session=session,
        started=f"{datetime.fromtimestamp(started, UTC):%Y-%m-%dT%H:%M:%SZ}",
        seconds=report.seconds,
        source=report.source,
        max_seconds=report.max_seconds or max_seconds,
        reason=report.reason,
    )
