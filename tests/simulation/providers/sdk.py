"""Decart's socket for its SDKs. The session lasts no longer than the socket."""

from urllib.parse import parse_qsl, urlsplit

import orjson
from websockets.exceptions import ConnectionClosedError, ConnectionClosedOK
from websockets.frames import Close

from tests.simulation.machine import Pipe, later, now
from tests.simulation.providers.base import Request
from tests.simulation.providers.decart import REFUSALS, Ticking


class Socket:
    """As much of a connection of the `websockets` library as the proxy uses."""

    subprotocol = None

    def __init__(self, session, replica):
        self.session, self._replica, self._pipe = session, replica, Pipe()
        self.transport = self
        self._closed = None
        session.provider.streams[self] = replica.connections[self] = None

    def emit(self, name, kind=None, seconds=None, **more):
        if not self._closed:
            figure = {"seconds": seconds} if kind else {}
            self._pipe.put((orjson.dumps({"type": name, **figure, **more}), kind, seconds))

    def finish(self, code):
        frame = Close(code, "")
        kind = ConnectionClosedOK if code == 1000 else ConnectionClosedError
        self._close(kind(frame, frame, True))

    def cut(self):
        self._close(ConnectionClosedError(None, None))

    abort = reset = cut

    def _close(self, error):
        if not self._closed:
            self._closed = error
            self._pipe.put(None)
            del self.session.provider.streams[self], self._replica.connections[self]
            self.session.end("socket closed")

    async def recv(self, decode=None):
        if (self._closed and self._pipe.is_empty) or not (item := await self._pipe.get()):
            raise self._closed
        message, kind, seconds = item
        if kind:
            self.session.report(self._replica, kind, seconds)
        return message if decode is False else message.decode()

    async def send(self, message, text=None):
        if self._closed:
            raise self._closed

    async def close(self, code=1000, reason=""):
        if not self._closed:
            self.session.end_call(self._replica)
            self.finish(code)


class DecartSockets(Ticking):
    def create(self, request):
        return self.mint(request) if request.path.endswith("/tokens") else self.refusal(422)

    def accept(self, replica, url):
        query = dict(parse_qsl(urlsplit(url).query))
        request = Request(replica, "GET", "", {}, b"")
        session = self.open(request, query["model"], self.cap_of(query["api_key"]))
        session.told = now()
        session.viewer_came()
        socket = Socket(session, replica)

        def begin():
            socket.emit("livekit_room_info", livekit_url="wss://media.test", token="room-token")
            socket.emit("generation_started")
            self.start_ticking(session)

        def end():
            if session.began is not None and session.dice.random() < 0.7:
                seconds = int(session.seconds())
                socket.emit("generation_ended", "ended", seconds, reason=session.reason)
            socket.finish(1000)

        session.on_begin, session.on_end = begin, end
        manner = session.dice.choices(["at once", "queue", "full"], [6, 2, 1])[0]
        trouble = self.trouble(session.tag)
        match "refused" if trouble in REFUSALS else manner:
            case "at once":
                later(0.3, session.begin)
            case "queue":
                socket.emit("queue_position", position=1, queue_size=1)
                later(session.dice.uniform(2, 14), session.begin)
            case "full" | "refused":
                self.world.sessions.remove(session)  # It is none, and another account may make one.
                words = trouble if trouble in REFUSALS else "Concurrent session limit reached."
                socket.emit("error", error=words)
                socket.finish(1013)
        return socket
