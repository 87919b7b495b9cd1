import asyncio
from time import monotonic

from proxy.sessions.tasks import Timers
from tests.support.waiting import eventually


async def test_timers_fire_once_and_never_early():
    fired, start = {}, monotonic()
    timers = Timers(lambda key: fired.setdefault(key, []).append(monotonic() - start))
    for seconds in (0, 0.01, 0.3, 0.6):
        timers.set(seconds, seconds)
    timers.set("moved", 0.01)
    timers.set("moved", 0.5)
    timers.set("cancelled", 0.01)
    timers.cancel("cancelled")
    await eventually(lambda: 0.6 in fired)
    await asyncio.sleep(0)
    assert len(fired["moved"]) == 1 and fired.pop("moved")[0] >= 0.5
    assert list(fired) == [0, 0.01, 0.3, 0.6]
    assert all(len(times) == 1 and times[0] >= seconds for seconds, times in fired.items())
