"""The example receiver, as a real process, against a mock of Stripe's one route."""

import base64
import sys
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import parse_qsl

import httpx
import pytest
from standardwebhooks import Webhook

from proxy.accounts import webhook_events as events
from proxy.store.records import ClosedSession, Facts
from tests.support.processes import ROOT, Server, free_port
from tests.support.receivers import SECRET


def closed(session, seconds, tenant="acme"):
    facts = Facts(session, tenant, "ada", "video", "studio", None, 1_800_000_000)
    return ClosedSession(facts, 1_800_000_020.5, seconds, seconds, "provider", None)


@pytest.fixture(scope="module")
def deliver(scripted, tmp_path_factory):
    port = free_port()
    command = [sys.executable, "-B", "-m", "uvicorn", "--app-dir", ROOT / "config/examples"]
    env = {
        "WEBHOOK_SECRET": SECRET,
        "STRIPE_API_KEY": "rk_test",
        "STRIPE_CUSTOMERS": '{"acme": "cus_1"}',
        "STRIPE_URL": scripted.url,
        "METERED_DB": str(tmp_path_factory.mktemp("stripe") / "metered.db"),
    }

    def post(event, secret=SECRET):
        now = datetime.now(UTC)
        headers = {
            "webhook-id": event.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(secret).sign(event.id, now, event.body),
        }
        return http.post("/hooks", content=event.body, headers=headers).status_code

    with (
        Server([*command, "stripe_receiver:app", "--port", port], port, env) as server,
        httpx.Client(base_url=server.url, timeout=20) as http,
    ):
        yield post


def test_an_end_is_metered_once_and_a_correction_adds_to_it(deliver, provider):
    provider.answer("create", 200, {})
    first = closed("a", 12.4)
    ended, corrected = events.ended(first), events.corrected(first, replace(first, seconds=14.6))
    sent = [events.started(first.facts), ended, corrected, ended, events.ended(closed("b", 0))]
    assert list(map(deliver, sent)) == [204] * 5
    one, other = provider.seen
    assert one.path == "/v1/billing/meter_events"
    assert base64.b64decode(one.headers["authorization"][6:]) == b"rk_test:"
    assert dict(parse_qsl(one.body.decode())) == {
        "event_name": "video_seconds",
        "identifier": ended.id,
        "timestamp": "1800000020",
        "payload[stripe_customer_id]": "cus_1",
        "payload[value]": "12",
    }
    assert dict(parse_qsl(other.body.decode()))["payload[value]"] == "3"


def test_an_event_is_acknowledged_only_once_stripe_has_it(deliver, provider):
    event = events.ended(closed("c", 5))
    provider.answer("create", 429, {"error": {"message": "Too many requests"}})
    assert deliver(event) == 500
    known = f"An event already exists with identifier {event.id}."
    provider.answer("create", 400, {"error": {"message": known}})
    assert deliver(event) == 204 and len(provider.seen) == 2


def test_a_wrong_signature_or_an_unknown_tenant_reaches_no_meter(deliver, provider):
    assert deliver(events.ended(closed("d", 5)), secret="d3Jvbmc=") == 401
    assert deliver(events.ended(closed("e", 5, tenant="other"))) == 422
    assert not provider.seen
