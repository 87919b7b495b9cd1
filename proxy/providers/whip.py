"""Any standard WHIP or WHEP server. Each tenant's streams live in a namespace of their own."""

import re
import secrets
from typing import Annotated, Self, cast

from pydantic import AfterValidator, Field, SecretStr, model_validator

from proxy.config.schema import KeyMistake, Section, TenantConfig
from proxy.config.values import ApiKey, Name
from proxy.dialect import whip_relay
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Opened, Outcome, Over
from proxy.dialect.refusals import problem, says_gone
from proxy.dialect.routes import Exchange, Provider, Route, bearer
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
from proxy.errors import ProxyError, forbidden
from proxy.identity.callers import Direction
from proxy.relay.messages import Answer


def _template(text: str) -> str:
    parts = re.split(r"(\{tenant\}|\{stream\})", text)
    literal = "".join(parts[::2])
    if sorted(parts[1::2]) != ["{stream}", "{tenant}"]:
        raise ValueError("expected a path with {tenant} and {stream} once each")
    if not text.startswith("/") or not re.fullmatch(r"[\w./~:?&=+@-]*", literal, re.ASCII):
        raise ValueError("expected a path that starts with / and needs no escaping")
    # Otherwise tenant `a` with stream `b-c` would be tenant `a-b` with stream `c`.
    if re.fullmatch(r"[\w.-]*", parts[2]):
        raise ValueError("needs a character that no name has, such as / or ~, between the two")
    return text


Template = Annotated[str, AfterValidator(_template)]


class FixedStream(Section):
    """For a server that gives each stream a secret URL, which no template can spell."""

    publish_url: SecretStr | None = None
    play_url: SecretStr | None = None


class WhipConfig(MediaConfig):
    api_key: ApiKey | None = None
    publish_path: Template = "/{tenant}/{stream}/whip"
    play_path: Template = "/{tenant}/{stream}/whep"
    fixed_streams: dict[Name, dict[Name, FixedStream]] = Field({})

    def key(self) -> str | None:
        return self.api_key.get_secret_value() if self.api_key else None

    @model_validator(mode="after")
    def _fixed_hosts_are_allowed(self) -> Self:
        for tenant, streams in self.fixed_streams.items():
            for stream, urls in streams.items():
                for name, url in urls:
                    if url and not self.allows(url.get_secret_value()):
                        message = "expected a URL on the host of base_url or in allowed_hosts"
                        raise KeyMistake(f"fixed_streams.{tenant}.{stream}.{name}", message)
        return self


def _endpoint(call: Call) -> Relay:
    config = cast(WhipConfig, call.upstream.config)
    direction: Direction = "publish" if call.route.path.endswith("/whip") else "play"
    # The router has admitted only letters, digits, '.', '_' and '-' as a stream's name.
    tenant, stream = call.caller.tenant, call.params["stream"]
    if not call.caller.may_stream(direction, stream):
        raise forbidden(f"This credential may not {direction} that stream.")
    if fixed := config.fixed_streams.get(tenant, {}).get(stream):
        if not (url := getattr(fixed, f"{direction}_url")):
            raise ProxyError(404, "not_found", f"That stream has no endpoint to {direction} on.")
        return Relay(call, url.get_secret_value(), signed=True)
    path = getattr(config, f"{direction}_path").format(tenant=tenant, stream=stream)
    return Relay(call, config.base_url + path, signed=True)


def offer(call: Call) -> Exchange:
    def open_at(session_url: str) -> tuple[Outcome, str]:
        # Some servers give every session one URL. The fragment, never sent, tells them apart.
        session = call.about(
            f"{session_url}#{secrets.token_urlsafe(6)}",
            model=f"{call.route.name}:{call.params['stream']}",
            max_seconds=call.caller.max_seconds,
        ).session
        return Opened(session), f"{call.base}/sessions/{session.public_id}"

    return _endpoint(call).offer(open_at)


def at_endpoint(call: Call) -> Exchange:
    return _endpoint(call).exchange()


def _session(call: Call) -> Relay:
    return Relay(call, call.session.id.partition("#")[0], signed=True)


def patch(call: Call) -> Exchange:
    return _session(call).exchange()


def get(call: Call) -> Exchange:
    return _session(call).check()


def delete(call: Call) -> Exchange:
    reply = yield from _session(call).exchange()
    yield Over(by_clock=True)
    return reply


def _is_gone(call: Call, answer: Answer) -> bool:
    if call.route.name == "patch" and answer.status == 404 and "PATCH" not in call.upstream.proven:
        return False  # The server may have no such route.
    return says_gone(answer, speaks_json=False)


def _caveats(_: WhipConfig, tenant: TenantConfig) -> list[str]:
    caveats = []
    if not tenant.streams.publish and not tenant.streams.play:
        caveats.append("no stream can be used until streams.publish or streams.play grants one")
    return caveats


_SESSION = "/sessions/{id}"

# fmt: off
PROVIDER = Provider(
    section=WhipConfig,
    routes=[
        *(
            route
            for verb, path in (("publish", "/{stream}/whip"), ("play", "/{stream}/whep"))
            for route in (
                Route(verb, "POST", path, offer, f"Offer to {verb} a stream",
                      takes=OFFER, gives=OPENED, headers=HEADERS, rate="create", creates=True),
                *(
                    Route(f"{verb}_{method.lower()}", method, path, at_endpoint,
                          "Discover the endpoint and its ICE servers", gives=EMPTY)
                    for method in ("OPTIONS", "GET", "HEAD")
                ),
            )
        ),
        # Some publishers end a session here, and not at its Location.
        Route("unpublish", "DELETE", "/{stream}/whip", at_endpoint, "End the stream's publishing",
              gives=EMPTY, rate=None),
        Route("patch", "PATCH", _SESSION, patch, "Trickle, restart ICE or answer an offer",
              takes=PATCH, gives=PATCHED, headers=HEADERS),
        Route("get", "GET", _SESSION, get, "Check that a session exists", gives=EMPTY),
        Route("delete", "DELETE", _SESSION, delete, "End a session", gives=EMPTY, rate=None),
    ],
    sign=bearer,
    error_body=problem,
    refusal=whip_relay.refusal,
    telltales=lambda _: "",
    is_gone=_is_gone,
    check="get",
    end=("delete",),
    capped_by="proxy",
    has_meter=False,
    caveats=_caveats,
)
# fmt: on
