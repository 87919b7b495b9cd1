"""The simulator, in the demo's own process so that it cannot be left behind."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn

from proxy.devkit.simulators.control import Controlled
from proxy.devkit.simulators.decart import create_app
from proxy.server.listener import listen


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # They are the proxy's, which needs its upstream until it has stopped.


@asynccontextmanager
async def running_simulator(api_key: str) -> AsyncIterator[str]:
    """Gives its URL."""
    listener = listen("127.0.0.1", 0)
    config = uvicorn.Config(
        Controlled(create_app(api_key)),
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=1,
    )
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        server.should_exit = True
        await serving
