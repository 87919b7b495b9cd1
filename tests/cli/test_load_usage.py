import asyncio
import json
import time
from datetime import UTC, datetime
from subprocess import CompletedProcess

import pytest
import yaml

from proxy.accounts.webhook_receivers import receivers_of
from proxy.cli import main
from proxy.providers import load_config
from proxy.store import open_store
from proxy.store.records import Facts, LiveSession
from proxy.telemetry import logs
from proxy.telemetry.metrics import Metrics
from tests.support.processes import free_port, run_command
from tests.support.proxies import configuration
from tests.support.receivers import SECRET
from tests.support.usage_logs import record

UPSTREAMS = {"video": {"provider": "decart", "base_url": "http://127.0.0.1:1", "api_key": "k"}}
STARTED = int(time.time()) - 7200
DAYS = ("2000-01-01", "2999-01-01")


def at(seconds):
    return datetime.fromtimestamp(STARTED + seconds, UTC).isoformat()


def line(session, phase, seconds=None, **fields):
    return record(session, phase, seconds, **{"started": at(0), "time": at(30.5)} | fields)


EARLY = [
    line("corrected", "ended", 9),
    line("figure", "billed", 12.056647, user=None),
    line("bare end", "running", 4),
    line("bare end", "ended"),
]
LATE = [
    line("corrected", "billed", 8.5),
    line("estimate", "ended", min_seconds=5, max_seconds=7.25, basis="estimate", ended=at(8)),
    line("clock", "ended", 0.1, basis="clock", ended=at(0.1), tenant="other"),
    line("long over", "running", 42.5),
]


@pytest.fixture(params=["sqlite", "redis"])
def storage(request):
    if request.param == "sqlite":
        return "sqlite:///books.db"
    (redis := request.getfixturevalue("redis")).cli("flushall")
    return redis.url


@pytest.fixture
def command(capsys, monkeypatch):
    """In this process, whose logging it must leave alone."""
    monkeypatch.setattr(logs, "configure", lambda *_: None)

    def run(*words):
        return CompletedProcess(words, main(list(map(str, words))), *capsys.readouterr())

    return run


@pytest.fixture
def load(tmp_path, command):
    def run(storage, lines, command=command):
        hooks = [{"url": "http://127.0.0.1:1", "secret": SECRET}]
        config = configuration(UPSTREAMS, storage=storage, webhooks=hooks)
        (tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
        (tmp_path / "log").write_text("\n".join(lines))
        return command("load-usage", tmp_path / "log", "--config", tmp_path / "proxy.yaml")

    return run


@pytest.fixture
def ask(tmp_path):
    async def with_store(question):
        store = open_store(load_config(tmp_path / "proxy.yaml"), Metrics())
        await store.start()
        try:
            return await question(store)
        finally:
            await store.stop()

    return lambda question: asyncio.run(with_store(question))


def test_the_store_comes_to_agree_with_the_logs(load, ask, storage, command, tmp_path):
    assert "Added: 3" in load(storage, EARLY).stdout
    assert (
        "Added: 3\n  Corrected: 1\n  Already in the store: 2" in load(storage, EARLY + LATE).stdout
    )
    again = load(storage, LATE + EARLY)
    assert (again.returncode, again.stderr) == (0, "")
    assert again.stdout.endswith("Added: 0\n  Already in the store: 6\n")

    added_up = json.loads(command("usage", tmp_path / "log", "--by", "user", "--json").stdout)
    rows, _ = ask(lambda store: store.usage(None, DAYS, "user", None, 100))
    assert set(map(tuple, rows)) == {tuple(row.values()) for row in added_up}
    assert tuple(added_up[1].values()) == ("acme", "ada", 1, 8.5, 3, 51.5, 637.75, 60)
    (receiver,) = receivers_of(load_config(tmp_path / "proxy.yaml").webhooks)
    assert ask(lambda store: store.outbox(receiver.name)).waiting == 0


def test_a_session_that_may_be_live_is_not_closed(load, ask, storage):
    load(storage, EARLY)
    for name in ("live", "over"):
        facts = Facts(name, "acme", "ada", "video", "studio", None, STARTED)
        live = LiveSession(facts, STARTED, (), "sealed")
        ask(lambda store, live=live: store.enter(live, "id", "replica"))
    lines = [
        line("live", "running", 5),
        line("over", "billed", 5),
        line("recent", "started", started=at(time.time() - STARTED - 10)),
        line("uncapped", "started", max_seconds=None),
        line("ancient", "billed", 5, started="2001-01-01T00:00:00Z"),
    ]
    counts = [text.rpartition(" ")[2] for text in load(storage, lines).stdout.splitlines()]
    assert counts == ["5", "1", "2", "1", "1"]
    assert ask(lambda store: store.find("live")).live
    assert ask(lambda store: store.find("over")).closed.seconds == 5
    assert not any(ask(lambda store: store.find("recent")))


def test_a_store_that_cannot_be_loaded_says_why(load, ask):
    async def while_it_is_held(_):
        return load("sqlite:///books.db", EARLY, run_command)

    forgetful = load("memory://", EARLY)
    down = load(f"redis://127.0.0.1:{free_port()}", EARLY, run_command)
    load("sqlite:///books.db", EARLY)
    held = ask(while_it_is_held)
    for result, cause in ((forgetful, "keeps nothing"), (down, "is down"), (held, "serve")):
        assert (result.returncode, result.stdout) == (2, "") and cause in result.stderr
