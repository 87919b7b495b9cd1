"""The life of a session that is one WebSocket: admit, dial, relay, settle.

It is admitted, held and booked like any other. What differs is that the provider has no route to
ask about it or to end it: the socket is its meter, and closing the socket is its end.
"""

from collections.abc import Callable

from proxy.accounts.rates import Rates
from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.dialect.outcomes import Opened, Outcome
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.client import Client
from proxy.relay.intake import Intake
from proxy.relay.messages import Answer, Reply
from proxy.relay.pool import Pool
from proxy.relay.websocket import Socket, open_socket
from proxy.sessions.forwarding import Forwarder, refuse
from proxy.sessions.life import Life
from proxy.sessions.redials import Redial
from proxy.sessions.socket_relay import RESTART, SocketRelay

TakeStream = Callable[[Call, Client], None]


class Sockets:
    def __init__(self, life: Life, forwarder: Forwarder, rates: Rates, memory: Pool) -> None:
        self._life, self._forwarder, self._rates, self._memory = life, forwarder, rates, memory
        self._open: set[SocketRelay] = set()
        self._is_closed = False

    def __len__(self) -> int:
        return len(self._open)

    def close(self) -> None:
        """Sends every client away, to start a new session on another replica."""
        self._is_closed = True
        for relay in self._open:
            relay.decide(RESTART)

    async def serve(
        self, call: Call, dialogue: Dialogue, client: Client, take_stream: TakeStream
    ) -> None:
        """Raises a refusal that the client has yet to hear."""
        life, books = self._life, self._life.books
        redial = Redial(books.store, call, dialogue.redialer) if dialogue.redialer else None
        if redial:
            await redial.refuse_if_expected()
        admission, outcomes = await life.admit(call, client), list[Outcome]()
        try:
            socket = await self._dial(call, dialogue, client, outcomes, take_stream)
        except BaseException:
            await life.open(call, admission, [])
            raise
        try:
            held = await life.open(call, admission, outcomes, tether=books.replica)
            assert held
            intake = Intake(IMAGE_BODY_BYTES, self._memory, (call.caller.tenant, call.caller.user))
            relay = SocketRelay(
                life, self._rates, call, dialogue, client, intake, socket, held, redial
            )
            self._open.add(relay)
            if self._is_closed:
                relay.decide(RESTART)
            try:
                await relay.run()
            finally:
                self._open.discard(relay)
        finally:
            socket.transport.abort()
            if (held := admission.held) and not held.closed:
                # At once: no other replica can be about to get a figure.
                estimate = held.missed[0] if held.missed else held.estimate(None)
                await books.close(held, estimate, call.route.name)

    async def _dial(
        self,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        outcomes: list[Outcome],
        take_stream: TakeStream,
    ) -> Socket:
        reply = await self._forwarder.perform(call, dialogue.prepare(), call.timeout, outcomes)
        if reply.status != 101:
            raise _as_error(reply)
        call.known_session = next(one.session for one in outcomes if isinstance(one, Opened))
        take_stream(call, client)
        upstream = self._forwarder.clients[call.upstream.name]
        frame_bytes = self._life.books.config.bounds.frame_bytes
        socket = await open_socket(client, upstream, dialogue.forward, call.timeout, frame_bytes)
        if isinstance(socket, Answer):
            call.known_session = None
            raise _as_error(refuse(call, socket, []))
        return socket


def _as_error(refusal: Reply) -> ProxyError:
    if refusal.status in (429, 503):
        return ProxyError(503, "unavailable", "The service is unavailable for now.", 5)
    return UpstreamFault("bad_reply", f"a dial was answered with {refusal.status}")
