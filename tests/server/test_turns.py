import asyncio
from types import SimpleNamespace

from proxy.server.turns import PacedFlow, Turns


async def test_large_bodies_are_read_oldest_first_and_a_few_to_a_pass():
    def flow(name):
        socket = SimpleNamespace(
            pause_reading=lambda: None,
            resume_reading=lambda: resumed.append(name),
            is_closing=lambda: name == 5,
        )
        return PacedFlow(socket)

    turns, resumed = Turns(0), []
    uploads, small = [flow(number) for number in range(20)], flow("small")
    for upload in uploads:
        upload.join(turns)
    for upload in [*reversed(uploads), *uploads]:
        upload.resume_reading()
    small.pause_reading()
    small.resume_reading()
    assert resumed == ["small"]

    for _ in range(40):
        before = len(resumed)
        await asyncio.sleep(0)
        assert len(resumed) - before <= 4
    assert resumed[1:] == [number for number in range(20) if number != 5]
