import asyncio
from time import monotonic

import pytest

from proxy.relay.alarms import Alarm


async def rings_after(seconds, change=lambda alarm: None):
    start = monotonic()
    with pytest.raises(TimeoutError):
        async with Alarm(seconds) as alarm:
            change(alarm)
            await asyncio.sleep(30)
    assert alarm.expired()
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


@pytest.mark.parametrize("seconds", [0, 0.01])
async def test_an_alarm_that_was_left_stays_quiet(seconds):
    async with Alarm(seconds) as alarm:
        pass
    alarm.restart(0)
    await asyncio.sleep(0.05)
    assert not alarm.expired()
