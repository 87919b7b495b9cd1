"""A session's event stream at the provider, and the clients that it is passed on to.

A replica reads each session's events once. Clients come and go on that one stream, so nothing is
lost between a client's stream and the proxy's own, and the provider sees no second subscriber.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import httpx

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome, Over, Usage
from proxy.dialect.routes import EventFeed, Listen
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.alarms import Alarm
from proxy.relay.client import Client
from proxy.relay.events import Event, Splitter
from proxy.relay.messages import Answer, Forward, Reply
from proxy.relay.sse import EventSink, check_is_stream
from proxy.relay.upstream import FAILURES, body_of, fault_from, read_answer
from proxy.sessions.backlog import Backlog, Heard
from proxy.sessions.books import Books
from proxy.sessions.forwarding import Forwarder, interpret, refuse
from proxy.sessions.handover import Handover
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.tasks import Tasks, backoff
from proxy.store.records import Claim
from proxy.telemetry.logs import log

_LINGER_SECONDS = 0.5  # A client that closes its stream usually ends the session next.
_FAREWELL_SECONDS = 2
_CROWDED = (409, 423, 429)  # How a provider may refuse a second subscriber.
_ATTEMPTS = 6


ActOn = Callable[[Call, Held, Outcome], Awaitable[None]]


class _Listener(NamedTuple):
    sink: EventSink
    call: Call
    rewrite: Callable[[Call, Event], Event]


@dataclass(slots=True, eq=False)
class _Reader:
    held: Held
    backlog: Backlog
    is_shared: bool  # If not, it is one client's, and closes with that client's stream.
    listeners: list[_Listener] = field(default_factory=list)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    task: asyncio.Task[Any] | None = None
    merging: asyncio.Task[Any] | None = None  # Events wait for it, to keep their order.
    seen_id: str | None = None  # The last event that the newest client has had.
    opened: float = field(default_factory=time.time)
    is_open: bool = False
    is_complete: bool = False
    has_heard: bool = False
    has_heard_end: bool = False
    refusal: Answer | None = None
    fault: UpstreamFault | None = None


class Streams:
    def __init__(
        self, books: Books, forwarder: Forwarder, inquiries: Inquiries, tasks: Tasks, act_on: ActOn
    ) -> None:
        self.is_draining = False
        self._books, self._forwarder, self._inquiries = books, forwarder, inquiries
        self._tasks, self._act_on = tasks, act_on
        books.on_drop = self.stop_listening
        self._handover = Handover(books)
        self._readers: dict[str, list[_Reader]] = {}

    def __len__(self) -> int:
        return len(self._readers)

    def is_reading(self, held: Held) -> bool:
        return held.facts.session in self._readers

    def has_client(self, held: Held) -> bool:
        return any(reader.listeners for reader in self._readers.get(held.facts.session, ()))

    async def relay(
        self, call: Call, held: Held, feed: EventFeed, client: Client, claim: Claim
    ) -> Reply | None:
        """Returns once the client's stream is over, or with a reply if the provider refused it."""
        config = self._books.config
        sink = EventSink(client, config.heartbeat_seconds, config.bounds.stall_seconds)
        listener = _Listener(sink, call, feed.rewrite)
        rival = self._handover.accept(held, claim)
        del claim
        if self.is_draining or await self._tell_the_end(held, listener):
            await sink.finish(is_complete=not self.is_draining)
            return None
        reader = self._shared(held)
        if reader:
            self._merge(reader, rival)
            await self._attach(reader, listener, feed.forward)
        # Our own stream may have been refused for a token that the client has a newer one of.
        if not reader or not (client.status or sink.has_left or self.is_draining):
            sink.is_released = False
            reader = self._shared(held) or self._start(call, held, feed.forward, rival)
            await self._attach(reader, listener, feed.forward)
        if not client.status and reader.refusal:
            return refuse(call, reader.refusal, [])
        if not client.status and reader.fault:
            raise reader.fault
        client.trace.error = client.trace.error or reader.fault
        await sink.finish(is_complete=reader.is_complete)
        return None

    def listen(self, held: Held) -> None:
        """Opens the proxy's own stream, unless a client has come meanwhile."""
        if self._books.holds(held) and not (held.is_over or self.is_reading(held)):
            call = self._forwarder.own_call(held.upstream, held.session, _following(held).route)
            call.ticket = held.event_token
            feed = call.route.handler(call)
            assert isinstance(feed, EventFeed)
            rival, held.rival = held.rival, None
            self._start(call, held, feed.forward, rival)

    async def carry_on(self, held: Held, claim: Claim) -> None:
        """This replica has been granted a session. Another may still be reading it."""
        held.rival = self._handover.accept(held, claim)
        if reader := self._shared(held):
            rival, held.rival = held.rival, None
            self._merge(reader, rival)
        if held.backlog and held.backlog.waiting and not self.has_client(held):
            await self._handover.save(held)

    async def hand_over(self, held: Held, *, is_asked: bool = False) -> None:
        """Stops reading for nobody, and leaves what was read for the replica that reads now."""
        self.stop_listening(held)
        if is_asked or (held.backlog and not held.has_yielded):
            held.has_yielded = True
            await self._handover.save(held, is_last=True)

    def stop_listening(self, held: Held) -> None:
        for reader in tuple(self._readers.get(held.facts.session, ())):
            if not reader.listeners and reader.task is not asyncio.current_task():
                self._stop(reader)
            elif held.ending and held.is_over:  # Its clients must hear of it, whatever comes.
                asyncio.get_running_loop().call_later(_FAREWELL_SECONDS, self._stop, reader)

    def drain(self) -> None:
        """Ends the clients' streams between events. They reconnect to another replica."""
        self.is_draining = True
        for readers in self._readers.values():
            for reader in readers:
                for listener in reader.listeners:
                    listener.sink.release()

    def _shared(self, held: Held) -> _Reader | None:
        readers = self._readers.get(held.facts.session, ())
        return next((one for one in readers if one.is_shared and one.held is held), None)

    def _start(self, call: Call, held: Held, forward: Forward, rival: str | None) -> _Reader:
        reader = _Reader(
            held, Backlog(), is_shared=held.upstream.config.follow and not held.is_over
        )
        if reader.is_shared:
            reader.backlog = held.backlog = held.backlog or reader.backlog
            reader.backlog.expect_replay(time.time())
        self._readers.setdefault(held.facts.session, []).append(reader)
        reader.task = self._tasks.start(self._read(reader, call, forward, rival))
        return reader

    def _stop(self, reader: _Reader) -> None:
        if self._unlist(reader) and reader.task:
            reader.task.cancel()

    def _unlist(self, reader: _Reader) -> bool:
        session = reader.held.facts.session
        if reader not in (readers := self._readers.get(session, [])):
            return False
        readers.remove(reader)
        if not readers:
            del self._readers[session]
        return True

    async def _attach(self, reader: _Reader, listener: _Listener, forward: Forward) -> None:
        if not reader.listeners:
            reader.seen_id = forward.headers.get("last-event-id")
        reader.listeners.append(listener)
        try:
            if reader.is_open:
                await self._flush(reader)
            await listener.sink.wait()
        finally:
            reader.listeners.remove(listener)
            if not reader.listeners:
                if not reader.is_shared or not self._books.holds(reader.held):
                    self._stop(reader)
                self._books.wake(reader.held, _LINGER_SECONDS)

    async def _tell_the_end(self, held: Held, listener: _Listener) -> bool:
        """A session has ended by itself, and only the proxy was listening."""
        backlog, meter = held.backlog, _following(held).meter
        if not backlog or not held.closed or held.closed.reason == "disconnect":
            return False
        if not any(isinstance(meter(heard.event), Over) for heard in backlog.waiting):
            return False
        await self._flush(_Reader(held, backlog, is_shared=False, listeners=[listener]))
        return True

    async def _read(self, reader: _Reader, call: Call, forward: Forward, rival: str | None) -> None:
        held, body = reader.held, None
        bounds = self._books.config.bounds
        try:
            try:
                # The deadline covers the provider's headers, and then each of its silences.
                async with Alarm(call.timeout) as deadline:
                    response = await self._open(reader, call, forward, rival)
                    body = body_of(response)
                    if response.status_code != 200:
                        reader.refusal = await read_answer(response, forward.url)
                    else:
                        check_is_stream(response)
                        del response  # Its headers would be kept for as long as the stream.
                        reader.is_open, splitter = True, Splitter(bounds.event_bytes)
                        deadline.restart(bounds.stream_idle_seconds)
                        await self._flush(reader)
                        async for chunk in body:
                            deadline.due = monotonic() + bounds.stream_idle_seconds
                            await self._hear(reader, call, splitter.feed(chunk))
                            splitter.check()
                        reader.is_complete = True
            except (UpstreamFault, *FAILURES) as error:
                if not (reader.is_open and deadline.expired()):
                    reader.fault = fault_from(error).with_traceback(None)
            await self._conclude(reader, call)
        finally:
            if self._unlist(reader):
                self._try_again(reader)
            if held.ending and held.is_over and not reader.has_heard_end and reader.is_open:
                seconds = held.closed.seconds if held.closed else held.seconds
                farewell = _following(held).farewell(seconds, held.ending)
                reader.backlog.add(Heard(time.time(), farewell, is_total=False))
                await self._flush(reader)
            for listener in reader.listeners:
                listener.sink.release()
            if body:
                await body.aclose()

    def _try_again(self, reader: _Reader) -> None:
        held = reader.held
        if reader.has_heard:
            held.failures = 0
        else:
            self._inquiries.note_failure(held, reader.refusal.headers if reader.refusal else [])
        self._books.wake(held, backoff(held.failures - 1))

    async def _open(
        self, reader: _Reader, call: Call, forward: Forward, rival: str | None
    ) -> httpx.Response:
        """Opens first, and only then lets a rival go, so that no event falls between the two."""
        upstream, start = self._forwarder.clients[call.upstream.name], perf_counter()
        try:
            for attempts_left in reversed(range(_ATTEMPTS)):
                if (last := reader.backlog.last_id) and last.isascii() and last.isprintable():
                    forward = replace(forward, headers=forward.headers | {"last-event-id": last})
                response = await upstream.open(forward, forward.url)
                is_crowded = response.status_code in (_CROWDED if rival else _CROWDED[:1])
                self._merge(reader, rival)
                if not (is_crowded and attempts_left and reader.is_shared):
                    break
                await body_of(response).aclose()
                await asyncio.shield(reader.merging) if reader.merging else await asyncio.sleep(0.1)
                rival = None
            return response
        finally:
            call.trace.upstream_seconds = perf_counter() - start

    def _merge(self, reader: _Reader, rival: str | None) -> None:
        async def merge(replica: str) -> None:
            try:
                await self._handover.take_from(replica, reader.held, reader.opened)
            finally:
                reader.merging = None
            if reader.is_open:
                await self._flush(reader)

        if rival and reader.is_shared and not reader.merging:
            reader.merging = self._tasks.start(merge(rival))

    async def _hear(self, reader: _Reader, call: Call, events: list[Event]) -> None:
        held, following, is_news = reader.held, _following(reader.held), False
        for event in events:
            reader.has_heard = True
            outcome = following.meter(event)
            if isinstance(outcome, Over):
                reader.has_heard_end = True
                if reason := held.own_reason():
                    event = following.farewell(outcome.seconds or held.seconds, reason)
            if outcome:
                # Before it is passed on: a client that sees an end may create again at once.
                await self._act_on(call, held, outcome)
            elif event.data is not None:
                # The name alone: data holds candidates, TURN credentials and echoes of the prompt.
                facts, name = held.facts, call.scrub(event.name or "message")[:100]
                who = {"tenant": facts.tenant, "user": facts.user, "session": facts.session}
                log.info("session_event", name=name, request_id=call.trace.id, **who)
            is_total = isinstance(outcome, Usage)
            is_news |= not is_total
            reader.backlog.add(Heard(time.time(), event, is_total))
            await self._flush(reader)
        if is_news and reader.is_shared and not reader.listeners and not held.has_yielded:
            await self._handover.save(held, is_last=held.is_over)
        if held.closed and not reader.listeners:
            self._stop(reader)

    async def _flush(self, reader: _Reader) -> None:
        async with reader.turn:
            for listener in tuple(reader.listeners):
                if not listener.sink.is_released:
                    await listener.sink.begin()
            if reader.merging:
                return
            if reader.seen_id and reader.is_shared and reader.listeners:
                reader.backlog.resume_after(reader.seen_id)
            reader.seen_id = None
            while reader.backlog.waiting and (present := _present(reader)):
                event = reader.backlog.take()
                for listener in present:
                    await _pass_on(event, listener)

    async def _conclude(self, reader: _Reader, call: Call) -> None:
        if reader.merging:
            await asyncio.shield(reader.merging)
        if reader.refusal:
            outcomes: list[Outcome] = []
            with suppress(ProxyError):
                refuse(call, reader.refusal, outcomes)
            for outcome in outcomes:
                await self._act_on(call, reader.held, outcome)
        if reader.backlog.waiting:
            await self._flush(reader)


def _present(reader: _Reader) -> list[_Listener]:
    return [one for one in reader.listeners if not (one.sink.has_left or one.sink.is_released)]


async def _pass_on(event: Event, listener: _Listener) -> None:
    sink, call, rewrite = listener
    try:
        public = interpret(lambda raw: rewrite(call, raw), event)
    except UpstreamFault as fault:
        call.trace.error = fault.with_traceback(None)
        sink.release()
    else:
        await sink.begin()
        await sink.write(public.encode())


def _following(held: Held) -> Listen:
    following = held.upstream.provider.following
    assert isinstance(following, Listen)
    return following
