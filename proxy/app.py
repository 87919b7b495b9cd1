"""Configuration in, Starlette app out."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import resources

import httpx
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from proxy.admin import tenant_routes
from proxy.config.schema import Config
from proxy.pipeline.host_login import Authenticate
from proxy.relay.mounting import with_whole_path
from proxy.service import Service

_CLIENT_HEADERS = {
    "access-control-allow-origin": "*",
    "cache-control": "public, max-age=300",
    "x-content-type-options": "nosniff",
}


def create_app(
    config: Config,
    *,
    authenticate: Authenticate | None = None,
    transport: httpx.AsyncBaseTransport | None = None,
) -> Starlette:
    """The proxy, to be served or mounted.

    `authenticate` may name the caller of a request, and gives None to fall through to keys and
    JWTs. `transport` carries the HTTP calls that the proxy makes.
    """
    return _App(Service(config, authenticate, transport))


class _App(Starlette):
    def __init__(self, service: Service) -> None:
        client = resources.files("proxy").joinpath("web/client.js").read_bytes()

        async def health(_: Request) -> Response:
            return JSONResponse({"status": "ok"})

        async def readiness(_: Request) -> Response:
            if service.is_ready:
                return JSONResponse({"status": "ready"})
            return JSONResponse({"status": "draining"}, 503)

        async def browser_client(_: Request) -> Response:
            return Response(client, 200, _CLIENT_HEADERS, "text/javascript")

        @asynccontextmanager
        async def lifespan(_: object) -> AsyncIterator[None]:
            await service.start()
            try:
                yield
            finally:
                await service.stop()

        pages = {"/healthz": health, "/readyz": readiness, "/client.js": browser_client}
        routes = [*(Route(path, page) for path, page in pages.items()), *tenant_routes(service)]
        super().__init__(routes=routes, lifespan=lifespan)
        self.router.redirect_slashes = False
        # The providers' routes change with the configuration, and are refused in their dialects.
        self.router.default = lambda scope, receive, send: service.pipeline(scope, receive, send)
        self.state.service = self._service = service
        self._own_routes = routes
        self._own_paths = tuple(route.path.partition("{")[0] for route in routes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            if not self._service.is_running:  # A mounted app gets no lifespan.
                await self._service.start()
            scope, prefix = with_whole_path(scope), self._service.prefix
            if prefix and not scope.get("root_path") and scope["path"].startswith(prefix + "/"):
                scope["root_path"] = prefix  # The gateway has left it on.
            if self._is_for_providers(scope):
                # Starlette's layers would pass it on, and cost every open stream a kilobyte.
                scope["app"] = self
                scope.setdefault("router", self.router)
                await self._service.pipeline(scope, receive, send)
                return
        try:
            await super().__call__(scope, receive, send)
        except HTTPException as error:  # The router's, for a page that is asked by another method.
            reply = PlainTextResponse(error.detail, error.status_code, error.headers)
            await reply(scope, receive, send)

    def _is_for_providers(self, scope: Scope) -> bool:
        """False if a host has added anything to this app, as Starlette then has to decide."""
        if self.user_middleware or self.exception_handlers or self.routes != self._own_routes:
            return False
        path, root = scope["path"], scope.get("root_path", "")
        return not path.removeprefix(root).startswith(self._own_paths) and path.startswith(root)

    def build_middleware_stack(self) -> ASGIApp:
        """Routes answer their own errors, so they need none of Starlette's own layers."""
        is_extended = self.user_middleware or self.exception_handlers
        return super().build_middleware_stack() if is_extended else self.router
