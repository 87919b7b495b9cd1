"""Luxxon's media URLs. Each is its own credential, so each becomes a ticket with one direction."""

import time
from typing import Any, cast

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome, Undo
from proxy.dialect.routes import Exchange, Route, Ticket
from proxy.dialect.whip_relay import (
    EMPTY,
    HEADERS,
    OFFER,
    OPENED,
    PATCH,
    PATCHED,
    MediaConfig,
    Relay,
)
from proxy.errors import ProxyError, bad_reply
from proxy.identity.sessions import Session, seal_ticket
from proxy.relay.messages import Forward

_PROTOCOLS = {"whipUrl": "whip", "whepUrl": "whep"}
_LONGEST_WAIT_SECONDS = 3600  # For an operator, before the session's own duration begins.


def seal_urls(call: Call, session: Session, data: Any, public: Any, *, may_publish: bool) -> None:
    """Puts tickets into `public`, a scrubbed copy of `data`, wherever that has a media URL."""
    if isinstance(data, list):
        for item, copy in zip(data, public, strict=True):
            seal_urls(call, session, item, copy, may_publish=may_publish)
    elif isinstance(data, dict):
        for key in data.keys() & public.keys():
            if key == "whipUrl" and not may_publish:
                del public[key]
            elif key in _PROTOCOLS and data[key]:
                public[key] = _sealed_url(call, session, key, data[key])
            else:
                seal_urls(call, session, data[key], public[key], may_publish=may_publish)


def _sealed_url(call: Call, session: Session, key: str, url: str) -> str:
    if not cast(MediaConfig, call.upstream.config).allows(url):
        raise bad_reply(f"the host of {key} is not in allowed_hosts")
    protocol = _PROTOCOLS[key]
    return f"{call.base}/{protocol}/{seal_ticket(call.sealer, protocol, session, url)}"


def offer(call: Call) -> Exchange:
    session = call.session
    if time.time() > session.started + _LONGEST_WAIT_SECONDS + (session.max_seconds or 0):
        raise ProxyError(410, "gone", "This media URL has expired with its session.")

    def open_at(session_url: str, _is_countered: bool) -> tuple[list[Outcome], str]:
        # A connection that nobody holds would keep the next publisher out.
        undo = Undo(Forward("DELETE", session_url, {}))
        return [undo], f"{call.base}/media/{call.issue_ticket('media', session_url)}"

    return Relay(call, call.ticket, signed=False).offer(open_at)


def relay(call: Call) -> Exchange:
    return Relay(call, call.ticket, signed=False).exchange()


def _route(purpose: str, method: str, summary: str) -> Route:
    return Route(
        f"{purpose}_{method.lower()}",
        method,
        f"/{purpose}/{{ticket}}",
        offer if method == "POST" else relay,
        summary,
        takes={"POST": OFFER, "PATCH": PATCH}.get(method),
        gives={"POST": OPENED, "PATCH": PATCHED}.get(method, EMPTY),
        headers=HEADERS,
        rate=None if method == "DELETE" else "control",
        slow=method == "POST",
        tenants=False,
        ticket=Ticket(purpose),
    )


ROUTES = [
    _route("whip", "POST", "Offer to publish"),
    _route("whip", "DELETE", "End the publishing"),
    _route("whep", "POST", "Offer to play"),
    *(
        _route(protocol, method, "Discover the endpoint")
        for protocol in _PROTOCOLS.values()
        for method in ("GET", "HEAD")
    ),
    _route("media", "GET", "Check that a media connection exists"),
    _route("media", "PATCH", "Trickle, restart ICE or answer an offer"),
    _route("media", "DELETE", "End a media connection"),
]
