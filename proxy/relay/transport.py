"""An httpx transport on pyqwest.

pyqwest's own adapter drops the HTTP version, copies each header several times, and reads a body to
an end that its length has already told.
"""

import asyncio
import math
from collections.abc import AsyncIterator

import httpx
import pyqwest

NO_BODY = httpx.ByteStream(b"")  # It needs no reading or closing.
_HANDSHAKE_SECONDS = 0.5
# The first match counts, as some are kinds of others.
_ERRORS: dict[type[Exception], type[httpx.RequestError]] = {
    pyqwest.RemoteProtocolError: httpx.RemoteProtocolError,
    pyqwest.ConnectTimeout: httpx.ConnectTimeout,
    ConnectionError: httpx.ConnectError,
    TimeoutError: httpx.ReadTimeout,
    pyqwest.WriteError: httpx.WriteError,
    pyqwest.DecodingError: httpx.DecodingError,
    pyqwest.ReadError: httpx.ReadError,
}
_FAILURES = tuple(_ERRORS)


class PyqwestTransport(httpx.AsyncBaseTransport):
    def __init__(self, pool: pyqwest.HTTPTransport, version: pyqwest.HTTPVersion | None) -> None:
        # None until it has been negotiated.
        self.is_http2 = None if version is None else version == pyqwest.HTTPVersion.HTTP2
        self._pool = pool
        self._first: asyncio.Event | None = None

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        execute = self._execute_cold if self.is_http2 is None else self._pool.execute
        outgoing = _outgoing(request)
        try:
            response = await execute(outgoing)
        except _FAILURES as error:
            raise _translated(error) from error
        self.is_http2 = response.http_version == pyqwest.HTTPVersion.HTTP2
        status, headers = response.status, response.headers
        length = 0 if status == 204 else _length_of(headers)
        body = _Content(response, length) if length else NO_BODY
        return httpx.Response(status, headers=tuple(headers.items()), stream=body)

    async def aclose(self) -> None:
        await self._pool.aclose()

    async def _execute_cold(self, request: pyqwest.Request) -> pyqwest.Response:
        """One request goes ahead. Until it has a connection, each of a burst would open its own."""
        if self._first:
            await self._first.wait()
        else:
            self._first = asyncio.Event()
            asyncio.get_running_loop().call_later(_HANDSHAKE_SECONDS, self._first.set)
        try:
            return await self._pool.execute(request)
        finally:
            self._first.set()


class _Content(httpx.AsyncByteStream):
    """It ends once it has `length` bytes. Asking pyqwest would take another trip to its thread."""

    def __init__(self, response: pyqwest.Response, length: float) -> None:
        self._response = response
        self._chunks = response.content
        self._missing = length

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self

    async def __anext__(self) -> bytes:
        if not self._missing:
            raise StopAsyncIteration
        try:
            chunk = bytes(await anext(self._chunks))
        except _FAILURES as error:
            raise _translated(error) from error
        self._missing -= len(chunk)
        return chunk

    async def aclose(self) -> None:
        await self._response.aclose()


def _outgoing(request: httpx.Request) -> pyqwest.Request:
    url, stream = request.url, request.stream
    if url.scheme not in ("http", "https"):
        raise httpx.UnsupportedProtocol("the URL is neither http nor https")
    # pyqwest takes the host from the URL. On HTTP/2, some servers refuse a header that repeats it.
    headers = [
        (name.decode(), value.decode()) for name, value in request.headers.raw if name != b"host"
    ]
    assert isinstance(stream, httpx.AsyncByteStream)
    body = b"".join(stream) if isinstance(stream, httpx.ByteStream) else aiter(stream)
    try:
        return pyqwest.Request(request.method, str(url), pyqwest.Headers(headers), body)
    except ValueError as error:
        raise httpx.LocalProtocolError(str(error)) from error


def _length_of(headers: pyqwest.Headers) -> float:
    length = ", ".join(headers.getall("content-length"))
    is_usable = length.isdecimal() and len(length) < 20
    return int(length) if is_usable and "transfer-encoding" not in headers else math.inf


def _translated(error: Exception) -> httpx.RequestError:
    if isinstance(error, pyqwest.StreamError):
        return httpx.RemoteProtocolError(f"the stream was reset with {error.code.name}")
    return next(ours(str(error)) for theirs, ours in _ERRORS.items() if isinstance(error, theirs))
