"""The media side of a session: an aiortc peer that sends back the video it receives."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress

from aiortc import MediaStreamError, MediaStreamTrack, RTCIceCandidate, RTCSessionDescription
from av import VideoFrame

from proxy.devkit.media import Address, Json, peer_connection, sdp_attribute, split_candidates
from proxy.devkit.simulators.decart.effects import ReturnedVideo
from proxy.devkit.simulators.decart.wire import malformed

# Told of each frame that arrives. It names the effect to apply, or None to send nothing back.
OnFrame = Callable[[], str | None]


class Peer:
    def __init__(self, on_frame: OnFrame, *, relay_only: bool = False) -> None:
        self._on_frame = on_frame
        self._relay_only = relay_only
        self._relays: set[Address] = set()
        self._connection = peer_connection(loopback_only=True)
        self._returned = ReturnedVideo()
        self._readers: list[asyncio.Task[None]] = []
        self._unapplied_answer: RTCSessionDescription | None = None
        self._offer = ""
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
        self._offer = offer
        if self._relay_only:
            self.block_direct_path()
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

    def block_direct_path(self) -> None:
        """As a firewall would: only the client's relay candidates get through from now on."""
        self._relay_only = True
        self._connection.confine(lambda address: address in self._relays)

    async def restart(self, offer: str) -> tuple["Peer", str, list[Json]]:
        """The peer that carries on, its answer and its candidates.

        A browser keeps its DTLS session across a restart, and Firefox takes no other. A client
        that cannot restart ICE, such as aiortc, comes with a new one, and gets a new peer.
        """
        ufrag, password = sdp_attribute(offer, "ice-ufrag"), sdp_attribute(offer, "ice-pwd")
        if self.started and ufrag and password and _is_restart(self._offer, offer):
            answer = self._connection.localDescription.sdp
            ours = self._connection.restart_ice(ufrag, password)
            for name, value in zip(("ice-ufrag", "ice-pwd"), ours, strict=True):
                answer = re.sub(rf"a={name}:\S+", f"a={name}:{value}", answer)
            return self, *split_candidates(answer)
        successor = Peer(self._on_frame, relay_only=self._relay_only)
        answer, candidates = await successor.answer(offer)
        await successor.start()
        await self.cut()
        return successor, answer, candidates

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

    async def _read(self, track: MediaStreamTrack) -> None:
        # Audio is read too, and dropped: aiortc queues unread frames without bound.
        with suppress(MediaStreamError):
            while True:
                frame = await track.recv()
                if isinstance(frame, VideoFrame) and (effect := self._on_frame()):
                    self._returned.put(effect, frame)


def _is_restart(earlier: str, offer: str) -> bool:
    def same(name: str) -> bool:
        return sdp_attribute(earlier, name) == sdp_attribute(offer, name)

    return same("fingerprint") and not same("ice-ufrag")
