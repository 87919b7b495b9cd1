"""Usage records to add up, as release 0.1.0 wrote them."""

import json
import re

from proxy.accounts.usage_loader import load
from proxy.accounts.usage_reader import VERSIONS
from proxy.accounts.usage_totals import Totals


async def load_records(store, records):
    """Loads parsed log lines of any kind, as `load-usage` would."""
    totals = Totals()
    for line in records:
        if line.get("event") in VERSIONS:
            totals.add(line)
    return await load(store, totals)


def record(session, phase, seconds=None, **fields):
    line = {
        "time": "2026-03-01T10:00:30Z",
        "level": "info",
        "event": "usage",
        "v": 1,
        "phase": phase,
        "tenant": "acme",
        "user": "ada",
        "upstream": "video",
        "model": "studio",
        "session": session,
        "started": "2026-03-01T10:00:00Z",
        "seconds": seconds,
        "max_seconds": 600,
        "reason": None,
    }
    return json.dumps(line | fields, separators=(",", ":"))


LINES = [
    record("summary wins", "running", 5),
    record("summary wins", "ended", 9),
    record("summary wins", "billed", 0.1),
    record("event only", "running", 7),
    record("event only", "ended", 0.2),
    record("open", "started"),
    record("open", "running", 5),
    record("open", "running", 10.5),
    record("ended without a figure", "ended"),
]
TOTAL = {
    "tenant": "acme",
    "sessions": 2,
    "seconds": 0.3,
    "open_sessions": 2,
    "open_min_seconds": 10.5,
    "open_max_seconds": 630,
    "credits": 10.8,
}


def without_live_records(output):
    """A start record has the session sealed as the store has it, which no route takes."""
    return re.sub(r'("phase":"started".*"live":\{"begun":[\d.]+,"sealed":")[\w-]+', r"\1", output)
