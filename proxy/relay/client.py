"""The client's side of one request."""

import asyncio
from collections.abc import Awaitable
from time import perf_counter
from urllib.parse import quote

from starlette.types import Message, Receive, Scope, Send

from proxy.errors import ClientLeft, ProxyError
from proxy.relay.messages import Body, Headers, Reply
from proxy.relay.pool import Owner, Pool
from proxy.telemetry.requests import Trace

MAX_HEAD_BYTES = 32 * 1024
BODY_HAS_ARRIVED = "body_has_arrived"  # In the scope's state. Such a body needs no timer.
IS_CONNECTED = "is_connected"  # There too, if the server keeps it up to date.
DROPS_STALLED = "drops_stalled"  # There too, if the server drops a client that stops reading.
_FREE_BODY_BYTES = 16 * 1024  # Small bodies are bounded by their number, so uploads never bar them.
_ALWAYS = [(b"x-content-type-options", b"nosniff"), (b"vary", b"Origin")]


class Client:
    __slots__ = (
        "_head_bytes",
        "_held",
        "_next_message",
        "afterwards",
        "cors",
        "extra_headers",
        "headers",
        "is_websocket",
        "method",
        "path",
        "receive",
        "scope",
        "send",
        "status",
        "trace",
    )

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.scope, self.receive, self.send = scope, receive, send
        self.is_websocket: bool = scope["type"] == "websocket"
        self.method: str = scope.get("method", "GET")
        # As sent, so that an escaped slash stays inside its segment.
        raw_path: bytes | None = scope.get("raw_path")
        path = raw_path.decode("latin-1") if raw_path else quote(scope["path"])
        self.path: str = scope["path"] if path == scope["path"] else path  # One copy is enough.
        headers: dict[str, str] = {}
        size = len(path) + len(scope["query_string"])
        for raw_name, raw_value in scope["headers"]:
            name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
            size += len(name) + len(value)
        self.headers, self._head_bytes = headers, size
        self.trace = Trace(headers)
        self.trace.scheme = "https" if scope.get("scheme") in ("https", "wss") else "http"
        self.trace.fields["method"] = self.method
        self.status = 0  # Until a reply has begun.
        self.cors: Headers = []
        self.extra_headers: Headers = []
        # Work that goes on after the reply, on this request's budgets.
        self.afterwards: asyncio.Task[None] | None = None
        self._held: list[tuple[Pool, Owner, int]] = []
        self._next_message: asyncio.Future[Message] | None = None

    @property
    def query(self) -> str:
        return str(self.scope["query_string"], "latin-1")

    @property
    def paths(self) -> tuple[str, ...]:
        """The path below the mount or the public prefix. A gateway may have stripped that."""
        root = self.scope.get("root_path")
        if root and self.path.startswith((root := quote(root)) + "/"):
            return self.path[len(root) :], self.path
        return (self.path,)

    @property
    def peer(self) -> str:
        return str((self.scope.get("client") or [""])[0])

    def check_head(self) -> None:
        if self._head_bytes > MAX_HEAD_BYTES:
            message = f"The URL and headers exceed {MAX_HEAD_BYTES} bytes."
            raise ProxyError(431, "head_too_large", message)

    def hold(self, budget: Pool, owner: Owner, amount: int = 1) -> None:
        budget.take(owner, amount)
        if self._held and self._held[-1][:2] == (budget, owner):  # As a body grows.
            amount += self._held.pop()[2]
        self._held.append((budget, owner, amount))

    def give_back(self) -> None:
        for budget, owner, amount in self._held:
            budget.give_back(owner, amount)
        self._held.clear()
        if self._next_message:
            self._next_message.cancel()

    async def read(self, limit: int, seconds: float, memory: Pool, owner: Owner) -> Body:
        """Reads the body. Its size is reserved from `memory` before it is buffered."""
        start = perf_counter()
        try:
            if BODY_HAS_ARRIVED in self.scope.get("state", ()):
                return await self._read(limit, memory, owner)
            async with asyncio.timeout(seconds):
                return await self._read(limit, memory, owner)
        except TimeoutError:
            raise ProxyError(408, "too_slow", f"The body took more than {seconds:g} s.") from None
        finally:
            self.trace.client_seconds = perf_counter() - start

    async def _read(self, limit: int, memory: Pool, owner: Owner) -> Body:
        # It grows as it arrives: clearing 14 MB for each of a burst would hold up the loop.
        body, chunk, has_more, paid = bytearray(), b"", True, _FREE_BODY_BYTES
        size = int(self.headers.get("content-length", "").lstrip("0") or 0)
        while size <= limit:
            if size > paid:
                self.hold(memory, owner, size - paid)
                paid = size
            body += chunk
            if not has_more:
                self._listen_for_disconnect()
                return body
            message = await self.receive()
            if message["type"] != "http.request":
                raise ClientLeft
            chunk, has_more = message.get("body", b""), message.get("more_body", False)
            size = len(body) + len(chunk)
        raise ProxyError(413, "too_large", f"The body is larger than {limit} bytes.")

    def _listen_for_disconnect(self) -> None:
        """uvicorn reports a disconnect at once when asked, so `has_left` can simply ask it.

        A host's middleware needs an unknown number of turns of the loop to pass that on. It is
        asked ahead of time, while the provider works. Only a POST can leave something to undo.
        """
        source = getattr(self.receive, "__module__", None) or ""
        if self.method == "POST" and not source.startswith("uvicorn."):
            self._next_message = asyncio.ensure_future(self.receive())

    async def has_left(self) -> bool:
        if (is_connected := self.scope.get("state", {}).get(IS_CONNECTED)) is not None:
            return not is_connected
        if message := self._next_message:
            return message.done() and message.result()["type"] == "http.disconnect"
        try:
            async with asyncio.timeout(0):
                return bool((await self.receive())["type"] == "http.disconnect")
        except TimeoutError:
            return False

    def begin(self, status: int, headers: Headers) -> Awaitable[None]:
        self.status, self.trace.replied = status, perf_counter()
        every = [*headers, *self.cors, *self.extra_headers, ("x-request-id", self.trace.id)]
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in every] + _ALWAYS
        self.extra_headers = []
        # A refused WebSocket handshake gets an ordinary reply.
        kind = "websocket.http.response.start" if self.is_websocket else "http.response.start"
        return self.send({"type": kind, "status": status, "headers": encoded})

    def write(self, chunk: bytes, *, last: bool = False) -> Awaitable[None]:
        kind = "websocket.http.response.body" if self.is_websocket else "http.response.body"
        return self.send({"type": kind, "body": chunk, "more_body": not last})

    async def reply(self, reply: Reply) -> None:
        # A gateway that compresses a reply alters or drops its ETag, unless it is told not to.
        headers = [*reply.headers, ("cache-control", "no-store, no-transform")]
        if reply.status != 204:
            headers.append(("content-length", str(len(reply.body))))
        try:
            await self.begin(reply.status, headers)
            await self.write(reply.body if reply.status != 204 else b"", last=True)
        except OSError:  # How uvicorn says that a WebSocket's client has gone.
            return
