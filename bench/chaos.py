"""A Decart-like provider that keeps its own records, and may hang, reset or answer rubbish."""

import asyncio
import json
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from aiohttp import web

from tests.support.scripted import SESSIONS, Scripted

HANG_SECONDS = 1.5  # Longer than the proxy's timeouts in the storm.
TICK_SECONDS = 1
IDLE_SECONDS = 6  # From the last frame to the end. They are not billed.
CONNECT_SECONDS = 10  # How long a session waits for its first frame.
_FAULTS = ["hang", "reset", "trickle", "rubbish", "garble"]


@dataclass
class ProviderRecord:
    """One session. Its `terms` are the create's body, where a client says whose it is."""

    id: str
    terms: dict
    cap: float
    created: float = field(default_factory=time.monotonic)
    first_frame: float | None = None
    last_frame: float | None = None
    reason: str | None = None  # Why it ended.
    is_answered: bool = True  # Or else the proxy never learnt its id.
    over: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def seconds(self) -> float:
        if self.first_frame is None:
            return 0
        return round(min(self.cap, (self.last_frame or time.monotonic()) - self.first_frame), 3)

    def reason_to_end(self) -> str | None:
        now = time.monotonic()
        if self.first_frame is None:
            return "timeout" if now > self.created + CONNECT_SECONDS else None
        if self.seconds >= self.cap:
            return "max_duration"
        return "inactivity" if self.last_frame and now > self.last_frame + IDLE_SECONDS else None


class Chaos(Scripted):
    """A final figure goes only to whoever reads the events at the end, or sends the DELETE."""

    keep_alive_seconds = 2

    def __init__(self, seed: int, fault_rate: float) -> None:
        super().__init__()
        self.fault_rate = fault_rate
        self.faults: Counter[str] = Counter()
        self.nonces: Counter[str] = Counter()
        self.records: dict[str, ProviderRecord] = {}
        self.departed: set[str] = set()  # Nonces whose client has closed its connection.
        self._by_nonce: dict[str, ProviderRecord] = {}
        self._random = random.Random(seed)
        self.script = dict.fromkeys(["create", "patch", "get", "delete", "events"], self._serve)

    def start_media(self, nonce: str) -> None:
        """Media goes straight from a client to the provider, where the proxy cannot see it."""
        if not (record := self._by_nonce[nonce]).reason:
            record.first_frame = time.monotonic()

    def stop_media(self, nonce: str) -> None:
        record = self._by_nonce[nonce]
        record.last_frame = record.last_frame or time.monotonic()

    async def tokens(self, request: web.Request) -> web.Response:
        cap = (await request.json())["constraints"]["realtime"]["maxSessionDuration"]
        return web.json_response({"apiKey": f"capped-at-{cap}"})

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        self.seen.clear()
        fault = None
        if self._random.random() < self.fault_rate:
            fault = self._random.choice(_FAULTS)
            self.faults[fault] += 1
        if fault == "hang":
            await asyncio.sleep(HANG_SECONDS)
        is_stream = request.path.endswith("/events")
        if request.path == SESSIONS:
            status, document = 201, await self._create(request)
            record = self.records[document["session_id"]]
            record.is_answered = fault not in ("reset", "rubbish")
        else:
            record = self.records[request.path.removeprefix(SESSIONS + "/").partition("/")[0]]
            status, document = 200, {}
            if record.reason:
                status, document = 410 if is_stream else 404, {"title": "No such session"}
            elif request.method == "DELETE":
                self._end(record, "disconnect")
                document = {"billed_seconds": record.seconds, "reason": record.reason}

        if fault in ("reset", "rubbish"):
            request.transport.write(self._random.randbytes(200) if fault == "rubbish" else b"")
            request.transport.close()
            return web.Response()
        if is_stream and status == 200:
            return await self._stream(request, record)
        body = json.dumps(document | {"owner": record.terms["owner"]}).encode()
        headers = {"location": record.id, "content-type": "application/json"}
        response = web.StreamResponse(status=status, headers=headers)
        await response.prepare(request)
        for piece in (body[:5], body[5:9], body[9:]):
            await asyncio.sleep(HANG_SECONDS / 3 if fault == "trickle" else 0)
            await response.write(piece[1:] if fault == "garble" else piece)
        return response

    async def _create(self, request: web.Request) -> dict:
        terms = await request.json()
        self.nonces[terms["nonce"]] += 1
        if terms.get("vanishes"):
            # A client that leaves after the reply is sent looks to any server like one that got it.
            while terms["nonce"] not in self.departed:
                await asyncio.sleep(0.02)
            await asyncio.sleep(0.3)
        created = self.created()
        cap = request.headers["x-api-key"].partition("capped-at-")[2] or "inf"
        record = ProviderRecord(created["session_id"], terms, float(cap))
        self.records[record.id] = self._by_nonce[terms["nonce"]] = record
        self._watch(record)
        return created

    def _watch(self, record: ProviderRecord) -> None:
        if record.reason:
            return
        if reason := record.reason_to_end():
            self._end(record, reason)
        else:
            asyncio.get_running_loop().call_later(0.25, self._watch, record)

    def _end(self, record: ProviderRecord, reason: str) -> None:
        record.last_frame, record.reason = record.last_frame or time.monotonic(), reason
        self.live.discard(record.id)
        record.over.set()

    async def _stream(self, request: web.Request, record: ProviderRecord) -> web.StreamResponse:
        def event(name: str, **fields: object) -> bytes:
            data = json.dumps({"owner": record.terms["owner"], "seconds": record.seconds, **fields})
            return f"event: {name}\ndata: {data}\n\n".encode()

        response = web.StreamResponse(headers={"content-type": "text/event-stream"})
        await response.prepare(request)
        floods = record.terms.get("floods")  # Soon fills the buffers of a client that never reads.
        while not record.reason:
            padding = b"id: %s\ndata: {}\n\n" % (b"0" * 5000) * 10 if floods else b""
            await response.write(event("generation_tick") + padding)
            try:
                await asyncio.wait_for(record.over.wait(), 0.02 if floods else TICK_SECONDS)
            except TimeoutError:
                continue
        await response.write(event("generation_ended", reason=record.reason))
        return response
