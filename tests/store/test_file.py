"""SQLite's file: killed over, damaged, locked and full."""

import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import orjson
import pytest

from proxy.config.storage import parse_storage
from proxy.errors import UsageError
from proxy.store.sqlite import store as sqlite_store
from tests.support.processes import ROOT
from tests.support.stores import ALL_DAYS, DAY, closed, is_free, opened


@pytest.fixture
def path(tmp_path):
    return tmp_path / "books.db"


def running(path, body):
    """Another process, which runs `body` on the open `store`."""
    program = f"""
import asyncio, resource, sys
from proxy.store.interface import StoreDown
from proxy.store.records import Message
from tests.support.stores import *
async def main():
    async with opened(sys.argv[1]) as store:
{body}
asyncio.run(main())
"""
    command = [sys.executable, "-c", program, f"sqlite:///{path}"]
    return subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


async def refusal(path):
    with pytest.raises(UsageError) as error:
        async with opened(f"sqlite:///{path}"):
            pass
    assert str(path) in str(error.value)
    return str(error.value)


async def test_one_process_holds_the_file_and_a_kill_loses_nothing(path):
    body = """
        await store.beat("one")
        await store.reserve("r", {"tenant:acme": 9}, 600)
        await enter(store, "a")
        await store.close(closed("b", 12.5), "one", [Message("hooks", "b", "{}")])
        print(flush=True)
        sys.stdin.read()"""
    with running(path, body) as first:
        first.stdout.readline()
        assert "`signaling-proxy serve`" in await refusal(path)
        assert {file.stat().st_mode & 0o777 for file in path.parent.iterdir()} == {0o600}
        first.kill()
    async with opened(f"sqlite:///{path}") as store:
        assert await is_free(store, cap=2) and not await is_free(store)
        assert [one.facts.session for one in await store.adopt("two", 9)] == ["a"]
        assert (await store.usage("acme", ALL_DAYS, None, None, 9))[0][0].seconds == 12.5
        assert (await store.outbox("hooks")).waiting == 1
        assert "in use" in await refusal(path)


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


async def test_a_long_reader_holds_up_no_write_and_no_restart(path):
    count = "SELECT count(*) FROM closed"
    async with opened(f"sqlite:///{path}") as store:
        await store.close(closed("first"))
        reader = sqlite3.connect(path, isolation_level=None)
        reader.execute("BEGIN")
        assert reader.execute(count).fetchall() == [(1,)]
        for number in range(100):  # Enough for a checkpoint to be due.
            await store.close(closed(f"s{number}"))
    with closing(reader):
        async with opened(f"sqlite:///{path}") as store:
            await store.close(closed("last"))
            assert reader.execute(count).fetchall() == [(1,)]
            assert execute(path, count) == [(102,)]


async def test_an_older_copy_beside_a_newer_wal_file_is_refused(path):
    async with opened(f"sqlite:///{path}") as store:
        await store.close(closed("a"))
    copy = path.read_bytes()
    with running(path, '        await store.close(closed("b")); __import__("os")._exit(0)'):
        pass
    path.write_bytes(copy)
    assert "older copy" in await refusal(path) and path.read_bytes() == copy
    Path(f"{path}-wal").unlink()
    async with opened(f"sqlite:///{path}") as store:
        assert [bool((await store.find(name)).closed) for name in "ab"] == [True, False]


def foreign(path):
    path.unlink()
    execute(path, "CREATE TABLE recipes (name)")


def scrambled(path, start, length=4096):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(random.Random(1).randbytes(length))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.write_text("version: 1\n" * 99), "not a signaling-proxy store"),
        (lambda path: path.write_text("\n"), "not a signaling-proxy store"),
        (foreign, "not a signaling-proxy store"),
        (lambda path: execute(path, "PRAGMA user_version = 4"), "newer release"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "damaged"),
        (lambda path: scrambled(path, 0), "damaged"),
        (lambda path: scrambled(path, 100, 3000), "damaged"),
        (lambda path: scrambled(path, 5 * 4096), "damaged"),
    ],
)
async def test_a_file_that_cannot_be_trusted_is_left_as_it_is(path, harm, message):
    async with opened(f"sqlite:///{path}") as store:
        await store.close(closed("a"))
    harm(path)
    before = path.read_bytes()
    assert message in await refusal(path)
    assert path.read_bytes() == before


async def test_a_place_that_cannot_be_written_is_named(path):
    assert "No such file or directory" in await refusal(path / "books.db")
    assert "is not a file" in await refusal(path.parent)


def test_a_full_disk_is_an_outage_that_passes(path):
    body = """
        _, unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, unlimited))
        try:
            for recorded in range(10_000):
                await store.close(closed(f"s{recorded}", 1))
        except StoreDown:
            await store.hold("a", "id-a", ["tenant:acme"], "r")
        await asyncio.sleep(0.7)
        assert recorded and store.is_degraded() and not await is_free(store)
        resource.setrlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
        await eventually(lambda: not store.is_degraded())
        assert not await is_free(store)
        assert (await store.usage("acme", ALL_DAYS, None, None, 9))[0][0].sessions == recorded"""
    with running(path, body) as process:
        lines = [orjson.loads(line) for line in process.stdout]
    assert process.returncode == 0
    assert [line["event"] for line in lines] == ["sqlite_unavailable", "sqlite_recovered"]
    assert "disk" in lines[0]["cause"]


async def test_months_that_are_no_longer_kept_are_deleted(path):
    async with opened(f"sqlite:///{path}") as store:
        await store.close(closed("old", user="ada", started=time.time() - 90 * DAY))
        await store.close(closed("new", user="ada"))
    async with opened(f"sqlite:///{path}", usage_retention_days=32) as store:
        await store.beat("one")
    assert execute(path, "SELECT session FROM closed") == [("new",)]
    assert execute(path, "SELECT count(*) FROM totals") == [(12,)]


async def test_in_memory_the_oldest_sessions_stay_only_in_the_totals(monkeypatch):
    monkeypatch.setattr(sqlite_store, "CLOSED_IN_MEMORY", 2)
    async with opened("memory://") as store:
        for name in "abc":
            await store.close(closed(name))
        await store.beat("one")
        assert [bool((await store.find(name)).closed) for name in "abc"] == [False, True, True]
        assert (await store.usage("acme", ALL_DAYS, None, None, 9))[0][0].sessions == 3


def test_three_slashes_are_relative_and_four_absolute():
    assert parse_storage("sqlite:///books.db") == Path("books.db")
    assert parse_storage("sqlite:////data/books.db") == Path("/data/books.db")
    for url in ("sqlite://books.db", "sqlite:///", "sqlite:///:memory:", "sqlite:///a?mode=ro"):
        with pytest.raises(ValueError, match="sqlite:///FILE"):
            parse_storage(url)
