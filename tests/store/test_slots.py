"""Slots and notes, on every kind of store."""

import asyncio

import pytest

from proxy.store.interface import StoreDown
from tests.support.stores import ODD_NAMES, closed, enter, eventually, is_free, live


async def test_a_reservation_takes_every_scope_or_none(store):
    assert await store.reserve("a", {"user:acme:ada": 1, "tenant:acme": 2}, 60) is None
    assert await store.reserve("b", {"tenant:acme": 2, "user:acme:ada": 1}, 60) == "user:acme:ada"
    assert await store.reserve("a", {"user:acme:ada": 1, "tenant:acme": 2}, 60) is None
    assert await is_free(store, cap=2) and not await is_free(store)
    await store.release("a", ["user:acme:ada", "tenant:acme"])
    assert await is_free(store) and await is_free(store, "user:acme:ada")


async def test_the_cap_is_exact_in_a_race_and_calls_keep_their_order(store):
    calls = [store.reserve(f"r{n}", {"tenant:acme": 300}, 60) for n in range(500)]
    assert await asyncio.gather(*calls) == [None] * 300 + ["tenant:acme"] * 200


async def test_a_step_goes_through_though_its_caller_is_cancelled(store):
    task = asyncio.create_task(store.reserve("a", {"tenant:acme": 1}, 60))
    await asyncio.sleep(0)
    task.cancel()
    assert not await is_free(store)


async def test_a_reservation_and_a_note_expire(store):
    await store.write_note("brief", "x", 0.05)
    await store.reserve("a", {"tenant:acme": 1}, 0.05)
    await eventually(lambda: is_free(store))
    assert await store.read_note("brief") is None


async def test_a_session_takes_over_its_reservation_until_it_closes(store):
    await store.reserve("r", {"tenant:acme": 1}, 60)
    await store.enter(session := live("a"), "id-a", "one", "r")
    assert await is_free(store, cap=2) and not await is_free(store)
    await store.close(closed(session))
    assert await is_free(store)


async def test_entering_again_takes_back_no_freed_slot(store):
    await enter(store, "a", slots=("tenant:acme", "upstream:video"))
    await store.release("a", ["upstream:video"])
    await enter(store, "a", slots=("tenant:acme", "upstream:video"))
    assert await is_free(store, "upstream:video") and not await is_free(store)


async def test_a_held_slot_is_the_sessions_unless_that_has_closed(store):
    await store.reserve("r", {"tenant:acme": 1}, 60)
    await store.hold("a", "id-a", ["tenant:acme"], "r")
    assert await store.suspects("tenant:acme", 4) == ["id-a"]
    await store.close(closed(await enter(store, "a")))
    await store.hold("a", "id-a", ["tenant:acme"], "r")
    assert await is_free(store)


async def test_suspects_come_in_turn_and_are_never_reservations(store):
    await store.reserve("r", {"tenant:acme": 9}, 60)
    for name in "abc":
        await enter(store, name)
    turns = [await store.suspects("tenant:acme", 2) for _ in range(3)]
    assert turns == [["id-a", "id-b"], ["id-c", "id-a"], ["id-b", "id-c"]]
    assert await store.suspects("tenant:other", 2) == []


async def test_any_text_is_a_name_of_its_own(store):
    for name in ODD_NAMES:
        assert await store.reserve(f"r{name}", {f"user:acme:{name}": 1}, 60) is None
        assert await store.reserve("other", {f"user:acme:{name}": 1}, 60) == f"user:acme:{name}"
        assert await store.write_note(f"note:{name}", name, 60) is None
        assert await store.write_note(f"note:{name}", "next", 60) == name
        assert await store.read_note(f"note:{name}") == "next"


async def test_a_step_after_the_stop_finds_the_store_down(store):
    await store.stop()
    await store.release("a", ["tenant:acme"])
    with pytest.raises(StoreDown):
        await store.find("a")
