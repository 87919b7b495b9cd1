"""Configuration in, ASGI app out."""

import asyncio
from importlib import resources

from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from proxy.config.schema import Config
from proxy.pipeline.request import Pipeline
from proxy.telemetry.metrics import Metrics

_CLIENT_HEADERS = {
    "access-control-allow-origin": "*",
    "cache-control": "public, max-age=300",
    "x-content-type-options": "nosniff",
}


class App:
    """Answers probes and serves the browser client. Everything else is the pipeline's."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.metrics = Metrics()
        self._prefix = config.public_prefix
        client = resources.files("proxy").joinpath("web/client.js").read_bytes()
        self._pages: dict[str, Response] = {
            "/healthz": JSONResponse({"status": "ok"}),
            "/readyz": JSONResponse({"status": "ready"}),
            "/client.js": Response(client, 200, _CLIENT_HEADERS, "text/javascript"),
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._live(receive, send)
        elif scope.get("method") in ("GET", "HEAD") and (page := self._page(scope["path"])):
            await page(scope, receive, send)
        else:
            await self._pipeline(scope, receive, send)

    def drain(self) -> None:
        """Fails readiness now, and ends the streams when the listener is about to close."""
        self._pages["/readyz"] = JSONResponse({"status": "draining"}, 503)
        delay = self.config.shutdown_delay_seconds
        asyncio.get_running_loop().call_later(delay, self._pipeline.drain)

    def _page(self, path: str) -> Response | None:
        return self._pages.get(path) or self._pages.get(path.removeprefix(self._prefix))

    async def _live(self, receive: Receive, send: Send) -> None:
        await receive()
        loop = asyncio.get_running_loop()
        self.metrics.tasks.set_function(lambda: len(asyncio.all_tasks(loop)))
        self._pipeline = Pipeline(self.config, self.metrics)
        await self._pipeline.start()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        await self._pipeline.close()
        await send({"type": "lifespan.shutdown.complete"})
