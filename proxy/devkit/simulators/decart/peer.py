"""The media side of a session: an aiortc peer that sends back the video it receives."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aioice import Connection
from aiortc import MediaStreamError, MediaStreamTrack, RTCIceCandidate, RTCSessionDescription
from av import VideoFrame

from proxy.devkit.media import Json, peer_connection, split_candidates
from proxy.devkit.simulators.decart.effects import apply_effect
from proxy.devkit.simulators.decart.wire import malformed

# Told of each frame that arrives. It names the effect to apply, or None to send nothing back.
OnFrame = Callable[[], str | None]


class _ReturnedVideo(MediaStreamTrack):
    """Holds the newest frame only, so that a slow encoder drops frames and adds no delay."""

    kind = "video"

    def __init__(self) -> None:
        super().__init__()
        self._newest: asyncio.Queue[tuple[str, VideoFrame]] = asyncio.Queue(1)

    def put(self, effect: str, frame: VideoFrame) -> None:
        if self._newest.full():
            self._newest.get_nowait()
        self._newest.put_nowait((effect, frame))

    async def recv(self) -> VideoFrame:
        return await asyncio.to_thread(apply_effect, *await self._newest.get())


class Peer:
    def __init__(self, on_frame: OnFrame, *, relay_only: bool = False) -> None:
        self._on_frame = on_frame
        self._relay_only = relay_only
        self._relays: set[tuple[str, int]] = set()
        self._connection = peer_connection(loopback_only=True)
        self._returned = _ReturnedVideo()
        self._readers: list[asyncio.Task[None]] = []
        self._unapplied_answer: RTCSessionDescription | None = None
        self.started = False

    async def answer(self, offer: str) -> tuple[str, list[Json]]:
        """The answer's SDP, and the candidates left out of it."""
        try:
            await self._accept(offer)
            await self._connection.gather()
            self._unapplied_answer = await self._connection.createAnswer()
        except Exception as error:  # aiortc's SDP parser fails with errors of every type.
            await self.close()
            raise malformed(f"the SDP offer is not valid ({error or 'bad syntax'})") from None
        if self._relay_only:
            for transport in self._connection.ice_transports:
                self._ignore_direct_checks(transport._connection)
        answer = split_candidates(self._unapplied_answer.sdp)
        if "a=candidate:" in offer:
            await self.start()
        return answer

    async def start(self) -> None:
        """Begin ICE. It polls 50 times a second, so it waits for a client that means to connect."""
        answer, self._unapplied_answer = self._unapplied_answer, None
        if answer:
            self.started = True
            await self._connection.setLocalDescription(answer)
            tracks = [receiver.track for receiver in self._connection.getReceivers()]
            self._readers = [asyncio.create_task(self._read(track)) for track in tracks if track]

    async def add_candidates(self, candidates: list[RTCIceCandidate]) -> None:
        for candidate in candidates:
            if candidate.type == "relay":
                self._relays.add((candidate.ip, candidate.port))
            if candidate.type == "relay" or not self._relay_only:
                await self._connection.addIceCandidate(candidate)
        await self.start()

    async def cut(self) -> None:
        """Fall silent as a broken network does: with ICE gone first, no goodbye gets out."""
        for transport in self._connection.ice_transports:
            await transport.stop()
        await self.close()

    async def close(self) -> None:
        self._unapplied_answer = None
        for reader in self._readers:
            reader.cancel()
        await self._connection.close()

    async def _accept(self, offer: str) -> None:
        await self._connection.setRemoteDescription(RTCSessionDescription(offer, "offer"))
        tracks = [receiver.track for receiver in self._connection.getReceivers()]
        if not any(track and track.kind == "video" for track in tracks):
            raise ValueError("it sends no video in a supported codec")
        self._connection.addTrack(self._returned)

    def _ignore_direct_checks(self, ice: Connection) -> None:
        # Dropping host candidates is not enough: a direct check would reveal the address anyway.
        answer_check = ice.request_received

        def answer_if_relayed(message: Any, address: tuple[str, int], protocol: Any) -> None:
            if address in self._relays:
                answer_check(message, address, protocol)

        ice.request_received = answer_if_relayed  # type: ignore[method-assign, assignment]

    async def _read(self, track: MediaStreamTrack) -> None:
        # Audio is read too, and dropped: aiortc queues unread frames without bound.
        with suppress(MediaStreamError):
            while True:
                frame = await track.recv()
                if isinstance(frame, VideoFrame) and (effect := self._on_frame()):
                    self._returned.put(effect, frame)
