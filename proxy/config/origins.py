"""The origins that a tenant or a token lists, and which `Origin` headers they allow."""

import re
from collections.abc import Collection
from typing import Annotated

from pydantic import AfterValidator

from proxy.config.values import HOST, web_origin

# capacitor://localhost, tauri://localhost, chrome-extension://ID, Electron's app://.
_APP = re.compile(rf"(?!(?:https?|wss?|file)://)[a-z][a-z0-9+.-]*://(?:{HOST}|\*)", re.ASCII)
_LABEL = re.compile(r"[a-z0-9_-]+|\*")
_MAX_LENGTH = 300


def allow(listed: Collection[str], origin: str) -> bool:
    """`origin` may be a pattern too, which is allowed if all that it stands for are."""
    if origin in listed or "*" in listed:
        return True
    if len(origin) > _MAX_LENGTH:
        return False
    origin = origin.lower()  # Safari writes an extension's id in capitals.
    scheme, _, host = origin.partition("://")
    if origin in listed or (f"{scheme}://*" in listed and _APP.fullmatch(origin)):
        return True
    while True:
        label, dot, host = host.partition(".")
        if not dot or not _LABEL.fullmatch(label):
            return False
        if f"{scheme}://*.{host}" in listed:
            return True


def _origin(text: str) -> str:
    if text == "*":
        return text
    if text == "null" or text.lower().startswith("file:"):
        raise ValueError("null cannot be listed, because any site can send it; to allow it, use *")
    if _APP.fullmatch(app := text.lower().removesuffix("/")):
        return app
    scheme, wildcard, domain = text.partition("://*.")
    if "*" in (domain if wildcard else text):
        raise ValueError("* stands for subdomains only, as in https://*.app.example")
    if not wildcard:
        return web_origin(text)
    scheme, _, domain = web_origin(f"{scheme}://{domain}").partition("://")
    if not re.fullmatch(r"(?:(?:[\w-]+\.)+[a-z][\w-]*|localhost)(?::\d+)?", domain):
        raise ValueError("expected a domain of your own after *, as in https://*.app.example")
    return f"{scheme}://*.{domain}"


Origin = Annotated[str, AfterValidator(_origin)]
