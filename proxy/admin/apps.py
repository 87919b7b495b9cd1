"""What is served where: the tenant's API beside the sessions, the operator's on its own port."""

from importlib import resources

from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from proxy.admin.api import Api
from proxy.admin.audiences import OPERATOR, TENANT, Audience
from proxy.service import Service

_CONSOLE = {
    "/": ("console/index.html", "text/html"),
    "/console/icon.svg": ("demo/icon.svg", "image/svg+xml"),
    "/console/page.css": ("console/page.css", "text/css"),
    **{
        f"/console/{name}.js": (f"console/{name}.js", "text/javascript")
        for name in ("page", "panels", "chart", "format")
    },
}
_CONSOLE_HEADERS = {
    # Trusted Types with no policy: the browser refuses to parse any string as HTML.
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "cache-control": "no-store",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


def tenant_routes(service: Service) -> list[Route]:
    """One route for all, as every session call is matched against these first."""
    return [_route(service, TENANT)]


def operator_app(service: Service) -> Starlette:
    web = resources.files("proxy").joinpath("web")
    pages = [
        Route(
            path,
            Response(web.joinpath(name).read_bytes(), 200, _CONSOLE_HEADERS, media_type),
            methods=["GET"],
        )
        for path, (name, media_type) in _CONSOLE.items()
    ]
    return Starlette(routes=[_route(service, OPERATOR), *pages])


def _route(service: Service, audience: Audience) -> Route:
    return Route(f"{audience.prefix}/{{rest:path}}", Api(service, audience))
