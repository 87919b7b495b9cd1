"""Backup and restore, between every kind of store."""

import asyncio
import gzip
import os
import pty
import sqlite3
import subprocess
import sys
import time
import tracemalloc
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest

from proxy.backup import contents
from proxy.cli import backup as backup_command
from proxy.cli.backup import back_up
from proxy.cli.restore import restore
from proxy.config.schema import Config
from proxy.config.storage import parse_storage
from proxy.errors import UsageError
from proxy.identity.revocations import Revocations
from proxy.store.records import (
    FOREVER,
    Account,
    Message,
    Progress,
    Record,
    Revocation,
    Terms,
    TopUp,
)
from proxy.store.revocations import record_of
from tests.store.test_samples import SAMPLES, load_into
from tests.support.processes import ROOT
from tests.support.stores import ALL_DAYS, DAY, ODD_NAMES, closed, enter, every_page, live, opened

SAMPLE = ROOT / "tests/samples/3/store.backup"
NOW = int(time.time())
CENTURY = {"usage_retention_days": 36500}
ACCOUNTS = [Account("acme", user, FOREVER) for user in [None, *ODD_NAMES]]
HOOKS = [Message("a:b%3A", f"msg_{9 - n}", f'{{"é":{n}}}') for n in range(5)]


def config(url, **settings):
    return Config.model_construct(storage=parse_storage(url), **settings)


def prepaid(session, *figures, **whose):
    figure = closed(session, *figures, **{"user": "a", "started": NOW} | whose)
    return replace(figure, facts=replace(figure.facts, terms=Terms(3000, 0, ("tenant", "user"))))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.backup"


@pytest.fixture
def file_url(tmp_path):
    return f"sqlite:///{tmp_path}/books.db"


@pytest.fixture
def scanning_url(guarded_server, keys):
    return f"redis://127.0.0.1:{guarded_server.port}/2"


@pytest.fixture(params=["file_url", "scanning_url"])
def source(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["file", "redis"])
def target(request, tmp_path):
    """Gives `opened` and a configuration. It shares no key with `source`."""
    url, settings = f"sqlite:///{tmp_path}/new.db", {}
    if request.param == "redis":
        url, settings = request.getfixturevalue("scanning_url"), {"storage_prefix": "new"}
    return partial(opened, url, **settings), config(url, **settings)


async def fill(store):
    await store.beat("one")
    await enter(store, "running", user="a", started=NOW)
    await store.save_progress("one", {"running": Progress(40.25, NOW + 900)})
    await store.retire("one")
    await store.write_note("error:fixed", "overloaded", 600)
    for seconds in (10, 20, 21):
        await store.close(prepaid("fixed", seconds))
    await store.close(prepaid("past-retention", 7, started=NOW - 500 * DAY))
    await store.close(replace(closed("guessed", 3, "estimate", 60), unwatched=50))
    for number, name in enumerate(ODD_NAMES):
        await store.close(prepaid(f"odd-{number}", 1, user=name))
        await store.grant(TopUp("acme", name, name, 10**15 - number))
    await store.grant(TopUp("acme", "refund", None, -5))
    await store.write_records("revocation", [record_of(Revocation("acme", "user:bob", NOW))])
    await store.write_records(
        "tenant", [Record(5, "a/settings", "{}"), Record(6, "b/deleted", None)]
    )
    await store.write_records("unended", [Record(1, "lost", "text", NOW + DAY)])
    await store.write_note("first-budgets:1:2026-12", '{"acme":[60,null]}', DAY)
    await store.post(HOOKS, once="threshold")


async def state(store):
    histories = await every_page(store.closed_sessions, None, ALL_DAYS, most=99)
    sessions = await every_page(store.live_sessions, None, None, most=99)
    kinds = "revocation", "tenant", "unended"
    return {
        "closed": [[(one, one.stamp, one.error) for one in history] for history in histories],
        "live": [(one, one.seconds, one.watched_until) for one in sessions],
        "usage": await every_page(store.usage_by, None, ALL_DAYS, ["user", "tier"], most=99),
        "balances": await store.balances(ACCOUNTS, NOW + 1000),
        "records": [(await store.read_records(kind, 0, 99))[0] for kind in kinds],
        "waiting": (await store.outbox(HOOKS[0].receiver)).waiting,
        "note": await store.read_note("first-budgets:1:2026-12"),
    }


async def test_everything_comes_back_and_only_once(source, target, out):
    open_target, settings = target
    async with opened(source) as store:
        await fill(store)
        await back_up(config(source), out)
        expected = await state(store)
    assert out.stat().st_mode & 0o777 == 0o600 and not list(out.parent.glob(".*"))
    assert expected["balances"][0].charged == (21 + 7 + len(ODD_NAMES)) * 3000
    for result in ("added", "known"):
        _, counts = await restore(settings, out)
        assert counts["closed", result] == len(ODD_NAMES) + 2
        async with open_target() as store:
            assert await state(store) == expected
    async with open_target() as store:
        assert not await store.post([], once="threshold")
        assert [one.facts.session for one in await store.adopt("two", 9)] == ["running"]
        assert [one.message for one in await store.due(HOOKS[0].receiver, 9, 60)] == HOOKS


async def test_an_old_backup_undoes_nothing(source, out):
    async with opened(source) as store:
        await fill(store)
        await back_up(config(source), out)
    await restore(config(source), out)
    async with opened(source) as store:
        await store.close(closed("running", 50, user="a", started=NOW))
        await store.close(prepaid("fixed", 30))
        await store.close(prepaid("past-retention", 9, started=NOW - 500 * DAY))
        await store.write_records("tenant", [Record(7, "a/settings", None)])
        await store.write_records("unended", [Record(2, "lost", None, NOW + DAY)])
        await store.write_records(
            "revocation", [record_of(Revocation("acme", "user:bob", NOW + 1))]
        )
        for message in HOOKS:
            await store.discard(message)
        expected = await state(store)
    await restore(config(source), out)
    async with opened(source) as store:
        assert await state(store) == expected


async def test_a_restored_webhook_is_in_the_next_backup(target, file_url, out):
    await restore(target[1], SAMPLE)
    await back_up(target[1], out)
    assert (await restore(config(file_url), out))[1]["webhook", "added"] == 1


@pytest.mark.parametrize("after", range(7))
async def test_sessions_that_close_meanwhile_count_once(
    scanning_url, file_url, out, monkeypatch, after
):
    names = "a", "b", "c"
    async with opened(scanning_url) as store:
        await store.close(prepaid("early"), None, [Message("hooks", "early", "")])
        await store.grant(TopUp("acme", "first", None, 1))
        for name in names:
            await store.enter(replace(live(name), facts=prepaid(name).facts), name, "one")

        async def interrupted(archive):
            count = 0
            async for item in contents.read_all(archive):
                yield item
                for name in names if count == after else ():
                    await store.close(prepaid(name), None, [Message("hooks", name, "")])
                count += 1

        monkeypatch.setattr(contents, "_PAGE", 1)
        monkeypatch.setattr(backup_command, "read_all", interrupted)
        await back_up(config(scanning_url), out)
    await restore(config(file_url), out)
    async with opened(file_url) as store:
        for session in await store.adopt("two", 9):
            name = session.facts.session
            await store.close(prepaid(name), None, [Message("hooks", name, "")])
        assert (await store.usage(None, ALL_DAYS, None, None, 9))[0][0].seconds == 40
        assert (await store.balances(ACCOUNTS[:1], NOW))[0].charged == 120_000
        assert (await store.outbox("hooks")).waiting == 4


async def test_an_evicted_session_hides_no_other(scanning_url, keys, out, monkeypatch):
    async with opened(scanning_url) as store:
        for name in "abcde":
            await store.close(closed(name))
    keys.delete("{signaling-proxy}:2:closed:a", "{signaling-proxy}:2:closed:b")
    monkeypatch.setattr(contents, "_PAGE", 1)
    assert (await back_up(config(scanning_url), out))["closed"] == 3


def rewritten(change):
    return lambda data: gzip.compress(change(gzip.decompress(data)))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda data: b"", "not a signaling-proxy backup"),
        (lambda data: b"SQLite format 3\0", "not a signaling-proxy backup"),
        (rewritten(lambda text: b"[]\n"), "not a signaling-proxy backup"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (rewritten(lambda text: text[: text.rindex(b'{"sha256')]), "cut short"),
        (lambda data: data[:300] + bytes([data[300] ^ 1]) + data[301:], "damaged"),
        (lambda data: data + data, "damaged"),
        (rewritten(lambda text: text.replace(b"100000]", b"900000]")), "damaged"),
        (rewritten(lambda text: text.replace(b'"version":1', b'"version":2')), "newer release"),
    ],
)
async def test_a_bad_file_is_refused_before_the_store_is_opened(file_url, out, harm, message):
    out.write_bytes(harm(SAMPLE.read_bytes()))
    with pytest.raises(UsageError, match=f"{message}.*Nothing was restored"):
        await restore(config(file_url), out)
    assert list(out.parent.iterdir()) == [out]


async def test_only_a_backup_is_replaced_and_only_by_a_whole_one(
    file_url, redis_url, tmp_path, out
):
    with pytest.raises(UsageError, match="nothing to back up"):
        await back_up(config(file_url), out)
    async with opened(file_url):
        with pytest.raises(UsageError, match=r"in use.*stop that first"):
            await restore(config(file_url), SAMPLE)
    (tmp_path / "proxy.yaml").write_text("version: 1")
    (tmp_path / "link").symlink_to("books.db")
    (tmp_path / "twin").hardlink_to(tmp_path / "books.db")
    out.write_bytes(SAMPLE.read_bytes())
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for url, name, message in [
        *((file_url, name, "part of the store") for name in ("books.db", "books.db-wal", "link")),
        *((file_url, name, "not a backup") for name in ("proxy.yaml", "twin")),
        (file_url, ".", "not a regular file"),
        (file_url, "missing/out", "No such file"),
        ("memory://", out.name, "memory://"),
        (redis_url, out.name, r"\+scan"),
    ]:
        with pytest.raises(UsageError, match=message):
            await back_up(config(url), tmp_path / name)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


async def test_what_release_2_stored_is_backed_up(source, target, guarded_server, tmp_path, out):
    path = tmp_path / "books.db"
    with closing(sqlite3.connect(path)) as database:
        database.executescript((SAMPLES / "store.sql").read_text() + "PRAGMA journal_mode = WAL")
    if source.startswith("redis"):
        load_into(guarded_server, SAMPLES / "store-redis.txt")
    before, (open_target, settings) = path.read_bytes(), target
    await back_up(config(source, **CENTURY), out)
    assert path.read_bytes() == before
    await restore(settings.model_copy(update=CENTURY), out)
    async with open_target(**CENTURY) as store:
        await (revocations := Revocations()).sync(store, await store.beat("two"))
        assert revocations.since("acme", "bob", None, 0) == 4951440000
        assert [one.ending for one in await store.adopt("two", 9)] == ["revoked"]
        assert (await store.find("1b7f0c2d9e4a5f607182")).closed.seconds == 12.345
        assert (await store.outbox("hooks")).waiting == 1 and not await store.post([], "threshold")


async def test_memory_does_not_grow_with_the_store(tmp_path, out):
    async def peak(count):
        url = f"sqlite:///{tmp_path}/{count}.db"
        async with opened(url) as store:
            for number in range(count):
                await store.close(prepaid(f"s{number}"))
        tracemalloc.start()
        try:
            await back_up(config(url), out)
            await restore(config(f"{url}2"), out)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert await peak(1500) < await peak(500) + 300_000  # A session takes over 1,000 bytes.


async def test_the_commands_show_progress_on_a_terminal_and_a_summary(tmp_path, out):
    (tmp_path / "proxy.yaml").write_text(
        f"secrets: [{'s3cr3t-' * 8}]\nstorage: sqlite:///books.db\nusage_retention_days: 3650\n"
        "upstreams: {video: {provider: decart, api_key: key}}\n"
        f"tenants: {{acme: {{api_keys: ['sha256:{'ab' * 32}']}}}}\n"
    )

    def run(name, file, errors):
        command = [sys.executable, "-m", "proxy", name, "--config", tmp_path / "proxy.yaml", file]
        return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=errors, text=True)

    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb"), os.fdopen(terminal, "wb"):
        assert "Grants of credit: 1 added" in run("restore", SAMPLE, terminal).stdout
        assert b"\rRestoring: 14 of 14 items" in os.read(screen, 9999)
    async with opened(f"sqlite:///{tmp_path}/books.db"):
        result = await asyncio.to_thread(run, "backup", out, subprocess.PIPE)
    assert (result.returncode, result.stderr) == (0, "") and "Grants of credit: 1" in result.stdout
