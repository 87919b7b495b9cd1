"""The WebSocket relay. Each direction waits for its write, so a slow reader slows the writer."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.frames import CloseCode

from proxy.errors import bad_reply
from proxy.relay.client import Client
from proxy.relay.messages import Answer, Forward
from proxy.relay.upstream import FAILURES, UpstreamClient, fault_from

Socket = ClientConnection
Close = tuple[int, str]
_NO_CODE = (0, CloseCode.NO_STATUS_RCVD)


async def relay_socket(
    client: Client,
    upstream: UpstreamClient,
    forward: Forward,
    seconds: float,
    frame_bytes: int,
    rewrite: Callable[[str], str],
) -> Answer | None:
    """Relays until either side closes. Returns the provider's answer if it refuses to open."""
    await client.receive()  # websocket.connect
    socket = await open_socket(client, upstream, forward, seconds, frame_bytes)
    if isinstance(socket, Answer):
        return socket
    await relay_frames(client, socket, seconds, rewrite)
    return None


async def open_socket(
    client: Client, upstream: UpstreamClient, forward: Forward, seconds: float, frame_bytes: int
) -> Socket | Answer:
    """The provider's socket, or its refusal. The client has been told nothing yet."""
    start = perf_counter()
    try:
        async with asyncio.timeout(seconds):
            return await upstream.open_socket(forward, client.scope["subprotocols"], frame_bytes)
    except InvalidStatus as error:
        refusal = error.response
        if refusal.status_code < 400:
            raise bad_reply(f"a WebSocket was answered with {refusal.status_code}") from None
        headers = [(name.lower(), value) for name, value in refusal.headers.raw_items()]
        return Answer(refusal.status_code, headers, bytes(refusal.body), forward.url)
    except FAILURES as error:
        fault = fault_from(error)
        # Once connected, the library reports a broken connection as a failed handshake.
        fault.was_sent = isinstance(error, TimeoutError) or not isinstance(error, OSError)
        raise fault from None
    finally:
        client.trace.upstream_seconds += perf_counter() - start


async def relay_frames(
    client: Client, socket: Socket, seconds: float, rewrite: Callable[[str], str]
) -> None:
    """Accepts the client, relays until either side closes, and closes the other.

    `rewrite` is applied to the provider's text messages and to its close reason.
    """
    client.status, client.trace.replied = 101, perf_counter()
    to_provider: Close = (CloseCode.GOING_AWAY, "")
    pumps: list[asyncio.Task[Close | None]] = []
    try:
        if not await tell(client, "accept", subprotocol=socket.subprotocol):
            return
        pumps += [
            from_client := asyncio.create_task(_pass_inward(client, socket)),
            from_provider := asyncio.create_task(_pass_outward(client, socket, rewrite)),
        ]
        await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        # A direction that could not write has no close to pass on. The other one has, once it
        # has delivered the last frames of the side that left.
        if not any(map(_result_of, pumps)):
            await asyncio.wait(pumps, timeout=seconds)
        if close := _result_of(from_client):
            to_provider = close
        else:
            await _close(client, _result_of(from_provider) or (CloseCode.INTERNAL_ERROR, ""))
    finally:
        client.trace.fields.setdefault("close_code", int(to_provider[0]))
        for pump in pumps:
            pump.cancel()
        try:
            await asyncio.gather(*pumps, return_exceptions=True)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await asyncio.gather(socket.close(*to_provider), _discard(socket))
        finally:
            socket.transport.abort()


def _result_of(pump: asyncio.Task[Close | None]) -> Close | None:
    return pump.result() if pump.done() else None


async def _discard(socket: Socket) -> None:
    """Reads on to the provider's close. A reset in its place could cost it our last frames."""
    with suppress(ConnectionClosed):
        while True:
            await socket.recv(decode=False)


async def _close(client: Client, close: Close) -> None:
    client.trace.fields["close_code"] = code = int(close[0])
    await tell(client, "close", code=code, reason=close[1])


async def tell(client: Client, kind: str, **fields: object) -> bool:
    """False if the client has gone."""
    try:
        await client.send({"type": f"websocket.{kind}", **fields})
    except (OSError, RuntimeError):  # The latter once uvicorn has closed on its own, as with 1009.
        return False
    return True


async def _pass_inward(client: Client, socket: Socket) -> Close | None:
    while (event := await client.receive())["type"] == "websocket.receive":
        text = event.get("text")
        try:
            await socket.send(event["bytes"] if text is None else text)
        except FAILURES:
            return None
        del event, text  # Or a large frame would be held until the next one comes.
    if "reason" not in event:  # No close frame came: the connection broke, or the server stops.
        return CloseCode.GOING_AWAY, ""
    return sendable(event["code"], event["reason"] or "", CloseCode.GOING_AWAY)


async def _pass_outward(
    client: Client, socket: Socket, rewrite: Callable[[str], str]
) -> Close | None:
    try:
        while True:
            message = await socket.recv()
            frame = {"text": rewrite(message)} if isinstance(message, str) else {"bytes": message}
            if not await tell(client, "send", **frame):
                return None
            del message, frame
    except ConnectionClosed as closed:
        if (
            closed.sent
            and closed.sent.code == CloseCode.MESSAGE_TOO_BIG
            and not closed.rcvd_then_sent
        ):
            return CloseCode.MESSAGE_TOO_BIG, ""
        if closed.rcvd is None:
            return CloseCode.INTERNAL_ERROR, ""
        return sendable(closed.rcvd.code, rewrite(closed.rcvd.reason), CloseCode.INTERNAL_ERROR)


def sendable(code: int, reason: str, otherwise: int) -> Close:
    """Some codes only describe a close, and may not be sent in one (RFC 6455, 7.4.1)."""
    if code in _NO_CODE:
        return CloseCode.NORMAL_CLOSURE, ""
    if not (1000 <= code <= 1003 or 1007 <= code <= 1014 or 3000 <= code <= 4999):
        return otherwise, ""
    return code, reason.encode()[:123].decode(errors="ignore")
