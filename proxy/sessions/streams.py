"""Who reads a session's events on this replica: its clients, or the proxy for itself.

A replica reads each session's events once. Clients come and go on that one stream, so nothing is
lost between a client's stream and the proxy's own, and the provider sees no second subscriber.
"""

import asyncio
import time

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Over
from proxy.dialect.routes import EventFeed
from proxy.relay.client import Client
from proxy.relay.messages import Reply
from proxy.relay.sse import EventSink
from proxy.sessions.backlog import Backlog
from proxy.sessions.books import Books
from proxy.sessions.forwarding import Forwarder, refuse
from proxy.sessions.handover import Handover
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.reader import ActOn, Listener, Parts, Reader
from proxy.sessions.tasks import Tasks
from proxy.store.records import Claim

LINGER_SECONDS = 0.5  # A client that closes its stream usually ends the session next.
_FAREWELL_SECONDS = 2


class Streams:
    def __init__(
        self, books: Books, forwarder: Forwarder, inquiries: Inquiries, tasks: Tasks, act_on: ActOn
    ) -> None:
        self.is_draining = False
        self._books, self._forwarder, self._handover = books, forwarder, Handover(books)
        self._readers: dict[str, list[Reader]] = {}
        self._parts = Parts(
            books, forwarder, inquiries, self._handover, tasks, act_on, self._readers
        )
        books.on_drop = self.stop_listening

    def __len__(self) -> int:
        return len(self._readers)

    def is_reading(self, held: Held) -> bool:
        return held.facts.session in self._readers

    def is_open(self, held: Held) -> bool:
        return any(reader.is_open for reader in self._readers.get(held.facts.session, ()))

    def has_client(self, held: Held) -> bool:
        return any(reader.listeners for reader in self._readers.get(held.facts.session, ()))

    async def relay(self, call: Call, held: Held, feed: EventFeed, client: Client) -> Reply | None:
        """Returns once the client's stream is over, or with a reply if the provider refused it."""
        config = self._books.config
        sink = EventSink(client, config.heartbeat_seconds, config.bounds.stall_seconds)
        listener, seen_id = (
            Listener(sink, call, feed.rewrite),
            feed.forward.headers.get("last-event-id"),
        )
        if self.is_draining or await self._tell_the_end(held, listener):
            await sink.finish(is_complete=not self.is_draining)
            return None
        if reader := self._shared(held):
            await self._attach(reader, listener, seen_id)
        # The stream that it joined may have been refused for a reason that has passed.
        if not reader or not (client.status or sink.has_left or self.is_draining):
            sink.is_released = False
            reader = self._shared(held) or self._start(call, held)
            await self._attach(reader, listener, seen_id)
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
            call = self._forwarder.own_call(held.upstream, held.session, held.listening.route)
            call.ticket = held.event_token
            self._start(call, held)

    def accept(self, held: Held, claim: Claim) -> None:
        """This replica has been granted a session. Another may still be reading it."""
        held.rival = self._handover.accept(held, claim) or held.rival
        if (reader := self._shared(held)) and reader.is_open:
            reader.dismiss_rival()

    async def save_backlog(self, held: Held) -> None:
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
            if not reader.listeners and not reader.is_running_now:
                reader.stop()
            elif held.ending and held.is_over:  # Its clients must hear of it, whatever comes.
                asyncio.get_running_loop().call_later(_FAREWELL_SECONDS, reader.stop)

    def drain(self) -> None:
        """Ends the clients' streams between events. They reconnect to another replica."""
        self.is_draining = True
        for readers in self._readers.values():
            for reader in readers:
                for listener in reader.listeners:
                    listener.sink.release()

    def _shared(self, held: Held) -> Reader | None:
        readers = self._readers.get(held.facts.session, ())
        return next((one for one in readers if one.is_shared and one.held is held), None)

    def _start(self, call: Call, held: Held) -> Reader:
        is_shared = held.upstream.config.follow and not held.is_over
        reader = Reader(self._parts, held, Backlog(), is_shared)
        if is_shared:
            reader.backlog = held.backlog = held.backlog or reader.backlog
            reader.backlog.expect_replay(time.time())
        reader.start(call)
        return reader

    async def _attach(self, reader: Reader, listener: Listener, seen_id: str | None) -> None:
        if not reader.listeners:
            reader.seen_id = seen_id
        reader.listeners.append(listener)
        try:
            if reader.is_open:
                await reader.flush()
            await listener.sink.wait()
        finally:
            reader.listeners.remove(listener)
            if not reader.listeners:
                if not reader.is_shared or not self._books.holds(reader.held):
                    reader.stop()
                self._books.wake(reader.held, LINGER_SECONDS)

    async def _tell_the_end(self, held: Held, listener: Listener) -> bool:
        """A session has ended by itself, and only the proxy was listening."""
        backlog, meter = held.backlog, held.listening.meter
        if not backlog or not held.closed or held.closed.reason == "disconnect":
            return False
        if not any(isinstance(meter(heard.event), Over) for heard in backlog.waiting):
            return False
        await Reader(self._parts, held, backlog, is_shared=False, listeners=[listener]).flush()
        return True
