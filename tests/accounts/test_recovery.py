"""A store loses data, the replicas that knew it are gone, and the logs are loaded and resent."""

import json
import random
import time
from datetime import UTC, datetime

import pytest
import yaml

from proxy.accounts import usage, webhook_deliveries, webhook_events
from proxy.accounts.budgets import LOADED_NOTE
from proxy.accounts.scopes import scope_keys
from proxy.providers import load_config
from proxy.store import open_store
from proxy.store.records import Account, ClosedSession, Facts, LiveSession, Message
from proxy.telemetry.metrics import Metrics
from tests.support.processes import ROOT
from tests.support.proxies import configuration
from tests.support.usage_logs import load_records
from tests.support.waiting import eventually

UPSTREAMS = {"video": {"provider": "decart", "base_url": "http://127.0.0.1:1", "api_key": "k"}}
NOW = int(time.time())
FACTS = Facts("93cd2072d1a05eac117c", "acme", "ada", "video", "studio", None, NOW - 100)
LIVE = {"begun": NOW - 99.5, "sealed": "sealed", "cap": 600}
DAYS = ("2000-01-01", "2999-01-01")


def figure(seconds, basis="provider", **fields):
    most = seconds + 20 if basis == "estimate" else seconds
    return ClosedSession(FACTS, NOW - 50, seconds, most, basis, None, **fields)


class Story:
    """The log of one session, and a receiver that adds up differences."""

    def __init__(self, capsys, is_old=False, cap=600):
        self.lines, self.received = [], {}
        self._capsys, self._is_old, self._clock = capsys, is_old, NOW - 90
        usage._write(FACTS, "started", None, "create", cap, None)
        self._keep(**({} if is_old else {"live": LIVE | {"cap": cap}}))

    def tick(self, seconds):
        usage.record_total(FACTS, seconds, "tick", None)
        self._keep()

    def log(self, closed, after=10):
        usage.record_end(closed, "test", 600)
        self._keep(after, unwatched_seconds=closed.unwatched)

    def deliver(self, *events):
        for event in events:
            self.received.setdefault(event.id, json.loads(event.body)["data"])
            if not self._is_old:
                webhook_deliveries.record_delivery(Message("receiver", *event))
                self._keep(0, at=self._clock)

    async def recover(self, store):
        """Loads the logs, sends the period again, and gives the receiver's sum."""
        lines = self.lines * 2
        random.Random(len(lines)).shuffle(lines)
        await load_records(store, lines)
        (history,), _ = await store.closed_sessions(None, DAYS, None, 10)
        self.deliver(*events_of(*history))
        assert await load_records(store, self.lines) == {"known": 1}
        assert await store.closed_sessions(None, DAYS, None, 10) == ([history], None)
        total = sum(data.get("difference", data["seconds"]) for data in self.received.values())
        (row,), _ = await store.usage(None, DAYS, None, None, 10)
        return total, row.seconds + row.open_min_seconds

    def _keep(self, after=1, **fields):
        self._clock += after
        line = json.loads(self._capsys.readouterr().out.splitlines()[-1])
        moment = datetime.fromtimestamp(self._clock, UTC).isoformat()
        self.lines.append(line | {"time": moment} | fields)


def events_of(*history):
    return [webhook_events.ended(history[0]), *webhook_events.corrections(history)]


@pytest.fixture(params=["sqlite", "redis"])
async def store(request, tmp_path):
    storage = "memory://"
    if request.param == "redis":
        (redis := request.getfixturevalue("redis")).cli("flushall")
        storage = redis.url
    config = configuration(UPSTREAMS, storage=storage, storage_timeout_seconds=10)
    (tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
    opened = open_store(load_config(tmp_path / "proxy.yaml"), Metrics())
    await opened.start()
    yield opened
    await opened.stop()


@pytest.mark.parametrize("is_emptied", [False, True])
@pytest.mark.parametrize(("is_old", "was_delivered"), [(False, True), (False, False), (True, True)])
@pytest.mark.parametrize(
    ("first", "second", "right"),
    [(figure(41), figure(30, "estimate"), 41), (figure(41, "clock"), figure(60, "clock"), 60)],
)
async def test_a_session_that_is_closed_again_after_a_rollback(
    store, capsys, first, second, right, is_old, was_delivered, is_emptied
):
    story = Story(capsys, is_old)
    story.log(first)
    story.deliver(*events_of(first) * was_delivered)
    story.log(second)
    story.deliver(*events_of(second))
    if not is_emptied:
        await store.close(second)
    assert await story.recover(store) == (right, right)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("missed", [(), (0,), (1,), (2,), (1, 2), (0, 1), (0, 1, 2)])
@pytest.mark.parametrize("kept", [0, 1, 3])
async def test_each_step_that_a_receiver_took_comes_back(store, capsys, is_old, missed, kept):
    story, history = Story(capsys, is_old), [figure(10), figure(20), figure(21)]
    for step, (closed, event) in enumerate(zip(history, events_of(*history), strict=True)):
        story.log(closed)
        story.deliver(*[event] * (step not in missed))
    for closed in history[:kept]:
        await store.close(closed)
    assert await story.recover(store) == (21, 21)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("is_emptied", [False, True])
async def test_a_figure_that_was_only_logged_is_no_step(store, capsys, is_old, is_emptied):
    story, billed = Story(capsys, is_old), figure(41, is_billed=True)
    story.log(figure(30, "estimate"))
    if not (is_old and is_emptied):  # Then nothing could tell that it lost the race to the store.
        story.log(figure(40), after=0.5)
    story.log(billed, after=0.01)
    story.deliver(*events_of(billed))
    if not is_emptied:
        await store.close(billed)
    assert await story.recover(store) == (41, 41)


async def test_one_replicas_log_does_not_undo_what_all_have_shown(store, capsys):
    story = Story(capsys)
    for closed in (figure(41), figure(30, "estimate")):
        story.log(closed)
        story.deliver(*events_of(closed))
    for lines in (story.lines[-2:], story.lines, story.lines[-2:]):
        await load_records(store, lines)
    assert (await store.closed_sessions(None, DAYS, None, 10))[0] == [(figure(41),)]


@pytest.mark.parametrize("is_logged", [False, True])
async def test_an_estimate_is_raised_to_the_last_running_total(store, capsys, is_logged):
    story, estimate = Story(capsys), figure(0, "estimate", unwatched=15)
    story.tick(40)
    if is_logged:
        story.log(estimate)
    story.deliver(*events_of(estimate))
    await store.close(estimate)
    assert await story.recover(store) == (40, 40)
    (spend,) = await store.spend([Account("acme", None, FACTS.day)], NOW)
    assert spend.seconds == 40


@pytest.mark.parametrize("cap", [600, None])
async def test_a_session_with_no_end_is_left_for_a_replica_to_adopt(store, capsys, cap):
    story = Story(capsys, cap=cap)
    story.tick(5)
    assert await load_records(store, story.lines) == {"entered": 1}
    entry, note = await store.find(FACTS.session), await store.read_note(LOADED_NOTE)
    assert await load_records(store, story.lines) == {"live": 1}
    assert (await store.find(FACTS.session), await store.read_note(LOADED_NOTE)) == (entry, note)
    assert note and await store.reserve("new", {"user:acme:ada": 1}, 0)

    assert (await store.beat("replica")).has_orphans
    (live,) = await eventually(lambda: store.adopt("replica", 10))
    slots = scope_keys("acme", "ada", "video")
    assert live == LiveSession(FACTS, LIVE["begun"], slots, "sealed", cap=cap)
    assert (live.seconds, live.watched_until) == (5, NOW - 88)
    story.tick(9)
    await load_records(store, story.lines)
    entry = await store.find(FACTS.session)
    assert (entry.owner, entry.live.seconds) == ("replica", 9)


async def test_a_session_past_its_cap_is_still_checked_with_the_provider(store, capsys):
    story, started = Story(capsys), datetime.fromtimestamp(NOW - 7200, UTC)
    lines = [line | {"started": started.isoformat()} for line in story.lines]
    assert await load_records(store, lines) == {"entered": 1}


async def test_a_cap_that_ran_out_long_ago_spends_no_budget(store, capsys):
    story, started = Story(capsys), datetime.fromtimestamp(NOW - 9 * 86400, UTC)
    story.tick(5)
    lines = [line | {"started": started.isoformat()} for line in story.lines]
    assert await load_records(store, lines) == {"added": 1}
    assert (await store.find(FACTS.session)).closed.max_seconds == 600
    (spend,) = await store.spend([Account("acme", None, f"{started:%Y-%m-%d}")], NOW)
    assert spend.seconds == 5


async def test_the_lines_as_they_were_first_logged(store):
    text = (ROOT / "tests/samples/3/usage-deliveries.log").read_text()
    lines = map(json.loads, text.replace("2026-12-21", FACTS.day).splitlines())
    assert await load_records(store, lines) == {"added": 1, "entered": 1}
    (history,), _ = await store.closed_sessions(None, DAYS, None, 10)
    assert [(one.seconds, one.unwatched) for one in history] == [(12, 3.5), (14.381, 0)]
    assert history[1].is_billed
