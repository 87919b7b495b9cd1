"""The client's side of the SDKs' path: a control socket, and the LiveKit room that it names."""

import asyncio
import json
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import aclosing, suppress
from urllib.parse import urlencode, urlsplit

import httpx
import numpy as np
from av import VideoFrame
from livekit import rtc
from websockets import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from proxy.devkit.media import Json, TestPattern, is_loopback
from proxy.devkit.probe import causes
from proxy.devkit.probe.steps import Failure
from proxy.devkit.probe.viewer import Viewer

_RGB = rtc.VideoBufferType.RGB24
_MODEL_IDENTITY = "inference-server-"

# Or dozens of its routine warnings would bury the probe's own words.
logging.getLogger("livekit").addHandler(logging.NullHandler())


class _ConnectOnce(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc  # The key goes through no redirect.


class Control:
    """`on_trouble` hears of an error message or a close, with its cause."""

    def __init__(self, url: str, api_key: str, on_trouble: Callable[[str], None]) -> None:
        self.latest: dict[str, Json] = {}  # By type.
        self._url, self._api_key, self._on_trouble = httpx.URL(url), api_key, on_trouble
        self._arrived: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)
        self._socket: ClientConnection | None = None
        self._reader: asyncio.Task[None] | None = None

    async def join(self, model: str) -> Json:
        """Connect, and give the room's details."""
        await self.close()
        socket = self._socket = await self._connect(model)
        await self._send({"type": "livekit_join"})
        while (message := await self._read(socket)).get("type") != "livekit_room_info":
            pass
        self._reader = asyncio.create_task(self._keep_reading(socket))
        return message

    async def set_prompt(self, prompt: str) -> None:
        self._arrived["prompt_ack"].clear()
        await self._send({"type": "prompt", "prompt": prompt})
        ack = await self.arrival("prompt_ack")
        if ack.get("prompt") != prompt:
            raise Failure("the prompt's echo was altered, so an SDK would wait for it in vain.")
        if not ack.get("success"):
            raise Failure(f"the prompt was refused.{self._quote(ack.get('error'))}")

    async def arrival(self, kind: str) -> Json:
        await self._arrived[kind].wait()
        return self.latest[kind]

    async def close(self) -> None:
        if self._reader:
            self._reader.cancel()
        if self._socket:
            await self._socket.close()

    async def _connect(self, model: str) -> ClientConnection:
        query = urlencode({"api_key": self._api_key, "model": model})
        address = f"{str(self._url).replace('http', 'ws', 1).rstrip('/')}/v1/stream?{query}"
        server = causes.origin(self._url)
        proxy = None if is_loopback(self._url.host) else True
        try:
            return await _ConnectOnce(address, proxy=proxy, open_timeout=None, close_timeout=1)  # type: ignore[arg-type]
        except InvalidStatus as refusal:
            raise Failure(
                f"the upgrade was refused (HTTP {refusal.response.status_code} from {server}): "
                "check the URL and its path prefix, and that gateways pass WebSockets."
            ) from None
        except (OSError, WebSocketException) as error:
            words = str(error).replace(query, "")
            raise Failure(f"cannot open a WebSocket to {server} ({words}).") from None

    async def _send(self, message: Json) -> None:
        assert self._socket
        with suppress(ConnectionClosed):  # Reading finds the cause.
            await self._socket.send(json.dumps(message))

    async def _read(self, socket: ClientConnection) -> Json:
        try:
            message = json.loads(await socket.recv())
        except ConnectionClosed:
            words = self._quote(socket.close_reason)
            raise Failure(f"the server closed the socket ({socket.close_code}).{words}") from None
        except ValueError:
            message = None
        if not isinstance(message, dict):
            raise Failure("the socket does not speak this API: check the URL.")
        kind = str(message.get("type"))
        self.latest[kind] = message
        self._arrived[kind].set()
        if kind == "error":
            raise Failure(f"the server sent an error.{self._quote(message.get('error'))}")
        return message

    async def _keep_reading(self, socket: ClientConnection) -> None:
        try:
            while (message := await self._read(socket)).get("type") != "generation_ended":
                pass
            self._on_trouble(f"the server ended the session: {message.get('reason')}.")
        except Failure as failure:
            self._on_trouble(str(failure))

    def _quote(self, words: object) -> str:
        return causes.quote_problem({"detail": words}, self._api_key)


class Room:
    """Sends the test pattern, and shows `viewer` what the model sends back."""

    def __init__(self, viewer: Viewer, loopback_only: bool) -> None:
        self._viewer, self._loopback_only = viewer, loopback_only
        self._room = rtc.Room()
        self._room.on("track_subscribed", self._on_track)
        self._tasks: list[asyncio.Task[None]] = []

    async def enter(self, details: Json) -> None:
        url, token = str(details.get("livekit_url")), str(details.get("token"))
        try:
            if self._loopback_only and not is_loopback(urlsplit(url).hostname or ""):
                raise Failure(causes.of_blocked_media(needs_remote_media=True))
            await self._room.connect(url, token)
        except (rtc.ConnectError, ValueError) as error:
            words = causes.quote_problem({"detail": error}, token)
            raise Failure(f"the LiveKit room could not be joined.{words}") from None
        source = rtc.VideoSource(320, 240)
        self._tasks.append(asyncio.create_task(film(source)))
        track = rtc.LocalVideoTrack.create_video_track("camera", source)
        options = rtc.TrackPublishOptions(video_codec=rtc.VideoCodec.H264)
        try:
            await self._room.local_participant.publish_track(track, options)
        except rtc.participant.PublishTrackError as error:
            raise Failure(f"the LiveKit room did not take the video ({error}).") from None

    async def leave(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._room.disconnect()

    def _on_track(self, track: rtc.Track, _: object, participant: rtc.Participant) -> None:
        is_video = track.kind == rtc.TrackKind.KIND_VIDEO
        if is_video and participant.identity.startswith(_MODEL_IDENTITY):
            self._tasks.append(asyncio.create_task(show(track, self._viewer)))


async def film(source: rtc.VideoSource) -> None:
    pattern = TestPattern()
    async with aclosing(source):
        while True:
            frame = await pattern.recv()
            pixels = frame.to_ndarray(format="rgb24").tobytes()
            source.capture_frame(rtc.VideoFrame(frame.width, frame.height, _RGB, pixels))


async def show(track: rtc.Track, viewer: Viewer) -> None:
    async with aclosing(rtc.VideoStream(track, format=_RGB, capacity=1)) as video:
        async for event in video:
            frame = event.frame
            pixels = np.frombuffer(frame.data, np.uint8).reshape(frame.height, frame.width, 3)
            viewer.show(VideoFrame.from_ndarray(pixels, format="rgb24"))
