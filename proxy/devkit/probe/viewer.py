"""Watches the video that comes back."""

import asyncio
import time
from contextlib import suppress

import numpy as np
from aiortc import MediaStreamError, MediaStreamTrack
from av import VideoFrame

from proxy.devkit.probe.report import Video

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


def colours_differ(one: VideoFrame, other: VideoFrame) -> bool:
    first, second = (frame.to_ndarray(format="rgb24").mean(axis=(0, 1)) for frame in (one, other))
    return bool(np.abs(first - second).max() > VISIBLE_COLOUR_SHIFT)
