"""Watches the video that comes back."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import numpy as np
from aiortc import MediaStreamError, MediaStreamTrack
from av import VideoFrame

from proxy.devkit.probe.causes import NO_REPLY
from proxy.devkit.probe.options import SECOND_PROMPT
from proxy.devkit.probe.report import Video
from proxy.devkit.probe.steps import Steps

# Of 255, in a channel's mean. The test pattern's own motion and the codec move it by under 10.
VISIBLE_COLOUR_SHIFT = 20


class Viewer:
    """Counts time to the first frame from its own creation."""

    def __init__(self) -> None:
        self.last_frame: VideoFrame | None = None
        self._created = self._first_at = self._last_at = time.monotonic()
        self._frames = 0
        self._arrival = asyncio.Event()

    async def watch(self, track: MediaStreamTrack) -> None:
        with suppress(MediaStreamError):
            while isinstance(frame := await track.recv(), VideoFrame):
                self.show(frame)

    def show(self, frame: VideoFrame) -> None:
        self._last_at = time.monotonic()
        if not self._frames:
            self._first_at = self._last_at
        self._frames += 1
        self.last_frame = frame
        self._arrival.set()

    async def next_frame(self) -> VideoFrame:
        self._arrival.clear()
        await self._arrival.wait()
        assert self.last_frame
        return self.last_frame

    def summary(self) -> Video | None:
        if self.last_frame is None:
            return None
        span = self._last_at - self._first_at
        return Video(
            frames=self._frames,
            width=self.last_frame.width,
            height=self.last_frame.height,
            first_frame_seconds=round(self._first_at - self._created, 3),
            frames_per_second=round((self._frames - 1) / span, 1) if span else None,
        )


async def watch_a_change(
    steps: Steps, viewer: Viewer, set_prompt: Callable[[str], Awaitable[None]], seconds: float
) -> bool:
    """The steps of a connected session. Says whether a new prompt changed the picture."""
    stalled = "media is connected, but no video came back: the model may be slow to start."
    async with steps.step("first_frame", "Waiting for video", if_stalled=stalled):
        before = viewer.last_frame or await viewer.next_frame()

    async with steps.step("prompt", "Changing the prompt", if_stalled=NO_REPLY):
        await set_prompt(SECOND_PROMPT)

    stalled = "the video stopped: the media path or the model failed."
    async with steps.step("watch", "Watching the video", if_stalled=stalled, extra_seconds=seconds):
        await asyncio.sleep(seconds)
        return colours_differ(before, await viewer.next_frame())


def colours_differ(one: VideoFrame, other: VideoFrame) -> bool:
    first, second = (frame.to_ndarray(format="rgb24").mean(axis=(0, 1)) for frame in (one, other))
    return bool(np.abs(first - second).max() > VISIBLE_COLOUR_SHIFT)
