import asyncio
import base64
import time
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import formatdate
from types import SimpleNamespace

import pytest
import yaml
from aiohttp import web
from standardwebhooks import Webhook

from proxy.accounts import webhook_sender, webhooks
from proxy.accounts.webhook_sender import AT_ONCE, backoff, retry_after
from proxy.errors import ProxyError
from proxy.providers import load_config
from proxy.relay.upstream import UpstreamClient
from proxy.store import open_store
from proxy.store.records import Account, ClosedSession, Facts
from proxy.telemetry.metrics import Metrics
from tests.support.processes import free_port
from tests.support.proxies import configuration
from tests.support.receivers import SECRET, Receiver
from tests.support.waiting import eventually

NOW = int(time.time())
TODAY = (f"{datetime.fromtimestamp(NOW, UTC):%Y-%m-%d}",) * 2
UPSTREAMS = {"video": {"provider": "decart", "base_url": "http://127.0.0.1:1", "api_key": "k"}}


def closed(session="a", seconds=12, tenant="acme", **fields):
    facts = Facts(session, tenant, 'zoë "z"', "video", "studio", None, NOW)
    return replace(ClosedSession(facts, NOW + 12.5, seconds, seconds, "provider", "done"), **fields)


class Sending(webhooks.Webhooks):
    """With a store in memory and a real client."""

    def __init__(self, folder):
        self.path, self.metrics = folder / "proxy.yaml", Metrics()
        self.store = open_store(config := self.load(), self.metrics)
        self.client = UpstreamClient(config.egress)
        super().__init__(self.store, self.metrics)

    def load(self, *sections):
        self.path.write_text(yaml.safe_dump(configuration(UPSTREAMS, webhooks=list(sections))))
        return load_config(self.path)

    def to(self, *sections):
        self.configure(self.load(*sections), self.client)

    async def close(self, *sessions):
        for session in sessions:
            closing = await self.store.close(session, messages=self.ended(session))
            if closing.replaced:
                await self.store.post(self.corrected(closing.replaced, session))
        self.wake()

    async def is_empty(self):
        return not any(row["waiting"] for row in await self.status())

    def metric(self, name, **labels):
        return sum(
            sample.value
            for family in self.collect()
            for sample in family.samples
            if sample.name == f"signaling_proxy_{name}" and labels.items() <= sample.labels.items()
        )


@pytest.fixture
async def hooks(tmp_path, monkeypatch):
    monkeypatch.setattr(webhook_sender, "FIRST_RETRY_SECONDS", 0.05)
    monkeypatch.setattr(webhook_sender, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(webhook_sender, "_STOP_SECONDS", 0.05)
    sending = Sending(tmp_path)
    await sending.store.start()
    yield sending
    await sending.stop()
    await sending.client.close()
    await sending.store.stop()


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


async def test_without_a_receiver_there_is_no_message_and_no_task(hooks):
    tasks = asyncio.all_tasks()
    hooks.to()
    assert hooks.ended(closed()) == [] and asyncio.all_tasks() == tasks
    assert await hooks.resend(TODAY, None) == 0


async def test_a_receiver_gets_the_events_it_asked_for(hooks, receiver):
    hooks.to(receiver.section(events=["session.ended"]))
    assert hooks.started(closed().facts) == []
    await hooks.close(closed(basis="estimate", max_seconds=20))
    await eventually(hooks.is_empty)
    (data,) = receiver.data_of("session.ended")
    assert data.items() >= {"user": 'zoë "z"', "seconds": 12, "max_seconds": 20}.items()
    assert datetime.fromisoformat(data["ended"]).timestamp() == NOW + 12.5
    assert receiver.seen[0].path == "/hooks/MARKED?key=MARKED"
    assert "MARKED" not in str(await hooks.status())


async def test_every_event_has_an_id_of_its_own(hooks, receiver):
    hooks.to(receiver.section())
    estimate, figure, billed = closed(basis="estimate"), closed(), closed(seconds=11)
    accounts = [("a", None, "2026-12"), ("a", "None", "2026-12"), ("a", None, "2027-01")]
    messages = [
        *hooks.started(figure.facts),
        *hooks.ended(figure),
        *hooks.ended(closed("b")),
        *hooks.corrected(estimate, figure),
        *hooks.corrected(figure, billed),
    ]
    for account in accounts:
        for percent in (80, 100):
            messages += hooks.threshold(Account(*account), percent, 10, 8, datetime.now(UTC), NOW)
    assert len({message.id for message in messages}) == 11
    assert hooks.ended(estimate)[0].id == hooks.ended(billed)[0].id


async def test_failures_and_redirects_are_retried_unchanged(hooks, receiver):
    receiver.answers += [
        web.Response(status=500),
        web.Response(status=307, headers={"location": "/elsewhere"}),
        web.Response(status=400),
    ]
    hooks.to(receiver.section())
    await hooks.close(closed())
    await eventually(hooks.is_empty)
    assert len(receiver.received) == 4
    assert len({(one.id, one.body) for one in receiver.received}) == 1
    assert len({seen.path for seen in receiver.seen}) == 1
    assert hooks.metric("webhook_attempts_total", result="refused") == 3


async def test_retry_after_holds_back_every_message(hooks, receiver):
    receiver.answers.append(web.Response(status=429, headers={"retry-after": "1"}))
    hooks.to(receiver.section())
    await hooks.close(closed("a"))
    await eventually(lambda: hooks.metric("webhook_attempts_total", result="refused"))
    await hooks.close(closed("b"))
    await eventually(hooks.is_empty)
    first, *later = receiver.received
    assert len(later) == 2 and all(one.at - first.at >= 0.99 for one in later)


def test_the_waits_between_attempts():
    assert 4 <= backoff(1) <= 6 < backoff(2) < backoff(3) < backoff(10_000) <= 7.2 * 3600
    assert 58 < retry_after(formatdate(time.time() + 60, usegmt=True)) <= 60
    assert [retry_after(text) for text in ("7", "", "-1", "soon", "²")] == [7, 0, 0, 0, 0]
    assert retry_after("9" * 400) == 6 * 3600


async def test_410_stops_a_receiver_until_a_reload_and_loses_nothing(hooks, receiver):
    receiver.answers.append(web.Response(status=410))
    hooks.to(receiver.section())
    await hooks.close(closed("a"))
    await eventually(lambda: hooks.metric("webhook_attempts_total", result="refused"))
    await hooks.close(closed("b"))
    await eventually(lambda: hooks.metric("webhook_outbox_oldest_seconds") > 0.3)
    (status,) = await hooks.status()
    assert (status["disabled"], status["waiting"], len(receiver.received)) == (True, 2, 1)
    hooks.to(receiver.section())
    await eventually(hooks.is_empty)
    assert len(receiver.received) == 3


async def test_a_slow_and_a_dead_receiver_delay_no_other(hooks, receiver):
    with Receiver() as slow:
        slow.answers += [slow.gate()[0]] * 100
        dead = {"url": f"http://127.0.0.1:{free_port()}", "secret": SECRET}
        hooks.to(slow.section(), dead, receiver.section())
        await hooks.close(*(closed(str(number)) for number in range(100)))
        await eventually(lambda: len(receiver.received) == 100, 10)
        await eventually(lambda: hooks.metric("webhook_outbox_messages") == 200)
        await eventually(lambda: len(slow.received) == AT_ONCE)
        assert hooks.metric("webhook_attempts_total", result="unreachable")


async def test_a_receiver_that_is_down_is_tried_one_message_at_a_time(hooks, monkeypatch):
    monkeypatch.setattr(webhook_sender, "POLL_SECONDS", 60)
    hooks.to({"url": f"http://127.0.0.1:{free_port()}", "secret": SECRET})
    await hooks.close(*(closed(str(number)) for number in range(200)))
    await eventually(lambda: hooks.metric("webhook_attempts_total") > AT_ONCE)
    await asyncio.sleep(0.3)
    assert hooks.metric("webhook_attempts_total") <= 2 * AT_ONCE + 1


async def test_a_message_is_given_up_after_its_days(hooks, receiver, monkeypatch):
    later = SimpleNamespace(time=lambda: time.time() + 3 * 86400, monotonic=time.monotonic)
    monkeypatch.setattr(webhook_sender, "time", later)
    receiver.answers.append(web.Response(status=500))
    hooks.to(receiver.section())
    await hooks.close(closed())
    await eventually(lambda: hooks.metric("webhooks_dropped_total"))
    assert await hooks.is_empty() and len(receiver.received) == 1


async def test_a_receiver_that_is_taken_out_gets_no_more(hooks, receiver):
    tasks = asyncio.all_tasks()
    hooks.to(receiver.section())
    hooks.to()
    assert hooks.ended(closed()) == [] and await hooks.status() == []
    await eventually(lambda: asyncio.all_tasks() == tasks)


async def test_a_url_listed_twice_is_signed_twice_and_its_login_is_used(hooks, receiver):
    url = receiver.url.replace("://", "://ada:p%40ss-MARKED@")
    newer = "whsec_" + base64.b64encode(b"n" * 32).decode()
    hooks.to({"url": url, "secret": SECRET}, {"url": url, "secret": newer})
    await hooks.close(closed())
    await eventually(hooks.is_empty)
    (one,) = receiver.received
    assert Webhook(newer).verify(one.body, one.headers) == one.event
    assert base64.b64decode(receiver.seen[0].headers["authorization"][6:]) == b"ada:p@ss-MARKED"
    assert "MARKED" not in str(await hooks.status())


async def test_a_period_is_sent_again_as_it_was(hooks, receiver):
    hooks.to(receiver.section(events=["session.ended", "session.corrected"]))
    await hooks.close(*(closed(str(number), tenant="other") for number in range(110)))
    await hooks.close(closed(seconds=5, basis="estimate"), closed(seconds=7.1))
    for same_figure in (closed(seconds=7.1), closed("0", tenant="other")):
        assert (await hooks.store.close(replace(same_figure, is_billed=True))).replaced
    await eventually(hooks.is_empty)
    assert [data["difference"] for data in receiver.data_of("session.corrected")] == [2.1]
    sent = sorted((one.id, one.body) for one in receiver.received)
    receiver.received.clear()
    assert await hooks.resend(TODAY, None) == 112
    await eventually(hooks.is_empty)
    assert sorted((one.id, one.body) for one in receiver.received) == sent
    assert await hooks.resend(TODAY, "acme") == 2
    assert await hooks.resend(("2020-01-01", "2020-01-31"), None) == 0


async def test_old_events_never_push_new_ones_out(hooks, monkeypatch):
    monkeypatch.setattr(webhooks, "RESEND_ROOM", 1)
    monkeypatch.setattr(webhooks, "RESEND_PATIENCE_SECONDS", 0)
    hooks.to({"url": f"http://127.0.0.1:{free_port()}", "secret": SECRET})
    await hooks.close(closed())
    with pytest.raises(ProxyError, match="too far behind"):
        await hooks.resend(TODAY, None)
