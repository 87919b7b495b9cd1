"""Usage records and webhooks as they were first stored. The samples never change."""

import json
import re
from dataclasses import replace
from datetime import UTC, datetime

from proxy.accounts import webhook_events as events
from proxy.cli import main
from proxy.store.records import Account, ClosedSession, Facts
from tests.support.processes import ROOT

SAMPLES = ROOT / "tests/samples/2"
FACTS = Facts("93cd2072d1a05eac117c", "acme", "zoë", "video", "studio", "fast", 1797831028)
ESTIMATE = ClosedSession(FACTS, 1797831048.5, 12, 20.25, "estimate", None)
FIGURE = replace(ESTIMATE, seconds=14.381, max_seconds=14.381, basis="provider", reason="timeout")
NEW_YEAR = datetime(2027, 1, 1, tzinfo=UTC)
EVENTS = [
    events.started(FACTS),
    events.ended(ESTIMATE),
    events.corrected(ESTIMATE, FIGURE),
    events.threshold(Account("acme", None, "2026-12"), 80, 600, 480.25, NEW_YEAR, 1797831030),
]


def without_credits(body):
    return re.sub(r',"(reference|credits|previous_credits|credits_difference)":[^,}]+', "", body)


def test_an_event_keeps_its_id_and_its_body_from_release_to_release():
    stored = (SAMPLES / "../3/webhooks.txt").read_text("utf-8").splitlines()
    billed = events.corrected(FIGURE, replace(FIGURE, is_billed=True))
    assert [f"{event.id} {without_credits(event.body)}" for event in [*EVENTS, billed]] == stored


def test_events_have_only_gained_a_rank_and_a_threshold_an_id_for_its_amount():
    stored = (SAMPLES / "webhooks.txt").read_text("utf-8").splitlines()
    ids = [event.id for event in EVENTS[:3]]
    ids.append(events.threshold_id_without_amount(Account("acme", None, "2026-12"), 80))
    bodies = [re.sub(r',"rank":\d', "", without_credits(event.body)) for event in EVENTS]
    assert list(map(" ".join, zip(ids, bodies, strict=True))) == stored


def test_a_usage_log(capsys):
    assert main(["usage", str(SAMPLES / "usage.log"), "--by", "session", "--json"]) == 0
    columns = ["basis", "tier", "seconds", "open_min_seconds", "open_max_seconds", "credits"]
    assert [[row[name] for name in columns] for row in json.loads(capsys.readouterr().out)] == [
        ["provider", "fast", 14.381, 0, 0, 28.762],
        ["estimate", None, 0, 12, 20.25, 12],
        ["clock", None, 18.5, 0, 0, 18.5],
    ]
