"""A session as its provider knows it, and what all providers do alike."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import orjson

from tests.simulation.machine import EPOCH, later, now
from tests.simulation.plan import CREATE_TIMEOUT_SECONDS

_NO_VIEWER_SECONDS = 20  # How long a session lasts if its client never connects.


class Request(NamedTuple):
    replica: Any
    method: str
    path: str
    headers: Any
    body: bytes

    def json(self):
        return orjson.loads(self.body)


@dataclass
class Response:
    status: int
    body: dict | bytes = b""
    headers: dict = field(default_factory=dict)
    stream: Any = None
    delay: float = 0
    on_arrival: Any = None  # Called once the replica has it.

    @property
    def content(self):
        return orjson.dumps(self.body) if isinstance(self.body, dict) else self.body

    @property
    def all_headers(self):
        kind = {"content-type": "application/json"} if isinstance(self.body, dict) else {}
        return kind | self.headers


class Report(NamedTuple):
    """A figure that has reached a replica."""

    at: float
    replica: Any
    kind: str  # `running`, `ended` or `billed`.
    seconds: float


class EndCall(NamedTuple):
    at: float
    replica: Any
    refusal: object  # None if the provider acted on it.


class Session:
    def __init__(self, provider, tag, cap, replica):
        self.provider, self.tag, self.cap, self.creator = provider, tag, cap, replica
        self.visitor = next(one for one in provider.world.visitors if one.tag == tag)
        self.visitor.session = self
        self.dice = provider.world.dice(f"session {tag}")
        self.created = now()
        self.told = None  # When the replica learnt that it exists.
        self.began = self.ended = self.reason = None
        self.reports, self.end_calls = [], []
        self.on_begin = self.on_end = lambda: None
        self._has_viewer = False
        self.note(f"is created by {replica.name}, with a cap of {cap}")
        later(_NO_VIEWER_SECONDS, lambda: self._has_viewer or self.end("never connected"))

    @property
    def is_over(self):
        return self.ended is not None

    def seconds(self, moment=math.inf):
        """The truth."""
        if self.began is None:
            return 0
        return round(max(0, min(moment, self.ended or now()) - self.began), 3)

    def note(self, text):
        self.provider.world.note(f"{self.provider.account}: the session {text}", self.tag)

    def begin(self):
        if self.began is None and not self.is_over:
            self.began = now()
            self.note("begins")
            if self.cap:
                later(self.cap + self.provider.overrun, self.end, "timeout")
            if self.dice.random() < 0.15:
                later(self.dice.uniform(0.5, 15), self.end, "error")
            self.on_begin()

    def end(self, reason):
        if not self.is_over:
            self.ended, self.reason = now(), reason
            self.note(f"ends after {self.seconds()} s: {reason}")
            self.on_end()

    def viewer_came(self):
        self._has_viewer = True

    def viewer_left(self):
        later(self.dice.choice([0.3, 2, 6]), self.end, "disconnect")

    def end_call(self, replica, refusal=None):
        self.end_calls.append(EndCall(now(), replica, refusal))
        self.note(f"is asked to end by {replica.name}" + (f": {refusal}" if refusal else ""))

    def report(self, replica, kind, seconds):
        self.reports.append(Report(now(), replica, kind, seconds))
        self.note(f"has told {replica.name}: {kind}, {seconds} s")

    def answer(self, request, body, kind=None, seconds=None):
        """A reply that carries a figure, if `kind` is given."""
        arrive = kind and (lambda: self.report(request.replica, kind, seconds))
        return Response(200, body, on_arrival=arrive)


class Provider:
    """A subclass has `create`, and `serve` for calls about a session."""

    has_meter = True
    is_prepaid = False
    overrun = 0  # How long it lets a session run past its cap.

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.account = name  # Its upstream. A second account has the `name` of the first.
        self.dice = world.dice(name)
        self.latency = self.dice.choice([0.01, 0.05, 0.3])
        self.sessions = {}
        self.streams = {}

    def handle(self, request):
        if session := self._named_in(request):
            if self.is_end(request):
                session.end_call(request.replica)
            return self.serve(request, session)
        return self.create(request) if request.method == "POST" else self.refusal(404)

    def refuse(self, request, how):
        if (session := self._named_in(request)) and self.is_end(request):
            session.end_call(request.replica, how)
        return self.refusal(how if isinstance(how, int) else 503)

    def refusal(self, status):
        return Response(status, self.error(status), {"retry-after": "2"} if status == 429 else {})

    def error(self, status):
        return {"type": "error", "title": "Refused", "detail": f"Status {status}"}

    def is_end(self, request):
        return request.method == "DELETE" or request.path.endswith("/end")

    def open(self, request, tag, cap):
        self.sessions[tag] = session = Session(self, tag, cap, request.replica)
        self.world.sessions.append(session)
        return session

    def created(self, session, body, headers=None):
        """Some replies are slow, and some come after the proxy has answered 504."""
        delay = session.dice.choices([0, 1.5, CREATE_TIMEOUT_SECONDS + 1], [12, 3, 1])[0]
        later(delay + session.dice.choice([0.3, 0.3, 2]), session.begin)

        def arrive():
            session.told = now()

        return Response(201, body, headers or {}, delay=delay, on_arrival=arrive)

    def cut_streams(self):
        for stream in list(self.streams):
            stream.cut()

    def _named_in(self, request):
        return next(filter(None, map(self.sessions.get, request.path.split("/"))), None)


def timestamp(moment):
    return datetime.fromtimestamp(EPOCH + moment, UTC).isoformat()
