"""The store in memory and the script in Redis are one design written twice."""

import random

from proxy.config.storage import parse_storage
from proxy.store.memory import MemoryStore
from proxy.store.redis_store import Operation, RedisStore
from tests.support.redis_servers import Redis

HOUR = 3_600_000


def random_operations(choose):
    for step in range(600):
        scopes = choose.sample("abc", choose.randint(1, 3))
        member = f"session-{choose.randrange(6)}"
        yield choose.choice(
            [
                Operation(
                    "count",
                    [f"n{step // 100}{s}" for s in scopes],
                    ([(ord(s) - 90, HOUR) for s in scopes],),
                ),
                Operation(
                    "reserve",
                    scopes,
                    (member, [ord(s) - 95 for s in scopes], choose.choice([0, HOUR])),
                ),
                Operation("confirm", scopes, (member, member.upper(), HOUR)),
                Operation("release", list("abc"), (member,)),
                Operation("release", list("abc"), (member.upper(),)),
                Operation("release", list("abc"), (member.upper(),)),
                Operation("swap", [member], (f"value-{step}", HOUR)),
                Operation("recall", [member], ()),
            ]
        )


async def test_both_give_the_same_results():
    memory, operations = MemoryStore(), list(random_operations(random.Random(1)))
    with Redis() as server:
        redis = RedisStore(parse_storage(server.url), timeout=20)
        await redis.connect()
        # All at once: more than one batch, in order.
        results = [await future for future in [redis.submit(one) for one in operations]]
        await redis.close()
    refusals = 0
    for (name, keys, arguments), theirs in zip(operations, results, strict=True):
        ours = getattr(memory, name)(keys, *arguments)
        if name == "count":  # Without the times left.
            ours, theirs = [ours[0], *ours[1::2]], [theirs[0], *theirs[1::2]]
        assert ours == theirs, (name, keys, arguments)
        refusals += name == "reserve" and ours > 0
    assert refusals


def test_memory_is_bounded_and_forgets_the_shortest_lived_first():
    store = MemoryStore(capacity=10)
    store.swap(["lasting"], "kept", 2 * HOUR)
    for n in range(100):
        store.swap([f"brief-{n}"], "x", HOUR)
    assert store.recall(["lasting"]) == "kept"
    assert sum(bool(store.recall([f"brief-{n}"])) for n in range(100)) == 9
