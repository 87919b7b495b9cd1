"""The same seeded operations give the same answers on SQLite and on Redis."""

import itertools
import random
import time
from dataclasses import fields, is_dataclass, replace

import pytest

from proxy.store import interface
from proxy.store.history import merged
from proxy.store.records import Account, Message, Order, Progress, Pulse, Record, error_note
from tests.support.stores import ALL_DAYS, DAY, closed, live, opened

NOW = int(time.time())
LONG_AGO = NOW - 3600  # Every time that an operation gives is before this, and so is no heartbeat.
REPLICAS = ["one", "two", "three"]
USERS = [None, "", "ada", "a:b\n🎥"]


def announce(history):
    return [Message("hooks", f"{one.facts.session} {one.precedence}", "{}") for one in history]


def figure(dice, session):
    basis = dice.choice(["estimate", "estimate", "clock", "provider"])
    seconds = dice.choice([0, 10, 20.001, dice.randrange(99_999) / 1000])
    if basis != "estimate":
        return closed(session, seconds, basis, is_billed=dice.random() < 0.2)
    estimate = closed(session, seconds, basis, round(seconds + dice.choice([5, 60]), 3))
    return replace(estimate, unwatched=dice.choice([0, 4.5]))


def operation(dice, number):
    """Gives a method's name, its arguments and its options. Sessions come and go in turn."""
    index = number // 25 + dice.randrange(4)
    name, replica = f"s{index:03}", dice.choice(REPLICAS)
    tenant, user = "ab"[index % 2], USERS[index % 7 % 4]
    started = LONG_AGO - 600 - random.Random(index).choice([0, 0, 1, 40, 500]) * DAY
    slots = f"tenant:{tenant}", "upstream:video"
    session = live(name, slots, started + dice.random(), tenant=tenant, user=user, started=started)
    terms = {"upstream": "vw"[index % 3 % 2], "tier": [None, "fast", ""][index % 5 % 3]}
    session = replace(session, facts=replace(session.facts, **terms))
    session = replace(session, cap=dice.choice([None, 60]), ending=dice.choice([None] * 5 + ["x"]))
    day, ending = session.facts.day, figure(dice, session)
    past = tuple(replace(figure(dice, session), stamp=dice.randrange(9)) for _ in range(3))
    progress = Progress(dice.random() * 99, dice.choice([None, started + dice.random() * 9]))
    record = Record(dice.randrange(-3, 9), dice.choice("abc"), dice.choice([None, "x", "é"]))
    order = Order(*dice.choice([("end", name, "tenant"), ("end", name, "y"), ("yield", name)]))
    by = dice.choice([None, "day", "user", "model"])
    columns = dice.sample(["day", "user", "model", "tier", "upstream"], dice.randrange(1, 4))
    whose, days = dice.choice([None, tenant]), dice.choice([ALL_DAYS, (day, day)])
    accounts = [Account(tenant, user, day), Account(tenant, None, day[:7])]
    weight_and_step = [
        (12, ("enter", session, f"id-{name}", replica, "r", [Message("hooks", name, "")])),
        (8, ("save_progress", replica, {name: progress})),
        (4, ("find", name)),
        (8, ("claim", name, replica, {"for_client": dice.random() < 0.5})),
        (8, ("beat", replica, {"draining": dice.random() < 0.2})),
        (3, ("retire", replica)),
        (4, ("adopt", replica, dice.choice([1, 9]))),
        (1, ("last_beat", replica)),
        (3, ("tell", order, dice.choice([None, replica]))),
        (1, ("leave_backlog", name, str(number))),
        (1, ("take_backlog", name)),
        (2, ("close", ending, replica)),
        (2, ("merge", (ending,), replica, (), announce, slots)),
        (2, ("merge", merged(past), replica, [Message("hooks", name, "")], announce)),
        (2, ("reserve", "r", dict.fromkeys(slots, dice.randrange(1, 5)), dice.choice([0, 600]))),
        (1, ("release", name, slots[:1])),
        (5, ("spend", accounts, NOW)),
        (2, ("live_sessions", dice.choice([None, tenant]), user, None, 3)),
        (2, ("usage", None, ALL_DAYS, by, None, 9)),
        (2, ("closed_sessions", tenant, ALL_DAYS, None, 99)),
        (3, ("ended_sessions", whose, user, days, None, dice.choice([2, 99]))),
        (3, ("usage_by", whose, days, columns, None, dice.choice([2, 99]))),
        (2, ("write_note", error_note(name), f'{number} "/é\n🎥', 600)),
        (3, ("write_records", "unended", [record])),
        (1, ("read_records", "unended", 0, 9)),
        (2, ("due", "hooks", 999, 600)),
    ]
    weights, steps = zip(*weight_and_step, strict=True)
    method, *arguments = dice.choices(steps, weights)[0]
    return method, arguments, arguments.pop() if method in ("claim", "beat") else {}


def comparable(value):
    """With the fields that == leaves out, and without what each store reads from its clock."""
    if isinstance(value, Pulse):
        return value._replace(logs=None)
    if is_dataclass(value):
        return {one.name: comparable(getattr(value, one.name)) for one in fields(value)}
    if isinstance(value, list | tuple):
        return [comparable(one) for one in value]
    return "now" if isinstance(value, int | float) and value >= NOW else value


async def answer(store, method, arguments, options):
    result = comparable(await getattr(store, method)(*arguments, **options))
    return sorted(result) if method == "due" else result


@pytest.mark.parametrize("seed", range(4))
async def test_sqlite_and_redis_agree(redis_url, seed, monkeypatch):
    monkeypatch.setattr(interface, "DEAD_AFTER_SECONDS", 600)  # Only `retire` ends a replica.
    dice = random.Random(seed)
    async with opened("memory://") as sqlite, opened(redis_url) as redis:
        for number in range(1000):
            step = operation(dice, number)
            assert await answer(sqlite, *step) == await answer(redis, *step), (number, step)


@pytest.mark.parametrize("seed", range(20))
def test_histories_merge_alike_in_any_order_and_under_repetition(seed):
    dice, session = random.Random(seed), live("a")
    parts = [
        merged(replace(figure(dice, session), stamp=dice.randrange(6)) for _ in range(3))
        for _ in range(3)
    ]
    results = []
    for order in itertools.permutations(parts):
        history = ()
        for part in order + order[:2]:
            history = merged([*history, *part])
        results.append([(one.stamp, one) for one in history])
    assert all(result == results[0] for result in results)
    assert history[-1] == max(itertools.chain(*parts), key=lambda one: one.precedence)
