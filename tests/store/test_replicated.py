"""Replicated records and the revocations that are built on them, on every kind of store."""

import itertools
import time

import pytest

from proxy.identity.callers import Caller
from proxy.identity.revocations import Revocations
from proxy.store.records import Record, Revocation
from proxy.store.replicated import ReplicatedTable
from proxy.store.revocations import record_of
from tests.support.stores import DAY, ODD_NAMES, opened


class Replica:
    def __init__(self, store):
        self.store, self.changes = store, []
        self.table = ReplicatedTable("unended", self.changes.append)
        self.revocations = Revocations()

    async def beat(self):
        pulse = await self.store.beat(str(id(self)))
        changed = await self.table.sync(self.store, pulse)
        return await self.revocations.sync(self.store, pulse) or changed

    async def revoke(self, subject, at=None):
        await self.revocations.revoke(self.store, Revocation("acme", subject, at or time.time()))

    def refuses(self, user, issued=0, credential="unknown"):
        return self.revocations.covers("acme", user, credential, issued)


async def started(store):
    replica = Replica(store)
    await replica.beat()
    return replica


async def test_records_merge_to_the_same_one_in_any_order(store):
    versions = [(-5, "z"), (9, "z"), (10, "a"), (10, "b"), (3, None)]
    writer, reader = await started(store), await started(store)
    orders = list(itertools.permutations(versions))[::7]
    for number, order in enumerate(orders):
        for version, value in order * 2:
            await writer.table.put(store, Record(version, str(number), value))
        await reader.beat()
    for replica in (writer, reader, await started(store)):
        assert {replica.table.get(str(number))[::2] for number in range(len(orders))} == {(10, "b")}


async def test_a_removal_stands_and_a_record_expires(store):
    writer, reader = await started(store), await started(store)
    for name in ODD_NAMES:
        writer.table.add(Record(1, name, name))
    writer.table.add(removal := Record(2, "a", None))
    await store.write_records("unended", [Record(1, "old", "", time.time() - 1)])
    assert await writer.beat() and await reader.beat() and not await reader.beat()
    assert await reader.table.put(store, Record(1, "a", "back")) == removal
    assert {one.key: one.value for one in reader.changes} == {
        name: None if name == "a" else name for name in ODD_NAMES
    }
    assert await reader.table.put(store, again := Record(0, "old", "anew")) == again


async def test_one_more_among_many_is_all_that_a_replica_reads(store, monkeypatch):
    now, pages, read = time.time(), [], store.read_records

    async def counted(kind, after, most):
        page, position = await read(kind, after, most)
        pages.append(len(page))
        return page, position

    for start in range(0, 10_000, 500):
        names = (f"user:{n}" for n in range(start, start + 500))
        await store.write_records(
            "revocation", [record_of(Revocation("acme", n, now)) for n in names]
        )
    writer, reader = await started(store), await started(store)
    assert reader.revocations.count("acme") == 10_000
    monkeypatch.setattr(store, "read_records", counted)
    await writer.revoke("user:ada")
    assert [await reader.beat() for _ in range(3)] == [True, False, False]
    assert reader.refuses("ada") and pages == [1]


async def test_revocations_keep_tenants_apart_and_the_latest_time(store):
    now, writer = int(time.time()), await started(store)
    for subject, at in [("user:ada", now), ("user:ada", now - 9), ("token:t", now - 5)]:
        await writer.revoke(subject, at)
    await writer.revoke("user:old", now - 32 * DAY)
    for one in (writer, await started(store)):
        assert [one.refuses("ada", now + later) for later in (-5, 0, 1)] == [True, True, False]
        assert one.refuses("bob", now + 9, "t") and not one.refuses(None) and not one.refuses("old")
        assert not one.revocations.covers("other", "ada", "t", 0)
        assert one.revocations.count("acme") == 2


@pytest.mark.parametrize("is_heard_first", [True, False])
async def test_a_jwt_that_was_used_before_its_iat_is_revoked_everywhere(store, is_heard_first):
    used_at, revoked_at, issued = await started(store), await started(store), time.time() + 20
    used_at.revocations.note_use(
        Caller("jwt", "acme", None, "ada", credential_id="j", issued=issued)
    )
    if is_heard_first:
        await used_at.beat()
        used_at = await started(store)  # It restarts.
    await revoked_at.revoke("user:ada", time.time() + 0.01)
    await used_at.beat()
    await revoked_at.beat()
    for replica in (used_at, revoked_at, await started(store)):
        assert replica.refuses("ada", issued, "j") and not replica.refuses("ada", issued, "newer")


@pytest.mark.parametrize("lost", ["*", "*:log:*", "*:record:*"])
async def test_what_redis_loses_is_written_back(redis_url, keys, lost):
    async with opened(redis_url) as one, opened(redis_url) as two:
        knowing = await started(one)
        await knowing.table.put(one, kept := Record(1, "kept", "yes"))
        await knowing.table.put(one, removal := Record(2, "removed", None))
        await knowing.beat()
        keys.delete(*keys.keys(lost))
        newcomer = await started(two)
        await newcomer.table.put(two, Record(1, "removed", "back"))
        await newcomer.table.put(two, later := Record(1, "later", "yes"))
        for replica in (knowing, newcomer):
            await replica.beat()
        for replica in (knowing, newcomer, await started(two)):
            found = [replica.table.get(key) for key in ("kept", "removed", "later")]
            assert found == [kept, removal, later]
