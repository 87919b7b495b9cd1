"""A socket from its handshake to its close: admit, connect to the provider, relay."""

from collections.abc import Callable

from proxy.accounts.rates import Rates
from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.dialect.outcomes import Opened, Outcome
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.errors import ProxyError, UpstreamFault, account_full, at_capacity
from proxy.relay.client import Client
from proxy.relay.intake import Intake
from proxy.relay.messages import Answer, Reply
from proxy.relay.pool import Pool
from proxy.relay.websocket import Socket, open_socket
from proxy.sessions import events as on
from proxy.sessions.admission import Admission
from proxy.sessions.forwarding import refuse
from proxy.sessions.sockets.attempts import Attempt
from proxy.sessions.sockets.reconnects import Reconnects
from proxy.sessions.sockets.relay import RESTART, SocketRelay

TakeStream = Callable[[Call, Client], None]


class Sockets:
    def __init__(self, admission: Admission, rates: Rates, memory: Pool) -> None:
        self._admission, self._rates, self._memory = admission, rates, memory
        self._open: set[SocketRelay] = set()
        self._is_closed = False

    def __len__(self) -> int:
        return len(self._open)

    def close(self) -> None:
        """Sends every client away, to start a new session on another replica."""
        self._is_closed = True
        for relay in self._open:
            relay.stop(RESTART)

    def attempt(self, call: Call, dialogue: Dialogue) -> Attempt:
        return Attempt(self._admission.store, self._admission.registry, call, dialogue)

    async def serve(
        self,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        take_stream: TakeStream,
        attempt: Attempt,
    ) -> None:
        """Raises a refusal that the client has yet to hear."""
        admission, runner = self._admission, self._admission.runner
        reconnects = Reconnects(admission.store, call, dialogue) if dialogue.reconnects else None
        if reconnects:
            await reconnects.refuse_if_expected()
        permit, outcomes = await admission.admit(call, client), list[Outcome]()
        try:
            socket = await self._connect(call, dialogue, client, outcomes, take_stream)
        except BaseException:
            await permit.reservation.give_back()
            raise
        tracked = admission.track(call, permit, call.session)
        intake = Intake(IMAGE_BODY_BYTES, self._memory, (call.caller.tenant, call.caller.user))
        relay = SocketRelay(
            admission,
            self._rates,
            call,
            dialogue,
            client,
            intake,
            socket,
            tracked,
            reconnects,
            attempt,
        )
        tracked.hang_up = lambda: relay.stop(RESTART)  # The relay looks the reason up.
        self._open.add(relay)
        try:
            for outcome in outcomes:
                await runner.report(call, tracked, outcome)
            await runner.send(tracked, on.SocketOpened())
            if self._is_closed:
                relay.stop(RESTART)
            await relay.run()
        finally:
            socket.transport.abort()
            tracked.hang_up = None
            try:
                await runner.send(tracked, on.SocketClosed(call.route.name))
            finally:
                self._open.discard(relay)

    async def _connect(
        self,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        outcomes: list[Outcome],
        take_stream: TakeStream,
    ) -> Socket:
        forwarder = self._admission.forwarder
        reply = await forwarder.perform(call, dialogue.prepare(), call.timeout, outcomes)
        if reply.status != 101:
            raise _as_error(reply)
        call.known_session = next(one.session for one in outcomes if isinstance(one, Opened))
        take_stream(call, client)
        upstream = forwarder.clients[call.upstream.name]
        frame_bytes = self._admission.registry.config.bounds.frame_bytes
        socket = await open_socket(client, upstream, dialogue.forward, call.timeout, frame_bytes)
        if isinstance(socket, Answer):
            call.known_session = None
            raise _as_error(refuse(call, socket, []))
        return socket


def _as_error(refusal: Reply) -> ProxyError:
    if refusal.status == 429:
        return account_full()
    if refusal.status == 503:
        return at_capacity(503, "unavailable", retry_after=5)
    return UpstreamFault("bad_reply", f"a connection was answered with {refusal.status}")
