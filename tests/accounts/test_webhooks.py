import asyncio
import base64
import json
import random
import time
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import formatdate
from itertools import pairwise
from types import SimpleNamespace

import pytest
import yaml
from aiohttp import web
from standardwebhooks import Webhook

from proxy.accounts import webhook_events, webhook_index, webhook_sender, webhooks
from proxy.accounts.webhook_receivers import receivers_of
from proxy.accounts.webhook_sender import AT_ONCE, backoff, retry_after
from proxy.errors import ProxyError, UsageError
from proxy.providers import load_config
from proxy.relay.upstream import UpstreamClient
from proxy.store import open_store
from proxy.store.records import Account, ClosedSession, Facts
from proxy.telemetry.metrics import Metrics
from tests.support.processes import ROOT, free_port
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

    def load(self, *sections, **settings):
        config = configuration(UPSTREAMS, webhooks=list(sections)) | settings
        self.path.write_text(yaml.safe_dump(config))
        return load_config(self.path)

    def to(self, *sections, **settings):
        self.configure(self.load(*sections, **settings), self.client)

    async def restart(self):
        """Keeps nothing but the store."""
        await self.stop()
        super().__init__(self.store, Metrics())

    async def close(self, *sessions):
        for session in sessions:
            await self.store.merge((session,), None, (), self.of_history)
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
    monkeypatch.setattr(webhooks, "WATCH_SECONDS", 0.05)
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
    assert hooks.ended(closed()) == []
    await eventually(lambda: asyncio.all_tasks() == tasks)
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
        *hooks.of_history([estimate, figure])[1:],
        webhook_events.corrected(figure, billed),
    ]
    for account in accounts:
        for percent in (80, 100):
            messages.append(
                webhook_events.threshold(Account(*account), percent, 10, 8, datetime.now(UTC), NOW)
            )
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
    await hooks.close(closed("0", tenant="other", is_billed=True))
    await eventually(hooks.is_empty)
    assert sorted(data["difference"] for data in receiver.data_of("session.corrected")) == [0, 2.1]
    sent = sorted((one.id, one.body) for one in receiver.received)
    receiver.received.clear()
    assert await hooks.resend(TODAY, None) == 113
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


@pytest.mark.parametrize(
    ("head", "hangs"),
    [
        (b"content-length: 100\r\n\r\ncut", False),
        (b"transfer-encoding: chunked\r\n\r\nnot chunks\r\n", False),
        (b"content-encoding: gzip\r\ncontent-length: 2\r\n\r\nok", False),
        (b"content-encoding: br\r\ncontent-length: 2\r\n\r\nok", False),
        (b"content-encoding: utf-8\r\ncontent-length: 2\r\n\r\nok", False),
        (b"content-length: 100\r\n\r\nnever ends", True),
    ],
)
async def test_a_2xx_is_a_delivery_whatever_its_body(hooks, head, hangs, monkeypatch):
    monkeypatch.setattr(webhook_sender, "_BODY_SECONDS", 0.1)
    finished = []

    async def answer(reader, writer):
        await reader.readuntil(b"}}")
        writer.write(b"HTTP/1.1 200 OK\r\n" + head)
        if hangs:
            await reader.read()
        writer.close()
        finished.append(True)

    async with await asyncio.start_server(answer, "127.0.0.1") as server:
        port = server.sockets[0].getsockname()[1]
        hooks.to({"url": f"http://127.0.0.1:{port}", "secret": SECRET})
        await hooks.close(closed())
        await eventually(hooks.is_empty)
        await eventually(lambda: finished)
    assert hooks.metric("webhook_attempts_total", result="delivered") == 1
    assert hooks.metric("webhook_attempts_total") == 1


@pytest.mark.parametrize("status", [422, 404, 500])
async def test_events_that_are_always_refused_hold_up_no_other(
    hooks, receiver, monkeypatch, status
):
    async def choose(request):
        return web.Response(status=status if b"unknown" in await request.read() else 204)

    monkeypatch.setattr(webhook_sender, "POLL_SECONDS", 60)  # What each would wait, if held up.
    receiver.script["create"] = choose
    hooks.to(receiver.section())
    await hooks.close(*(closed(str(number), tenant="unknown") for number in range(40)))
    await eventually(lambda: hooks.metric("webhook_attempts_total", result="refused") >= 40)
    await hooks.close(closed())
    await eventually(lambda: hooks.metric("webhook_attempts_total", result="delivered"))


def at(receiver, url):
    return receiver.section(url=f"http://{url}".replace("HOST", f"127.0.0.1:{receiver.port}"))


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["ada:wrong@HOST/in"], ["ada:right@HOST/in"]),
        (["HOST/in"], ["ada:right@HOST/in/"]),
        (["HOST/in?key=wrong"], ["HOST/in?key=right"]),
        (["a:wrong@HOST/in", "b:wrong@HOST/in"], ["a:right@HOST/in", "b:right@HOST/in"]),
    ],
)
async def test_waiting_events_follow_a_corrected_credential(
    hooks, receiver, before, after, restarts
):
    receiver.answer("create", 401)
    hooks.to(*(at(receiver, url) for url in before))
    await hooks.close(closed())
    await eventually(lambda: hooks.store.read_note(webhook_index.NOTE))
    if restarts:
        await hooks.restart()
    hooks.to(*(at(receiver, url) for url in after))
    await eventually(lambda: hooks.metric("webhook_attempts_total", result="refused"))
    await eventually(lambda: hooks.metric("webhook_outbox_messages") == len(after))
    assert [(row["waiting"], row["disabled"]) for row in await hooks.status()] == [
        (1, False)
    ] * len(after)
    receiver.answer("create", 204)
    await eventually(hooks.is_empty)
    assert hooks.metric("webhook_attempts_total", result="delivered") == len(after)


@pytest.mark.parametrize("left", [[], ["HOST/elsewhere"], ["HOST/in?for=b"]])
async def test_the_events_of_a_removed_url_are_reported_and_kept(hooks, receiver, left, capsys):
    removed = at(receiver, "HOST/in?for=MARKED")
    hooks.to(removed, at(receiver, "HOST/in?for=b"))
    message = hooks.ended(closed())[0]
    await eventually(lambda: hooks.store.read_note(webhook_index.NOTE))
    await hooks.restart()
    await hooks.store.post([message])
    hooks.to(*(at(receiver, url) for url in left))
    await eventually(lambda: hooks.metric("webhook_outbox_messages", receiver=message.receiver))
    row = (await hooks.status())[-1]
    assert (row["receiver"], row["waiting"], row["disabled"]) == (message.receiver, 1, True)
    logged = capsys.readouterr().out
    assert logged.count("webhook_receiver_removed") == 1 and "MARKED" not in logged
    assert not receiver.received
    hooks.to(removed)
    await eventually(hooks.is_empty)
    assert [seen.path for seen in receiver.seen] == ["/in?for=MARKED"]


async def test_the_notes_as_they_were_first_stored(hooks, receiver, monkeypatch):
    notes = json.loads((ROOT / "tests/samples/3/webhooks-notes.json").read_text())
    monkeypatch.setattr(webhook_index, "time", SimpleNamespace(time=lambda: 1798108800))
    for name, note in notes.items():
        await hooks.store.write_note(name, json.dumps(note), 60)
    index = webhook_index.ReceiverIndex(hooks.store)
    config = hooks.load({"url": "https://ada:right@billing.example/hooks", "secret": SECRET})
    (corrected,) = receivers_of(config.webhooks)
    index.configure([corrected])
    await index.sync()
    assert index.removed() == {"billing.example/ed41bf6d": corrected.name}

    hooks.to(receiver.section())
    account = Account("acme", "ada", "2026-11-30")
    await hooks.store.post([], once=webhook_events.threshold_id_without_amount(account, 80))
    for amount in (60, 600):
        await hooks.announce_threshold(account, 80, amount, amount, datetime.now(UTC), NOW)
    await eventually(hooks.is_empty)
    assert [data["seconds"] for data in receiver.data_of("budget.threshold")] == [600]


async def test_only_a_figure_that_a_receiver_has_taken_is_logged(hooks, receiver, capsys):
    receiver.answers.append(web.Response(status=500))
    hooks.to(receiver.section())
    for session in (closed(basis="estimate"), closed(seconds=14, is_billed=True)):
        await hooks.close(session)
        await eventually(hooks.is_empty)
    await hooks.store.post(hooks.started(closed().facts))
    await eventually(hooks.is_empty)
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    fields = ["session", "seconds", "basis", "rank", "previous_seconds"]
    assert [
        [line[name] for name in fields] for line in lines if line["event"] == "webhook_delivered"
    ] == [["a", 12, "estimate", 0, None], ["a", 14, "provider", 2, 12]]


async def test_a_receivers_headers_are_sent_and_never_shown(hooks, receiver, capsys):
    section = receiver.section(headers={"Authorization": "Bearer MARKED\n", "x-org": "7"})
    receiver.answers.append(web.Response(status=500))
    hooks.to(section)
    await hooks.close(closed())
    await eventually(hooks.is_empty)
    assert receiver.seen[1].headers.items() >= {("authorization", "Bearer MARKED"), ("x-org", "7")}
    logged = capsys.readouterr().out
    assert "webhook_failed" in logged
    assert "MARKED" not in f"{logged} {hooks.load(section)!r} {await hooks.status()}"


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        ({"Webhook-Id": "MARKED"}, "the proxy sets this header"),
        ({"content-length": "1"}, "the proxy sets this header"),
        ({"x-key MARKED": "1"}, "header names"),
        ({"x-key": "MARKED\r\nx-other: 1"}, "one line"),
        ({"x-key": "MARKED é"}, "ASCII"),
        ({"x-key": "MARKED", "X-Key": "2"}, "twice"),
        ({"authorization": "MARKED"}, "already set"),
    ],
)
async def test_a_header_that_cannot_be_sent_is_refused(hooks, headers, cause):
    with pytest.raises(UsageError, match=f"webhooks.0.headers.*{cause}") as refusal:
        hooks.load({"url": "https://a:b@billing.example", "secret": SECRET, "headers": headers})
    assert "MARKED" not in str(refusal.value)


@pytest.mark.parametrize("seed", range(3))
def test_both_ways_of_billing_give_the_current_figure(seed):
    chance = random.Random(seed)
    kinds = [{"basis": "estimate"}, {}, {"is_billed": True}]
    figures = [closed(seconds=seconds, **kind) for kind in kinds for seconds in (10, 20, 21)]
    for _ in range(200):
        history = sorted(
            chance.sample(figures, chance.randint(1, 6)), key=lambda one: one.precedence
        )
        sent = [webhook_events.ended(history[0]), *webhook_events.corrections(history)]
        ranks = [(data["rank"], data["seconds"]) for data in map(data_in, sent)]
        assert ranks == [one.precedence[:2] for one in history]
        assert all(earlier < later for earlier, later in pairwise(ranks))
        distinct = map(data_in, {event.id: event for event in sent}.values())
        total = sum(data.get("difference", data["seconds"]) for data in distinct)
        assert total == history[-1].seconds


def data_in(event):
    return json.loads(event.body)["data"]


async def test_a_budget_is_announced_once_for_each_amount_across_an_upgrade(hooks, receiver):
    async def announce(amount, *percents):
        limits = {"budget": {"seconds": amount, "per": "month"}}
        hooks.to(receiver.section(), tenants={"acme": {"limits": limits}})
        await eventually(lambda: hooks.store.read_note(f"first-budgets:1:{account.period}"))
        for percent in percents * 2:
            await hooks.announce_threshold(account, percent, amount, amount, datetime.now(UTC), NOW)
            await eventually(hooks.is_empty)

    account = Account("acme", None, TODAY[0][:7])
    old_ids = [webhook_events.threshold_id_without_amount(account, one) for one in (80, 100)]
    await hooks.store.post([], once=old_ids[0])
    await announce(100, 80, 100)
    assert not await hooks.store.post([], once=old_ids[1])  # So 0.2.0 does not repeat it either.
    await hooks.restart()
    await announce(200, 80, 100)
    await announce(100, 80, 100)
    sent = [(data["seconds"], data["percent"]) for data in receiver.data_of("budget.threshold")]
    assert sent == [(100, 100), (200, 80), (200, 100)]
    assert len({one.id for one in receiver.received}) == 3


def test_it_sends_again_after_a_stop_on_another_event_loop(tmp_path, receiver):
    hooks = Sending(tmp_path)

    async def run(session):
        await hooks.store.start()
        hooks.client = UpstreamClient(hooks.load().egress)
        hooks.to(receiver.section())
        await hooks.close(closed(session))
        await eventually(hooks.is_empty)
        await hooks.stop()
        await hooks.client.close()
        await hooks.store.stop()

    for session in "ab":
        asyncio.run(run(session))
    assert [data["session"] for data in receiver.data_of("session.ended")] == ["a", "b"]
