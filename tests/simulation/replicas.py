"""A replica as its server would run it, and a client's connection to it."""

import asyncio
import traceback
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import orjson

from proxy.admin import operator_app
from proxy.app import create_app
from tests.simulation.machine import Pipe, Process, now
from tests.simulation.plan import configuration
from tests.simulation.store import Connection

_PATIENCE_SECONDS = 15


class Program(Process):
    """A process that has a log and a connection to the store."""

    def __init__(self, world, name, host):
        super().__init__(name, host)
        self.world = world
        self.beats = []  # When the store answered its heartbeats.

    def log(self, line):
        self.world.write_log(self, orjson.loads(line))

    def connect_to_store(self):
        return Connection(self.world, self)


class Replica(Program):
    def __init__(self, world, name, host):
        super().__init__(world, name, host)
        self.born, self.died = now(), None
        self.is_ready = self.is_stopping = False
        self.connections = {}  # Each has a `reset`, for when the process dies.
        self.requests = {}
        self.app = self.call(self._build)
        self.service = self.app.state.service

    def _build(self):
        return create_app(configuration(self.world.settings), transport=self.world.internet)

    @cached_property
    def admin_app(self):
        return operator_app(self.service)

    def metric(self, name):
        """Summed over its labels."""
        families = self.service.metrics.registry.restricted_registry([f"signaling_proxy_{name}"])
        return sum(sample.value for family in families.collect() for sample in family.samples)

    async def start(self):
        self.world.note(f"{self.name} starts")
        await self._run(self._start())

    async def _start(self):
        await self.service.start()
        self._reload()
        self.is_ready = True

    def reload(self):
        """A paused replica does it when it wakes."""

        async def reload():
            self._reload(is_forced=True)

        if self.service.is_running:
            self.spawn(reload())

    def _reload(self, is_forced=False):
        config = configuration(self.world.settings)
        if is_forced or config != self.service.config:
            self.service.reconfigure(config)

    async def stop(self):
        self.is_ready, self.is_stopping = False, True
        await self._run(self._shut_down())
        self.kill()

    async def _shut_down(self):
        """The steps of `Server.shutdown`."""
        service, config = self.service, self.service.config
        service.is_ready = False
        await service.sessions.drain()
        await _until(lambda: not service.sockets, config.shutdown_socket_seconds)
        service.sockets.close()
        await _until(lambda: not service.sockets, 3)
        await _until(lambda: not self.requests, config.grace_seconds)
        for request in self.requests:
            request.cancel()
        await asyncio.sleep(0)
        await service.stop()

    def kill(self):
        if self.died is None:
            self.world.note(f"{self.name} is gone")
            self.died, self.is_ready = now(), False
            self.freeze()
            for connection in list(self.connections):
                connection.reset()

    async def _run(self, coroutine):
        """Waits until it is done, or the process has died."""
        task, waiter = self.spawn(coroutine), _Waiter()
        self.connections[waiter] = None
        task.add_done_callback(lambda _: waiter.set())
        await waiter.wait()
        if task.done():
            task.result()


class _Waiter(asyncio.Event):
    def reset(self):
        self.set()


async def _until(condition, seconds):
    deadline = now() + seconds
    while not condition() and now() < deadline:
        await asyncio.sleep(0.25)


class Reply(NamedTuple):
    status: int  # 0 if none came.
    headers: dict
    body: bytes

    @property
    def is_success(self):
        return 200 <= self.status < 300

    def json(self):
        return orjson.loads(self.body)


NO_REPLY = Reply(0, {}, b"")


class Call:
    """One HTTP request or WebSocket."""

    def __init__(self, replica, method, url, key=None, body=b"", headers=None):
        self._replica = replica
        self._inward, self._outward = Pipe(), Pipe()
        self._goodbye = None
        self._is_socket = method == "WEBSOCKET"
        headers = {"host": "proxy.test", **(headers or {})}
        if key:
            headers["authorization"] = f"Bearer {key}"
        if isinstance(body, dict):
            body, headers["content-type"] = orjson.dumps(body), "application/json"
        if body:
            headers["content-length"] = str(len(body))
        path, _, query = url.removeprefix("http://proxy.test").partition("?")
        scope = {
            "path": path,
            "raw_path": path.encode(),
            "query_string": query.encode(),
            "headers": [(name.encode(), value.encode()) for name, value in headers.items()],
            "client": ("192.0.2.1", 50000),
            "server": ("proxy.test", 80),
        }
        if self._is_socket:
            scope |= {"type": "websocket", "scheme": "ws", "subprotocols": []}
            self._inward.put({"type": "websocket.connect"})
        else:
            scope |= {"type": "http", "scheme": "http", "method": method}
            self._inward.put({"type": "http.request", "body": body})
        app = replica.admin_app if path.startswith("/v1/admin") else replica.app
        replica.connections[self] = None
        replica.requests[replica.spawn(self._serve(app, scope))] = None

    async def _serve(self, app, scope):
        try:
            await app(scope, self._receive, self._send)
        except Exception:
            self._replica.world.crashes.append(traceback.format_exc())
        finally:
            del self._replica.requests[asyncio.current_task()]
            self.reset()

    async def _receive(self):
        if self._goodbye and self._inward.is_empty:
            return self._goodbye
        return await self._inward.get()

    async def _send(self, message):
        if self._goodbye and self._is_socket:
            raise OSError("the client has gone")
        if message.get("status") == 500:
            self._replica.world.crashes.append(f"{self._replica.name} answered 500")
        self._outward.put(message)
        if message["type"] == "websocket.close":
            self.leave()

    def reset(self):
        self._replica.connections.pop(self, None)
        self._outward.put(None)

    def leave(self):
        if not self._goodbye:
            kind = "websocket" if self._is_socket else "http"
            self._goodbye = {"type": f"{kind}.disconnect", "code": 1000, "reason": ""}
            self._inward.put(self._goodbye)

    def say(self, document):
        self._inward.put({"type": "websocket.receive", "text": orjson.dumps(document).decode()})

    async def reply(self, seconds=_PATIENCE_SECONDS):
        """Reads to the end, and leaves if that takes too long."""
        reply = NO_REPLY
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while message := await self._outward.get():
                    if "status" in message:
                        headers = {k.decode(): v.decode() for k, v in message["headers"]}
                        reply = Reply(message["status"], headers, b"")
                    elif message["type"] == "websocket.accept":
                        reply = Reply(101, {}, b"")
                    elif message["type"] == "websocket.send":
                        reply = reply._replace(body=reply.body + message["text"].encode())
                    else:
                        reply = reply._replace(body=reply.body + message.get("body", b""))
                        if not message.get("more_body"):
                            break
        self.leave()
        return reply


async def request(replica, method, url, key=None, body=b"", headers=None):
    return await Call(replica, method, url, key, body, headers).reply() if replica else NO_REPLY
