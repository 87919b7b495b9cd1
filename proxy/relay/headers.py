"""Only headers on an allow-list are passed on, in either direction."""

import re
from collections.abc import Iterable, Mapping

from proxy.errors import invalid
from proxy.relay.messages import Headers

_PLAIN_TEXT = re.compile(r"[\t -~]*")
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LINK = re.compile(rf'<([^<>]*)>((?:{_QUOTED}|[^,"<])*)')
_LINK_PARAMETER = re.compile(rf';\s*([^\s=;"]+)\s*=\s*({_QUOTED}|[^\s;"]*)')

_FROM_PROVIDER = frozenset({"etag", "retry-after"})
# What a page may read besides the safelisted headers.
EXPOSED = (
    "Location, ETag, Link, Retry-After, Accept-Post, Accept-Patch, RateLimit-Limit, "
    "RateLimit-Remaining, RateLimit-Reset, X-Request-Id, Payment-Required, Payment-Response"
)


def to_provider(headers: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    crossing = {}
    for name in names:
        if (value := headers.get(name)) is not None:
            if not _PLAIN_TEXT.fullmatch(value):
                raise invalid(f"The {name} header must be printable ASCII.")
            crossing[name] = value
    if "W/" in crossing.get("if-match", ""):
        # A compressing gateway weakens tags, and a weak tag never matches (RFC 9110, 13.1.1).
        crossing["if-match"] = re.sub(r'(^|,\s*)W/(?=")', r"\1", crossing["if-match"])
    return crossing


def from_provider(headers: Headers, also: tuple[str, ...] = ()) -> Headers:
    return [
        (name, value)
        for name, value in headers
        if (name in _FROM_PROVIDER or name in also) and _PLAIN_TEXT.fullmatch(value)
    ]


def ice_server_links(headers: Headers) -> list[tuple[str, str]]:
    """The URI and the untouched parameters of each `rel="ice-server"` link, in order."""
    return [
        (uri, parameters.rstrip())
        for name, value in headers
        if name == "link" and _PLAIN_TEXT.fullmatch(value)
        for uri, parameters in _LINK.findall(value)
        if re.match(r"(stun|turn)s?:", uri, re.IGNORECASE)
        and any(
            key.lower() == "rel" and "ice-server" in relations.strip('"').lower().split()
            for key, relations in _LINK_PARAMETER.findall(parameters)
        )
    ]
