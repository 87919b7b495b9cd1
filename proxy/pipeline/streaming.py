"""Relays the stream that a route's handler describes, and records what happens on it."""

from functools import partial

from proxy.config.schema import Config
from proxy.dialect.call import Call
from proxy.dialect.routes import EventFeed, SocketFeed
from proxy.pipeline.forwarding import Forwarder, interpret, refuse
from proxy.pipeline.ledger import Ledger
from proxy.relay.client import Client
from proxy.relay.events import Event
from proxy.relay.messages import Reply
from proxy.relay.sse import EventRelay
from proxy.relay.websocket import relay_socket
from proxy.telemetry.logs import log


class Streamer:
    def __init__(self, config: Config, forwarder: Forwarder, ledger: Ledger) -> None:
        self._events = EventRelay(config)
        self._frame_bytes = config.bounds.frame_bytes
        self._forwarder = forwarder
        self._ledger = ledger

    async def relay(self, call: Call, feed: EventFeed | SocketFeed, client: Client) -> Reply | None:
        """Returns once the stream is over, or with a reply if the provider refused it."""
        upstream, forward = self._forwarder.clients[call.upstream.name], feed.forward
        if isinstance(feed, SocketFeed):
            rewrite = partial(feed.rewrite, call)
            answer = await relay_socket(
                client, upstream, forward, call.timeout, self._frame_bytes, rewrite
            )
        else:
            on_event = partial(self._on_event, call, feed)
            answer = await self._events.relay(client, upstream, forward, call.timeout, on_event)
        return refuse(call, answer) if answer else None

    def drain(self) -> None:
        """uvicorn closes the WebSockets itself."""
        self._events.drain()

    async def _on_event(self, call: Call, feed: EventFeed, event: Event) -> Event:
        public = interpret(partial(feed.rewrite, call), event)
        if call.reports:
            await self._ledger.settle(call)  # Its usage record is the event's log line.
        elif public.data is not None:
            # The name alone: data holds candidates, TURN credentials and echoes of the prompt.
            facts = {
                key: call.trace.fields[key] for key in ("request_id", "tenant", "user", "session")
            }
            log.info("session_event", name=(public.name or "message")[:100], **facts)
        return public
