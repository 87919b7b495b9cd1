"""The example receiver, as a real process, against a mock of Stripe."""

import base64
import json
import re
import secrets
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from itertools import permutations

import httpx
import pytest
from standardwebhooks import Webhook

from proxy.accounts import webhook_events as events
from proxy.store.records import ClosedSession, Facts
from tests.support.processes import ROOT, Server, free_port
from tests.support.receivers import SECRET
from tests.support.stripe import DAY, Stripe

NOW = int(time.time())
CUSTOMERS = {"acme": "cus_1", "mistyped": "cus_22", "gone": "cus_deleted"}
PLAIN = "cus_1", "video_seconds"


def closed(seconds, tenant="acme", tier=None, started=NOW - 20):
    facts = Facts(secrets.token_hex(10), tenant, "ada", "video", "studio", tier, started)
    return ClosedSession(facts, started + 20.5, seconds, seconds, "provider", None)


def events_of(first, *changes):
    history = [first, *(replace(first, **change) for change in changes)]
    return [events.ended(first), *events.corrections(history)]


class Example(Server):
    def __init__(self, stripe, path, customers):
        port, self.path = free_port(), path
        command = [sys.executable, "-B", "-m", "uvicorn", "--app-dir", ROOT / "config/examples"]
        env = {
            "WEBHOOK_SECRET": SECRET,
            "STRIPE_API_KEY": "rk_test",
            "STRIPE_CUSTOMERS": json.dumps(customers),
            "STRIPE_URL": stripe.url,
            "METERED_DB": str(path),
        }
        super().__init__([*command, "stripe_receiver:app", "--port", port], port, env)

    def deliver(self, event, secret=SECRET):
        now = datetime.now(UTC)
        headers = {
            "webhook-id": event.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(secret).sign(event.id, now, event.body),
        }
        options = {"content": event.body, "headers": headers, "timeout": 20, "verify": False}
        return httpx.post(f"{self.url}/hooks", **options).status_code

    def deliver_all(self, sent):
        assert list(map(self.deliver, sent)) == [204] * len(sent)

    @contextmanager
    def database(self):
        with closing(sqlite3.connect(self.path, isolation_level=None)) as database:
            yield database


@pytest.fixture(scope="module")
def mock():
    with Stripe() as server:
        yield server


@pytest.fixture
def stripe(mock):
    mock.reset()
    return mock


@pytest.fixture(scope="module")
def example(mock, tmp_path_factory):
    with Example(mock, tmp_path_factory.mktemp("stripe") / "metered.db", CUSTOMERS) as server:
        yield server


def test_an_end_is_metered_once_and_a_correction_adds_to_it(example, stripe):
    first = closed(12.4)
    sent = [events.started(first.facts), *events_of(first, {"seconds": 14.6})]
    example.deliver_all([*sent, events.ended(closed(0))])
    stripe.identifiers.clear()  # As after a day.
    example.deliver_all(sent)
    assert [event["payload[value]"] for event in stripe.taken] == ["12", "3"]
    assert stripe.totals() == {PLAIN: 15}
    assert base64.b64decode(stripe.seen[-1].headers["authorization"][6:]) == b"rk_test:"


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_best_figure_is_metered_in_any_order(example, stripe, order):
    sent = events_of(closed(10), {"seconds": 20}, {"seconds": 21})
    example.deliver_all([sent[position] for position in order])
    assert stripe.totals() == {PLAIN: 21}


@pytest.mark.parametrize("has_rank", [True, False])
def test_a_lower_bill_wins_and_what_was_metered_beyond_it_is_logged(example, stripe, has_rank):
    early, late = closed(20), closed(20)
    bill = {"seconds": 17, "is_billed": True}
    sent = [*events_of(early, bill), *reversed(events_of(late, bill))]
    if not has_rank:
        sent = [event._replace(body=re.sub(r',"rank":\d', "", event.body)) for event in sent]
    example.deliver_all(sent)
    assert stripe.totals() == {PLAIN: 20 + 17}
    assert f"credit cus_1 with 3 s in all for {early.facts.session}" in example.output
    assert f"in all for {late.facts.session}" not in example.output


def test_a_session_belongs_to_the_month_of_its_start(example, stripe):
    month = datetime.fromtimestamp(NOW - 3600, UTC).replace(day=1, hour=0, minute=0, second=0)
    session = closed(20, started=int(month.timestamp()) - 5)
    example.deliver_all(events_of(session, {"seconds": 21}))
    assert [int(event["timestamp"]) for event in stripe.taken] == [month.timestamp() - 5] * 2
    assert f"({session.facts.session}) is invoiced: its month is over" in example.output


def test_a_tier_has_its_own_meter_and_waits_until_that_exists(example, stripe):
    example.deliver_all([events.ended(closed(5)), events.ended(closed(7, tier="fast"))])
    turbo = events.ended(closed(9, tier="turbo"))
    assert example.deliver(turbo) == 500
    assert "no active meter for video_seconds_turbo" in example.output
    stripe.meters.add("video_seconds_turbo")
    example.deliver_all([turbo])
    tiers = {("cus_1", "video_seconds_fast"): 7, ("cus_1", "video_seconds_turbo"): 9}
    assert stripe.totals() == {PLAIN: 5, **tiers}


def test_sessions_that_end_together_take_turns(example, stripe):
    with ThreadPoolExecutor(20) as pool:
        statuses = list(pool.map(example.deliver, [events.ended(closed(3)) for _ in range(20)]))
    assert (statuses, stripe.collisions, stripe.totals()) == ([204] * 20, 0, {PLAIN: 60})


@pytest.mark.parametrize("faults", [[429], [500], [500, 429]])
def test_a_failed_call_is_neither_lost_nor_counted_twice(example, stripe, faults):
    ended, corrected = events_of(closed(12), {"seconds": 15})
    stripe.faults += faults
    assert [example.deliver(ended) for _ in faults] == [500] * len(faults)
    example.deliver_all([corrected, ended])
    assert stripe.totals() == {PLAIN: 15}


@pytest.mark.parametrize(("fault", "is_logged"), [(500, True), (401, False)])
def test_a_call_is_repeated_after_a_day_only_if_it_surely_failed(example, stripe, fault, is_logged):
    session = closed(12)
    stripe.faults.append(fault)
    assert example.deliver(events.ended(session)) == 500
    stripe.identifiers.clear()
    with example.database() as database:
        database.execute("UPDATE sessions SET sent_at = sent_at - ?", [DAY])
    example.deliver_all([events.ended(session)])
    assert stripe.totals() == {PLAIN: 12}
    assert (f"({session.facts.session}): a repeat" in example.output) == is_logged


def test_a_mistyped_customer_is_metered_once_it_is_corrected(example, stripe):
    waiting, dropped = (events.ended(closed(seconds, "mistyped")) for seconds in (5, 7))
    assert example.deliver(waiting) == example.deliver(events.ended(closed(1, "gone"))) == 500
    assert "no customer cus_22" in example.output and not stripe.dropped
    stripe.allows_reads = False
    example.deliver_all([dropped])
    assert "could not check that Stripe has cus_22" in example.output and stripe.dropped
    with Example(stripe, example.path, {"mistyped": "cus_2"}) as corrected:
        corrected.deliver_all([waiting, dropped] * 2)
    assert stripe.totals() == {("cus_2", "video_seconds"): 12}


def test_no_time_is_sent_that_stripe_would_drop(example, stripe):
    old, *others = (closed(5, started=NOW + ahead) for ahead in (-36 * DAY, -34 * DAY, 3600))
    example.deliver_all([events.ended(session) for session in (old, *others)])
    assert (stripe.totals(), stripe.dropped) == ({PLAIN: 10}, [])
    assert f"invoice 5 s of video_seconds for cus_1 ({old.facts.session})" in example.output


def test_what_release_0_2_0_metered_is_not_metered_again(example, stripe):
    whole, begun = (events_of(closed(10), {"seconds": 14}) for _ in range(2))
    with example.database() as database:
        database.executemany("INSERT INTO metered VALUES (?)", [e[:1] for e in (*whole, begun[0])])
    example.deliver_all([*whole, *reversed(begun)])
    assert stripe.totals() == {PLAIN: 4}


def test_a_bad_request_or_an_unknown_tenant_reaches_no_meter(example, stripe):
    assert example.deliver(events.ended(closed(5)), secret="d3Jvbmc=") == 401
    assert example.deliver(events.Event("msg_1", " " * 70_000)) == 413
    assert example.deliver(events.ended(closed(5, tenant="other"))) == 422
    assert not stripe.seen and "STRIPE_CUSTOMERS lacks other" in example.output
