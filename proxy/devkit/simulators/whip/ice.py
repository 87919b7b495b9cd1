"""Trickle ICE fragments (RFC 8840), the reply to an ICE restart, and ICE lite."""

import re
from dataclasses import dataclass
from typing import Any

from aiortc import RTCIceCandidate

from proxy.devkit.media import (
    Address,
    PeerConnection,
    parse_candidate,
    sdp_attribute,
    split_candidates,
)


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


def answers_no_checks(offer: str) -> bool:
    """FFmpeg 8.0 expects an ICE lite server, which sends none."""
    return "\ns=FFmpeg" in offer


def act_as_ice_lite(peer: PeerConnection) -> None:
    """Use the pair that the client nominates, with no check or consent of our own."""
    for transport in peer.ice_transports:
        _trust_nominations(transport._connection)


def _trust_nominations(connection: Any) -> None:
    check_incoming = connection.check_incoming

    def nominate(message: Any, address: Address, socket: Any) -> None:
        message.attributes.setdefault("PRIORITY", 1)  # FFmpeg leaves it out.
        check_incoming(message, address, socket)
        for pair in list(connection._check_list):
            if pair.remote_nominated and not pair.nominated:
                if pair.task:
                    pair.task.cancel()
                pair.state, pair.nominated = pair.State.SUCCEEDED, True
                connection.check_complete(pair)

    async def assume_consent() -> None:
        pass

    connection.check_incoming, connection.query_consent = nominate, assume_consent
