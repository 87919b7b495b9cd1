"""What a provider declares.

A route's handler describes its traffic and performs none. Most are generators: they yield each
request for the provider and are sent its answer, yield what they learn as outcomes, and return the
reply. An error answer never reaches them; it goes to the provider's `refusal`.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from proxy.accounts.scopes import RateName
from proxy.config.schema import TenantConfig, UpstreamConfig
from proxy.dialect.dialogue import Closing, Dialogue
from proxy.dialect.outcomes import Generating, Outcome, Over, Usage
from proxy.dialect.refusals import says_gone
from proxy.errors import ProxyError
from proxy.relay.events import Event
from proxy.relay.messages import JSON, Answer, Forward, Json, Reply

Call: TypeAlias = Any  # The real one is built on these declarations, so they cannot import it.

KIB = 1024
IMAGE_BODY_BYTES = 15 * KIB * KIB  # A 10 MiB image as base64, with room for an offer.

Exchange = Generator[Forward | Outcome, Answer, Reply]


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
    handler: Callable[[Call], Exchange | EventFeed | SocketFeed | Dialogue | Reply]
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
    key_in_query: str | None = None  # A parameter that may carry the tenant's credential.
    # A WebSocket's refusal, where its clients need to hear it after the handshake.
    reject: Callable[[ProxyError], Closing] | None = None
    # Names a create that the provider would answer again, with the same session.
    replay_key: Callable[[Call], str | None] = lambda _call: None


@dataclass(frozen=True, slots=True)
class Listen:
    """Sessions are followed by reading the events of a route, with an `Alive.event_token`."""

    route: str
    meter: Callable[[Event], Generating | Usage | Over | None]
    # The last event of a session that the proxy has ended, given its seconds and the reason.
    end_event: Callable[[float, str], Event]


@dataclass(frozen=True, slots=True)
class Poll:
    """Sessions are followed by calling the `check` route so often."""

    seconds: float = 5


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
    brand_pattern: Callable[[Any], str]
    # Keys whose values are the user's own, or must reach WebRTC unchanged.
    verbatim: frozenset[str] = frozenset()
    # Whether an error answer about a session means that it no longer exists.
    is_gone: Callable[[Call, Answer], bool] = lambda _call, answer: says_gone(answer)
    following: Listen | Poll = Poll()
    check: str | None = None  # The route that finds out whether a session lives.
    end: tuple[str, ...] = ()  # The routes that end one, tried in turn.
    # Who bounds a session's length: the provider at the `max_seconds` that it was given, the
    # proxy, or the client by what it has prepaid. No limit cuts prepaid time short.
    capped_by: Literal["provider", "proxy", "payment"] = "provider"
    has_meter: bool = True  # If not, figures come from the proxy's clock.
    takes_prompts: bool = True  # If so, its error texts may quote one from any earlier call.
    shares_sessions: bool = False  # Two keys may see one session, under one id.
    # A free request with nothing of a caller's in it, which shows whether an account works.
    check_account: Callable[[Call], Exchange] | None = None
    # What `check` tells the operator about a tenant's limits that this provider cannot keep.
    caveats: Callable[[Any, TenantConfig], list[str]] = lambda _section, _tenant: []

    def route(self, name: str) -> Route:
        return next(route for route in self.routes if route.name == name)


def bearer(key: str) -> dict[str, str]:
    return {"authorization": f"Bearer {key}"}
