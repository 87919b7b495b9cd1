"""CORS. Credentials travel in headers that a page must set itself, so cookies are never allowed."""

import re

from proxy.config import origins
from proxy.errors import ProxyError
from proxy.identity.tenants.index import TenantIndex
from proxy.pipeline.routing import Match
from proxy.relay.client import Client
from proxy.relay.headers import EXPOSED
from proxy.relay.messages import Headers, Reply

_HEADER_NAMES = re.compile(r"[\w ,-]{0,1000}", re.ASCII)


def allowing(origin: str) -> Headers:
    if not (origin.isascii() and origin.isprintable()):
        return []
    return [("access-control-allow-origin", origin), ("access-control-expose-headers", EXPOSED)]


def origin_refused(client: Client, origin: str) -> ProxyError:
    client.trace.fields["origin"] = origin[:300]
    return ProxyError(403, "origin_refused", "This credential may not be used from that origin.")


def is_preflight(client: Client) -> bool:
    """WHIP clients also send a bare OPTIONS. With a credential, that is a call like any other."""
    headers = client.headers
    return client.method == "OPTIONS" and (
        "access-control-request-method" in headers
        or not ("authorization" in headers or "x-api-key" in headers)
    )


class Cors:
    def __init__(self, tenants: TenantIndex) -> None:
        self._origins = tenants.origins

    def for_anyone(self, origin: str | None) -> Headers:
        """Until the caller is known, any tenant's origin may read the reply."""
        if origin and origins.allow(self._origins, origin):
            return allowing(origin)
        return []


def answer_unrouted(client: Client, matches: list[Match]) -> Reply:
    """Answers a preflight, and refuses anything else. `matches` are the routes of its path."""
    if not matches:
        raise ProxyError(404, "no_route", "There is no such route.")
    client.trace.template = matches[0].upstream.config.mount + matches[0].route.path
    methods = ", ".join(dict.fromkeys([*(match.route.method for match in matches), "OPTIONS"]))
    client.extra_headers = [("allow", methods)]
    if client.method != "OPTIONS":
        raise ProxyError(405, "method_not_allowed", "This path does not allow that HTTP method.")
    client.trace.fields["route"] = "preflight"
    headers = []
    for _, route, _ in matches:
        if route.takes and route.method in ("POST", "PATCH"):
            headers.append((f"accept-{route.method.lower()}", ", ".join(route.takes.media_types)))
    if client.cors:
        # Any header may be sent: only those on a route's list go further.
        asked = client.headers.get("access-control-request-headers", "")
        usual = "authorization, content-type, if-match, last-event-id, x-api-key"
        headers += [
            ("access-control-allow-methods", methods),
            (
                "access-control-allow-headers",
                asked if asked and _HEADER_NAMES.fullmatch(asked) else usual,
            ),
            ("access-control-max-age", "7200"),
        ]
    elif origin := client.headers.get("origin"):
        # The browser stops here and tells its page nothing, so the log has to.
        client.trace.error = origin_refused(client, origin)
    return Reply(200, headers)
