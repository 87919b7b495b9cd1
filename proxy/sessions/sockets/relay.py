"""One open socket session: its two directions, and how it ends."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from proxy.accounts.rates import Rates
from proxy.dialect.call import Call
from proxy.dialect.dialogue import Closing, Dialogue
from proxy.dialect.outcomes import Failed, Outcome, Over
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.errors import ProxyError
from proxy.relay.client import Client
from proxy.relay.intake import INTAKE, Intake, too_large
from proxy.relay.messages import Reply
from proxy.relay.websocket import sendable, tell
from proxy.sessions import events as on
from proxy.sessions.admission import Admission
from proxy.sessions.sockets.attempts import Attempt
from proxy.sessions.sockets.connection import ProviderConnection
from proxy.sessions.sockets.reconnects import Reconnects
from proxy.sessions.state import Creating

# An SDK leaves its media room as it closes. The provider may then send a final figure.
FIGURE_SECONDS = 2
CLOSE_SECONDS = 1
RESTART = Closing(CloseCode.SERVICE_RESTART, "restarting")

Cause = Closing | ProxyError | None  # Why a socket is to close. None: the client has gone.


class SocketRelay:
    def __init__(
        self,
        admission: Admission,
        rates: Rates,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        intake: Intake,
        provider: ProviderConnection,
        reconnects: Reconnects | None,
        attempt: Attempt,
    ) -> None:
        self._admission, self._runner, self._rates = admission, admission.runner, rates
        self._call, self._dialogue = call, dialogue
        self._reconnects, self._attempt = reconnects, attempt
        self._client, self._intake, self._provider = client, intake, provider
        self._cause: asyncio.Future[Cause] = asyncio.get_running_loop().create_future()
        self._generation_ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def stop(self, cause: Cause) -> None:
        """The first cause stands."""
        if not self._cause.done():
            self._cause.set_result(cause)
            self._provider.stay()

    async def run(self) -> None:
        client = self._client
        client.scope.setdefault("state", {})[INTAKE] = self._intake
        if not await _accept(client):
            self.stop(None)
        inward = asyncio.create_task(self._pass_inward())
        outward = asyncio.create_task(self._pass_outward())
        try:
            ends: list[asyncio.Future[Any]] = [self._cause, inward, outward]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            inward.cancel()
            self.stop(Closing(CloseCode.INTERNAL_ERROR))
            await self._close(self._cause.result())
            await self._drop_unread()
            await self._close_provider(outward)
            for pump in (inward, outward):
                if pump.done() and not pump.cancelled():
                    pump.result()
        finally:
            inward.cancel()
            outward.cancel()
            self._intake.close()

    # Relay

    async def _pass_inward(self) -> None:
        try:
            while await self._pass_one_inward():
                self._intake.is_done_with_message()
            self.stop(None)
        except ProxyError as refusal:
            self.stop(refusal.with_traceback(None))

    async def _pass_one_inward(self) -> bool:
        event = await self._client.receive()
        if event["type"] != "websocket.receive":
            self._client.trace.fields.setdefault("close_code", event.get("code"))
            return False
        if self._intake.refusal:
            raise self._intake.refusal
        content = _content(event.get("bytes") or event.get("text") or b"")
        size, inward = len(content), self._dialogue.from_client(content)
        del event, content  # One copy of a large message is enough while it is being sent.
        if inward.is_counted and (refusal := await self._count()):
            if inward.decline:
                await tell(self._client, "send", text=inward.decline(refusal))
            # Reading on at once would let a flood cost us its parsing.
            await asyncio.sleep(0.01 + size / IMAGE_BODY_BYTES)
        elif inward.message is not None:
            await self._provider.send(inward.message)
        return True

    async def _count(self) -> ProxyError | None:
        call = self._call
        try:
            _, refusal = await self._rates.admit("control", call.scopes, False)
        except ProxyError as outage:
            refusal = outage
        if refusal:
            self._admission.metrics.refusals.labels(call.upstream.name, refusal.code).inc()
        return refusal

    async def _pass_outward(self) -> None:
        """It goes on reading the meter when the client has gone."""
        try:
            while True:
                message, outcome, *_ = await self._provider.receive()
                if outcome:
                    await self._record(outcome)
                is_wanted = message is not None and not self._cause.done()
                if is_wanted and not await tell(self._client, "send", text=message):
                    self.stop(None)
        except ProxyError as refusal:
            self.stop(refusal.with_traceback(None))
        except ConnectionClosed as closed:
            if closed.rcvd is None:
                self.stop(Closing(CloseCode.INTERNAL_ERROR))
            else:
                if failed := self._dialogue.explain_close(closed.rcvd.code, closed.rcvd.reason):
                    await self._record(failed)
                code, reason, _ = self._dialogue.closing(closed.rcvd.code, closed.rcvd.reason)
                self.stop(Closing(*sendable(code, reason, CloseCode.INTERNAL_ERROR)))

    # Close

    async def _close(self, cause: Cause) -> None:
        """The slot is freed first, as the client may connect again at once."""
        tracked, route = self._provider.tracked, self._call.route
        exhausted, is_cut = self._runner.exhausted(tracked), cause is RESTART
        await self._runner.send(tracked, on.ClientLeft(exhausted, is_cut))
        if is_cut or tracked.state.reason:
            self._attempt.forfeit()  # The rules have said whether this one can be resumed.
        await self._attempt.fail()
        if cause is None:
            return
        standing = None
        if reason := tracked.state.reason:
            standing = await self._standing_refusal(reason)
            cause = standing or ProxyError(403, reason, "The session has been ended.")
        if isinstance(cause, ProxyError):
            self._call.trace.error = cause
            will_reconnect = self._dialogue.is_connected and cause.status < 500
            if self._reconnects and will_reconnect and not standing:
                await self._reconnects.expect(cause)
            assert route.reject
            cause = route.reject(cause)
        await _send_close(self._client, cause)

    async def _drop_unread(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                while (await self._client.receive())["type"] == "websocket.receive":
                    pass
        self._intake.close()

    async def _standing_refusal(self, reason: str) -> ProxyError | None:
        """The refusal that a create now gets for the same reason. It has the details."""
        facts = self._provider.tracked.state.facts
        try:
            await self._admission.budgets.cap_for(facts.tenant, facts.user, facts.terms)
        except ProxyError as refusal:
            return refusal if refusal.code == reason else None
        return None

    # Settle

    async def _record(self, outcome: Outcome) -> None:
        if self._generation_ended.done() and not isinstance(outcome, Failed):
            return
        await self._runner.report(self._call, self._provider.tracked, outcome)
        if not isinstance(self._provider.tracked.state.phase, Creating):
            await self._attempt.succeed()
        if isinstance(outcome, Over):
            self._generation_ended.set_result(None)
            # The provider's close should follow, and has a code that the client needs.
            normal = self._dialogue.closing(CloseCode.NORMAL_CLOSURE, "")
            asyncio.get_running_loop().call_later(CLOSE_SECONDS, self.stop, normal)

    async def _close_provider(self, outward: asyncio.Task[None]) -> None:
        """Waits a little for a final figure, closes, and reads whatever comes before the close."""
        if self._dialogue.is_connected:
            either = [self._generation_ended, outward]
            await asyncio.wait(either, timeout=FIGURE_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        with suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_SECONDS):
                await self._provider.socket.close()
                await asyncio.wait([outward])


async def reject(
    client: Client, serving: Awaitable[Reply | None], form: Callable[[ProxyError], Closing]
) -> Reply | None:
    """Accepts a socket in order to refuse it, as a browser is not shown why a handshake failed."""
    try:
        return await serving
    except ProxyError as refusal:
        if not client.status:
            if await _accept(client):
                await _send_close(client, form(refusal))
            client.status = refusal.status  # For the log and the metrics.
        raise


async def _send_close(client: Client, closing: Closing) -> None:
    client.trace.fields["close_code"] = int(closing.code)
    if closing.message:
        await tell(client, "send", text=closing.message)
    await tell(client, "close", code=int(closing.code), reason=closing.reason)


async def _accept(client: Client) -> bool:
    await client.receive()  # websocket.connect
    client.status, client.trace.replied = 101, perf_counter()
    return await tell(client, "accept", headers=[(b"x-request-id", client.trace.id.encode())])


def _content(message: str | bytes) -> bytes:
    content = message.encode() if isinstance(message, str) else message
    if len(content) > IMAGE_BODY_BYTES:  # Under another server than ours, which has no `Intake`.
        raise too_large(IMAGE_BODY_BYTES)
    return content
