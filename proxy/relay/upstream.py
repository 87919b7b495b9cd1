"""The provider's side: a `Forward` goes out through httpx, for an `Answer` or a fault."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, cast
from urllib.parse import urljoin

import httpx
from websockets import http11
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus
from websockets.typing import Subprotocol

from proxy.config.schema import Egress
from proxy.config.values import origin_of
from proxy.errors import UpstreamFault, bad_reply
from proxy.relay.alarms import Deadline
from proxy.relay.connections import CONNECT_SECONDS, Connections
from proxy.relay.faults import FAILURES, fault_from, was_never_sent
from proxy.relay.files import open_files
from proxy.relay.messages import JSON, Answer, Body, Forward, Headers, Json
from proxy.relay.transport import NO_BODY
from proxy.relay.unzip import Unzipped
from proxy.telemetry import traces

__all__ = ["FAILURES", "UpstreamClient", "body_of", "fault_from", "read_answer"]

MAX_ANSWER_BYTES = 8 * 1024 * 1024
PING_SECONDS = 20.0
_MAX_REDIRECTS = 3
_JWKS_SECONDS = 5
_SLICE_BYTES = 256 * 1024
_USER_AGENT = "signaling-proxy"
_OWN_HEADERS = {"user-agent": _USER_AGENT, "accept-encoding": "identity"}
_REPEATABLE = frozenset({"GET", "HEAD", "OPTIONS", "PUT", "DELETE"})
_DROPPED = (httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError)

# The setting behind WEBSOCKETS_MAX_LINE_LENGTH. Its 8 KiB is less than payment terms can take.
http11.MAX_LINE_LENGTH = max(http11.MAX_LINE_LENGTH, 128 * 1024)
# At DEBUG it would log the handshake, with its credential, and every frame.
_SOCKET_LOG = logging.getLogger("proxy.websockets")
_SOCKET_LOG.setLevel(logging.WARNING)
_origin_of = lru_cache(256)(origin_of)  # Each create asks twice, about its upstream's base URL.


class UpstreamClient:
    """A POST or PATCH is sent once. Other methods are repeated once on a dropped connection."""

    def __init__(
        self,
        egress: Egress,
        *,
        http2: bool = True,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._connections = Connections(egress, http2=http2)
        self._transport = transport or self._connections

    async def close(self) -> None:
        """An injected transport is left to its owner."""
        await self._connections.aclose()

    def shares_connections(self, url: str) -> bool:
        """False until the origin has been seen to speak HTTP/2."""
        return self._connections.is_on_http2(_origin_of(url) or "")

    async def send(
        self, forward: Forward, seconds: float, redirects: tuple[int, ...] = (307, 308)
    ) -> Answer:
        """One exchange, redirects and body included, within `seconds`."""
        url, response = forward.url, None
        try:
            with Deadline(seconds):
                for _ in range(_MAX_REDIRECTS + 1):
                    response = await self.open(forward, url)
                    answer = await read_answer(response, url)
                    if answer.status not in redirects or not forward.may_follow:
                        return answer
                    url = urljoin(url, answer.header("location"))
                    if not forward.may_follow(url):
                        raise bad_reply("a redirect to a host that is not allowed")
        except (UpstreamFault, *FAILURES) as error:
            if response and response.status_code == 201 and "location" in response.headers:
                # The body is lost, but the headers say what exists and has to be ended.
                return Answer(201, headers_of(response), b"", url)
            fault = fault_from(error)
            if response is None and forward.method not in _REPEATABLE and was_never_sent(error):
                fault.was_sent = False
            raise fault from None
        raise bad_reply(f"more than {_MAX_REDIRECTS} redirects")

    async def fetch_json(self, url: str) -> Json:
        def is_same_origin(target: str) -> bool:
            return origin_of(target) == origin_of(url)

        forward = Forward("GET", url, {"accept": JSON}, may_follow=is_same_origin)
        answer = await self.send(forward, _JWKS_SECONDS, (301, 302, 303, 307, 308))
        if answer.status != 200:
            raise bad_reply(f"status {answer.status}")
        return answer.json()

    def open(self, forward: Forward, url: str) -> Awaitable[httpx.Response]:
        """Returns once the headers are in. The caller closes `body_of(response)`."""
        return self._open_traced(forward, url) if traces.spans else self._open(forward, url)

    async def open_socket(
        self, forward: Forward, protocols: list[str], frame_bytes: int
    ) -> ClientConnection:
        opening = self._connect(forward, protocols, frame_bytes)
        if not traces.spans:
            return await opening
        with traces.spans.call("GET", forward.url) as span:
            try:
                socket = await opening
            except InvalidStatus as refusal:
                span.status = refusal.response.status_code
                raise
            span.status = 101
            return socket

    async def _open_traced(self, forward: Forward, url: str) -> httpx.Response:
        assert traces.spans
        with traces.spans.call(forward.method, url) as span:
            response = await self._open(forward, url)
            span.status = response.status_code
            return response

    async def _open(self, forward: Forward, url: str) -> httpx.Response:
        try:
            response = await self._transport.handle_async_request(_request(forward, url))
        except _DROPPED:
            if forward.method not in _REPEATABLE:
                raise
            response = await self._transport.handle_async_request(_request(forward, url))
        response.headers.encoding = "latin-1"  # Or httpx tries others on every header.
        if "content-encoding" in response.headers:
            encoding = response.headers.pop("content-encoding")
            if encoding.lower() not in ("", "identity"):
                response.stream = Unzipped(body_of(response), encoding)
        return response

    async def _connect(
        self, forward: Forward, protocols: list[str], frame_bytes: int
    ) -> ClientConnection:
        """As over HTTP, a connection that does not open is told apart from a slow answer."""
        open_files.check_room_to_connect()
        url = "ws" + forward.url[4:] if forward.url.startswith("http") else forward.url
        connecting = asyncio.timeout(CONNECT_SECONDS)
        try:
            async with connecting:
                return await _ConnectOnce(
                    url,
                    additional_headers=forward.headers,
                    user_agent_header=_USER_AGENT,
                    subprotocols=[Subprotocol(name) for name in protocols] or None,
                    compression=None,
                    proxy=self._connections.proxy,
                    ssl=self._connections.tls if url.startswith("wss") else None,
                    open_timeout=None,
                    ping_interval=PING_SECONDS,
                    ping_timeout=PING_SECONDS,
                    close_timeout=1,
                    max_size=frame_bytes,
                    max_queue=1,
                    logger=_SOCKET_LOG,
                    create_connection=cast(
                        type[ClientConnection], partial(_CountedSocket, connecting)
                    ),
                )
        except TimeoutError:
            if not connecting.expired():
                raise
        fault = UpstreamFault("unreachable", "ConnectTimeout")
        fault.was_sent = False
        raise fault


class _CountedSocket(ClientConnection):
    _is_counted = False

    def __init__(self, connecting: asyncio.Timeout, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._connecting = connecting

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        with suppress(RuntimeError):  # The attempt has just timed out.
            self._connecting.reschedule(None)
        open_files.to_providers += 1
        self._is_counted = True
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        open_files.to_providers -= self._is_counted
        super().connection_lost(exc)


class _ConnectOnce(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """A redirect would take the URL's token elsewhere."""
        return exc


class _Upload(httpx.AsyncByteStream):
    """A large body in slices, so that no layer below makes a second copy of it."""

    def __init__(self, body: Body) -> None:
        self._body = body

    async def __aiter__(self) -> AsyncIterator[bytes]:
        view = memoryview(self._body)
        for start in range(0, len(view), _SLICE_BYTES):
            yield bytes(view[start : start + _SLICE_BYTES])


def _request(forward: Forward, url: str) -> httpx.Request:
    body, (target, host) = forward.body, _parse(url)
    headers = {"host": host, **_OWN_HEADERS, **forward.headers}
    if body or forward.method in ("POST", "PUT", "PATCH"):
        headers["content-length"] = str(len(body))
    stream = _Upload(body) if len(body) > _SLICE_BYTES else httpx.ByteStream(bytes(body))
    return httpx.Request(forward.method, target, headers=headers, stream=stream)


@lru_cache(256)
def _parse(url: str) -> tuple[httpx.URL, str]:
    """Parsing is slow, and a session's first calls come together."""
    parsed = httpx.URL(url)
    return parsed, parsed.netloc.decode()


def body_of(response: httpx.Response) -> httpx.AsyncByteStream:
    """The chunks as they come, already unzipped."""
    assert isinstance(response.stream, httpx.AsyncByteStream)
    return response.stream


async def read_answer(response: httpx.Response, url: str) -> Answer:
    stream, body = body_of(response), bytearray()
    if stream is NO_BODY:
        return Answer(response.status_code, headers_of(response), b"", url)
    try:
        async for chunk in stream:
            body += chunk
            if len(body) > MAX_ANSWER_BYTES:
                raise bad_reply(f"a body of more than {MAX_ANSWER_BYTES} bytes")
    finally:
        await stream.aclose()
    return Answer(response.status_code, headers_of(response), bytes(body), url)


def headers_of(response: httpx.Response) -> Headers:
    return [
        (name.lower().decode("latin-1"), value.decode("latin-1"))
        for name, value in response.headers.raw
    ]
