"""Running totals on their way to the store."""

from dataclasses import replace
from types import SimpleNamespace

from proxy.sessions.saver import SessionSaver
from proxy.sessions.tasks import Tasks
from proxy.store.interface import StoreDown
from proxy.store.records import Progress
from tests.sessions.machine import FACTS
from tests.support.waiting import eventually


async def test_the_latest_totals_of_an_outage_are_saved_after_it():
    saved, is_down = {}, True

    async def save_progress(_replica, progress):
        if is_down:
            raise StoreDown
        saved.update(progress)

    registry, store = SimpleNamespace(replica="one"), SimpleNamespace(save_progress=save_progress)
    saver = SessionSaver(registry, store, *[None] * 5, tasks := Tasks())
    saver.save_progress(FACTS, Progress(8, None))
    saver.save_progress(replace(FACTS, session="other"), Progress(3, None))
    await eventually(lambda: saver.has_missed_writes)
    saver.save_progress(FACTS, Progress(9, None))
    is_down = False
    await eventually(lambda: saved)
    await tasks.cancel()
    assert saved == {"session": Progress(9, None), "other": Progress(3, None)}
