"""Streams, and the WebRTC sessions that publish and play them."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from aiortc import MediaStreamError, MediaStreamTrack, RTCSessionDescription
from av import VideoFrame

from proxy.devkit.media import peer_connection
from proxy.devkit.simulators.whip.ice import (
    Fragment,
    act_as_ice_lite,
    answers_no_checks,
    restart_ice,
)

Role = Literal["publish", "play"]

# Also the life of an unanswered WHEP counter-offer.
CONNECT_SECONDS = 30

# The event loop holds its tasks only weakly.
_tasks: set[asyncio.Task[None]] = set()


@dataclass
class Stream:
    name: str
    on_frame: Callable[[], None] = lambda: None
    on_close: Callable[[], None] = lambda: None
    sessions: dict[str, "Session"] = field(default_factory=dict)
    picture: VideoFrame | None = None
    _shown: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def publisher(self) -> "Session | None":
        return next((each for each in self.sessions.values() if each.role == "publish"), None)

    def show(self, picture: VideoFrame) -> None:
        self.picture = picture
        self._wake_viewers()
        self.on_frame()

    async def next_picture(self) -> VideoFrame:
        await self._shown.wait()
        if self.picture is None:
            raise MediaStreamError
        return self.picture

    def close(self) -> None:
        """Disconnect the publisher and every viewer."""
        for session in list(self.sessions.values()):
            session.close()
        self.picture = None
        self._wake_viewers()
        self.on_close()

    def _wake_viewers(self) -> None:
        self._shown.set()
        self._shown.clear()


class Session:
    """One peer of `stream`. `path` is its session URL's path."""

    def __init__(self, stream: Stream, role: Role, endpoint_path: str) -> None:
        self.id = secrets.token_hex(16)
        self.stream = stream
        self.role = role
        self.path = f"{endpoint_path}/{self.id}"
        self.token: str | None = None
        self.etag = _new_etag()
        self.remote_ufrag: str | None = None
        self._remote_sdp: str | None = None
        self._local_sdp: str | None = None
        self._frames = self._trickled = self._restarts = 0
        self._is_lite = False
        self._peer = peer_connection(loopback_only=True)
        self._peer.on("connectionstatechange", self._follow_connection)
        self._peer.on("track", lambda track: _spawn(self._receive(track)))
        self._deadline = self._close_later()
        stream.sessions[self.id] = self

    @property
    def awaits_answer(self) -> bool:
        return self._peer.signalingState == "have-local-offer"

    async def answer(self, offer: str) -> str:
        """Raises ValueError for bad SDP, and LookupError if it holds no video to forward."""
        await self._set_remote(offer, "offer")
        video = [each for each in self._peer.getTransceivers() if each.kind == "video"]
        wanted = ("recvonly" if self.role == "publish" else "sendonly", "sendrecv")
        if not any(each._offerDirection in wanted for each in video):
            raise LookupError
        if answers_no_checks(offer):
            act_as_ice_lite(self._peer)
            self._is_lite = True
        if self.role == "play":
            self._peer.addTrack(_Playback(self))
        try:
            answer = await self._peer.createAnswer()
        except AttributeError as error:  # How aiortc meets a kind of media it does not know.
            raise ValueError("bad SDP") from error
        return await self._describe(answer)

    async def counter_offer(self, offer: str) -> str:
        self._peer.admit(offer)
        self._peer.addTransceiver(_Playback(self), "sendonly")
        return await self._describe(await self._peer.createOffer())

    async def accept_answer(self, answer: str) -> None:
        await self._set_remote(answer, "answer")

    async def trickle(self, fragment: Fragment) -> None:
        self._trickled += len(fragment.candidates)
        for candidate in fragment.candidates:
            await self._peer.addIceCandidate(candidate)

    def restart(self, ufrag: str, password: str) -> str:
        self.remote_ufrag = ufrag
        self.etag = _new_etag()
        self._restarts += 1
        return restart_ice(self._peer, ufrag, password)

    async def next_frame(self) -> VideoFrame:
        """A copy of the stream's next picture: encoders, each on a thread, alter their frames."""
        picture = await self.stream.next_picture()
        even = picture.reformat(max(picture.width & ~1, 2), max(picture.height & ~1, 2), "yuv420p")
        frame = VideoFrame.from_ndarray(even.to_ndarray(), format="yuv420p")
        frame.pts, frame.time_base = picture.pts, picture.time_base
        self._frames += 1
        return frame

    def close(self) -> None:
        if self.stream.sessions.pop(self.id, None) is None:
            return
        self._deadline.cancel()
        _spawn(self._peer.close())
        if self.role == "publish":
            self.stream.close()

    def report(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "stream": self.stream.name,
            "role": self.role,
            "path": self.path,
            "state": self._peer.connectionState,
            "etag": self.etag,
            "frames": self._frames,
            "trickled": self._trickled,
            "restarts": self._restarts,
            "remote_sdp": self._remote_sdp,
            "local_sdp": self._local_sdp,
        }

    async def _set_remote(self, sdp: str, kind: str) -> None:
        ufrag = Fragment.parse(sdp).ufrag
        try:
            await self._peer.setRemoteDescription(RTCSessionDescription(sdp, kind))
        except Exception as error:  # aiortc's parser lets assertions and lookups escape.
            raise ValueError("bad SDP") from error
        self.remote_ufrag, self._remote_sdp = ufrag, sdp

    async def _describe(self, description: RTCSessionDescription) -> str:
        await self._peer.setLocalDescription(description)
        self._local_sdp = self._peer.localDescription.sdp
        return self._local_sdp

    async def _receive(self, track: MediaStreamTrack) -> None:
        # Audio is read too, and dropped, or aiortc would queue it without bound.
        with suppress(MediaStreamError):
            while True:
                frame = await track.recv()
                if isinstance(frame, VideoFrame) and self.stream.publisher is self:
                    self._frames += 1
                    self.stream.show(frame)
                    if self._is_lite:  # Its frames are its only sign of life.
                        self._deadline.cancel()
                        self._deadline = self._close_later()

    def _close_later(self) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(CONNECT_SECONDS, self.close)

    def _follow_connection(self) -> None:
        if self._peer.connectionState == "connected":
            self._deadline.cancel()
        elif self._peer.connectionState in ("failed", "closed"):
            self.close()


class _Playback(MediaStreamTrack):
    kind = "video"

    def __init__(self, viewer: Session) -> None:
        super().__init__()
        self._viewer = viewer

    async def recv(self) -> VideoFrame:
        return await self._viewer.next_frame()


def _new_etag() -> str:
    return f'"{secrets.token_hex(8)}"'


def _spawn(work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
