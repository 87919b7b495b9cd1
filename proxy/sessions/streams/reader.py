"""One event stream at the provider: opening it, metering it, and passing it on to its listeners."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import httpx

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Generating, Outcome, Over, Usage
from proxy.dialect.provider_errors import note_error
from proxy.dialect.routes import EventFeed
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.alarms import Alarm
from proxy.relay.events import Event, Splitter
from proxy.relay.messages import Answer, Forward
from proxy.relay.sse import EventSink, check_is_stream
from proxy.relay.upstream import FAILURES, body_of, fault_from, read_answer
from proxy.sessions import events as on
from proxy.sessions.forwarding import Forwarder, interpret, refuse
from proxy.sessions.poller import ProviderPoller
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.state import Closed, Live
from proxy.sessions.streams.backlog import Backlog, Received
from proxy.sessions.streams.batcher import Batcher
from proxy.sessions.streams.handover import Handover
from proxy.sessions.streams.stream import Results, SessionStream
from proxy.sessions.tasks import Tasks
from proxy.telemetry.logs import log

_SUBSCRIBER_LIMIT = (409, 423, 429)  # How a provider may refuse a second subscriber.
_ATTEMPTS = 6
_PAUSE_SECONDS = 0.01
_CATCH_UP_PAUSES = 50
_STEADY_SECONDS = 3  # A shorter stream that has not moved the meter counts as a failure.


class ReaderContext(NamedTuple):
    """What all readers share."""

    registry: SessionRegistry
    forwarder: Forwarder
    poller: ProviderPoller
    handover: Handover
    tasks: Tasks
    totals: Batcher
    results: Results
    on_close: Callable[["Reader"], None]


class Listener(NamedTuple):
    sink: EventSink
    call: Call
    rewrite: Callable[[Call, Event], Event]


@dataclass(slots=True, eq=False)
class Reader:
    context: ReaderContext
    stream: SessionStream
    backlog: Backlog
    is_shared: bool  # If not, it is one client's, and closes with that client's stream.
    listeners: list[Listener] = field(default_factory=list)
    seen_id: str | None = None  # The last event that the newest client has had.
    is_open: bool = False
    is_complete: bool = False
    refusal: Answer | None = None
    fault: UpstreamFault | None = None
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _task: asyncio.Task[Any] | None = None  # Until it closes.
    _merging: asyncio.Task[Any] | None = None  # Events wait for it, to keep their order.
    _opened: float = field(default_factory=time.time)
    _last_event_at: float | None = None  # When it last had an event.
    _is_handling: bool = False
    _has_counted: bool = False
    _has_seen_end: bool = False

    def start(self, call: Call) -> None:
        self._task = self.context.tasks.start(self._run(call))

    def stop(self) -> None:
        if task := self._task:
            self._close(has_failed=False)
            task.cancel()

    @property
    def is_running_now(self) -> bool:
        return self._task is asyncio.current_task()

    async def catch_up(self) -> None:
        """Waits until it has handled what has arrived, which closing the stream would discard."""
        # By counting pauses, as time in which the process did not run shows nothing.
        quiet = 0
        for _ in range(_CATCH_UP_PAUSES):
            last = self._last_event_at
            await asyncio.sleep(_PAUSE_SECONDS)
            quiet = 0 if self._is_handling or self._last_event_at != last else quiet + 1
            if quiet == 2 or not self._task:
                return

    def take_over(self) -> None:
        """Tells the replica that was reading to stop, and takes in what it has read."""
        handover, stream, tasks = self.context.handover, self.stream, self.context.tasks

        async def merge(replica: str) -> None:
            try:
                since = await handover.take_from(replica, stream, self._opened)
            finally:
                self._merging = None
            if self.is_open:
                await self.flush()
            if since is not None:
                tasks.start(merge_late(replica, since))

        async def merge_late(replica: str, since: float) -> None:
            await handover.take_late(replica, stream, since, self._opened)
            if self.is_open:
                await self.flush()

        if stream.previous_reader and self.is_shared and not self._merging:
            self._merging, stream.previous_reader = tasks.start(merge(stream.previous_reader)), None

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
        body, bounds, start = None, self.context.registry.config.bounds, monotonic()
        try:
            try:
                # The deadline covers the provider's headers, and then each of its silences.
                with Alarm(call.timeout) as deadline:
                    response = await self._open(call)
                    body = body_of(response)
                    if response.status_code != 200:
                        self.refusal = await read_answer(response, "")
                    else:
                        check_is_stream(response)
                        del response  # Its headers would be kept for as long as the stream.
                        self.is_open, splitter = True, Splitter(bounds.event_bytes)
                        self.context.results.post(self.stream.tracked, on.StreamOpened())
                        deadline.restart(bounds.stream_idle_seconds)
                        await self.flush()
                        async for chunk in body:
                            deadline.due = monotonic() + bounds.stream_idle_seconds
                            self._is_handling = True
                            await self._handle_events(call, splitter.feed(chunk))
                            self._is_handling = False
                            splitter.check()
                        self.is_complete = True
            except (UpstreamFault, *FAILURES) as error:
                if not (self.is_open and deadline.has_rung):
                    self.fault = fault_from(error).with_traceback(None)
            await self._conclude(call)
        finally:
            if self._task:
                was_steady = (
                    self._last_event_at is not None and monotonic() > start + _STEADY_SECONDS
                )
                self._close(has_failed=not (self._has_counted or was_steady))
            await self._release_listeners()
            if body:
                await body.aclose()

    async def _open(self, call: Call) -> httpx.Response:
        """Opens first, and then lets the previous reader go, so that no event falls between."""
        context, tracked, start = self.context, self.stream.tracked, perf_counter()
        upstream, phase = context.forwarder.clients[call.upstream.name], tracked.state.phase
        try:
            if self.is_shared and self.listeners and isinstance(phase, Live) and phase.failures:
                # A client's token may be stale, on purpose too. The meter must not depend on it.
                check, outcomes, _ = await context.poller.check(tracked)
                await self._report(check, outcomes)
                call.hide(call.ticket)
                call.ticket = tracked.state.event_token
            for attempts_left in reversed(range(_ATTEMPTS)):
                forward = self._forward(call)
                response = await upstream.open(forward, forward.url)
                busy_statuses = (
                    _SUBSCRIBER_LIMIT if self.stream.previous_reader else _SUBSCRIBER_LIMIT[:1]
                )
                is_busy = response.status_code in busy_statuses
                if is_busy or response.status_code in (200, 404, 410):
                    self.take_over()
                if not (is_busy and attempts_left and self.is_shared):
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

    async def _handle_events(self, call: Call, events: list[Event]) -> None:
        stream, tracked, is_news = self.stream, self.stream.tracked, False
        for event in events:
            outcome = tracked.listening.meter(event)
            if is_total := isinstance(outcome, Usage):
                await self.context.totals.turn(self._last_event_at)
            self._last_event_at = monotonic()
            if isinstance(outcome, Generating):  # It has no figure, and is logged like any other.
                await self.context.results.report(call, tracked, outcome)
                outcome = None
            if outcome:
                self._has_counted |= (outcome.seconds or 0) > tracked.state.seconds
                # Before it is passed on: a client that sees an end may create again at once.
                await self.context.results.report(call, tracked, outcome)
            elif event.name == "error" and event.data:
                await self.context.results.report(call, tracked, note_error(call, event.data))
            elif event.data is not None:
                # The name alone: data holds candidates, TURN credentials and echoes of the prompt.
                facts, name = tracked.state.facts, call.scrub(event.name or "message")[:100]
                who = {"tenant": facts.tenant, "user": facts.user, "session": facts.session}
                log.info("session_event", name=name, request_id=call.trace.id, **who)
            if isinstance(outcome, Over):
                self._has_seen_end = True
                if reason := tracked.state.reason:
                    seconds = outcome.seconds or tracked.state.seconds
                    event = tracked.listening.end_event(seconds, reason)
            is_news |= not is_total
            self.backlog.add(Received(time.time(), event, is_total))
            await self.flush()
        if not self.listeners:
            if is_news and self.is_shared and not stream.has_handed_over:
                await self.context.handover.save(stream, is_last=tracked.state.is_over)
            if not (tracked.state.is_followed or self.listeners):
                self.stop()

    async def _conclude(self, call: Call) -> None:
        if self._merging:
            await asyncio.shield(self._merging)
        if self.refusal:
            outcomes: list[Outcome] = []
            with suppress(ProxyError):
                refuse(call, self.refusal, outcomes)
            self.context.poller.obey_retry_after(call.upstream, self.refusal.headers)
            await self._report(call, outcomes)
        if self.backlog.waiting:
            await self.flush()

    async def _report(self, call: Call, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            await self.context.results.report(call, self.stream.tracked, outcome)

    def _close(self, *, has_failed: bool) -> None:
        self._task = None
        self.context.on_close(self)
        self.context.results.post(self.stream.tracked, on.StreamEnded(has_failed))

    async def _release_listeners(self) -> None:
        """If the proxy has ended the session, its clients must hear why."""
        tracked = self.stream.tracked
        state, phase = tracked.state, tracked.state.phase
        if state.reason and state.is_over and self.is_open and not self._has_seen_end:
            seconds = ((isinstance(phase, Closed) and phase.figure) or state).seconds
            end_event = tracked.listening.end_event(seconds, state.reason)
            self.backlog.add(Received(time.time(), end_event, is_total=False))
            await self.flush()
        for listener in self.listeners:
            listener.sink.release()

    def _present(self) -> list[Listener]:
        return [one for one in self.listeners if not (one.sink.has_left or one.sink.is_released)]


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
