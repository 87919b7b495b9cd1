import asyncio
from time import monotonic

import pytest

from proxy.relay import alarms
from proxy.relay.alarms import Alarm, Deadline


async def rings_after(seconds, change=lambda alarm: None):
    start = monotonic()
    with pytest.raises(TimeoutError), Alarm(seconds) as alarm:
        change(alarm)
        await asyncio.sleep(30)
    assert alarm.has_rung
    return monotonic() - start


async def test_an_alarm_is_never_early_and_can_be_moved():
    def put_off(alarm):
        alarm.due += 0.2

    plain, at_once, later, sooner = await asyncio.gather(
        rings_after(0.1),
        rings_after(-1),
        rings_after(0.1, put_off),
        rings_after(600, lambda alarm: alarm.restart(0.1)),
    )
    assert plain >= 0.1 and later >= 0.3 and sooner >= 0.1 and at_once < later


@pytest.mark.parametrize("seconds", [0.05, 3, 20.7, 600])
def test_a_deadline_is_neither_early_nor_late(seconds, monkeypatch):
    async def ring():
        timers, loop = [], asyncio.get_running_loop()
        monkeypatch.setattr(alarms, "monotonic", lambda: now)
        monkeypatch.setattr(loop, "call_later", lambda *timer: timers.append(timer))
        now = start = 1000.3
        with pytest.raises(TimeoutError), Deadline(seconds):
            while timers:
                delay, callback, key = timers.pop()
                now += delay
                callback(key)
            await asyncio.sleep(0)
        return now - start

    assert seconds <= asyncio.run(ring()) <= seconds + 1 / 128


@pytest.mark.parametrize("seconds", [0, 0.01])
async def test_an_alarm_that_was_left_stays_quiet(seconds):
    with Alarm(seconds) as alarm:
        pass
    alarm.restart(0)
    await asyncio.sleep(0.05)
    assert not alarm.has_rung


async def test_an_alarm_that_is_due_cannot_be_put_off():
    def ring_and_put_off(alarm):
        alarm.restart(0)
        alarm.due += 20

    assert await rings_after(600, ring_and_put_off) < 10
    assert not asyncio.current_task().cancelling()


async def test_an_alarm_does_not_swallow_anothers_cancellation():
    async def wait():
        with Alarm(0):
            try:
                await asyncio.sleep(30)
            finally:
                task.cancel()

    task = asyncio.create_task(wait())
    await asyncio.wait([task])
    assert task.cancelled()
