"""One admitted request, as a route's handler sees it."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import orjson

from proxy.accounts.scopes import Scope, scopes
from proxy.config.schema import LogConfig
from proxy.dialect.routes import Route
from proxy.dialect.token_cache import Token
from proxy.dialect.upstream import Upstream
from proxy.dialect.white_label import HIDDEN, Swaps
from proxy.errors import ProxyError, bad_reply, invalid
from proxy.identity.callers import Caller
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session, seal_session, seal_ticket
from proxy.relay.headers import from_provider, to_provider
from proxy.relay.messages import (
    JSON,
    Answer,
    Body,
    Forward,
    Json,
    Reply,
    json_reply,
    parse_object,
    well_formed,
)
from proxy.relay.outline import Outline
from proxy.telemetry.requests import Trace


@dataclass(slots=True, repr=False, eq=False)
class Call:
    upstream: Upstream
    route: Route
    caller: Caller
    sealer: Sealer
    trace: Trace
    logging: LogConfig
    known_session: Session | None = None
    ticket: Any = None  # What the caller's ticket holds.
    params: dict[str, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    query: str = ""
    body: Body = b""
    base: str = ""  # The public URL of the mount.
    budget_seconds: int | None = None  # Of a create: what is left of its budgets and credit.
    outline: Outline | None = None  # Of a large body.
    model: str | None = None  # Of a create: the public name, once it has been checked.
    tier: str | None = None  # A handler sets both before it yields, as they decide the price.
    deadline: float | None = None  # Of a create, for all of its attempts. It is monotonic.
    mint_seconds: float | None = None  # A shorter limit for each request before the create itself.
    token: Token | None = None  # The provider's, which caps the new session.
    refused_token: Token | None = None
    is_overdue: bool = False  # Of the proxy's own call: the session may have ended long ago.
    _swaps: tuple[tuple[str, str], ...] = ()

    @property
    def session(self) -> Session:
        assert self.known_session, "the route has no session yet"
        return self.known_session

    @property
    def is_paid(self) -> bool:
        return self.route.payment in self.headers

    @property
    def asks_price(self) -> bool:
        return self.route.payment is not None and not self.is_paid

    @property
    def max_seconds(self) -> int | None:
        """How long a new session may last. It is known once the exchange has begun."""
        return min(filter(None, (self.caller.max_seconds, self.budget_seconds)), default=None)

    @property
    def scopes(self) -> list[Scope]:
        """Everyone whose limits it counts against."""
        caller, upstream = self.caller, self.upstream
        # Anonymous callers and local routes must not use up the upstream's limits.
        is_shared = not self.route.local and caller.kind != "public"
        shared = (upstream.name, upstream.config.limits) if is_shared else None
        return scopes(caller.tenant, caller.config.limits, caller.user, shared)

    @property
    def timeout(self) -> float:
        config, route = self.upstream.config, self.route
        return (
            config.create_timeout_seconds if route.creates or route.slow else config.timeout_seconds
        )

    @property
    def seconds_left(self) -> float:
        return self.timeout if self.deadline is None else self.deadline - time.monotonic()

    def aside(self) -> "Call":
        """For a request of the proxy's own on the same account, which may outlast this call."""
        return Call(self.upstream, self.route, self.caller, self.sealer, Trace(), self.logging)

    # Towards the provider

    def json(self) -> Json:
        with suppress(ValueError):
            return parse_object(self.body, exact=True)
        if not self.route.local:  # A local route takes names, which must stay exact.
            self.body = well_formed(self.body)
        try:
            return parse_object(self.body, exact=True)
        except ValueError as error:
            raise invalid(f"The body {error}.") from None

    def outlined_json(self) -> Json:
        """Like `json`, but most of an image may be left out. Only `rewrite_body` puts it back."""
        if self.outline:
            with suppress(ValueError):
                return parse_object(self.outline.text, exact=True)
            self.outline = None
        return self.json()

    def rewrite_body(self, document: Json) -> None:
        """Replaces the body, so that the provider reads exactly what the proxy has checked."""
        rewritten, outline, self.outline = orjson.dumps(document), self.outline, None
        if outline and isinstance(self.body, bytearray):
            self.body = outline.fill(self.body, rewritten)
        else:
            self.body = rewritten

    def note(self, prompt: object, image: object = None) -> None:
        if self.logging.prompts:
            self.trace.note_prompt(prompt)
        if self.logging.images:
            self.trace.note_image(image)

    def provider_url(self) -> str:
        """The route's own path at the provider."""
        raw = {"id": quote(self.known_session.id, safe="")} if self.known_session else {}
        return self.upstream.config.base_url + self.route.path.format_map(self.params | raw)

    def forward(self, url: str | None = None, *, signed: bool = True) -> Forward:
        """The client's request as the provider gets it, under the session's key or ours."""
        headers = {"accept": JSON, "content-type": JSON} if self.body else {"accept": JSON}
        headers |= to_provider(self.headers, self.route.headers)
        key = (self.known_session and self.known_session.credential) or self.upstream.key
        if key and signed:
            headers |= self.upstream.provider.sign(key)
        return Forward(self.route.method, url or self.provider_url(), headers, self.body)

    def ask(self, method: str, path: str, document: Json | None = None) -> Forward:
        """A request of the proxy's own, under our key."""
        key = self.upstream.key
        headers = {"accept": JSON, **(self.upstream.provider.sign(key) if key else {})}
        url = self.upstream.config.base_url + path
        if document is None:
            return Forward(method, url, headers)
        return Forward(method, url, headers | {"content-type": JSON}, orjson.dumps(document))

    # About the session

    def about(
        self,
        provider_id: object,
        *,
        credential: str | None = None,
        model: str | None = None,
        started: int | None = None,
        max_seconds: float | None = None,
        token_id: str | None = None,
    ) -> "Call":
        """This call, as one about the session that it has created."""
        if not isinstance(provider_id, str) or provider_id in ("", ".", ".."):
            raise bad_reply("a created session has no id")
        session = Session(
            self.upstream.called or self.upstream.name,
            self.caller.tenant,
            self.caller.user,
            token_id or self.caller.token_id,
            provider_id,
            credential,
            model,
            int(time.time()) if started is None else started,
            max_seconds,
            fallback=self.upstream.called and self.upstream.name,
        )
        return replace(self, known_session=seal_session(self.sealer, session))

    def issue_ticket(self, purpose: str, content: object = None) -> str:
        return seal_ticket(self.sealer, purpose, self.session, content)

    # Towards the client

    def hide(self, private: str, public: str = HIDDEN) -> None:
        if private and (private, public) not in self._swaps:
            self._swaps += ((private, public),)

    def scrub(self, value: Any, session: Session | None = None) -> Any:
        """A copy of text or JSON that no longer shows the provider."""
        if value is None:
            return None
        return self.upstream.label.json(value, self._all_swaps(session or self.known_session))

    @property
    def private_values(self) -> list[str]:
        session = self.known_session
        sealed = [session.public_id] if session else []
        return [private for private, _ in self._all_swaps(session)] + sealed

    def _all_swaps(self, session: Session | None) -> Swaps:
        swaps = [*self.upstream.secrets, *self._swaps]
        if session:
            swaps += [(session.credential, HIDDEN)] if session.credential else []
            swaps.append((session.id, session.public_id or HIDDEN))
        if self.base:
            swaps.append((self.upstream.config.base_url + "/", self.base + "/"))
        return swaps

    def reply(self, answer: Answer, document: object) -> Reply:
        return json_reply(answer.status, document, from_provider(answer.headers))

    def relay(self, answer: Answer) -> Reply:
        """The provider's answer, unchanged except that the provider is hidden."""
        if not answer.body:
            return Reply(answer.status, from_provider(answer.headers))
        return self.reply(answer, self.scrub(answer.json()))

    def error_document(self, answer: Answer) -> Json:
        """An error answer's JSON. A page from the provider's gateway is replaced by our own."""
        try:
            return parse_object(answer.body)
        except ValueError:
            return self.neutral_error(answer.status)

    def neutral_error(self, status: int, message: str | None = None) -> Json:
        phrase = next((known.phrase for known in HTTPStatus if known == status), "Error")
        error = ProxyError(status, phrase.lower().replace(" ", "_"), message or f"{phrase}.")
        return self.upstream.provider.error_body(error, self.trace.id)
