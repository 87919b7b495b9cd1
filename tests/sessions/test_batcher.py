import asyncio

import pytest

from proxy.sessions.streams import batcher
from proxy.sessions.streams.batcher import Batcher

LONG_AGO = 0


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(batcher, "monotonic", lambda: now[0])
    return now


async def waiting(totals, last_event):
    """The task of a total that has to wait, or None."""
    task = asyncio.create_task(totals.turn(last_event))
    await asyncio.sleep(0)
    return None if task.done() else task


async def test_totals_that_are_far_apart_do_not_wait(clock):
    totals = Batcher()
    for _ in range(3):
        clock[0] += 0.1
        assert not await waiting(totals, LONG_AGO)


async def test_close_totals_go_on_together_even_if_one_stream_closes(clock):
    totals = Batcher()
    assert not await waiting(totals, LONG_AGO)
    closed = await waiting(totals, LONG_AGO)
    other = await waiting(totals, LONG_AGO)
    closed.cancel()
    await asyncio.wait_for(other, 10)


async def test_a_stream_that_is_catching_up_does_not_wait(clock):
    totals = Batcher()
    await waiting(totals, LONG_AGO)
    other = await waiting(totals, LONG_AGO)
    assert not await waiting(totals, clock[0] - 0.5)
    await other
