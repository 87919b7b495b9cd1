"""What a tenant's own backend would be: it serves a page, and mints that page's tokens."""

import re
from html import escape
from importlib import resources
from string import Template

import httpx
from starlette.datastructures import Headers
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from proxy.devkit.demo.configs import DEFAULT_MODEL, PAID_LIMITS

TOKEN_PATH = "/demo/token"
_FILES = resources.files("proxy").joinpath("web/demo")
_ASSETS = {"page.css": "text/css", "page.js": "text/javascript", "camera.js": "text/javascript"}
_ASSETS |= {"timeline.js": "text/javascript", "icon.svg": "image/svg+xml"}
_HEADERS = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "content-security-policy": "frame-ancestors 'none'",  # Start may spend money.
}
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")

_SIMULATED = {
    "badge": "Simulator",
    "notice": "The provider is a simulator on this machine. It runs no model and costs nothing: "
    "a word in the prompt picks a filter. The signaling and the WebRTC video are real.",
    "prompt": "Paint everything blue",
    "ideas": "Pencil sketch|Pixel art|Red alert|Monochrome film|Invert the colours",
}
_PAID = {
    "badge": "Live provider",
    "notice": "Sessions go to the provider in your configuration, and are billed. "
    f"Each one ends after {PAID_LIMITS['max_session_seconds'] // 60} minutes at most.",
    "prompt": "A watercolour painting",
    "ideas": "Pencil sketch|Pixel art|Clay animation|Film noir",
}


class Site:
    """An ASGI app that passes everything but its own paths to the proxy."""

    def __init__(self, proxy: ASGIApp, tenant_key: str, models: list[str], simulated: bool) -> None:
        self._proxy = proxy
        self._tenant_key = tenant_key
        self._pages: dict[str, Response] = {
            f"/demo/{name}": Response(_FILES.joinpath(name).read_bytes(), 200, _HEADERS, media_type)
            for name, media_type in _ASSETS.items()
        }
        self._pages["/"] = HTMLResponse(_render(models, simulated), headers=_HEADERS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope.get("method"), scope.get("path", "")
        app = self._proxy
        if method in ("GET", "HEAD"):
            app = self._pages.get(path, app)
        elif method == "POST" and path == TOKEN_PATH:
            app = await self._mint(Headers(scope=scope))
        await app(scope, receive, send)

    async def _mint(self, headers: Headers) -> Response:
        # Any site can post to loopback, and by DNS rebinding it can even be its own origin there.
        # What it cannot do is make a browser call it localhost.
        host, origin = headers.get("host", ""), headers.get("origin")
        if not _LOOPBACK_HOST.fullmatch(host) or origin != f"http://{host}":
            message = "Only the demo page, at 127.0.0.1 or localhost, gets a token."
            return PlainTextResponse(message, 403, _HEADERS)
        async with httpx.AsyncClient(transport=httpx.ASGITransport(self._proxy)) as backend:
            reply = await backend.post(
                "http://localhost/v1/client/tokens",
                headers={"host": host, "x-api-key": self._tenant_key},
                json={"user": "visitor", "expiresIn": 60, "allowedOrigins": [origin]},
            )
        if reply.is_error:
            return PlainTextResponse(reply.json()["detail"], reply.status_code, _HEADERS)
        return JSONResponse({"token": reply.json()["token"]}, headers=_HEADERS)


def _render(models: list[str], simulated: bool) -> str:
    words = {name: escape(text) for name, text in (_SIMULATED if simulated else _PAID).items()}
    ideas = "".join(f'<button type="button">{idea}</button>' for idea in words["ideas"].split("|"))
    if models:
        options = "".join(f"<option>{escape(name)}</option>" for name in models)
        model = f'<select id="model">{options}</select>'
    else:
        model = f'<input id="model" value="{DEFAULT_MODEL}" required>'
    template = Template(_FILES.joinpath("index.html").read_text("utf-8"))
    return template.substitute(words, ideas=ideas, model=model)
