"""Decart's official Python SDK, unchanged, with a test pattern for a camera."""

import asyncio
from contextlib import aclosing, asynccontextmanager

import numpy as np
from decart import ModelState, Prompt, RealtimeClient, RealtimeConnectOptions, models
from livekit import rtc

from proxy.devkit.probe.sdk_client import film

RGB = rtc.VideoBufferType.RGB24


class Call:
    def __init__(self):
        self.tracks = asyncio.Queue()
        self.errors, self.ticks = [], []

    async def until_tinted(self, colour):
        channel = ["red", "green", "blue"].index(colour)
        async with asyncio.timeout(30):
            track = await self.tracks.get()
            self.tracks.put_nowait(track)
            async with aclosing(rtc.VideoStream(track, format=RGB, capacity=1)) as video:
                async for event in video:
                    mean = np.frombuffer(event.frame.data, np.uint8).reshape(-1, 3).mean(axis=0)
                    if mean[channel] > 0.6 * mean.sum():
                        return
        raise AssertionError(f"the video ended before it was {colour}")


@asynccontextmanager
async def python_sdk(url, key, model, **options):
    """A connected call whose prompt is "red"."""
    assert url.startswith("http://127.0.0.1:")
    call, source = Call(), rtc.VideoSource(320, 240)
    camera = asyncio.create_task(film(source))
    options = RealtimeConnectOptions(
        model=models.realtime("lucy-latest").model_copy(update={"name": model}),
        on_remote_stream=call.tracks.put_nowait,
        initial_state=ModelState(prompt=Prompt(text="red")),
        **options,
    )
    try:
        track = rtc.LocalVideoTrack.create_video_track("camera", source)
        call.client = await RealtimeClient.connect(url.replace("http", "ws"), key, track, options)
        call.client.on("error", call.errors.append)
        call.client.on("generation_tick", call.ticks.append)
        try:
            yield call
        finally:
            await call.client.disconnect()
    finally:
        camera.cancel()
        await asyncio.gather(camera, return_exceptions=True)
