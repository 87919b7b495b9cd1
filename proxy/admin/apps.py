"""What is served where: the tenant's API beside the sessions, the operator's on its own port."""

from importlib import resources

from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from proxy.admin.api import Api
from proxy.admin.audiences import OPERATOR, TENANT, Audience
from proxy.service import Service

_MEDIA_TYPES = {
    "html": "text/html",
    "svg": "image/svg+xml",
    "css": "text/css",
    "js": "text/javascript",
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
    files = {"/": web / "console" / "index.html", "/console/icon.svg": web / "demo" / "icon.svg"}
    for file in web.joinpath("console").iterdir():
        if file.name.endswith((".css", ".js")):
            files[f"/console/{file.name}"] = file
    pages = []
    for path, file in files.items():
        media_type = _MEDIA_TYPES[file.name.rpartition(".")[2]]
        page = Response(file.read_bytes(), 200, _CONSOLE_HEADERS, media_type)
        pages.append(Route(path, page, methods=["GET"]))
    return Starlette(routes=[_route(service, OPERATOR), *pages])


def _route(service: Service, audience: Audience) -> Route:
    return Route(f"{audience.prefix}/{{rest:path}}", Api(service, audience))
