"""Trickle ICE fragments (RFC 8840), and the reply to an ICE restart."""

import re
from dataclasses import dataclass

from aiortc import RTCIceCandidate

from proxy.devkit.media import PeerConnection, parse_candidate, sdp_attribute, split_candidates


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
        return cls(sdp_attribute(text, "ice-ufrag"), sdp_attribute(text, "ice-pwd"), candidates)


def restart_ice(peer: PeerConnection, remote_ufrag: str, remote_password: str) -> str:
    """Returns the server's fragment."""
    ufrag, password = peer.restart_ice(remote_ufrag, remote_password)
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
