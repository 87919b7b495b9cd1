"""Trickle ICE fragments (RFC 8840), and the ICE restart that aiortc lacks."""

import re
import secrets
from dataclasses import dataclass

from aiortc import RTCIceCandidate, RTCPeerConnection

from proxy.devkit.media import parse_candidate, split_candidates


@dataclass(frozen=True)
class Fragment:
    ufrag: str | None
    password: str | None
    candidates: list[RTCIceCandidate]

    @classmethod
    def parse(cls, text: str) -> "Fragment":
        """Read a fragment or a whole description. Raises ValueError if it is neither."""
        lines = [line for line in text.splitlines() if line]
        if not lines or not all(re.match("[a-z]=", line) for line in lines):
            raise ValueError("not SDP")
        candidates = [parse_candidate(fields) for fields in split_candidates(text)[1]]
        return cls(_attribute(text, "ice-ufrag"), _attribute(text, "ice-pwd"), candidates)


def restart_ice(peer: RTCPeerConnection, remote_ufrag: str, remote_password: str) -> str:
    """Change both sides' credentials on the same sockets. Returns the server's fragment."""
    ufrag, password = secrets.token_hex(4), secrets.token_hex(16)
    for transceiver in peer.getTransceivers():
        connection = transceiver.receiver.transport.transport._connection
        connection._local_username, connection._local_password = ufrag, password
        connection.remote_username, connection.remote_password = remote_ufrag, remote_password
        # aioice sends on the best pair ever nominated, so the old ones must rank last.
        for candidate in connection.remote_candidates:
            candidate.priority = 0
    first_section = peer.localDescription.sdp.split("\r\nm=")[1]
    media, *attributes = first_section.splitlines()
    lines = [
        f"a=ice-ufrag:{ufrag}",
        f"a=ice-pwd:{password}",
        f"m={media}",
        *(line for line in attributes if line.startswith(("a=mid:", "a=candidate:"))),
        "a=end-of-candidates",
    ]
    return "".join(f"{line}\r\n" for line in lines)


def _attribute(text: str, name: str) -> str | None:
    found = re.search(rf"^a={name}:(\S+)", text, re.MULTILINE)
    return found[1] if found else None
