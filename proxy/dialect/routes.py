"""What a provider declares.

A route's handler describes its traffic and performs none. Most are generators: they yield each
request for the provider, are sent its answer, and return the reply. An error answer never
reaches them; it goes to the provider's `refusal`.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from proxy.accounts.fixed_windows import RateName
from proxy.config.schema import TenantConfig, UpstreamConfig
from proxy.errors import ProxyError
from proxy.relay.events import Event
from proxy.relay.messages import JSON, Answer, Forward, Json, Reply

if TYPE_CHECKING:
    from proxy.dialect.call import Call

KIB = 1024
IMAGE_BODY_BYTES = 15 * KIB * KIB  # A 10 MiB image as base64, with room for an offer.

Exchange = Generator[Forward, Answer, Reply]


@dataclass(frozen=True, slots=True)
class EventFeed:
    forward: Forward
    rewrite: Callable[[Call, Event], Event]


@dataclass(frozen=True, slots=True)
class SocketFeed:
    forward: Forward
    rewrite: Callable[[Call, str], str]


@dataclass(frozen=True, slots=True)
class Content:
    """A body. `shape` is for the OpenAPI document: types, `[item]`, and `{"optional?": ...}`."""

    shape: object = dict
    media_types: tuple[str, ...] = (JSON,)
    max_bytes: int = 64 * KIB


Replies = Mapping[int, Content | None]


@dataclass(frozen=True, slots=True)
class Ticket:
    """A sealed credential for one session: in `query`, or else `{ticket}`, or else a header."""

    purpose: str
    query: str | None = None


@dataclass(frozen=True, slots=True)
class Route:
    """In `path`, `{id}` is a sealed session id, which must be the caller's."""

    name: str
    method: str
    path: str
    handler: Callable[[Call], Exchange | EventFeed | SocketFeed | Reply]
    summary: str
    takes: Content | None = None
    gives: Replies = field(default_factory=lambda: {200: Content()})
    query: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()  # The client's headers that the provider gets.
    rate: RateName | None = "control"  # None is for ending things, which is never refused.
    creates: bool = False
    slow: bool = False  # It gets the time of a create.
    local: bool = False  # The provider is not called.
    websocket: bool = False
    # Who may call: holders of a tenant's credential, of a ticket, or anyone if neither is set.
    tenants: bool = True
    ticket: Ticket | None = None
    # The header of a payment, if the provider asks for one and the client then calls again.
    payment: str | None = None


@dataclass(frozen=True, slots=True)
class Provider:
    section: type[UpstreamConfig]
    routes: list[Route]
    # Headers that present a key.
    sign: Callable[[str], dict[str, str]]
    # The body of one of the proxy's own errors, given the request id.
    error_body: Callable[[ProxyError, str], Json]
    # The reply to an error answer. It raises if the fault is not the client's.
    refusal: Callable[[Call, Answer], Reply]
    # A pattern for the words and ids that give the provider away, given its section.
    telltales: Callable[[Any], str]
    # Keys whose values are the user's own, or must reach WebRTC unchanged.
    verbatim: frozenset[str] = frozenset()
    # The route that finds out whether a session lives, and the one that ends it. A provider with
    # prepaid sessions names no `end`, and the proxy then ends none on its own.
    check: str | None = None
    end: str | None = None
    # What `check` tells the operator about a tenant's limits that this provider cannot keep.
    caveats: Callable[[Any, TenantConfig], list[str]] = lambda _section, _tenant: []

    def route(self, name: str) -> Route:
        return next(route for route in self.routes if route.name == name)


def bearer(key: str) -> dict[str, str]:
    return {"authorization": f"Bearer {key}"}
