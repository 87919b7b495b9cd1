"""A WHIP and WHEP server from the made-up vendor Quillcast, with paths like MediaMTX's."""

from weakref import WeakValueDictionary

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from proxy.devkit.simulators.whip.edge import METHODS, Edge, Refusal
from proxy.devkit.simulators.whip.forwarding import Role, Stream
from proxy.devkit.simulators.whip.settings import EdgeSettings

BRAND = {
    "Server": "Quillcast/2.4",
    "X-Quillcast-Node": "quillcast-edge-7",
    "Set-Cookie": "quillcast_affinity=edge-7; Path=/",
}


def create_app(api_key: str) -> Starlette:
    settings = EdgeSettings()
    # A stream lasts as long as its sessions refer to it.
    streams: WeakValueDictionary[str, Stream] = WeakValueDictionary()

    def find_stream(request: Request, _: Role) -> Stream:
        if request.headers.get("authorization") != f"Bearer {api_key}":
            challenge = {"WWW-Authenticate": 'Bearer realm="Quillcast"'}
            raise Refusal(401, "Authentication failed", challenge)
        name = request.path_params["stream"]
        return streams.setdefault(name, Stream(name))

    async def list_sessions(_: Request) -> Response:
        return JSONResponse(
            [each.report() for stream in streams.values() for each in stream.sessions.values()]
        )

    async def not_found(_: Request) -> Response:
        return PlainTextResponse("Quillcast has no such endpoint", 404, BRAND)

    edge = Edge("Quillcast", BRAND, settings, find_stream)
    return Starlette(
        routes=[
            Route("/_sim/sessions", list_sessions),
            Route("/_sim/settings", settings.control, methods=["GET", "PATCH", "DELETE"]),
            *edge.routes(publish="/{stream:path}/whip", play="/{stream:path}/whep"),
            Route("/{path:path}", not_found, methods=METHODS),
        ]
    )
