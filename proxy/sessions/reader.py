"""One event stream at the provider: opening it, metering it, and passing it on to its listeners."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import httpx

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome, Over, Usage
from proxy.dialect.routes import EventFeed
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.alarms import Alarm
from proxy.relay.events import Event, Splitter
from proxy.relay.messages import Answer, Forward
from proxy.relay.sse import EventSink, check_is_stream
from proxy.relay.upstream import FAILURES, body_of, fault_from, read_answer
from proxy.sessions.backlog import Backlog, Heard
from proxy.sessions.books import Books
from proxy.sessions.forwarding import Forwarder, interpret, refuse
from proxy.sessions.handover import Handover
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.tasks import Tasks, backoff
from proxy.telemetry.logs import log

_CROWDED = (409, 423, 429)  # How a provider may refuse a second subscriber.
_ATTEMPTS = 6
_STEADY_SECONDS = 3  # A shorter stream that has not moved the meter counts as a failure.

ActOn = Callable[[Call, Held, list[Outcome]], Awaitable[None]]


class Parts(NamedTuple):
    """What all readers share."""

    books: Books
    forwarder: Forwarder
    inquiries: Inquiries
    handover: Handover
    tasks: Tasks
    act_on: ActOn
    readers: dict[str, list["Reader"]]  # By session.


class Listener(NamedTuple):
    sink: EventSink
    call: Call
    rewrite: Callable[[Call, Event], Event]


@dataclass(slots=True, eq=False)
class Reader:
    parts: Parts
    held: Held
    backlog: Backlog
    is_shared: bool  # If not, it is one client's, and closes with that client's stream.
    listeners: list[Listener] = field(default_factory=list)
    seen_id: str | None = None  # The last event that the newest client has had.
    is_open: bool = False
    is_complete: bool = False
    refusal: Answer | None = None
    fault: UpstreamFault | None = None
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _task: asyncio.Task[Any] | None = None
    _merging: asyncio.Task[Any] | None = None  # Events wait for it, to keep their order.
    _opened: float = field(default_factory=time.time)
    _has_heard: bool = False
    _has_heard_end: bool = False

    def start(self, call: Call) -> None:
        self.parts.readers.setdefault(self.held.facts.session, []).append(self)
        self._task = self.parts.tasks.start(self._run(call))

    def stop(self) -> None:
        if self._unlist() and self._task:
            self._task.cancel()

    @property
    def is_running_now(self) -> bool:
        return self._task is asyncio.current_task()

    def dismiss_rival(self) -> None:
        """Tells the replica that was reading to stop, and takes in what it has read."""

        async def merge(rival: str) -> None:
            handover, held = self.parts.handover, self.held
            try:
                since = await handover.take_from(rival, held, self._opened)
            finally:
                self._merging = None
            if self.is_open:
                await self.flush()
            if since is not None:
                self.parts.tasks.start(merge_late(rival, since))

        async def merge_late(rival: str, since: float) -> None:
            await self.parts.handover.take_late(rival, self.held, since, self._opened)
            if self.is_open:
                await self.flush()

        if self.held.rival and self.is_shared and not self._merging:
            self._merging, self.held.rival = self.parts.tasks.start(merge(self.held.rival)), None

    async def flush(self) -> None:
        async with self._turn:
            for listener in self._present():
                await listener.sink.begin()
            if self._merging:
                return
            if self.seen_id and self.is_shared and self.listeners:
                self.backlog.resume_after(self.seen_id)
            self.seen_id = None
            while self.backlog.waiting and (present := self._present()):
                event = self.backlog.take()
                for listener in present:
                    await _pass_on(event, listener)

    async def _run(self, call: Call) -> None:
        body, bounds = None, self.parts.books.config.bounds
        try:
            try:
                # The deadline covers the provider's headers, and then each of its silences.
                async with Alarm(call.timeout) as deadline:
                    response = await self._open(call)
                    body = body_of(response)
                    if response.status_code != 200:
                        self.refusal = await read_answer(response, "")
                    else:
                        check_is_stream(response)
                        del response  # Its headers would be kept for as long as the stream.
                        self.is_open, splitter = True, Splitter(bounds.event_bytes)
                        deadline.restart(bounds.stream_idle_seconds)
                        await self.flush()
                        async for chunk in body:
                            deadline.due = monotonic() + bounds.stream_idle_seconds
                            await self._hear(call, splitter.feed(chunk))
                            splitter.check()
                        self.is_complete = True
            except (UpstreamFault, *FAILURES) as error:
                if not (self.is_open and deadline.expired()):
                    self.fault = fault_from(error).with_traceback(None)
            await self._conclude(call)
        finally:
            if self._unlist():
                self._try_again()
            await self._take_leave()
            if body:
                await body.aclose()

    async def _open(self, call: Call) -> httpx.Response:
        """Opens first, and only then lets a rival go, so that no event falls between the two."""
        held, start = self.held, perf_counter()
        upstream = self.parts.forwarder.clients[call.upstream.name]
        try:
            if self.is_shared and held.failures and self.listeners:
                # A client's token may be stale, on purpose too. The meter must not depend on it.
                check, outcomes = await self.parts.inquiries.check(held)
                await self.parts.act_on(check, held, outcomes)
                call.hide(call.ticket)
                call.ticket = held.event_token
            for attempts_left in reversed(range(_ATTEMPTS)):
                forward = self._forward(call)
                response = await upstream.open(forward, forward.url)
                is_crowded = response.status_code in (_CROWDED if held.rival else _CROWDED[:1])
                if is_crowded or response.status_code in (200, 404, 410):
                    self.dismiss_rival()
                if not (is_crowded and attempts_left and self.is_shared):
                    break
                await body_of(response).aclose()
                await (asyncio.shield(self._merging) if self._merging else asyncio.sleep(0.1))
            return response
        finally:
            call.trace.upstream_seconds = perf_counter() - start

    def _forward(self, call: Call) -> Forward:
        feed = call.route.handler(call)
        assert isinstance(feed, EventFeed)
        if self.is_shared:  # With an id of its choosing, a client could have the meter skip events.
            feed.forward.headers.pop("last-event-id", None)
            if (last := self.backlog.last_id) and last.isascii() and last.isprintable():
                feed.forward.headers["last-event-id"] = last
        return feed.forward

    async def _hear(self, call: Call, events: list[Event]) -> None:
        held, is_news = self.held, False
        for event in events:
            self._has_heard = True
            outcome = held.listening.meter(event)
            if isinstance(outcome, Over):
                self._has_heard_end = True
                if reason := held.own_reason():
                    event = held.listening.farewell(outcome.seconds or held.seconds, reason)
            elif outcome and (outcome.seconds or 0) > held.seconds:
                held.failures = 0
            if outcome:
                # Before it is passed on: a client that sees an end may create again at once.
                await self.parts.act_on(call, held, [outcome])
            elif event.data is not None:
                # The name alone: data holds candidates, TURN credentials and echoes of the prompt.
                facts, name = held.facts, call.scrub(event.name or "message")[:100]
                who = {"tenant": facts.tenant, "user": facts.user, "session": facts.session}
                log.info("session_event", name=name, request_id=call.trace.id, **who)
            is_total = isinstance(outcome, Usage)
            is_news |= not is_total
            self.backlog.add(Heard(time.time(), event, is_total))
            await self.flush()
        if is_news and self.is_shared and not self.listeners and not held.has_yielded:
            await self.parts.handover.save(held, is_last=held.is_over)
        if held.closed and not self.listeners:
            self.stop()

    async def _conclude(self, call: Call) -> None:
        if self._merging:
            await asyncio.shield(self._merging)
        if self.refusal:
            outcomes: list[Outcome] = []
            with suppress(ProxyError):
                refuse(call, self.refusal, outcomes)
            await self.parts.act_on(call, self.held, outcomes)
        if self.backlog.waiting:
            await self.flush()

    def _try_again(self) -> None:
        held = self.held
        has_counted = held.counted and held.counted > self._opened and not held.failures
        if has_counted or (self._has_heard and time.time() > self._opened + _STEADY_SECONDS):
            held.failures = 0
        else:
            self.parts.inquiries.note_failure(held, self.refusal.headers if self.refusal else [])
        self.parts.books.wake(held, backoff(held.failures - 1))

    async def _take_leave(self) -> None:
        held = self.held
        if held.ending and held.is_over and self.is_open and not self._has_heard_end:
            seconds = held.closed.seconds if held.closed else held.seconds
            farewell = held.listening.farewell(seconds, held.ending)
            self.backlog.add(Heard(time.time(), farewell, is_total=False))
            await self.flush()
        for listener in self.listeners:
            listener.sink.release()

    def _present(self) -> list[Listener]:
        return [one for one in self.listeners if not (one.sink.has_left or one.sink.is_released)]

    def _unlist(self) -> bool:
        session, listed = self.held.facts.session, self.parts.readers
        if self not in listed.get(session, ()):
            return False
        listed[session].remove(self)
        if not listed[session]:
            del listed[session]
        return True


async def _pass_on(event: Event, listener: Listener) -> None:
    sink, call, rewrite = listener
    try:
        public = interpret(lambda raw: rewrite(call, raw), event)
    except UpstreamFault as fault:
        call.trace.error = fault.with_traceback(None)
        sink.release()
    else:
        await sink.begin()
        await sink.write(public.encode())
