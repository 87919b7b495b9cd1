"""The provider's side of a socket, which can move to another account until a session has begun.

A provider refuses a socket after the handshake, even as late as the client's first message. So what
the client sends is kept, and sent again to the next account. That ends as soon as the provider has
said something that binds the client to it, such as a room, an answer or a place in its queue.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from websockets.exceptions import ConnectionClosed

from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue, Outward
from proxy.dialect.outcomes import Declined, Opened, Outcome, Sent
from proxy.dialect.refusals import says_full
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.errors import ClientLeft, ProxyError, UpstreamFault, account_full, at_capacity
from proxy.relay.client import Client
from proxy.relay.messages import Answer, Reply
from proxy.relay.pool import Pool
from proxy.relay.upstream import FAILURES
from proxy.relay.websocket import Socket, open_socket
from proxy.sessions import events as on
from proxy.sessions.admission import Admission, Permit
from proxy.sessions.fallback.failures import Failure, failure_of
from proxy.sessions.forwarding import refuse
from proxy.sessions.tracked import TrackedSession

TakeStream = Callable[[Call, Client], None]
_SLICE_BYTES = 128 * 1024
_MOST_KEPT_BYTES = 2 * IMAGE_BODY_BYTES


class ProviderConnection:
    socket: Socket
    tracked: TrackedSession

    def __init__(
        self,
        admission: Admission,
        permit: Permit,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        memory: Pool,
        take_stream: TakeStream,
    ) -> None:
        self._admission, self._permit, self._call = admission, permit, call
        self._dialogue, self._client, self._memory = dialogue, client, memory
        self._take_stream: TakeStream | None = take_stream
        self._owner = call.caller.tenant, call.caller.user
        self._outcomes: list[Outcome] = []
        self._is_decided = False  # The account has accepted or refused.
        self._kept: list[bytes] | None = None  # None once it can no longer move.
        self._kept_bytes = 0
        self._moving: asyncio.Event | None = None

    async def open(self) -> None:
        """Raises a refusal that the client has yet to hear."""
        try:
            self.socket = await self._connect()
        except BaseException:
            await self._permit.reservation.give_back()
            raise
        call, attempts = self._call, self._permit.attempts
        self.tracked = self._admission.track(call, self._permit, call.session)
        if (attempts and attempts.untried) or (call.token and call.token.is_cached):
            self._kept = []

    async def announce(self) -> None:
        runner = self._admission.runner
        for outcome in self._outcomes:
            await runner.report(self._call, self.tracked, outcome)
        await runner.send(self.tracked, on.SocketOpened())

    async def send(self, message: bytes) -> None:
        if self._moving:
            await self._moving.wait()
        if self._kept is not None:
            self._keep(self._kept, message)
        await _send_text(self.socket, message)

    async def receive(self) -> Outward:
        """Raises ConnectionClosed, or the refusal of an account that could not be connected to."""
        while True:
            try:
                outward = self._dialogue.from_provider(await self.socket.recv(False))
            except ConnectionClosed as closed:
                if self._is_decided or not await self._moves_after(self._failure_of(closed)):
                    raise
                continue
            if self._is_decided:
                return outward
            if outward.is_binding:
                self.stay()
            if self._dialogue.is_connected:
                self._is_decided = True
                self._admission.health.note_success(self._call.upstream.name)
            elif outward.refusal and await self._moves_after(_stated_failure(outward.refusal)):
                continue
            return outward

    def stay(self) -> None:
        """From now on it cannot move."""
        self._kept = None
        if self._kept_bytes:
            self._memory.give_back(self._owner, self._kept_bytes)
            self._kept_bytes = 0

    async def close(self) -> None:
        self.stay()
        self.socket.transport.abort()
        self.tracked.hang_up = None
        await self._admission.runner.send(self.tracked, on.SocketClosed(self._call.route.name))
        if not self._is_decided:
            await self._admission.give_up(self._call, self._permit, Failure.CALLERS)

    def _keep(self, kept: list[bytes], message: bytes) -> None:
        if self._kept_bytes + len(message) <= _MOST_KEPT_BYTES and self._call.seconds_left > 0:
            with suppress(ProxyError):
                self._memory.take(self._owner, len(message))
                self._kept_bytes += len(message)
                kept.append(message)
                return
        self.stay()

    def _failure_of(self, closed: ConnectionClosed) -> tuple[Failure, ProxyError]:
        close = closed.rcvd
        if close and (refusal := self._dialogue.refusal_in_close(close.code, close.reason)):
            return _stated_failure(refusal)
        is_broken = not (closed.sent and not closed.rcvd_then_sent) and (
            close is None or close.code == 1011
        )
        return Failure.UNCERTAIN if is_broken else Failure.CALLERS, ClientLeft()

    async def _moves_after(self, refused: tuple[Failure, ProxyError]) -> bool:
        admission, call, permit = self._admission, self._call, self._permit
        self._is_decided = True
        if (kept := self._kept) is None:
            await admission.give_up(call, permit, refused[0])
            return False
        self._moving = moving = asyncio.Event()
        try:
            if not await admission.tries_again(call, permit, *refused):
                self.stay()
                return False
            self.socket.transport.abort()
            await self._adopt(await self._connect())
            for message in kept:
                await _send_text(self.socket, message)
            return True
        finally:
            self._moving = None
            moving.set()
            if self._kept is None and permit.tracked and permit.tracked.reservation:
                await (
                    permit.reservation.give_back()
                )  # Its client may have left before it was taken.

    async def _adopt(self, socket: Socket) -> None:
        """The slot passes from the refused connection, which was no session, to the new one."""
        call, refused = self._call, self.tracked
        if self._kept is None or refused.state.reason:  # It has been closed meanwhile.
            socket.transport.abort()
            raise ClientLeft
        self.socket, self._is_decided = socket, False
        self.tracked = self._admission.track(call, self._permit, call.session)
        self.tracked.hang_up, refused.hang_up, refused.reservation = refused.hang_up, None, None
        self._admission.runner.post(refused, on.SocketClosed(call.route.name))
        await self.announce()

    async def _connect(self) -> Socket:
        result: Socket | Reply | ProxyError
        while True:
            self._outcomes, self._call.known_session = [], None
            try:
                result = await self._connect_once(self._outcomes)
            except ProxyError as error:
                result = error
            if not isinstance(result, Reply | ProxyError):
                return result
            failure = failure_of(result, self._outcomes)
            if not await self._admission.tries_again(self._call, self._permit, failure, result):
                raise _as_error(result)

    async def _connect_once(self, outcomes: list[Outcome]) -> Socket | Reply:
        call, dialogue, forwarder = self._call, self._dialogue, self._admission.forwarder
        reply = await forwarder.perform(call, dialogue.prepare(), call.seconds_left, outcomes)
        if reply.status != 101:
            return reply
        call.known_session = next(one.session for one in outcomes if isinstance(one, Opened))
        if self._take_stream:
            self._take_stream(call, self._client)
            self._take_stream = None
        upstream = forwarder.clients[call.upstream.name]
        frame_bytes = self._admission.registry.config.bounds.frame_bytes
        try:
            socket = await open_socket(
                self._client, upstream, dialogue.forward, call.seconds_left, frame_bytes
            )
        except UpstreamFault as fault:
            if fault.was_sent:
                outcomes.append(Sent())
            raise
        if not isinstance(socket, Answer):
            return socket
        call.known_session = None
        outcomes.append(Declined(says_full(socket, call.model)))
        return refuse(call, socket, [])


def _stated_failure(refusal: ProxyError) -> tuple[Failure, ProxyError]:
    return failure_of(refusal, [Declined()]), refusal


def _as_error(refusal: Reply | ProxyError) -> ProxyError:
    if isinstance(refusal, ProxyError):
        return refusal
    if refusal.status == 429:
        return account_full()
    if refusal.status == 503:
        return at_capacity(503, "unavailable", retry_after=5)
    return UpstreamFault("bad_reply", f"a connection was answered with {refusal.status}")


async def _send_text(socket: Socket, text: bytes) -> None:
    """A large message goes in fragments, so that no layer below makes a second copy of it."""
    with suppress(*FAILURES):  # The other direction finds out why.
        if len(text) <= _SLICE_BYTES:
            await socket.send(text, text=True)
        else:
            starts = range(0, len(text), _SLICE_BYTES)
            await socket.send((text[start : start + _SLICE_BYTES] for start in starts), text=True)
