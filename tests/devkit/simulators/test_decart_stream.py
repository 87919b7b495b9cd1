"""The Decart simulator's socket. The official SDKs meet it through the proxy, in other tests."""

import pytest
from aiortc import RTCSessionDescription

from proxy.devkit.media import parse_candidate
from tests.devkit.simulators.decart_client import camera, dial, until_tinted
from tests.support.offers import CANDIDATE


async def test_the_older_offer_and_answer_bring_video_and_whole_seconds(decart):
    async with camera() as (connection, offer), dial(decart.url, decart.api_key) as socket:
        await socket.send(**offer)
        await socket.send(type="prompt", prompt="red")
        answer = await socket.next("answer")
        await connection.setRemoteDescription(RTCSessionDescription(answer["sdp"], "answer"))
        await socket.send(type="ice-candidate", candidate=CANDIDATE)
        found = await socket.next("ice-candidate")
        await connection.addIceCandidate(parse_candidate(found["candidate"]))
        await until_tinted(connection.getReceivers()[0].track, 0)
        session = (await socket.next("session_id"))["session_id"]
        decart.control("POST", f"/sessions/{session}/tick", {"seconds": 70.2})
        decart.control("POST", f"/sessions/{session}/end", {"reason": "moderation_violation"})
        ended = await socket.next("generation_ended")
        assert await socket.closed() == 1008
    assert type(ended["seconds"]) is int
    assert ended["seconds"] == decart.control("GET", "/sessions")[-1]["seconds"] >= 70


@pytest.mark.parametrize(
    ("settings", "query", "words", "code"),
    [
        ({}, {"api_key": "wrong"}, "'wrong' is wrong", 1008),
        ({}, {"model": "none"}, "no model none", 1008),
        ({"credits": False}, {}, "Insufficient credits", 1008),
        ({"available": False}, {}, "no capacity", 1013),
    ],
)
async def test_a_refusal_follows_the_upgrade(decart, settings, query, words, code):
    decart.control("PATCH", "/settings", settings)
    async with dial(decart.url, decart.api_key, **query) as socket:
        error = await socket.next("error")
        decart.control("DELETE", "/settings")
        assert words in error["error"]
        assert await socket.closed() == code
