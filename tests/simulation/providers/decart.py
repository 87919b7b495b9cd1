"""Decart over HTTP. Only a reader of the events, or the DELETE that ends it, gets a figure."""

import httpx
import orjson

from tests.simulation.machine import Pipe, later, now
from tests.simulation.providers.base import Provider, Response

REFUSALS = {"Insufficient credits": 422, "Invalid API key": 401, "Session limit reached": 429}


class Ticking(Provider):
    """What Decart's two interfaces share: tokens that carry a cap, and ticks."""

    def __init__(self, world, name):
        super().__init__(world, name)
        self.overrun = self.dice.choice([0, 3])
        self._gaps = self.dice.choice([[2], [5], [5], [1, 6, 26], [26]])
        self.tokens = {}  # The cap and the expiry of each.

    def mint(self, request):
        terms, token = request.json(), f"client-token-{len(self.tokens)}"
        cap = terms.get("constraints", {}).get("realtime", {}).get("maxSessionDuration")
        self.tokens[token] = cap, now() + terms["expiresIn"]
        return Response(200, {"apiKey": token})

    def trouble(self, tag):
        """What an account that has a fallback does with a create. Mostly it refuses."""
        if f"{self.account}-spare" not in self.world.settings.accounts:
            return None
        troubles = [None, "loses the answer", "loses the answer", *REFUSALS]
        return self.world.dice(f"trouble {tag}").choice(troubles)

    def cap_of(self, key):
        return self.tokens.get(key, [None])[0]

    def streams_of(self, session):
        return [stream for stream in self.streams if stream.session is session]

    def start_ticking(self, session):
        def tick():
            if session.is_over:
                return
            streams = self.streams_of(session)
            for stream in streams:
                stream.emit("generation_tick", "running", int(session.seconds()))
            # With nobody listening, a long downtime should cost nothing.
            pause = 0 if streams or session.seconds() < 60 else session.seconds() / 4
            session.next_tick = later(pause + session.dice.choice(self._gaps), tick)

        def listen():
            if session.seconds() >= 60:
                session.next_tick.cancel()
                session.next_tick = later(session.dice.choice(self._gaps), tick)

        session.on_listener = listen
        session.next_tick = later(session.dice.choice(self._gaps), tick)


class EventStream(httpx.AsyncByteStream):
    def __init__(self, session, replica):
        self.session, self._replica, self._pipe = session, replica, Pipe()
        session.provider.streams[self] = replica.connections[self] = None
        session.note(f"is listened to by {replica.name}")

    def emit(self, name, kind, seconds, **more):
        data = orjson.dumps({"seconds": seconds, **more})
        self._pipe.put((b"event: %s\ndata: %s\n\n" % (name.encode(), data), kind, seconds))

    def finish(self):
        self.reset()
        self._pipe.put(StopAsyncIteration())

    def cut(self):
        self.reset()
        self._pipe.put(httpx.ReadError("cut"))

    def reset(self):
        if self.session.provider.streams.pop(self, True) is None:
            self.session.note(f"is no longer listened to by {self._replica.name}")
        self._replica.connections.pop(self, None)

    async def aclose(self):
        self.reset()

    def __aiter__(self):
        return self

    async def __anext__(self):
        if isinstance(item := await self._pipe.get(), Exception):
            raise item
        chunk, kind, seconds = item
        self.session.report(self._replica, kind, seconds)
        return chunk


class Decart(Ticking):
    def __init__(self, world, name):
        super().__init__(world, name)
        # Nobody knows what the real one does in these cases.
        self._second_listener = self.dice.choice(["copies", "copies", "replaces", "is refused"])
        self._shows_ended = self.dice.random() < 0.3
        self._summary = self.dice.choice(["same", "more exact", "more exact", "lower"])

    def create(self, request):
        if request.path.endswith("/tokens"):
            return self.mint(request)
        if not (tag := request.json().get("model")):
            return self.refusal(422)
        if (trouble := self.trouble(tag)) in REFUSALS:
            return Response(REFUSALS[trouble], {"title": trouble})
        session = self.open(request, tag, self.cap_of(request.headers["x-api-key"]))
        session.on_listener = lambda: None
        session.on_begin = lambda: self._announce_start(session)
        session.on_end = lambda: self._announce_end(session)
        if trouble:
            return self.refusal(session.dice.choice([500, 502, 503]))
        return self.created(session, self._state(session) | {"sdp": {"sdp": "v=0"}})

    def serve(self, request, session):
        if request.path.endswith("/events"):
            return self._listen(request, session)
        if now() > self.tokens.get(request.headers["x-api-key"], [0, now()])[1]:
            return self.refusal(401)
        if session.is_over and not (self._shows_ended and request.method == "GET"):
            return self.refusal(404)
        if request.method != "DELETE":
            return Response(200, self._state(session))
        session.end("disconnect")
        exact = session.seconds()
        billed = {"same": int(exact), "more exact": exact, "lower": exact // 5 * 5}[self._summary]
        return session.answer(request, {"billed_seconds": billed}, "billed", billed)

    def _state(self, session):
        events = {"url": "https://decart.test/events", "event_token": "event-token"}
        status = "ended" if session.is_over else "active"
        return {"session_id": session.tag, "status": status, "events": events}

    def _listen(self, request, session):
        if session.is_over:
            return self.refusal(410)
        for other in self.streams_of(session):
            if self._second_listener == "is refused":
                return self.refusal(409)
            if self._second_listener == "replaces":
                other.finish()
        session.on_listener()
        stream = EventStream(session, request.replica)
        return Response(200, headers={"content-type": "text/event-stream"}, stream=stream)

    def _announce_start(self, session):
        for stream in self.streams_of(session):
            stream.emit("generation_started", None, 0)
        self.start_ticking(session)

    def _announce_end(self, session):
        for stream in self.streams_of(session):
            stream.emit("generation_ended", "ended", int(session.seconds()), reason=session.reason)
            stream.finish()
