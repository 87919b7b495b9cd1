"""aiortc helpers for the simulators and the probe. Nothing on the serving path imports this."""

import asyncio
import ipaddress
import re
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from typing import Any

import aioice.ice
import numpy as np
from aiortc import (
    MediaStreamError,
    MediaStreamTrack,
    RTCConfiguration,
    RTCIceCandidate,
    RTCIceServer,
    RTCIceTransport,
    RTCPeerConnection,
    RTCSessionDescription,
)
from aiortc.codecs.h264 import H264Decoder
from aiortc.codecs.vpx import Vp8Decoder
from aiortc.rtcicetransport import connection_kwargs, parse_stun_turn_uri
from aiortc.sdp import candidate_from_sdp
from av import VideoFrame

Json = dict[str, Any]
Address = tuple[str, int]
VIDEO_CLOCK_RATE = 90_000

# aioice has no setting for the addresses to gather on, and it leaves out 127.0.0.1.
_gather_on = ContextVar[list[str] | None]("gather_on", default=None)
_machine_addresses = aioice.ice.get_host_addresses


def _host_addresses(use_ipv4: bool, use_ipv6: bool) -> list[str]:
    return _gather_on.get() or _machine_addresses(use_ipv4, use_ipv6)


def _skip_padding(decoder: Any) -> None:
    """Chromium probes for bandwidth with padding packets.

    aiortc makes an empty frame of one, and FFmpeg takes that for the end of the stream.
    """
    decode = decoder.decode
    decoder.decode = lambda self, frame: decode(self, frame) if frame.data else []


aioice.ice.get_host_addresses = _host_addresses
_skip_padding(H264Decoder)
_skip_padding(Vp8Decoder)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class PeerConnection(RTCPeerConnection):
    """Ignores mDNS candidates and, if `loopback_only`, every address off loopback.

    Firefox will not use loopback. For its offers alone, this machine's other addresses count as
    loopback too, and nothing is sent to, or heard from, any address but those.

    A peer whose candidates are all ignored still connects: its own checks reveal its address
    (RFC 8445, 7.3.1.3). End-of-candidates is ignored too, or ICE would fail before they arrive.
    So a connection that cannot be made never reports "failed": give it a deadline.
    """

    def __init__(self, loopback_only: bool, ice_servers: Iterable[Mapping[str, Any]]) -> None:
        self._loopback_only = loopback_only
        self._addresses = ["127.0.0.1"]
        # An empty list, unlike None, keeps aiortc from asking a public STUN server.
        super().__init__(RTCConfiguration(iceServers=self._usable_servers(ice_servers)))

    @property
    def ice_transports(self) -> set[RTCIceTransport]:
        return {receiver.transport.transport for receiver in self.getReceivers()}

    def adopt_ice_servers(self, servers: Iterable[Mapping[str, Any]]) -> None:
        """Stands in for setConfiguration, which aiortc lacks. Call it before gathering."""
        for name, value in connection_kwargs(self._usable_servers(servers)).items():
            for transport in self.ice_transports:
                setattr(transport._connection, name, value)

    async def gather(self) -> None:
        """Gather candidates without starting the checks, as setLocalDescription would."""
        with self._own_addresses():
            for transport in self.ice_transports:
                await transport.iceGatherer.gather()

    def admit(self, offer: str) -> None:
        """Choose the addresses to gather on, for the client that wrote `offer`."""
        if "\no=mozilla" in offer:
            self._addresses = ["127.0.0.1", *_machine_addresses(True, True)]

    def confine(self, allows: Callable[[Address], bool]) -> None:
        """From now on, lose every datagram to or from an address that `allows` refuses."""
        for transport in self.ice_transports:
            for socket in transport._connection._protocols:
                _confine(socket, allows)

    def restart_ice(self, remote_ufrag: str, remote_password: str) -> tuple[str, str]:
        """Change both sides' credentials on the same sockets, and keep DTLS. Returns ours."""
        ufrag, password = secrets.token_hex(4), secrets.token_hex(16)
        for transport in self.ice_transports:
            connection = transport._connection
            connection._local_username, connection._local_password = ufrag, password
            connection.remote_username, connection.remote_password = remote_ufrag, remote_password
            # aioice sends on the best pair ever nominated, so the old ones must rank last.
            for candidate in connection.remote_candidates:
                candidate.priority = 0
        return ufrag, password

    async def setLocalDescription(
        self, sessionDescription: RTCSessionDescription | None = None
    ) -> None:
        with self._own_addresses():
            await super().setLocalDescription(sessionDescription)

    async def setRemoteDescription(self, sessionDescription: RTCSessionDescription) -> None:
        self.admit(sessionDescription.sdp)
        sdp, candidates = split_candidates(sessionDescription.sdp)
        await super().setRemoteDescription(RTCSessionDescription(sdp, sessionDescription.type))
        for candidate in candidates:
            await self.addIceCandidate(parse_candidate(candidate))

    async def addIceCandidate(self, candidate: RTCIceCandidate | None) -> None:
        if candidate and self._may_contact(candidate.ip):
            await super().addIceCandidate(candidate)

    def _may_contact(self, host: str) -> bool:
        if self._loopback_only:
            return is_loopback(host) or host in self._addresses
        return not host.lower().endswith(".local")

    def _usable_servers(self, servers: Iterable[Mapping[str, Any]]) -> list[RTCIceServer]:
        return [
            RTCIceServer(url, server.get("username"), server.get("credential"))
            for server in servers
            for url in ([server["urls"]] if isinstance(server["urls"], str) else server["urls"])
            if self._may_contact(parse_stun_turn_uri(url)["host"])
        ]

    @contextmanager
    def _own_addresses(self) -> Iterator[None]:
        token = _gather_on.set(self._addresses if self._loopback_only else None)
        try:
            yield
        finally:
            _gather_on.reset(token)
        if self._loopback_only and len(self._addresses) > 1:
            self.confine(lambda address: self._may_contact(address[0]))


def _confine(socket: Any, allows: Callable[[Address], bool]) -> None:
    receive, send_stun, send_data = socket.datagram_received, socket.send_stun, socket.send_data

    async def send_if_allowed(data: bytes, address: Address) -> None:
        if allows(address):
            await send_data(data, address)

    socket.datagram_received = lambda data, address: allows(address[:2]) and receive(data, address)
    socket.send_stun = lambda message, address: allows(address) and send_stun(message, address)
    socket.send_data = send_if_allowed


def peer_connection(
    *, loopback_only: bool, ice_servers: Iterable[Mapping[str, Any]] = ()
) -> PeerConnection:
    """`ice_servers` are RTCIceServer dictionaries, as they come over the wire."""
    return PeerConnection(loopback_only, ice_servers)


def split_candidates(sdp: str) -> tuple[str, list[Json]]:
    """The SDP without its candidates, and those as `RTCIceCandidate.toJSON()` objects."""
    kept: list[str] = []
    found: list[tuple[int, str]] = []
    mids: dict[int, str] = {}
    section = -1
    for line in sdp.splitlines():
        if line.startswith("m="):
            section += 1
        elif line.startswith("a=mid:"):
            mids[section] = line.removeprefix("a=mid:")
        if line.startswith("a=candidate:"):
            found.append((section, line.removeprefix("a=")))
        elif line != "a=end-of-candidates":
            kept.append(line)
    candidates = [
        {"candidate": text, "sdpMid": mids.get(index), "sdpMLineIndex": index}
        for index, text in found
    ]
    return "".join(f"{line}\r\n" for line in kept), candidates


def sdp_attribute(sdp: str, name: str) -> str | None:
    """The value of the first `a=NAME:` line."""
    found = re.search(rf"^a={name}:([^\r\n]+)", sdp, re.MULTILINE)
    return found[1].strip() if found else None


def parse_candidate(fields: Mapping[str, Any]) -> RTCIceCandidate:
    """Read an `RTCIceCandidate.toJSON()` object. Raises ValueError if it is malformed."""
    try:
        candidate = candidate_from_sdp(fields["candidate"].removeprefix("candidate:"))
    except (AssertionError, AttributeError, LookupError, ValueError):
        raise ValueError("the candidate is malformed") from None
    candidate.sdpMid = fields.get("sdpMid")
    candidate.sdpMLineIndex = fields.get("sdpMLineIndex")
    if candidate.sdpMid is None and candidate.sdpMLineIndex is None:
        raise ValueError("the candidate has neither sdpMid nor sdpMLineIndex")
    return candidate


class TestPattern(MediaStreamTrack):
    """Scrolling colour bars under a bouncing white square.

    The bars wrap around, so the mean colour holds still, and a change in it comes from elsewhere.
    """

    __test__ = False  # Not a test class, whatever pytest makes of the name.
    kind = "video"
    BARS = (
        (235, 64, 52),
        (245, 166, 35),
        (248, 231, 28),
        (80, 200, 90),
        (40, 200, 220),
        (50, 100, 235),
        (170, 70, 220),
        (30, 30, 40),
    )

    def __init__(self, width: int = 320, height: int = 240, fps: int = 20) -> None:
        super().__init__()
        row = np.array(self.BARS, np.uint8)[np.arange(width) * len(self.BARS) // width]
        self._bars = np.tile(row, (height, 1, 1))
        self._fps = fps
        self._count = 0
        self._due = 0.0

    async def recv(self) -> VideoFrame:
        if self.readyState != "live":
            raise MediaStreamError
        await asyncio.sleep(self._due - time.monotonic())
        # After a stall it carries on from now, with no burst to catch up.
        self._due = max(self._due + 1 / self._fps, time.monotonic() + 0.5 / self._fps)
        self._count += 1

        pixels = np.roll(self._bars, self._count * 3, axis=1)
        height, width, _ = pixels.shape
        side = min(height, width) // 6
        top = _bounce(self._count * 4, height - side)
        left = _bounce(self._count * 7, width - side)
        pixels[top : top + side, left : left + side] = 255

        frame = VideoFrame.from_ndarray(pixels, format="rgb24")
        frame.pts = self._count * VIDEO_CLOCK_RATE // self._fps
        frame.time_base = Fraction(1, VIDEO_CLOCK_RATE)
        return frame


def _bounce(distance: int, span: int) -> int:
    return abs(distance % (2 * span) - span)
