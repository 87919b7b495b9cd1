"""For Firefox a simulator leaves loopback, and still talks to nothing but its own machine."""

import asyncio
import re
import socket

import pytest
from aioice import stun
from aiortc import RTCSessionDescription

from proxy.devkit.media import parse_candidate, peer_connection, split_candidates
from tests.interop.networks import ADDRESS, ip, private_network
from tests.support.offers import OFFER

NEIGHBOUR = "198.51.100.2"


@pytest.fixture
async def peer():
    with private_network():
        connection = peer_connection(loopback_only=True)
        yield connection
        await connection.close()


async def answer(peer, browser):
    offer = re.sub(r"\no=\S+", f"\no={browser}", OFFER)
    await peer.setRemoteDescription(RTCSessionDescription(offer, "offer"))
    await peer.setLocalDescription(await peer.createAnswer())
    ours = map(parse_candidate, split_candidates(peer.localDescription.sdp)[1])
    return {candidate.ip: candidate.port for candidate in ours}


async def test_other_clients_are_offered_loopback_alone(peer):
    assert set(await answer(peer, "-")) == {"127.0.0.1"}


async def test_a_neighbour_is_neither_called_nor_answered(peer):
    ports = await answer(peer, "mozilla...THIS_IS_SDPARTA-99.0")
    assert set(ports) == {"127.0.0.1", ADDRESS}
    ip(
        f"address add {NEIGHBOUR}/24 dev far"
    )  # Only now, so that the peer takes it for a stranger's.

    async def hears(host):
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.bind((host, 0))
            client.setblocking(False)
            text = f"candidate:1 1 udp 1 {host} {client.getsockname()[1]} typ host"
            await peer.addIceCandidate(parse_candidate({"candidate": text, "sdpMLineIndex": 0}))
            check = stun.Message(stun.Method.BINDING, stun.Class.REQUEST)
            client.sendto(bytes(check), (ADDRESS, ports[ADDRESS]))
            heard = asyncio.get_running_loop().sock_recv(client, 1500)
            return await asyncio.wait_for(heard, 2)

    assert await hears(ADDRESS)
    with pytest.raises(TimeoutError):
        await hears(NEIGHBOUR)
