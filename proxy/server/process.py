"""Runs the app on uvicorn, within the process's open-file limit, until it is told to drain."""

import asyncio
import select
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from types import FrameType

import uvicorn
from starlette.types import ASGIApp

from proxy.admin import operator_app
from proxy.app import create_app
from proxy.config.schema import Config
from proxy.relay.files import open_files
from proxy.server import tuning
from proxy.server.protocol import bounded_protocol
from proxy.server.reloading import Reloader
from proxy.service import Service
from proxy.sessions.sockets.relay import CLOSE_SECONDS, FIGURE_SECONDS
from proxy.telemetry.logs import log

_ADMIN_CONNECTIONS = 32
_LAST_CALL_SECONDS = 1  # For a request to follow its connection.


class _Quiet(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # They are the main server's.


class Server(uvicorn.Server):
    """It reloads from `path`, and serves the operator on `admin`, if those are given."""

    def __init__(
        self, config: Config, path: Path | None = None, admin: socket.socket | None = None
    ) -> None:
        tuning.tune_threads()
        tuning.tune_allocator()
        streams = min(config.bounds.streams, open_files.limit_to(tuning.raise_file_limit()))
        bounds = config.bounds.model_copy(update={"streams": streams})
        self.app = create_app(config.model_copy(update={"bounds": bounds}))
        self.service: Service = self.app.state.service
        self._reloader = Reloader(path, self.service, loaded=config) if path else None
        self._admin_listener = admin
        self._admin = _Quiet(self._settings(operator_app(self.service), _ADMIN_CONNECTIONS))
        self._tasks: list[asyncio.Task[None]] = []
        super().__init__(self._settings(self.app, None))

    def _settings(self, app: ASGIApp, connections: int | None) -> uvicorn.Config:
        config, metrics = self.service.config, self.service.metrics
        return uvicorn.Config(
            app,
            http=bounded_protocol(config.bounds.stall_seconds, connections, metrics),
            ws="websockets-sansio",
            ws_max_size=config.bounds.frame_bytes,
            ws_per_message_deflate=False,
            lifespan="on",
            interface="asgi3",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            backlog=4096,
            timeout_keep_alive=config.keep_alive_seconds,
            timeout_graceful_shutdown=config.grace_seconds,
        )

    def serve_behind(self, front: ASGIApp) -> None:
        """Puts another app in front of `self.app`, as the demo does with its page."""
        self.config.app = front

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await self.service.start()  # Ahead of the lifespan, where a failure would be a traceback.
        await super().startup(sockets)
        if self._admin_listener:
            self._serving_admin = asyncio.create_task(self._admin.serve([self._admin_listener]))
        if self._reloader:
            self._tasks.append(asyncio.create_task(self._reloader.run()))
        tuning.tune_collector()
        tuning.name_async_library()
        host, port = sockets[0].getsockname()[:2] if sockets else (None, None)
        log.info("listening", host=host, port=port, max_streams=self.service.config.bounds.streams)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("draining")
        self.service.is_ready = False
        # From here on each reply closes its connection, which empties the gateways' pools.
        self.server_state.lame_duck = True
        for connection in self.server_state.connections:
            connection.retire(within=0)
        await self._keep_serving(self.service.config.shutdown_delay_seconds)
        await self.service.sessions.drain()
        await self._stop_listening(sockets or [])
        await self._close_socket_sessions()
        self.config.timeout_graceful_shutdown = self.service.config.grace_seconds
        for task in self._tasks:
            task.cancel()
        if self._admin_listener:
            self._admin.should_exit = True
            await self._serving_admin
        await super().shutdown(sockets)
        log.info("stopped")

    async def _stop_listening(self, sockets: list[socket.socket]) -> None:
        """Serves whoever has connected, even those that have sent no request yet.

        A gateway takes a refused connection elsewhere, but cannot repeat a POST that it has sent.
        """
        deadline = monotonic() + _LAST_CALL_SECONDS
        while sockets and monotonic() < deadline and select.select(sockets, [], [], 0)[0]:
            await asyncio.sleep(0)
        for server in self.servers:
            server.close()
        connections = self.server_state.connections
        await self._keep_serving(
            _LAST_CALL_SECONDS,
            until=lambda: all(getattr(connection, "cycle", True) for connection in connections),
        )

    async def _close_socket_sessions(self) -> None:
        """No other replica can take them over, so they get their time and are then settled."""
        sockets = self.service.sockets
        if sockets:
            await self._keep_serving(
                self.service.config.shutdown_socket_seconds, lambda: not sockets
            )
        sockets.close()
        if sockets:
            await self._keep_serving(FIGURE_SECONDS + CLOSE_SECONDS, until=lambda: not sockets)

    async def _keep_serving(
        self, seconds: float, until: Callable[[], bool] = lambda: False
    ) -> None:
        deadline = monotonic() + seconds
        while monotonic() < deadline and not self.force_exit:
            await asyncio.sleep(0.05)
            await self.on_tick(0)  # Keeps the Date header current.
            if until():
                break

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # uvicorn would raise the signal again after draining, and a clean stop would look failed.
        self.force_exit = self.should_exit and sig == signal.SIGINT
        self.should_exit = True
