"""Publishes a stream over WHIP, plays it over WHEP, and checks that the picture is the same."""

import asyncio
from contextlib import suppress

import httpx
import numpy as np
from av import VideoFrame

from proxy.devkit.media import TestPattern
from proxy.devkit.probe.causes import NO_REPLY
from proxy.devkit.probe.report import Report
from proxy.devkit.probe.steps import (
    END_SECONDS,
    LATE_CREATE_SECONDS,
    Failure,
    Progress,
    Steps,
    despite_cancellation,
)
from proxy.devkit.probe.viewer import VISIBLE_COLOUR_SHIFT, Viewer
from proxy.devkit.probe.whip_client import TRICKLE_ADVICE, WhipClient

RED, BLUE = (220, 30, 30), (30, 30, 220)


class _BandedPattern(TestPattern):
    """The test pattern under a band of one colour, which is found again at any size."""

    colour = RED

    async def recv(self) -> VideoFrame:
        plain = await super().recv()
        pixels = plain.to_ndarray(format="rgb24")
        pixels[: plain.height // 4] = self.colour
        frame = VideoFrame.from_ndarray(pixels, format="rgb24")
        frame.pts, frame.time_base = plain.pts, plain.time_base
        return frame

    def is_shown_by(self, frame: VideoFrame) -> bool:
        band = frame.to_ndarray(format="rgb24")[: max(1, frame.height // 5)]
        return bool(np.abs(band.mean(axis=(0, 1)) - self.colour).max() < 2 * VISIBLE_COLOUR_SHIFT)


class Broadcast:
    def __init__(
        self,
        report: Report,
        client: httpx.AsyncClient,
        api_key: str,
        stream: str,
        progress: Progress | None,
        loopback_only: bool,
    ) -> None:
        self._report = report
        self._progress = progress
        self._pattern = _BandedPattern()
        self._viewer = Viewer()
        self._watching: asyncio.Task[None] | None = None
        url = f"{report.url.rstrip('/')}/{stream}"
        self._publisher = WhipClient(client, f"{url}/whip", api_key, loopback_only, self._pattern)
        self._player = WhipClient(client, f"{url}/whep", api_key, loopback_only)

    async def run(self, seconds: float, timeout: float) -> None:
        steps = Steps(self._report, timeout, self._progress)
        latest = asyncio.get_running_loop().time() + timeout + LATE_CREATE_SECONDS
        try:
            with suppress(Failure):  # It is in the report.
                await self._connect(steps)
                await self._watch(steps, seconds)
        finally:
            await despite_cancellation(self._close(latest))

    async def _connect(self, steps: Steps) -> None:
        publisher, player = self._publisher, self._player
        async with steps.step("publish", "Offering to publish", if_stalled=NO_REPLY):
            await publisher.open()
        stalled = f"no reply in time. {TRICKLE_ADVICE}"
        async with steps.step("trickle", "Sending ICE candidates", if_stalled=stalled):
            await publisher.trickle()
        async with steps.step("send", "Connecting media", if_stalled=publisher.why_not_connected):
            await publisher.connected()
        async with steps.step("play", "Offering to play", if_stalled=self._why_not_playing):
            await player.open()
            await player.trickle()
            self._watching = asyncio.create_task(self._viewer.watch(player.track))
        async with steps.step("receive", "Connecting media", if_stalled=player.why_not_connected):
            await player.connected()

    async def _watch(self, steps: Steps, seconds: float) -> None:
        stalled = "media is connected, but no video came back: the server may not forward it."
        async with steps.step("first_frame", "Waiting for video", if_stalled=stalled):
            await self._viewer.next_frame()

        stalled = "the video that came back is frozen, or is not the one that was published."
        async with steps.step("picture", "Checking the picture", if_stalled=stalled):
            for self._pattern.colour in (RED, BLUE):
                while not self._pattern.is_shown_by(await self._viewer.next_frame()):
                    pass

        stalled = "the video stopped: the media path or the server failed."
        async with steps.step("watch", "Watching", if_stalled=stalled, extra_seconds=seconds):
            await asyncio.sleep(seconds)
            await self._viewer.next_frame()

    def _why_not_playing(self) -> str:
        if self._player.was_refused:
            return "the stream is published, but cannot be played: check the upstream's play_path."
        return NO_REPLY

    async def _close(self, latest: float) -> None:
        if self._watching:
            self._watching.cancel()
        self._report.video = self._viewer.summary()
        self._report.last_frame = self._viewer.last_frame
        patience = max(0, latest - asyncio.get_running_loop().time())
        for name, client in (("end_play", self._player), ("end_publish", self._publisher)):
            try:
                if await client.has_session(patience):
                    await self._end(name, client)
            finally:
                await client.close()

    async def _end(self, name: str, client: WhipClient) -> None:
        steps = Steps(self._report, END_SECONDS / 2, self._progress)
        stalled = "no reply in time. The session may still be open."
        try:
            async with steps.step(name, "Ending a session", if_stalled=stalled):
                await client.end()
        except Failure:
            # Said as progress too, because an interrupted run gives no report.
            steps.tell("The end of a session was not confirmed.")
