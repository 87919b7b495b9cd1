"""Serves clients' event streams, and performs what `streams.rules` says."""

import asyncio
import time

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Over
from proxy.dialect.routes import EventFeed
from proxy.relay.client import Client
from proxy.relay.messages import Reply
from proxy.relay.sse import EventSink
from proxy.sessions import events as on
from proxy.sessions.forwarding import Forwarder, refuse
from proxy.sessions.liveness import CLIENT_SECONDS
from proxy.sessions.poller import ProviderPoller
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.state import Closed
from proxy.sessions.streams import rules
from proxy.sessions.streams.backlog import Backlog
from proxy.sessions.streams.batcher import Batcher
from proxy.sessions.streams.handover import Handover
from proxy.sessions.streams.reader import Listener, Reader, ReaderContext
from proxy.sessions.streams.rules import Do, On, Reading
from proxy.sessions.streams.stream import Results, SessionStream
from proxy.sessions.tasks import Tasks, Timers
from proxy.sessions.tracked import TrackedSession
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Claim

_SOON_SECONDS = 0.5
_LAST_EVENT_SECONDS = 2  # For the provider's own last event, after the proxy has ended a session.


class Streams:
    def __init__(
        self,
        results: Results,
        registry: SessionRegistry,
        store: Store,
        forwarder: Forwarder,
        poller: ProviderPoller,
        tasks: Tasks,
    ) -> None:
        self.is_draining = False
        self._results, self._registry, self._store = results, registry, store
        self._forwarder, self._poller, self._tasks = forwarder, poller, tasks
        self._handover = Handover(registry, store, results)
        self._context = ReaderContext(
            registry, forwarder, poller, self._handover, tasks, Batcher(), results, self._on_close
        )
        self._streams: dict[str, SessionStream] = {}  # While followed, or read for a client.
        self._readers: dict[str, list[Reader]] = {}
        self._claims = Timers[SessionStream](lambda stream: tasks.start(self._claim(stream)))

    def __len__(self) -> int:
        return len(self._readers)

    def has_client(self, name: str) -> bool:
        return any(reader.listeners for reader in self._readers.get(name, ()))

    # A client's stream

    async def relay(self, call: Call, feed: EventFeed, client: Client) -> Reply | None:
        """Returns once the client's stream is over, or with a reply if the provider refused it."""
        config = self._registry.config
        tracked = self._registry.describe(call.upstream, call.session)
        if tracked.session == call.session:  # One copy is enough for as long as the stream lasts.
            call.known_session = tracked.session
            if "id" in call.params:
                call.params["id"] = tracked.session.public_id
        if not call.route.query:
            call.query = ""  # It held only the ticket, which the gate has opened.
        sink = EventSink(client, config.heartbeat_seconds, config.bounds.stall_seconds)
        listener = Listener(sink, call, feed.rewrite)
        seen_id = feed.forward.headers.get("last-event-id")
        del feed  # The reader makes its own request, and this one would outlast it.
        stream = None if self.is_draining else await self._claim_for_client(tracked)
        self._results.post(tracked, on.ClientCame(call.ticket))
        if not stream or self.is_draining or await self._replay_end(stream, listener):
            self._forget_if_unused(tracked)
            await sink.finish(is_complete=not self.is_draining)
            return None
        if reader := self._shared(stream):
            await self._attach(reader, listener, seen_id)
        # The stream that it joined may have been refused for a reason that has passed.
        if not reader or not (client.status or sink.has_left or self.is_draining):
            sink.is_released = False
            stream = self._streams.setdefault(tracked.name, stream)
            reader = self._shared(stream) or self._start(call, stream)
            await self._attach(reader, listener, seen_id)
        if not client.status and reader.refusal:
            return refuse(call, reader.refusal, [])
        if not client.status and reader.fault:
            raise reader.fault
        client.trace.error = client.trace.error or reader.fault
        await sink.finish(is_complete=reader.is_complete)
        return None

    async def _claim_for_client(self, tracked: TrackedSession) -> SessionStream:
        """From now on, this replica follows the session."""
        try:
            claim = await self._ask(tracked, for_client=True)
        except StoreDown:
            return self._stream_of(tracked)
        self._accept(stream := self._stream_of(tracked), claim)
        return stream

    async def _attach(self, reader: Reader, listener: Listener, seen_id: str | None) -> None:
        stream = reader.stream
        if not reader.listeners:
            reader.seen_id = seen_id
        reader.listeners.append(listener)
        self._step(stream, On.CLIENT_CAME)
        try:
            if reader.is_open:
                await reader.flush()
            await listener.sink.wait()
        finally:
            reader.listeners.remove(listener)
            is_followed = stream.tracked.state.is_followed
            if not reader.listeners and not (reader.is_shared and is_followed):
                reader.stop()
            if is_followed and not self.has_client(stream.tracked.name):
                self._step(stream, On.CLIENTS_LEFT)
                seconds = listener.call.caller.config.limits.end_after_disconnect_seconds
                if seconds and listener.sink.has_left and not self.is_draining:
                    self._results.post(stream.tracked, on.ClientGone(seconds))

    async def _replay_end(self, stream: SessionStream, listener: Listener) -> bool:
        """A session has ended by itself, and only the proxy was listening."""
        backlog, phase = stream.backlog, stream.tracked.state.phase
        if not (backlog and isinstance(phase, Closed) and phase.figure):
            return False
        meter = stream.tracked.listening.meter
        has_end = any(isinstance(meter(received.event), Over) for received in backlog.waiting)
        if not has_end or phase.figure.reason == "disconnect":
            return False
        await Reader(self._context, stream, backlog, is_shared=False, listeners=[listener]).flush()
        return True

    # What the session's rules and the replica ask for

    def listen(self, tracked: TrackedSession) -> None:
        self._step(self._stream_of(tracked), On.WANTED)

    def notify(self, tracked: TrackedSession, event: On) -> None:
        if tracked.state.policy.source == "events":
            self._step(self._stream_of(tracked), event)

    async def give_way(self, tracked: TrackedSession) -> None:
        """Another replica has opened its own stream, and waits for what was read here."""
        await self._catch_up(tracked)
        if tracked.name in self._registry.followed:
            self.notify(tracked, On.ASKED_TO_YIELD)

    def release(self, tracked: TrackedSession) -> None:
        """The session is no longer followed here."""
        for reader in tuple(self._readers.get(tracked.name, ())):
            if not reader.listeners and not reader.is_running_now:
                reader.stop()
            elif tracked.state.reason and tracked.state.is_over:
                asyncio.get_running_loop().call_later(_LAST_EVENT_SECONDS, reader.stop)
        self._forget_if_unused(tracked)

    def drain(self) -> None:
        """Ends the clients' streams between events. They reconnect to another replica."""
        self.is_draining = True
        for readers in self._readers.values():
            for reader in readers:
                for listener in reader.listeners:
                    listener.sink.release()

    async def hand_over_all(self) -> None:
        streams = tuple(self._streams.values())
        self._claims.clear()
        for stream in streams:
            self._close(stream)
        left = [stream for stream in streams if stream.backlog and not stream.has_handed_over]
        await asyncio.gather(*(self._handover.save(stream, is_last=True) for stream in left))

    # The actions

    def _step(self, stream: SessionStream, event: On) -> None:
        stream.reading, actions = rules.step(stream.reading, event)
        for action in actions:
            match action:
                case Do.CLAIM | Do.CLAIM_SOON:
                    self._claims.set(stream, _SOON_SECONDS if action is Do.CLAIM_SOON else 0)
                case Do.CLAIM_FOR_CLIENT:
                    self._tasks.start(self._claim_for_client(stream.tracked))
                case Do.OPEN:
                    self._tasks.start(self._open(stream))
                case Do.CLOSE:
                    self._close(stream)
                case Do.SAVE_BACKLOG if stream.backlog and stream.backlog.waiting:
                    self._tasks.start(self._handover.save(stream))
                case Do.HAND_OVER if event is On.ASKED_TO_YIELD or (
                    stream.backlog and not stream.has_handed_over
                ):
                    stream.has_handed_over = True
                    self._tasks.start(self._handover.save(stream, is_last=True))
                case Do.LET_GO:
                    self._results.post(stream.tracked, on.HandedOver())

    async def _claim(self, stream: SessionStream, *, is_repeat: bool = False) -> None:
        tracked = stream.tracked
        if self.is_draining:  # It reads on until another replica asks it to stop.
            return self._step(stream, On.REFUSED) if stream.has_handed_over else None
        if stream.reading is Reading.CLIENT:
            return None
        try:
            claim = await self._ask(tracked, for_client=False)
        except StoreDown:
            # A client on another replica would miss its ICE candidates.
            is_young = time.monotonic() < tracked.state.begun + 2 * CLIENT_SECONDS
            is_granted = stream.backlog or not is_young
            return self._step(stream, On.GRANTED if is_granted else On.UNANSWERED)
        if claim.entry.live and claim.entry.owner != self._registry.replica:
            if stream.reading is Reading.PROXY and not is_repeat:
                await asyncio.sleep(_SOON_SECONDS)  # For the other's stream to open.
                await self._catch_up(tracked)
                return await self._claim(stream, is_repeat=True)
            return self._step(stream, On.REFUSED)
        self._accept(stream, claim)
        return self._step(stream, On.GRANTED)

    async def _catch_up(self, tracked: TrackedSession) -> None:
        for reader in tuple(self._readers.get(tracked.name, ())):
            if not reader.listeners:
                await reader.catch_up()

    async def _ask(self, tracked: TrackedSession, *, for_client: bool) -> Claim:
        for _ in range(2):  # A session that the store has lost is entered again in between.
            claim = await self._store.claim(
                tracked.name, self._registry.replica, for_client=for_client
            )
            await self._results.found(tracked, claim.entry)
            if any(claim.entry) or not tracked.state.is_followed:
                break
        return claim

    def _accept(self, stream: SessionStream, claim: Claim) -> None:
        self._handover.accept(stream, claim)
        if (reader := self._shared(stream)) and reader.is_open:
            reader.take_over()

    async def _open(self, stream: SessionStream) -> None:
        tracked = stream.tracked
        await self._poller.turn(tracked)
        if stream.reading is not Reading.PROXY or tracked.name in self._readers:
            return
        if tracked.state.is_over or not tracked.state.is_followed:
            self._step(stream, On.STREAM_CLOSED)
            return
        call = self._forwarder.own_call(tracked.upstream, tracked.session, tracked.listening.route)
        call.ticket = tracked.state.event_token
        self._start(call, stream)

    def _close(self, stream: SessionStream) -> None:
        for reader in tuple(self._readers.get(stream.tracked.name, ())):
            if not reader.listeners:
                reader.stop()

    def _start(self, call: Call, stream: SessionStream) -> Reader:
        tracked = stream.tracked
        is_shared = tracked.upstream.config.follow and not tracked.state.is_over
        reader = Reader(self._context, stream, Backlog(), is_shared)
        if is_shared:
            reader.backlog = stream.backlog = stream.backlog or reader.backlog
            reader.backlog.expect_replay(time.time())
        self._readers.setdefault(tracked.name, []).append(reader)
        reader.start(call)
        return reader

    def _on_close(self, reader: Reader) -> None:
        tracked = reader.stream.tracked
        self._readers[tracked.name].remove(reader)
        if not self._readers[tracked.name]:
            del self._readers[tracked.name]
            self._step(reader.stream, On.STREAM_CLOSED)
            self._forget_if_unused(tracked)

    def _shared(self, stream: SessionStream) -> Reader | None:
        readers = self._readers.get(stream.tracked.name, ())
        return next((reader for reader in readers if reader.is_shared), None)

    def _stream_of(self, tracked: TrackedSession) -> SessionStream:
        if not (stream := self._streams.get(tracked.name)):
            stream = self._streams[tracked.name] = SessionStream(tracked)
        return stream

    def _forget_if_unused(self, tracked: TrackedSession) -> None:
        if tracked.name in self._registry.followed or tracked.name in self._readers:
            return
        if stream := self._streams.pop(tracked.name, None):
            self._claims.cancel(stream)
