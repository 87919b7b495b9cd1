"""A small WHIP publisher and WHEP viewer.

async with Publisher(whip_url, token, Colour(RED)), Viewer(whep_url, token) as viewer:
    await viewer.sees(RED)

Entering connects and leaving sends DELETE. For a refusal or a signaling-only test, call
`await peer.post()`, which returns the response, and then `await peer.close()`.
"""

import asyncio

import httpx
import numpy as np
from aiortc import AudioStreamTrack, RTCSessionDescription, VideoStreamTrack
from av import VideoFrame

from proxy.devkit.media import TestPattern, peer_connection, split_candidates
from tests.support.waiting import eventually

SDP = "application/sdp"
FRAGMENT = "application/trickle-ice-sdpfrag"
RED, BLUE = (220, 30, 30), (30, 30, 220)


class Colour(VideoStreamTrack):
    """A picture of one colour, `rgb`, which may be changed while it plays."""

    def __init__(self, rgb):
        super().__init__()
        self.rgb = rgb

    async def recv(self):
        timing = await self.next_timestamp()
        frame = VideoFrame.from_ndarray(np.full((120, 160, 3), self.rgb, np.uint8), format="rgb24")
        frame.pts, frame.time_base = timing
        return frame


def shows(image, rgb):
    """Whether a PIL image's mean colour is `rgb`, give or take compression."""
    return bool(np.abs(np.asarray(image.convert("RGB")).mean(axis=(0, 1)) - rgb).max() < 20)


class Peer:
    """With `trickle`, the offer has no candidates, and they follow in a PATCH."""

    def __init__(self, url, token, trickle):
        self.url = url
        self.connection = peer_connection(loopback_only=True)
        self.response = self.location = self.etag = self.offer = None
        self._trickle = trickle
        self.http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {token}"} if token else {},
            follow_redirects=True,
            verify=False,
            timeout=20,
        )

    async def __aenter__(self):
        try:
            await self.connect()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_):
        await self.close()

    async def post(self):
        await self.connection.setLocalDescription(await self.connection.createOffer())
        sdp = self.connection.localDescription.sdp
        self.offer = split_candidates(sdp)[0] if self._trickle else sdp
        self.response = await self.http.post(
            self.url, content=self.offer, headers={"Content-Type": SDP}
        )
        if "location" in self.response.headers:
            self.location = str(self.response.url.join(self.response.headers["location"]))
            self.etag = self.response.headers.get("etag")
        return self.response

    async def patch(self, body, if_match=None, content_type=FRAGMENT):
        headers = {"Content-Type": content_type} | ({"If-Match": if_match} if if_match else {})
        return await self.http.patch(self.location, content=body, headers=headers)

    def fragment(self):
        """This peer's ICE credentials and candidates, as the body of a trickle PATCH."""
        media, *lines = self.connection.localDescription.sdp.split("\r\nm=")[1].splitlines()
        credentials = [line for line in lines if line.startswith(("a=ice-ufrag", "a=ice-pwd"))]
        candidates = [line for line in lines if line.startswith(("a=mid", "a=candidate"))]
        return "\r\n".join([*credentials, f"m={media}", *candidates, ""])

    async def connect(self):
        await self._negotiate(await self.post())
        if self._trickle:
            reply = await self.patch(self.fragment(), self.etag)
            assert reply.status_code == 204, reply.text
        await eventually(lambda: self.connection.connectionState == "connected", what="WebRTC")

    async def close(self):
        """Hang up. Returns the response to DELETE, if there was a session."""
        location, self.location = self.location, None
        try:
            return await self.http.delete(location) if location else None
        finally:
            await self.connection.close()
            await self.http.aclose()

    async def _negotiate(self, response):
        assert response.status_code == 201, f"{response.status_code}: {response.text}"
        await self.connection.setRemoteDescription(RTCSessionDescription(response.text, "answer"))


class Publisher(Peer):
    def __init__(self, url, token=None, track=None, *, audio=False, trickle=False):
        super().__init__(url, token, trickle)
        if audio:
            self.connection.addTransceiver(AudioStreamTrack(), "sendonly")
        self.connection.addTransceiver(track or TestPattern(), "sendonly")


class Viewer(Peer):
    """Answers a 406 counter-offer if it gets one."""

    def __init__(self, url, token=None, *, audio=False, trickle=False):
        super().__init__(url, token, trickle)
        if audio:
            self.connection.addTransceiver("audio", "recvonly")
        self.connection.addTransceiver("video", "recvonly")

    async def picture(self, timeout=20):
        """The next frame, as a PIL image."""
        [video] = [each for each in self.connection.getTransceivers() if each.kind == "video"]
        return (await asyncio.wait_for(video.receiver.track.recv(), timeout)).to_image()

    async def sees(self, rgb, timeout=20):
        async with asyncio.timeout(timeout):
            while not shows(await self.picture(timeout), rgb):
                pass

    async def _negotiate(self, response):
        if response.status_code != 406:
            await super()._negotiate(response)
            return
        # aiortc cannot roll its own offer back.
        await self.connection.close()
        self.connection = peer_connection(loopback_only=True)
        await self.connection.setRemoteDescription(RTCSessionDescription(response.text, "offer"))
        await self.connection.setLocalDescription(await self.connection.createAnswer())
        reply = await self.patch(self.connection.localDescription.sdp, content_type=SDP)
        assert reply.status_code == 204, reply.text
