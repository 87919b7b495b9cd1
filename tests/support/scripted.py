"""A stand-in for Decart with no media, whose every answer a test can replace."""

import asyncio
import itertools
import threading
from contextlib import suppress
from typing import NamedTuple

from aiohttp import web

from tests.support.processes import free_port

SESSIONS = "/v1/realtime/sessions"
CREATE = {"model": "lucy-2.5", "sdp": {"type": "offer", "sdp": "v=0 offer-MARKED"}}
_ACTIONS = {"POST": "create", "PATCH": "patch", "GET": "get", "DELETE": "delete"}
# The proxy's own requests after failures in a row, which may come during a later test.
_CHECKS = (("/v1/client/tokens", b'{"expiresIn":1}'), (SESSIONS, b"{}"))


class Seen(NamedTuple):
    action: str
    path: str
    headers: dict
    body: bytes


class Scripted:
    """Runs in a thread. `script["create"] = handler` replaces one action's aiohttp handler."""

    api_key = "provider-key-MARKED"
    keep_alive_seconds = 600

    def __init__(self, tls=None):
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.script, self.seen, self.live, self.streams = {}, [], set(), 0
        self.checks = []
        self._tls = tls
        self._ids = itertools.count(1)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.run(self._start())
        return self

    def __exit__(self, *_):
        self.run(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(20)

    def reset(self):
        self.script.clear()
        self.seen.clear()
        self.checks.clear()

    def saw(self, action):
        return [seen for seen in self.seen if seen.action == action]

    def answer(self, action, status, body=None, headers=None):
        async def handler(_):
            if isinstance(body, dict | list):
                return web.json_response(body, status=status, headers=headers)
            return web.Response(body=body, status=status, headers=headers)

        self.script[action] = handler

    def emit(self, *chunks, close=False):
        """Makes event streams send these chunks. An awaitable function among them is waited for."""
        self.script["events"] = lambda request: self.events(request, chunks, close)

    def gate(self):
        """A function for handlers to wait on, and one for the test to open it with."""
        event = asyncio.Event()
        return event.wait, lambda: self._loop.call_soon_threadsafe(event.set)

    def created(self):
        session_id = f"raw-MARKED-{self.port}-{next(self._ids)}"
        self.live.add(session_id)
        url = f"{self.url}{SESSIONS}/{session_id}/events"
        return {
            "session_id": session_id,
            "sdp": {"type": "answer", "sdp": "v=0 answer-MARKED"},
            "ice_servers": [],
            "events": {"url": url, "event_token": "event-token-MARKED"},
        }

    async def create(self, _):
        return web.json_response(self.created(), status=201, headers={"etag": '"1"'})

    async def patch(self, _):
        return web.Response(status=204, headers={"etag": '"2"'})

    async def get(self, request):
        if _id(request) not in self.live:
            return web.json_response({"title": "Not found", "status": 404}, status=404)
        return web.json_response({"session_id": _id(request), "event_token": "fresh-MARKED"})

    async def delete(self, request):
        self.live.discard(_id(request))
        summary = {"duration_seconds": 3, "billed_seconds": 2.5, "reason": "disconnect"}
        return web.json_response({"session_id": _id(request)} | summary)

    async def prompt(self, _):
        return web.json_response({"status": "ok"})

    image = prompt

    async def tokens(self, _):
        return web.json_response({"apiKey": "client-token-MARKED"})

    async def events(self, request, chunks=(), close=False):
        response = web.StreamResponse(headers={"content-type": "text/event-stream"})
        await response.prepare(request)
        for chunk in chunks:
            await (chunk() if callable(chunk) else response.write(chunk))
        if not close:
            await asyncio.Event().wait()
        return response

    async def _start(self):
        app = web.Application(client_max_size=32 << 20)
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(
            app,
            handler_cancellation=True,
            shutdown_timeout=0.1,
            keepalive_timeout=self.keep_alive_seconds,
        )
        await self._runner.setup()
        await web.TCPSite(
            self._runner, "127.0.0.1", self.port, ssl_context=self._tls, backlog=1024
        ).start()

    async def _handle(self, request):
        if request.method == "OPTIONS":
            return web.Response(status=405)
        last = request.path.rpartition("/")[2]
        named = last in ("events", "prompt", "image", "tokens", "jwks")
        action = last if named else _ACTIONS[request.method]
        headers = {name.lower(): value for name, value in request.headers.items()}
        seen = Seen(action, request.path_qs, headers, await request.read())
        is_check = (request.path, seen.body) in _CHECKS
        (self.checks if is_check else self.seen).append(seen)
        if is_check and action == "create":
            return web.json_response({"title": "No offer"}, status=422)
        self.streams += action == "events"
        try:
            with suppress(ConnectionError):
                return await (self.script.get(action) or getattr(self, action))(request)
            return web.Response()
        finally:
            self.streams -= action == "events"


def _id(request):
    return request.path.removeprefix(SESSIONS + "/").partition("/")[0]


class Session:
    """A session created through the proxy, by an `httpx.Client` with these headers."""

    def __init__(self, http, headers, **fields):
        self.reply = http.post(SESSIONS, json=CREATE | fields, headers=headers)
        assert self.reply.status_code == 201, self.reply.text
        self.body = self.reply.json()
        self.id = self.body["session_id"]
        self.path = f"{SESSIONS}/{self.id}"
        self.token = self.body["events"]["event_token"]
        self.events = f"{self.path}/events?event_token={self.token}"

    def routes(self, session_id=None):
        """Method, path and body of every route that takes a tenant's credential."""
        path = f"{SESSIONS}/{session_id or self.id}"
        return [
            ("GET", path, None),
            ("PATCH", path, {"candidates": [None]}),
            ("POST", f"{path}/prompt", {"prompt": "prompt-MARKED"}),
            ("POST", f"{path}/image", {"image_data": "aW1hZ2UtTUFSS0VE"}),
            ("DELETE", path, None),
        ]
