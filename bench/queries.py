"""What a query costs with a thousand closed sessions in the store, and with a million.

    python -m bench.queries [--sessions 1000000]

Sessions go in through `close`, as the proxy records them: for 10 tenants of 2,000 users each, over
the last 30 days. A page has 100 rows at most. One user has 100 sessions on one day from the start,
so that each page of history is as full with few sessions as with many.
"""

import argparse
import asyncio
import random
import resource
import statistics
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import uvloop

from proxy.store.records import Account
from tests.support.redis_servers import Redis
from tests.support.stores import ALL_DAYS, DAY, closed, enter, facts, opened

FEW, PAGE, BATCH = 1000, 100, 500
NOW = time.time()
DAYS = facts("", started=NOW - 30 * DAY).day, facts("", started=NOW).day
ACCOUNTS = [Account("tenant-0", user, DAYS[1][:7]) for user in (None, "user-0")]
PAST = facts("", started=NOW - 20 * DAY).day


def usage_by(store, *columns):
    return store.usage_by("tenant-0", DAYS, columns, None, PAGE)


def history(tenant, user, days, store):
    return store.ended_sessions(tenant, user, days, None, PAGE)


QUERIES = {
    "A tenant's total": lambda store: store.usage("tenant-0", DAYS, None, None, PAGE),
    "Every tenant's total": lambda store: store.usage(None, DAYS, None, None, PAGE),
    "By day": lambda store: store.usage("tenant-0", DAYS, "day", None, PAGE),
    "By model": lambda store: store.usage("tenant-0", DAYS, "model", None, PAGE),
    "By user": lambda store: store.usage("tenant-0", DAYS, "user", None, PAGE),
    "By tier and upstream": lambda store: usage_by(store, "tier", "upstream"),
    "By day and tier": lambda store: usage_by(store, "day", "tier"),
    "By user and model": lambda store: usage_by(store, "user", "model"),
    "By all five": lambda store: usage_by(store, "day", "user", "model", "tier", "upstream"),
    **{
        f"History of {whose}{when}": partial(history, tenant, user, days)
        for whose, tenant, user in [
            ("all", None, None),
            ("a tenant", "tenant-0", None),
            ("a user", None, "regular"),
            ("a tenant's user", "tenant-0", "regular"),
        ]
        for when, days in [("", ALL_DAYS), (", on a past day", (PAST, PAST))]
    },
    "History of an unknown user": partial(history, None, "nobody", ALL_DAYS),
    "Closed sessions": lambda store: store.closed_sessions("tenant-0", DAYS, None, PAGE),
    "Live sessions": lambda store: store.live_sessions("tenant-0", None, None, PAGE),
    "A budget check": lambda store: store.spend(ACCOUNTS, NOW),
    "A heartbeat": lambda store: store.beat("one"),
}


def session(choose):
    one = closed(
        choose.randbytes(10).hex(),
        choose.randrange(600_000) / 1000,
        tenant=f"tenant-{choose.randrange(10)}",
        user=f"user-{choose.randrange(2000)}",
        model=f"model-{choose.randrange(3)}",
        started=NOW - choose.randrange(30 * DAY),
    )
    terms = {"tier": choose.choice([None, "fast"]), "upstream": choose.choice(["video", "spare"])}
    return replace(one, facts=replace(one.facts, **terms))


async def fill(store, choose, count):
    for done in range(0, count, BATCH):
        batch = [session(choose) for _ in range(min(BATCH, count - done))]
        await asyncio.gather(*map(store.close, batch))
        await store.beat("one")


async def milliseconds(store, query):
    times = []
    for _ in range(25):
        begun = time.perf_counter()
        await query(store)
        times.append(time.perf_counter() - begun)
    return statistics.median(times) * 1000


async def measure(url, size, sessions):
    """A column of the table."""
    choose = random.Random(1)
    async with opened(url) as store:
        for number in range(PAGE):
            await enter(store, f"live-{number}", tenant="tenant-0")
        for _ in range(PAGE):
            whose = {"tenant": "tenant-0", "user": "regular", "started": NOW - 20 * DAY}
            await store.close(closed(choose.randbytes(10).hex(), **whose))
        await fill(store, choose, FEW - PAGE)
        few = [await milliseconds(store, query) for query in QUERIES.values()]
        before, begun = size(), time.perf_counter()
        await fill(store, choose, sessions - FEW)
        rate = (sessions - FEW) / (time.perf_counter() - begun)
        each = (size() - before) / (sessions - FEW)
        many = [await milliseconds(store, query) for query in QUERIES.values()]
        totals, _ = await store.usage(None, DAYS, None, None, PAGE)
        assert sum(row.sessions for row in totals) == sessions
    times = [f"{first:.2f}, then {last:.2f} ms" for first, last in zip(few, many, strict=True)]
    return [*times, f"{rate:,.0f}", f"{each:,.0f}"]


async def columns(sessions):
    def peak_memory():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    yield await measure("memory://", peak_memory, sessions)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "books.db")
        yield await measure(f"sqlite:///{path}", lambda: path.stat().st_size, sessions)
    with Redis() as redis:

        def used_memory():
            return int(redis.cli("info", "memory").partition("used_memory:")[2].split()[0])

        yield await measure(redis.url, used_memory, sessions)


async def main(sessions):
    cells = [column async for column in columns(sessions)]
    print(f"| With {FEW:,}, then {sessions:,} sessions | In memory | SQLite file | Redis |")
    print("|---|---|---|---|")
    for row in zip([*QUERIES, "Closes per second", "Bytes per session"], *cells, strict=True):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sessions", type=int, default=1_000_000)
    count = parser.parse_args().sessions
    if count <= FEW:
        parser.error(f"--sessions must be more than {FEW}")
    uvloop.run(main(count))
