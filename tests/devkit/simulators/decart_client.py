"""A bare client of the Decart simulator, with and without media."""

import asyncio
import json
from contextlib import asynccontextmanager, contextmanager, suppress
from urllib.parse import urlencode

from aiortc import RTCSessionDescription
from httpx_sse import connect_sse
from websockets import ConnectionClosed
from websockets.asyncio.client import connect as connect_socket

from proxy.devkit.media import TestPattern, parse_candidate, peer_connection, split_candidates
from tests.support.offers import CANDIDATE, OFFER
from tests.support.waiting import wait_until

SESSIONS = "/v1/realtime/sessions"


def offer(sdp=OFFER):
    return {"type": "offer", "sdp": sdp}


def create(api, headers=None, **fields):
    return api.post(SESSIONS, json={"model": "lucy-2.5", "sdp": offer()} | fields, headers=headers)


def configure(api, **settings):
    api.patch("/_sim/settings", json=settings).raise_for_status()


class Session:
    def __init__(self, api, **fields):
        self.api = api
        self.reply = create(api, **fields).raise_for_status()
        self.body = self.reply.json()
        self.id = self.body["session_id"]
        self.url = self.reply.headers["location"]
        self.events_url = "{url}?event_token={event_token}".format(**self.body["events"])

    def patch(self, body, tag='"*"'):
        return self.api.patch(self.url, json=body, headers={"if-match": tag} if tag else {})

    def control(self, action, **body):
        return self.api.post(f"/_sim/sessions/{self.id}/{action}", json=body)

    def state(self):
        return next(s for s in self.api.get("/_sim/sessions").json() if s["id"] == self.id)

    @contextmanager
    def events(self):
        with connect_sse(self.api, "GET", self.events_url) as source:
            yield source.iter_sse()


def next_data(events, name):
    return next(event.json() for event in events if event.event == name)


@asynccontextmanager
async def camera():
    connection = peer_connection(loopback_only=True)
    connection.addTrack(TestPattern())
    await connection.setLocalDescription()
    try:
        yield connection, offer(split_candidates(connection.localDescription.sdp)[0])
    finally:
        await connection.close()


async def connect(connection, session, answer):
    """Finish the handshake as a browser that hides its address does, and give the video."""
    await connection.setRemoteDescription(RTCSessionDescription(**answer))
    session.patch({"candidates": [CANDIDATE, None]}).raise_for_status()
    with session.events() as events:
        await connection.addIceCandidate(parse_candidate(next_data(events, "ice-candidate")))
    wait_until(lambda: session.state()["streams"] == 0)
    return connection.getReceivers()[0].track


def mean_colour(frame):
    return frame.to_ndarray(format="rgb24").mean(axis=(0, 1))


async def until_tinted(video, channel):
    async with asyncio.timeout(20):
        while (colour := mean_colour(await video.recv()))[channel] < 0.6 * colour.sum():
            pass


class Socket:
    """The SDKs' control socket. `heard` keeps every message."""

    def __init__(self, connection):
        self.connection = connection
        self.heard = []
        self._unread = []

    async def send(self, **message):
        await self.connection.send(json.dumps(message))

    async def join(self):
        await self.send(type="livekit_join")
        return await self.next("livekit_room_info")

    async def next(self, kind):
        async with asyncio.timeout(20):
            while not (found := [one for one in self._unread if one["type"] == kind]):
                self._keep(await self.connection.recv())
        self._unread.remove(found[0])
        return found[0]

    async def closed(self):
        """The close code, once every message has been heard."""
        async with asyncio.timeout(20):
            with suppress(ConnectionClosed):
                while True:
                    self._keep(await self.connection.recv())
        return self.connection.close_code

    def _keep(self, text):
        self.heard.append(json.loads(text))
        self._unread.append(self.heard[-1])


@asynccontextmanager
async def dial(url, key, origin=None, **query):
    query = urlencode({"api_key": key, "model": "lucy-2.5"} | query, doseq=True)
    address = f"{url.replace('http', 'ws')}/v1/stream?{query}"
    async with connect_socket(address, origin=origin, proxy=None) as connection:
        yield Socket(connection)
